"""Trajectories on their way to the host. A device holds only a window of them, which each stretch fills."""

import math
import mmap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dynopt_jax.core.results import Trajectories
from dynopt_jax.engine.cell import Cell

_WINDOW_NUMBERS = 2**17  # per run
_PIECE_BYTES = 2**24


class Collected(NamedTuple):
    """The fields of `Trajectories` and the upkeep flag, for one run."""

    points: np.ndarray
    values: np.ndarray
    feasible: np.ndarray
    is_upkeep: np.ndarray


def window_of(budget: int, width: int, numbers: int) -> int:
    """The evaluations, of so many `numbers` each, that a device holds per run. A batch always fits."""
    return min(budget, max(width, _WINDOW_NUMBERS // numbers))


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Unlike `np.empty`, it is sure to give its memory back to the system when it is dropped."""
    return np.frombuffer(mmap.mmap(-1, math.prod(shape) * dtype.itemsize), dtype).reshape(shape)


class Collector:
    """The trajectories of the lanes of one block."""

    def __init__(self) -> None:
        self._kept: dict[int, Collected] = {}
        self._lengths: dict[int, int] = {}

    def add(self, cell: Cell, windows: Sequence[Any], charged: np.ndarray, lanes: np.ndarray) -> None:
        """Copy what these lanes have evaluated since the last call. `windows` is a `Window` per lane."""
        for lane in lanes:
            numbers = np.arange(self._lengths.get(lane, 0), charged[lane])
            x, value, constraints, is_upkeep = (leaf[lane][numbers % leaf.shape[1]] for leaf in windows)
            feasible = np.isfinite(value) & np.all(constraints <= 0, axis=1)
            new = x, -value if cell.problem.maximize else value, feasible, is_upkeep
            if lane not in self._kept:
                arrays = (_empty((cell.problem.budget, *part.shape[1:]), part.dtype) for part in new)
                self._kept[lane] = Collected(*arrays)
            for whole, part in zip(self._kept[lane], new, strict=True):
                whole[charged[lane] - len(numbers) : charged[lane]] = part
            self._lengths[lane] = charged[lane]

    def release(self, lane: int) -> Collected | None:
        """The arrays of a run that leaves the block before its end."""
        return self._kept.pop(lane, None)

    def resume(self, lane: int, released: Collected, length: int) -> None:
        """Go on after the first `length` evaluations of a run that has left another block."""
        self._kept[lane], self._lengths[lane] = released, length

    def pieces(self, lanes: np.ndarray) -> Iterator[np.ndarray]:
        """The lanes, so few at a time that a copy of their trajectories is small."""
        count = max(1, _PIECE_BYTES // sum(part.nbytes for part in self._kept[lanes[0]]))
        return (lanes[start : start + count] for start in range(0, len(lanes), count))

    def pop(self, lanes: np.ndarray) -> tuple[Trajectories, np.ndarray]:
        """With the upkeep flag, and one row per lane."""
        parts = zip(*(self._kept.pop(lane) for lane in lanes), strict=True)
        *arrays, is_upkeep = (np.stack(rows) if len(rows) > 1 else rows[0][None] for rows in parts)
        return Trajectories(*arrays), is_upkeep
