import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import dynopt_jax as dj
from dynopt_jax.cli import main
from dynopt_jax.core import registry
from tests.helpers import block_size
from tests.studies.small import CURVE_POINTS, PROBLEM, shared_cache

SMALL = ["run", "--algorithm", "rpso", "--problem", PROBLEM, "--curve-points", str(CURVE_POINTS)]
MODULE = ["-m", "dynopt_jax"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals or terminals")


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("DYNOPT_CACHE_DIR", shared_cache(tmp_path_factory))


@pytest.fixture
def dynopt(tmp_path, monkeypatch):
    """The command in this process, whose JAX settings and import path it must leave alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.fixture
def python(tmp_path):
    """Starts a process."""
    with contextlib.ExitStack() as stack:

        def start(*arguments, stderr=subprocess.PIPE, **variables):
            environment = os.environ | variables
            streams = {"stdout": subprocess.PIPE, "stderr": stderr, "text": True}
            process = subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, env=environment, **streams)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


@pytest.mark.slow
def test_run_shows_mean_and_standard_error(dynopt):
    result = dynopt(*SMALL, "--runs", "2e1", "--seed", "4", "--out", "out")
    errors = pd.read_csv("out/runs.csv")["offline_error"]
    mean, error = re.search(rf"rpso +{PROBLEM} +20 +(\S+) ± (\S+)", result.stdout).groups()
    places = len(error.partition(".")[2])
    assert (float(mean), float(error)) == (round(errors.mean(), places), round(errors.sem(), places))
    expected = dj.run("rpso", PROBLEM, runs=20, seed=4, curve_points=CURVE_POINTS).metrics["offline_error"]
    assert errors.tolist() == pytest.approx(expected)
    manifest = json.loads(Path("out/study.json").read_text())
    assert set(manifest["timing"]) == {"compile_seconds", "run_seconds", "compilations"}
    assert "already has 20 of the 21" in dynopt(*SMALL, "--runs", "21", "--seed", "4", "--out", "out").stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--algorithm", "mqs0", "--problem", "mpb"], "did you mean 'mqso'?"),
        ([*SMALL, "--problem", "mpb:peeks=10"], "did you mean 'peaks'?"),
        ([*SMALL, "--problem", "mpb:peaks=ten"], "peaks must be a valid integer"),
        ([*SMALL, "--problem", "mpb:lower=5,upper=1"], "lower"),
        ([*SMALL, "--runs", "0"], "runs must be"),
        ([*SMALL, "--seed", "x"], "seed must be"),
        ([*SMALL, "--part", "a"], "--part needs a study file"),
        ([*SMALL, "--out", __file__], "is a file"),
        ([*SMALL, "--out", f"{__file__}/inside"], "cannot write to"),
        (["run", "--problem", "mpb"], "--algorithm"),
        (["run", "absent.toml"], "cannot read absent.toml"),
        (["list", "mbp"], "did you mean 'mpb'?"),
        (["report", "absent"], "holds no results"),
    ],
)
def test_a_mistake_gets_one_line(dynopt, arguments, message):
    result = dynopt(*arguments)
    assert result.exit_code == 1 and not result.stdout
    assert message in result.stderr and result.stderr.count("\n") == 1


def test_dry_run_lists_cells_from_the_current_folder_and_writes_nothing(dynopt):
    Path("local_swarm.py").write_text("import dynopt_jax as dj\nclass Own(dj.RPSO): pass\n")
    Path("study.toml").write_text(
        'runs = 9\nalgorithms = [{ name = "local_swarm.Own", c1 = [1, 2] }]\nproblems = ["mpb"]'
    )
    lines = dynopt("run", "study.toml", "--runs", "2", "--dry-run", "--out", "out").stdout.splitlines()
    assert lines[0].startswith("cells 2, runs 2,") and lines[0].endswith("evaluations 2,000,000")
    assert lines[1:] == ["local_swarm.Own:c1=1 on mpb", "local_swarm.Own:c1=2 on mpb"]
    assert not Path("out").exists()


def test_list(dynopt):
    assert {*registry.ALGORITHMS, *registry.PROBLEMS} <= set(dynopt("list").stdout.split())
    assert re.search(r"^peaks +10 +integer >= 1", dynopt("list", "MPB").stdout, re.MULTILINE)
    assert re.search(r"^peaks +50 ", dynopt("list", "mpb:scenario=3").stdout, re.MULTILINE)
    assert re.search(r"^lower +\(required\)", dynopt("list", "benchmarks_jax.FunctionProblem").stdout, re.M)


def test_list_shows_the_ranges_for_tuning(dynopt):
    Path("ranged.py").write_text(
        "from typing import Annotated\n"
        "import dynopt_jax as dj\n"
        "class Own(dj.Algorithm):\n"
        "    radius: Annotated[dj.parts.Positive | None, dj.Variable(0.5, 20, log=True)] = None\n"
        "    lambda_: Annotated[int, dj.Variable(2, 10, step=2)] = 4\n"
        "    share: float = 0.5\n"
        "    elite: Annotated[bool, dj.Choices(True, False)] = True\n"
    )
    assert dynopt("list", "ranged.Own").stdout.splitlines() == [
        "ranged.Own",
        "",
        "option  value  allowed            range for tuning",
        "radius  none   number > 0 | none  0.5 to 20, log",
        "lambda  4      integer            2 to 10 in steps of 2",
        "share   0.5    number",
        "elite   true   true | false       true | false",
    ]
    assert "tuning" not in dynopt("list", "mpb").stdout


@pytest.mark.slow
def test_report_prints_the_page(dynopt):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format-1", "out")
    page = Path(dynopt("report", "out").stdout.strip())
    assert page.parent == Path("out/report") and "rpso" in page.read_text(encoding="utf-8")


def imported(process):
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    return set(re.findall(r"\| +(\w+)$", errors, re.MULTILINE))


@pytest.mark.parametrize("argument", ["--help", "list"])
def test_help_loads_nothing_heavy(python, argument):
    modules = imported(python("-X", "importtime", *MODULE, argument))
    assert "click" in modules and not modules & {"jax", "numpy", "pandas", "pydantic", "rich"}


@pytest.mark.slow
def test_a_run_stays_light_and_the_next_compiles_nothing(python):
    modules = imported(python("-X", "importtime", *MODULE, *SMALL, "--out", "out"))
    assert "jax" in modules and not modules & {"pandas", "scipy", "matplotlib", "distributed", "pydantic"}
    listening = (
        "import jax, dynopt_jax.cli;"
        "jax.monitoring.register_event_duration_secs_listener(lambda event, _, **more: print(event, more));"
        "import dynopt_jax.core.keys; print('imported'); dynopt_jax.cli.main()"
    )
    output = python("-c", listening, *SMALL, "--seed", "1").communicate()[0]
    before, _, events = output.partition("imported")  # that import traces one small function
    assert "/compile/" in before and "/compile/" not in events and "offline_error" in events


# Dies just before a file would take its place, once that has happened `count` times to files like it.
DYING = """
import os, signal, sys
from dynopt_jax.cli import main
ending, count, replace = sys.argv[1], int(sys.argv[2]), os.replace
def replace_or_die(source, target):
    global count
    count -= str(target).endswith(ending)
    if count < 0:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)
