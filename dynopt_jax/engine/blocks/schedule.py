"""Which runs share a block, and which block is next. Neither has any bearing on a run's numbers."""

import bisect
import collections
import dataclasses
import threading
import weakref
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dynopt_jax.engine.blocks import placement
from dynopt_jax.engine.blocks.program import Lane
from dynopt_jax.engine.blocks.snapshots import Carried
from dynopt_jax.engine.staging import user_code
from dynopt_jax.engine.tracing import Traced

_WAITING_BYTES = 32 * 2**20  # of the runs that wait for one larger pool, beyond which no more are made
_built_in = weakref.WeakKeyDictionary[Traced, bool]()  # finding out takes longer than scheduling a cell


def program_key(traced: Traced) -> Hashable:
    """Equal for cells whose steps are the same."""
    return traced.functions, traced.cell.precision


def _is_built_in(traced: Traced) -> bool:
    if traced not in _built_in:
        _built_in[traced] = user_code.is_built_in((traced.cell.algorithm, traced.cell.problem))
    return _built_in[traced]


def block_size(traced: Traced, device: Any) -> int:
    """The runs that are computed together. Fewer cost as much."""
    return placement.runs_per_block(device, traced.bytes_per_run, built_in=_is_built_in(traced))


class _Waiting(NamedTuple):
    """Runs of one cell. A carried run has an entry of its own."""

    left: int  # evaluations
    traced: Traced
    runs: collections.deque[int]
    carried: Carried | None


@dataclasses.dataclass(eq=False)
class _Queue:
    """The waiting runs of cells that may share blocks, longest first, so that a block's runs end together."""

    program: Hashable  # equal for queues that one compiled program serves
    size: int
    waiting: list[_Waiting] = dataclasses.field(default_factory=list)
    count: int = 0  # of the waiting runs
    nbytes: int = 0  # of what they carry
    running: int = 0  # tasks
    feeders: set["_Queue"] = dataclasses.field(default_factory=set)  # the same cells with smaller pools

    def add(self, traced: Traced, runs: Sequence[int] | np.ndarray, carried: Carried | None = None) -> None:
        left = traced.cell.problem.budget - (carried.charged if carried else 0)
        entry = _Waiting(left, traced, collections.deque(runs), carried)
        bisect.insort(self.waiting, entry, key=lambda waiting: -waiting.left)
        self.count += len(runs)
        self.nbytes += carried.nbytes if carried else 0

    @property
    def first(self) -> Traced:
        return self.waiting[0].traced

    @property
    def may_get_more(self) -> bool:
        """Whether its next block has room for runs that may yet outgrow their pools."""
        return self.count < self.size and any(feeder.count or feeder.running for feeder in self.feeders)

    @property
    def is_crowded(self) -> bool:
        return self.count >= self.size and self.nbytes > _WAITING_BYTES

    def take(self) -> "Task":
        task = Task(self, self.first, [], [])
        while self.waiting and len(task.lanes) < self.size:
            _, traced, runs, carried = self.waiting[0]
            task.lanes.append(Lane(traced, int(runs.popleft())))
            task.carried.append(carried)
            self.count -= 1
            self.nbytes -= carried.nbytes if carried else 0
            if not runs:
                del self.waiting[0]
        return task


class Task(NamedTuple):
    """A block to compute. Without lanes, only its program is to be compiled."""

    queue: _Queue
    traced: Traced  # one of its cells
    lanes: list[Lane]
    carried: list[Carried | None]  # by lane


def _queue_for(queues: dict[Hashable, _Queue], traced: Traced, size: int) -> _Queue:
    program = program_key(traced), size, _is_built_in(traced)
    branches = tuple(int(traced.params.problem[place]) for place in traced.shared)
    return queues.setdefault((program, branches), _Queue(program, size))


def packed(jobs: Iterable[tuple[Traced, np.ndarray, int]]) -> Iterator[list[Lane]]:
    """All blocks for these cells, each with its runs and its block size; the longest programs first."""
    queues: dict[Hashable, _Queue] = {}
    for traced, runs, size in jobs:
        if len(runs):
            _queue_for(queues, traced, size).add(traced, runs)
    for queue in sorted(queues.values(), key=lambda queue: -queue.first.work):
        while queue.count:
            yield queue.take().lanes


class BlockSchedule:
    """Hands tasks to threads, but none for a program that another thread is compiling.

    Programs are compiled while there are still blocks to run, so that no core waits for one.
    """

    def __init__(self, jobs: Iterable[tuple[Traced, Sequence[int]]], device: Any) -> None:
        self._device, self._changed = device, threading.Condition()
        self._queues: dict[Hashable, _Queue] = {}
        self._compiling: set[Hashable] = set()
        self._compiled: set[Hashable] = set()
        self.stopped = False
        for traced, runs in jobs:
            if len(runs):
                _queue_for(self._queues, traced, block_size(traced, device)).add(traced, runs)

    def move(self, task: Task, larger: Traced, runs: dict[int, Carried | None]) -> None:
        """Add runs that have outgrown their pool in this task, for the same cell with a `larger` one."""
        with self._changed:
            queue = _queue_for(self._queues, larger, block_size(larger, self._device))
            queue.feeders |= {task.queue, *task.queue.feeders} - {queue}
            for run, carried in runs.items():
                queue.add(larger, [run], carried)
            self._changed.notify_all()

    def take(self) -> Task | None:
        """The next task, for which the caller must report `compiled` and `finished`; None at the end."""
        with self._changed:
            while not self.stopped and any(queue.count or queue.running for queue in self._queues.values()):
                if (queue := self._next()) is None:
                    self._changed.wait()
                    continue
                task = Task(queue, queue.first, [], []) if self._compiles_first(queue) else queue.take()
                self._compiling |= {queue.program} - self._compiled
                queue.running += 1
                return task
            return None

    def _compiles_first(self, queue: _Queue) -> bool:
        """More runs outgrow their pools meanwhile. With a callback, the program depends on their number."""
        return bool(queue.feeders) and queue.program not in self._compiled and not queue.first.calls_python

    def _next(self) -> _Queue | None:
        waiting = [queue for queue in self._queues.values() if queue.count]
        held_back = {feeder for queue in waiting if queue.is_crowded for feeder in queue.feeders}
        runs_out = not self._compiling and len({queue.program for queue in waiting} & self._compiled) < 2

        def is_ready(queue: _Queue) -> bool:
            if queue.program in self._compiling or queue in held_back:
                return False
            # An accelerator's second thread is free while the device is not.
            return self._device.platform == "cpu" or self._compiles_first(queue) or not queue.may_get_more

        def urgency(queue: _Queue) -> tuple[bool, bool, bool, bool, float]:
            return (
                self._compiles_first(queue),
                not queue.may_get_more,
                bool(queue.feeders),  # carried runs take memory while they wait
                runs_out and queue.program not in self._compiled,
                queue.first.work,
            )

        return max(filter(is_ready, waiting), key=urgency, default=None)

    def compiled(self, task: Task) -> None:
        with self._changed:
            self._compiled.add(task.queue.program)
            self._compiling -= self._compiled
            self._changed.notify_all()

    def finished(self, task: Task) -> None:
        with self._changed:
            task.queue.running -= 1
            self._changed.notify_all()

    def stop(self) -> None:
        with self._changed:
            self.stopped = True
            self._changed.notify_all()
