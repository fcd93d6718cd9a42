"""The lines that a study writes where there is no terminal."""

import io
import sys
import threading
from types import SimpleNamespace
from typing import NamedTuple

import pytest

from dynopt_jax.studies import progress
from dynopt_jax.studies.plan import study_of
from dynopt_jax.studies.run import run_study
from tests.helpers import Probe, problem_of


class Planned(NamedTuple):
    id: str
    labels: tuple[str, str]


JOBS = {Planned("1", ("a", "p")): range(10), Planned("2", ("b", "p")): range(30)}


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    return clock


def test_lines_are_held_back_at_first_and_tell_the_time_left(clock, capsys):
    with progress.showing(JOBS, 0, wanted=True, quiet_seconds=30) as shown:
        clock.now = 20
        shown.advance(10)
        shown.keep("2", 8)
        shown.keep("1", 10)
        assert not capsys.readouterr().err
        clock.now = 4000
        shown.advance(30)
        shown.keep("2", 22)
    assert [line for line in capsys.readouterr().err.splitlines() if "Still" not in line] == [
        "Computing 40 runs of 2 cells",
        "Finished a on p: 1 of 2 cells, 25% in 0:00:20, about 0:01:00 left",
        "Finished b on p: 2 of 2 cells, 100% in 1:06:40, about 0:00:00 left",
    ]


def test_a_long_cell_does_not_leave_the_log_silent(monkeypatch):
    class Log(io.StringIO):
        def flush(self):
            if self.getvalue().count("Still computing: 0 of 2 cells, 0% in") > 1:
                heard.set()

    heard = threading.Event()
    monkeypatch.setattr(sys, "stderr", Log())
    monkeypatch.setattr(progress, "_SILENCE_SECONDS", 0.01)
    with progress.showing(JOBS, 0, wanted=True, quiet_seconds=0.01):
        assert heard.wait(60)


def test_a_log_that_cannot_be_written_does_not_end_the_study(monkeypatch):
    with progress.showing(JOBS, 0, wanted=True, quiet_seconds=0) as shown:
        monkeypatch.setattr(sys, "stderr", io.StringIO())
        sys.stderr.close()
        shown.keep("1", 10)


@pytest.mark.slow
def test_a_study_writes_a_line_for_each_cell_if_asked(plain_backend, clock, capsys):
    def lines(**options):
        problems = {
            name: problem_of(lambda x, t: x[0], period=period) for name, period in [("p", 8), ("q", 9)]
        }
        run_study(study_of({"a": Probe()}, problems, runs=9, curve_points=0), **options)
        return sorted(line.partition(":")[0] for line in capsys.readouterr().err.splitlines())

    assert lines(quiet_seconds=0) == ["Computing 18 runs of 2 cells", "Finished a on p", "Finished a on q"]
    assert lines() == lines(quiet_seconds=0, progress=False) == []