os.replace = replace_or_die
main(sys.argv[3:])
"""


@pytest.mark.slow
@posix
def test_a_study_killed_at_several_moments_resumes_to_the_same_table(python, dynopt):
    runs = 3 * block_size("rpso", PROBLEM)
    study = [*SMALL, "--algorithm", "rpso:c1=1", "--runs", str(runs), "--out"]
    for ending, count, blocks in [("study.json", 0, 0), (".npz", 1, 1), ("runs.csv", 0, 6)]:
        assert python("-c", DYING, ending, str(count), *study, "broken").wait() == -signal.SIGKILL
        assert len(list(Path("broken").rglob("*.npz"))) == blocks
    assert dynopt(*study, "broken").exit_code == dynopt(*study, "whole").exit_code == 0
    assert Path("broken/runs.csv").read_text() == Path("whole/runs.csv").read_text()
    assert not list(Path("broken").rglob("*.partial"))


@pytest.mark.slow
@posix
def test_ctrl_c_under_the_progress_bar_says_how_to_resume(python, tmp_path):
    screen, terminal = os.openpty()
    os.set_blocking(screen, False)
    endless = ["--problem", "mpb:period=100,environments=2e7", "--runs", "2", "--out", "out"]
    # Under a test runner in the background, the child would inherit that SIGINT is ignored.
    script = "import signal as s, dynopt_jax.cli as c; s.signal(s.SIGINT, s.default_int_handler); c.main()"
    variables = {"TERM": "xterm", "NO_COLOR": "1"}
    process, shown = python("-c", script, *SMALL, *endless, stderr=terminal, **variables), b""

    def read_until(text):
        nonlocal shown
        deadline = time.monotonic() + 120
        while text not in shown:
            assert time.monotonic() < deadline, shown
            time.sleep(0.05)
            with contextlib.suppress(BlockingIOError):
                shown += os.read(screen, 65536)

    try:
        read_until(b"2 of 4 runs")
        while not list(tmp_path.rglob("*.npz")) and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        read_until(b"the same command resumes")
        assert process.wait() == 130 and b"Traceback" not in shown
    finally:
        os.close(screen)
        os.close(terminal)
    assert len(pd.read_csv(tmp_path / "out/runs.csv")) == 2


@posix
def test_a_ctrl_c_that_python_drops_is_not_lost(python):
    script = """
import signal, time
from dynopt_jax.cli.process import plain_messages
signal.signal(signal.SIGINT, signal.default_int_handler)
class Finalized:
    def __del__(self): raise KeyboardInterrupt
with plain_messages():
    Finalized()
    time.sleep(60)
"""
    process = python("-c", script)
    assert (process.communicate()[1], process.returncode) == ("Interrupted.\n", 130)
