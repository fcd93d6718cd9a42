"""How far a study has come: a bar on a terminal or in a notebook, and plain lines anywhere else."""

import collections
import contextlib
import datetime
import importlib.util
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dynopt_jax.studies.plan import PlannedCell

QUIET_SECONDS = 30.0  # a caller in Python gets no line from a study that ends sooner
_SILENCE_SECONDS = 60.0  # the longest time between two lines


class Progress:
    """It shows nothing. Any thread may call it."""

    def advance(self, runs: float) -> None:
        """So many runs' worth of work is done."""

    def keep(self, cell_id: str, runs: int) -> None:
        """So many more runs of a cell are finished and kept."""


class _Bar(Progress):
    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance = advance

    def advance(self, runs: float) -> None:
        self._advance(runs)


class _Lines(Progress):
    """A line at the start, one for each finished cell, and one after each long silence."""

    def __init__(self, jobs: Mapping["PlannedCell", np.ndarray], quiet_seconds: float) -> None:
        self._names = {planned.id: " on ".join(planned.labels) for planned in jobs}
        self._left = collections.Counter[str]()
        for planned, runs in jobs.items():
            self._left[planned.id] += len(runs)
        self._runs, self._done, self._cells = self._left.total(), 0.0, 0
        self._lock, self._held, self._began = threading.Lock(), list[str](), time.monotonic()
        self._quiet_until = self._due = self._began + quiet_seconds
        self._say(f"Computing {_counted(self._runs, 'run')} of {_counted(len(self._names), 'cell')}")

    def advance(self, runs: float) -> None:
        with self._lock:
            self._done += runs

    def keep(self, cell_id: str, runs: int) -> None:
        with self._lock:
            self._left[cell_id] -= runs
            if not self._left[cell_id]:
                self._cells += 1
                self._say(f"Finished {self._names[cell_id]}: {self._state()}")

    def break_silences(self, ended: threading.Event) -> None:
        while not ended.wait(self._due - time.monotonic()):
            with self._lock:
                if time.monotonic() >= self._due:
                    self._say(f"Still computing: {self._state()}")

    def _state(self) -> str:
        spent, cells = time.monotonic() - self._began, len(self._names)
        share = 1 if self._cells == cells else min(self._done / self._runs, 1)
        left = f"about {_clock(spent * (1 - share) / share)} left" if share > 0 else "time left unknown"
        return f"{self._cells:,} of {_counted(cells, 'cell')}, {int(100 * share)}% in {_clock(spent)}, {left}"

    def _say(self, line: str) -> None:
        self._held.append(line)
        if (now := time.monotonic()) >= self._quiet_until:
            with contextlib.suppress(OSError, ValueError):  # a full or closed log must not end the study
                if sys.stderr is not None:
                    print(*self._held, sep="\n", file=sys.stderr, flush=True)
            self._held, self._due = [], now + _SILENCE_SECONDS


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(min(seconds, 1e9))))


@contextlib.contextmanager
def showing(
    jobs: Mapping["PlannedCell", np.ndarray], finished: int, *, wanted: bool, quiet_seconds: float
) -> Iterator[Progress]:
    """The progress of computing these runs, after so many `finished` ones.

    Args:
        quiet_seconds: lines are held back for so long, and dropped if the study ends meanwhile.
    """
    if not (wanted and jobs):
        yield Progress()
        return
    from rich.console import Console

    console = Console(stderr=True)
    if importlib.util.find_spec("ipywidgets") if console.is_jupyter else console.is_interactive:
        from rich import progress

        columns = (
            progress.SpinnerColumn(),
            progress.BarColumn(),
            progress.TextColumn("{task.completed:,.0f} of {task.total:,} runs"),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
        )
        with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=finished + sum(map(len, jobs.values())), completed=finished)
            yield _Bar(lambda runs: bar.advance(task, runs))
        return
    lines, ended = _Lines(jobs, quiet_seconds), threading.Event()
    watch = threading.Thread(target=lines.break_silences, args=(ended,), daemon=True)
    watch.start()
    try:
        yield lines
    finally:
        ended.set()
        watch.join()
