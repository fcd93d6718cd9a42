import dataclasses
import itertools
import os
import re
import subprocess
import sys
import time

import numpy as np
import pytest
from click.testing import CliRunner

import dynopt_jax as dj
from dynopt_jax.cli import main
from dynopt_jax.cli.checking import child, inventory, procedure, trials
from dynopt_jax.engine.blocks import backends
from dynopt_jax.engine.step.one_step import Batching
from dynopt_jax.online.stepper import Stepper
from dynopt_jax.studies.folder.writer import Writer
from tests.helpers import QUICK

pytestmark = pytest.mark.slow

PAPERS = [f"{name} study" for name in ("PSOLS", "UPSO", "SMN-BBPSO", "SMA-BBPSO")]
CHECKS = ["JAX can use", *PAPERS, "ask and tell", "repeat", "resume in a new process", "speed"]
GPU = trials.Kind("gpu", "NVIDIA H100", 2)


def test_this_machine_passes(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS")  # so that it checks a GPU too, if there is one
    done = subprocess.run([sys.executable, "-m", "dynopt_jax", "check"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.findall(r"  ok +([^:]+):", done.stdout.partition("On cpu")[2])[:8] == CHECKS[1:]
    assert f"jax {inventory.versions()['jax']}" in done.stdout
    assert "\x1b" not in done.stdout


class Here(child.Child):
    """Works in this process, where a test can break things. `hook(child, function)` runs before each call."""

    hook = staticmethod(lambda child, function: None)
    lines = ()

    def __init__(self, **settings):
        super().__init__(**settings)
        self.plain, self.restarts = "DYNOPT_LANES" in settings, 0

    def call(self, function, *arguments):
        with pytest.MonkeyPatch.context() as self.patch:
            result, fault = child.answer(lambda: self.hook(self, function) or function(*arguments))
        if fault:
            raise child.ChildError(fault)
        return result

    def end(self):
        self.restarts += 1

    def logged(self):
        return self.lines


class AtOnce(procedure.ThreadPoolExecutor):
    def submit(self, *arguments):
        (future := super().submit(*arguments)).exception()
        return future


@pytest.fixture
def check(monkeypatch, plain_backend):
    """Gives the failed checks, each with its cause and its way round. All studies share one small program."""
    cells = {
        name: ("rpso", f"mpb:period=99,environments=3,shift={i}") for i, name in enumerate(trials.STUDIES)
    }
    for name, value in {"STUDIES": cells, "TIMED": cells["UPSO"], "ONLINE": "rpso"}.items():
        monkeypatch.setattr(trials, name, value)
    monkeypatch.setattr(procedure, "Child", Here)
    monkeypatch.setattr(procedure, "ThreadPoolExecutor", AtOnce)
    monkeypatch.setattr(inventory, "nvidia_gpus", lambda: ([], False))
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    for name in "JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES":
        monkeypatch.delenv(name, raising=False)

    def run(hook=Here.hook):
        monkeypatch.setattr(Here, "hook", staticmethod(hook))
        result = CliRunner().invoke(main, ["check"], catch_exceptions=False)
        failed = re.findall(r"FAILED  ([^:]+): (.+)\n +Way round: (.+)", result.output)
        assert result.exit_code == bool(failed) and len(failed) == result.output.count("FAILED  ")
        run.output = result.output
        return {name: f"{cause} | {way_round}" for name, cause, way_round in failed}

    return run


def test_nothing_fails_if_nothing_is_broken(check, monkeypatch):
    monkeypatch.setenv("DYNOPT_CACHE_DIR", os.path.expanduser("~/cache"))
    assert check() == {}
    assert re.findall(r"  ok +([^:]+):", check.output) == CHECKS
    assert "DYNOPT_CACHE_DIR=~/cache" in check.output


def rounding_to_three_digits(function, *arguments):
    result = backends.in_vmap(function, *arguments)
    if function.__name__ != "ask":
        return result
    return result[0], result[1]._replace(points=result[1].points.astype("float16").astype(float)), result[2]


def using(backend):
    def hook(process, function):
        if not process.plain:
            process.patch.setattr(backends, "backend_for", lambda platform, **facts: backend)

    return hook


def test_wrong_numbers_fail_each_study(check):
    failed = check(using(dataclasses.replace(QUICK, batching=Batching(rounding_to_three_digits, False, 1))))
    assert list(failed) == PAPERS
    assert all(re.match(r"only 0 of 16 runs agree.*DYNOPT_LANES=off", text) for text in failed.values())


def test_a_fast_path_that_gives_way_fails(check):
    failed = check(
        using(dataclasses.replace(QUICK, name="lanes", batching=Batching(None, False), plain=QUICK))
    )
    assert "cannot run as lanes" in failed["PSOLS study"]
    assert "needs the PSOLS study" in failed["repeat"]


def test_other_points_fail_the_ask_and_tell(check, monkeypatch):
    step = Stepper.step
    monkeypatch.setattr(Stepper, "step", lambda self, a, b, rows, c: step(self, a, b, -rows, c))
    failed = check()
    assert list(failed) == ["ask and tell"] and re.match(r"point \d+ differs", failed["ask and tell"])


@pytest.mark.parametrize("name", ["repeat", "resume in a new process"])
def test_a_last_digit_fails_the_repeat_or_the_resumed_study(check, name):
    calls = itertools.count(1)

    def hook(process, function):
        if function is trials.study and not process.plain:
            repeating = next(calls) == len(PAPERS) + 1
            if repeating if name == "repeat" else process.restarts:
                run = dj.run

                def drifting(*cell, **options):
                    results = run(*cell, **options)
                    results.cells[0].metrics["offline_error"][-1] *= 1 + 2**-52
                    return results

                process.patch.setattr(dj, "run", drifting)

    failed = check(hook)
    assert list(failed) == [name] and failed[name].startswith("1 of 16 runs differ")


def test_a_study_that_starts_again_fails_to_resume(check, monkeypatch):
    monkeypatch.setattr(Writer, "missing", lambda self, cell: np.arange(self.study.runs))
    failed = check()
    assert list(failed) == ["resume in a new process"]
    assert "computed 16 runs, where 11 were missing" in failed["resume in a new process"]


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("XLA_FLAGS", "--xla_nonsense=1", "correct XLA_FLAGS"),
        ("JAX_ENABLE_X64", "maybe", "correct JAX_ENABLE_X64"),
        ("JAX_PLATFORMS", "nonsense", "unset JAX_PLATFORMS"),
    ],
)
@pytest.mark.parametrize("platforms", ["", "cpu"])
def test_a_setting_that_stops_jax_is_named(monkeypatch, platforms, name, value, expected):
    monkeypatch.setenv("JAX_PLATFORMS", platforms)
    monkeypatch.setenv(name, value)
    monkeypatch.setattr(inventory, "nvidia_gpus", lambda: ([], False))
    lines = []
    assert procedure._check_devices(procedure.Transcript(lines.append)) == []
    assert expected in lines[-1]


@pytest.mark.parametrize(
    ("broken", "plain", "names", "advice"),
    [
        ("speed", False, ["speed"], "memory ran out"),
        ("kinds", False, ["JAX can use"], "memory ran out"),
        ("study", True, PAPERS, "the plain path on the CPU failed"),
    ],
)
def test_an_error_fails_only_its_checks(check, broken, plain, names, advice):
    def hook(process, function):
        if (function.__name__, process.plain) == (broken, plain):
            raise RuntimeError("RESOURCE_EXHAUSTED: no room\nfor this")

    failed = check(hook)
    assert list(failed) == names
    assert all("RESOURCE_EXHAUSTED: no room for this" in text and advice in text for text in failed.values())


@pytest.mark.parametrize(
    ("graph", "advice"), [("off", "JAX_PLATFORMS=cpu"), ("on", "unset DYNOPT_GPU_GRAPH")]
)
def test_each_kind_of_device_gets_all_checks(check, monkeypatch, graph, advice):
    monkeypatch.setenv("DYNOPT_GPU_GRAPH", graph)
    monkeypatch.setattr(inventory, "nvidia_gpus", lambda: (["NVIDIA H100"], True))
    failed = check(
        lambda process, function: function is trials.kinds and [trials.CPU, GPU._replace(model="X")]
    )
    assert list(failed) == CHECKS[1:] and advice in failed["UPSO study"]
    assert "FAILED" not in check.output.partition("On gpu, X")[0]


@pytest.mark.parametrize(
    ("driver", "plugins", "expected"),
    [
        (False, {}, "nvidia-smi is missing or fails | install NVIDIA's driver"),
        (True, {}, 'plugin is not installed | pip install "jax[cuda12]=='),
        (True, {"jax-cuda12-plugin": "0.4.38"}, "jax-cuda12-plugin is 0.4.38, but jaxlib is"),
        (True, {"jax-cuda12-plugin": inventory.versions()["jaxlib"]}, "Unable to load cuSPARSE | unset LD_"),
    ],
)
def test_a_gpu_that_jax_cannot_use_is_named(check, monkeypatch, driver, plugins, expected):
    monkeypatch.setattr(inventory, "nvidia_gpus", lambda: (["NVIDIA H100"], driver))
    monkeypatch.setattr(inventory, "plugins", lambda: plugins)
    monkeypatch.setattr(Here, "lines", ["RuntimeError: Unable to load cuSPARSE", "Falling back to cpu"])
    failed = check(lambda process, function: function is trials.kinds and [trials.CPU])
    assert list(failed) == ["GPU"]
    assert "NVIDIA H100 is present, but JAX cannot use it" in failed["GPU"] and expected in failed["GPU"]


@pytest.mark.parametrize("setting", [("JAX_PLATFORMS", "cpu"), ("CUDA_VISIBLE_DEVICES", "")])
def test_a_gpu_that_the_user_has_hidden_is_no_failure(check, monkeypatch, setting):
    monkeypatch.setenv(*setting)
    monkeypatch.setattr(inventory, "nvidia_gpus", lambda: (["NVIDIA H100"], True))
    assert check(lambda process, function: function is trials.kinds and [trials.CPU]) == {}
    assert f"NVIDIA H100 is present, but {setting[0]} keeps JAX from it" in check.output


def test_cards_are_found_with_or_without_a_driver(monkeypatch, tmp_path):
    for name, facts in {"card": ("0x10de", "0x030200"), "audio": ("0x10de", "0x040300")}.items():
        (tmp_path / name).mkdir()
        for file, text in zip(("vendor", "class", "device"), (*facts, "0x2330"), strict=True):
            (tmp_path / name / file).write_text(f"{text}\n")
    monkeypatch.setattr(inventory, "_PCI_DEVICES", tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert inventory.nvidia_gpus() == (["NVIDIA device 0x2330"], False)
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'NVIDIA H100, 81559 MiB, 570.86'\n")
    (tmp_path / "nvidia-smi").chmod(0o700)
    assert inventory.nvidia_gpus() == (["NVIDIA H100, 81559 MiB with driver 570.86"], True)


def test_an_abort_or_a_hang_is_told_and_the_next_call_works(monkeypatch):
    with child.Child(DYNOPT_LANES="off") as process:
        process.call(os.write, 2, b"F1231 12:00 thunk.cc:9] Check failed: updated\n    @ 0x7f00 main\n")
        with pytest.raises(child.ChildError, match=r"signal SIGABRT: .*Check failed: updated$"):
            process.call(os.abort)
        assert process.call(os.getenv, "DYNOPT_LANES") == "off"
        monkeypatch.setattr(child, "PATIENCE", 0.1)
        with pytest.raises(child.ChildError, match="no answer"):
            process.call(time.sleep, 60)
