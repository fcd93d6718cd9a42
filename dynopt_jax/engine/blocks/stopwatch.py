"""Where the time of a study goes, when compiling and running overlap."""

import collections
import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Literal, NamedTuple


class Timing(NamedTuple):
    """Wall-clock seconds, and the number of programs compiled."""

    compile_seconds: float
    run_seconds: float
    compilations: int


class Stopwatch:
    """Each second is divided among the threads that work in it, so the two sums add up to the wall clock."""

    def __init__(self) -> None:
        self._lock, self._last, self._compilations = threading.Lock(), time.perf_counter(), 0
        self._threads = collections.Counter[str]()
        self._seconds = collections.defaultdict[str, float](float)

    def _tick(self) -> None:
        now = time.perf_counter()
        for activity, threads in (+self._threads).items():
            self._seconds[activity] += (now - self._last) * threads / self._threads.total()
        self._last = now

    @contextlib.contextmanager
    def doing(self, activity: Literal["compile", "run"]) -> Iterator[None]:
        with self._lock:
            self._tick()
            self._threads[activity] += 1
        try:
            yield
        finally:
            with self._lock:
                self._tick()
                self._threads[activity] -= 1

    def count_compilation(self) -> None:
        with self._lock:
            self._compilations += 1

    def lap(self) -> Timing:
        """The timing since the last lap."""
        with self._lock:
            self._tick()
            timing = Timing(
                self._seconds.pop("compile", 0.0), self._seconds.pop("run", 0.0), self._compilations
            )
            self._compilations = 0
        return timing
