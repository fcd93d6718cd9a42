"""Which runs share a block, and which block is next. Neither has any bearing on a run's numbers."""

import bisect
import collections
import dataclasses
import threading
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dynopt_jax.engine.blocks import placement
from dynopt_jax.engine.blocks.program import Lane
from dynopt_jax.engine.tracing import Traced


def program_key(traced: Traced) -> Hashable:
    """Equal for cells that one compiled program serves."""
    return traced.functions, traced.cell.precision


def block_key(traced: Traced) -> Hashable:
    """Equal for cells whose runs may share a block."""
    return program_key(traced), tuple(int(traced.params.problem[place]) for place in traced.shared)


def block_size(traced: Traced, device: Any) -> int:
    """The runs that are computed together. Fewer cost as much."""
    return placement.runs_per_block(device, traced.bytes_per_run)


@dataclasses.dataclass
class _Queue:
    """The waiting runs of cells that may share blocks, longest first, so that a block's runs end together."""

    size: int
    cells: list[tuple[Traced, collections.deque[int]]] = dataclasses.field(default_factory=list)

    def add(self, traced: Traced, runs: Iterable[int]) -> None:
        bisect.insort(
            self.cells, (traced, collections.deque(runs)), key=lambda cell: -cell[0].cell.problem.budget
        )

    @property
    def first(self) -> Traced:
        return self.cells[0][0]

    def take(self) -> list[Lane]:
        lanes: list[Lane] = []
        while self.cells and len(lanes) < self.size:
            traced, runs = self.cells[0]
            lanes.append(Lane(traced, int(runs.popleft())))
            if not runs:
                del self.cells[0]
        return lanes


def _enqueue(
    queues: dict[Hashable, _Queue], traced: Traced, runs: Sequence[int] | np.ndarray, size: int
) -> None:
    if len(runs):
        queues.setdefault(block_key(traced), _Queue(size)).add(traced, runs)


def packed(jobs: Iterable[tuple[Traced, np.ndarray, int]]) -> Iterator[list[Lane]]:
    """All blocks for these cells, each with its runs and its block size; the longest programs first."""
    queues: dict[Hashable, _Queue] = {}
    for job in jobs:
        _enqueue(queues, *job)
    for queue in sorted(queues.values(), key=lambda queue: -queue.first.work):
        while queue.cells:
            yield queue.take()


class BlockSchedule:
    """Hands blocks to threads: the longest first, but none for a program that another thread is compiling.

    A thread that is free therefore compiles the next program while the others run.
    """

    def __init__(self, jobs: Iterable[tuple[Traced, Sequence[int]]], device: Any) -> None:
        self._device, self._changed = device, threading.Condition()
        self._queues: dict[Hashable, _Queue] = {}
        self._running: list[Hashable] = []
        self._feeders: dict[Hashable, Hashable] = {}  # for blocks with a larger pool, those with the smaller
        self._compiling: set[Hashable] = set()
        self._compiled: set[Hashable] = set()
        self.stopped = False
        for traced, runs in jobs:
            _enqueue(self._queues, traced, runs, self.size(traced))

    def size(self, traced: Traced) -> int:
        """Of this cell's blocks, on whichever device."""
        return block_size(traced, self._device)

    def again(self, outgrown: Traced, traced: Traced, runs: Sequence[int]) -> None:
        """Add runs that have outgrown their pool, for the same cell with a larger one."""
        with self._changed:
            self._feeders[block_key(traced)] = block_key(outgrown)
            _enqueue(self._queues, traced, runs, self.size(traced))
            self._changed.notify_all()

    def take(self) -> list[Lane] | None:
        """The next block, for which the caller must report `compiled` and `finished`; None at the end."""
        with self._changed:
            while not self.stopped and (self._queues or self._running):
                programs = {key: program_key(queue.first) for key, queue in self._queues.items()}
                ready = [key for key, program in programs.items() if program not in self._compiling]
                if not ready:
                    self._changed.wait()
                    continue
                key = max(ready, key=self._urgency)
                lanes = self._queues[key].take()
                if not self._queues[key].cells:
                    del self._queues[key]
                self._compiling |= {program_key(lanes[0].traced)} - self._compiled
                self._running.append(key)
                return lanes
            return None

    def _urgency(self, key: Hashable) -> tuple[bool, float]:
        """A block that may yet get more runs comes last."""
        queue, feeder = self._queues[key], self._feeders.get(key)
        is_full = sum(len(runs) for _, runs in queue.cells) >= queue.size
        return is_full or not (feeder in self._queues or feeder in self._running), queue.first.work

    def compiled(self, traced: Traced) -> None:
        with self._changed:
            self._compiled.add(program_key(traced))
            self._compiling -= self._compiled
            self._changed.notify_all()

    def finished(self, traced: Traced) -> None:
        with self._changed:
            self._running.remove(block_key(traced))
            self._changed.notify_all()

    def stop(self) -> None:
        with self._changed:
            self.stopped = True
            self._changed.notify_all()
