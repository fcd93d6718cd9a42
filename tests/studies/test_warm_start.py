"""With a warm cache, built-in code is neither traced nor lowered, and gives what it gives without one."""

import collections
import functools
import json
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.algorithms.bare_bones import bbpso
from dynopt_jax.core.cache import OnceCache
from dynopt_jax.engine import tracing
from dynopt_jax.engine.blocks import backends, compile_cache, placement, program
from dynopt_jax.engine.staging import entries, user_code
from dynopt_jax.online import stepper
from dynopt_jax.studies.plan import study_of
from tests.helpers import QUICK, QUICK_OPTIONS, Probe, error_of

PROBLEM = "static:dimension=2,budget=90"
STAGES = "jaxpr_trace_duration", "jaxpr_to_mlir_module_duration", "backend_compile_duration"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DYNOPT_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def restart(folder, monkeypatch):
    """Forgets what a new process would not know, and returns the stages that JAX goes through from then."""
    stages = []

    def note(event, seconds, **details):
        stages.extend(stage for stage in STAGES if event.endswith(stage))

    def forget():
        monkeypatch.setattr(tracing, "_built_in", OnceCache(128))
        monkeypatch.setattr(program, "_programs", collections.defaultdict(lambda: OnceCache(12)))
        monkeypatch.setattr(user_code, "_history", user_code._History())
        stages.clear()
        return stages

    # As `plain_backend`, whose function would count as a user's patch.
    monkeypatch.setenv("DYNOPT_LANES", "off")
    monkeypatch.setattr(backends, "CPU_VMAP", QUICK)
    monkeypatch.setattr(placement, "_CPU_LANES", 4)
    jax.monitoring.register_event_duration_secs_listener(note)
    forget()
    yield forget
    jax.monitoring.unregister_event_duration_listener(note)


def errors(algorithm="bbpso", problem=PROBLEM, **options):
    results = dj.run(algorithm, problem, runs=2, curve_points=0, **{"cache": True} | options)
    return results.metrics["offline_error"].tolist()


def files(folder):
    """The smallest first, so that a program comes last."""
    return sorted(folder.glob(f"{entries.PREFIX}*"), key=lambda path: path.stat().st_size)


def stored_traces(folder):
    return [cell["trace"] for cell in json.loads((folder / "study.json").read_text())["cells"]]


@pytest.mark.slow
def test_a_warm_start_serves_other_numbers_and_stores_the_same_digests(restart, folder, tmp_path):
    sweep = ["bbpso:restart=0.1", "bbpso:restart=0.2"], [PROBLEM, "static:dimension=2,budget=120"]
    plain = errors(*sweep, seed=5, cache=False, out=tmp_path / "plain")
    assert not folder.exists()
    restart()
    errors()
    assert not list(folder.glob("jit_advance*")), "it is stored twice"
    stages = restart()
    assert errors(*sweep, seed=5, out=tmp_path / "warm") == plain and not stages
    assert stored_traces(tmp_path / "warm") == stored_traces(tmp_path / "plain")
    assert dj.load(tmp_path / "warm").info["timing"]["compilations"] == 1


@pytest.mark.slow
def test_a_larger_pool_is_warm_too(restart, monkeypatch):
    monkeypatch.setattr(dj.DynPopDE, "pool_sizes", (2, 16))
    cell = "dynpopde:population_size=5,brownian_members=0", "mpb:dimension=2,period=1000,environments=2"
    cold = dj.run(*cell, runs=2, curve_points=0, cache=True)
    assert cold.info["timing"]["compilations"] == 2
    stages = restart()
    assert errors(*cell) == cold.metrics["offline_error"].tolist() and not stages


@pytest.mark.slow
def test_damaged_entries_cost_one_compilation_and_patches_count(restart, folder, monkeypatch):
    expected, (first, second, _, last) = errors(), files(folder)
    last.write_bytes(last.read_bytes()[:-9])  # so the traces that were put off are needed after all
    first.write_bytes(second.read_bytes())
    stages = restart()
    assert errors() == expected and stages.count("backend_compile_duration") == 2
    stages = restart()
    assert errors() == expected and not stages

    before = files(folder)
    with monkeypatch.context() as patch:
        patch.setattr(bbpso, "normal", lambda key, shape: 0.0)
        after_a_run = errors()
        restart()
        assert errors() == after_a_run != expected  # now patched before the first run
    assert files(folder) == before


def traces(restart, algorithm="bbpso", problem=PROBLEM, **settings):
    """Whether a new process would trace the cell in order to check it."""
    stages = restart()
    with compile_cache.compile_cache():
        study_of(algorithm, problem, **settings).check()
    return bool(stages)


@pytest.mark.slow
def test_all_that_bears_on_a_trace_has_its_own_entry(restart, monkeypatch):
    assert traces(restart) and not traces(restart)
    assert traces(restart, "bbpso:topology=global") and traces(restart, precision="float32")
    with jax.default_matmul_precision("high"):
        assert traces(restart) and not traces(restart)
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):  # for this thread alone
        assert traces(restart) and traces(restart)
    assert traces(restart, Probe()) and traces(restart, Probe())
    monkeypatch.setenv("DYNOPT_CACHE_DIR", "off")
    assert traces(restart)


def test_a_trace_that_was_put_off_must_be_the_stored_one(restart, monkeypatch):
    traces(restart)
    restart()
    with compile_cache.compile_cache():
        traced = study_of("bbpso", PROBLEM).cells[0].traced
    monkeypatch.setattr(bbpso, "normal", lambda key, shape: 0.0)
    with pytest.raises(RuntimeError, match="changed during the study"):
        traced.functions.algorithm.ask.traced  # noqa: B018


def test_all_that_bears_on_a_program_has_its_own_entry(restart, monkeypatch):
    def name(size=4, **settings):
        with compile_cache.compile_cache():
            traced = study_of("bbpso", PROBLEM, **settings).cells[0].traced
            key = program.ProgramKey.of(traced, size, placement.host_devices()[0])
            return program._entry_for(key, traced, key.inputs([program.Lane(traced, 0)])).path.name

    names = [name(), name(size=2), name(curve_points=7), name(trajectories=True)]
    assert name(seed=3) == names[0]
    for variable, value in ("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"), ("DYNOPT_LANES", "on"):
        monkeypatch.setenv(variable, value)
        names.append(name())
    monkeypatch.setitem(backends.CPU_OPTIONS, "xla_backend_optimization_level", 1)
    assert len({*names, name()}) == len(names) + 1


def test_entries_count_towards_the_limit(restart, folder, monkeypatch):
    monkeypatch.setenv("DYNOPT_CACHE_MB", "0")
    assert traces(restart) and not list(folder.iterdir())


@pytest.mark.slow
def test_one_line_turns_the_cache_on_for_later_calls(restart, folder, monkeypatch):
    def grows(call):
        before = set(folder.glob("*"))
        call()
        return set(folder.glob("*")) != before

    monkeypatch.setattr(compile_cache, "_by_default", threading.Event())
    monkeypatch.setattr(
        backends, "single_run_options", lambda platform, **facts: (QUICK_OPTIONS, QUICK_OPTIONS)
    )
    monkeypatch.setattr(stepper, "_programs", OnceCache(1))
    assert not grows(lambda: error_of(lambda x, t: x[0] + 0.31))
    dj.use_cache()
    assert not grows(lambda: error_of(lambda x, t: x[0] + 0.32, cache=False))
    assert not grows(lambda: jax.jit(lambda x: x + 0.33)(1.0))
    assert grows(lambda: error_of(lambda x, t: x[0] + 0.34))
    assert grows(lambda: dj.minimize(lambda x: x[0] + 0.35, lower=[0], upper=1, algorithm=Probe(), budget=4))
    assert grows(lambda: dj.OnlineOptimizer(Probe(), lower=[0], upper=[1]).ask())


@pytest.mark.slow
def test_a_new_process_can_run_a_program_that_calls_lapack(folder, tmp_path):
    """JAX gets LAPACK ready only when it lowers a call to it."""

    def command(out):
        cell = ["--algorithm=cmsa-es", f"--problem={PROBLEM}", "--runs=2", "--curve-points=0"]
        arguments = [sys.executable, "-m", "dynopt_jax", "run", *cell, f"--out={tmp_path / out}"]
        environment = os.environ | {"JAX_LOG_COMPILES": "1", "DYNOPT_LANES": "off"}
        done = subprocess.run(arguments, env=environment, capture_output=True, text=True, check=True)
        return done.stderr, dj.load(tmp_path / out).metrics["offline_error"]

    (cold_log, cold), (warm_log, warm) = command("cold"), command("warm")
    assert "advance" in cold_log and "advance" not in warm_log and "<lambda>" not in warm_log
    np.testing.assert_array_equal(warm, cold)


@pytest.mark.slow
def test_a_backend_falls_back_along_a_chain(restart, monkeypatch, caplog):
    def broken(name, plain):
        batching = QUICK.batching._replace(apply=functools.partial(divmod, 0))
        return backends.Backend(name, batching, 0, QUICK_OPTIONS, QUICK_OPTIONS, plain)

    monkeypatch.setattr(backends, "CPU_VMAP", broken("first", broken("second", QUICK)))
    assert error_of(lambda x, t: 0.25 + 0 * x[0]) == 0.25
    assert "cannot run as first" in caplog.text and "cannot run as second" in caplog.text
