"""Carrying a run's state into a larger pool.

The step that fills a pool may already have missed a place, so a run goes on from its last snapshot before
that step. Snapshots fall on fixed steps, never by the clock: sums over a pool round by its size, so where a
run moves must depend on that run alone.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from dynopt_jax.core import keys
from dynopt_jax.engine.blocks.program import Program
from dynopt_jax.engine.step.functions import Run
from dynopt_jax.engine.step.trajectories import Collected, Collector

# A snapshot takes as long as some tens of steps. The gaps grow, so a long run takes few of them.
_LEAST_GAP = 1024
_GAP_SHARE = 1 / 3  # of the steps so far


class Carried(NamedTuple):
    """What a run takes into the next pool."""

    run: Run  # in NumPy, with keys as their data, and without the window of its trajectory
    trajectory: Collected | None  # it holds at least the `charged` evaluations

    @property
    def charged(self) -> int:
        return int(self.run.totals.charged)

    @property
    def nbytes(self) -> int:
        rows = (part[: self.charged] for part in self.trajectory or ())
        return sum(array.nbytes for array in (*jax.tree.leaves(self.run), *rows))


def _without_window(runs: Run) -> Run:
    return runs._replace(records=runs.records._replace(trajectory=None))


class _HostCopy:
    """Of a block's state."""

    def __init__(self, program: Program, runs: Run) -> None:
        leaves, self._tree = jax.tree.flatten(_without_window(runs))
        self._leaves = [np.array(keys.plain(leaf)) for leaf in leaves]
        self._axes = [program.key.backend.axis % leaf.ndim for leaf in leaves]  # a key's data has one more

    def _rows(self, lane: int) -> list[np.ndarray]:
        pairs = zip(self._leaves, self._axes, strict=True)
        return [np.moveaxis(leaf, axis, 0)[lane, ...] for leaf, axis in pairs]

    def read(self, lane: int) -> Run:
        return jax.tree.unflatten(self._tree, [row.copy() for row in self._rows(lane)])

    def write(self, lane: int, run: Run) -> None:
        """The `run` takes the first places. The others stay as they are."""
        for row, old in zip(self._rows(lane), jax.tree.leaves(run), strict=True):
            row[tuple(map(slice, old.shape))] = old

    def in_place_of(self, runs: Run, device: Any) -> Run:
        def like(leaf: Any, new: Any) -> Any:
            return jax.random.wrap_key_data(new, impl=jax.random.key_impl(leaf)) if keys.is_key(leaf) else new

        placed = jax.tree.unflatten(self._tree, jax.device_put(self._leaves, device))
        new = jax.tree.map(like, _without_window(runs), placed)
        return new._replace(records=new.records._replace(trajectory=runs.records.trajectory))


class Snapshots:
    """For each lane of a block, the latest state on which the size of its pool has had no effect.

    Args:
        carried: what each lane brings from a smaller pool.
        wanted: the lanes that may carry their state on. The others would start again.
        collector: of the block's trajectories.

    Attributes:
        due: the steps of the block after which `take` must next be called.
    """

    def __init__(
        self,
        program: Program,
        carried: Sequence[Carried | None],
        wanted: Sequence[bool],
        collector: Collector,
    ) -> None:
        self._program, self._wanted, self._collector = program, wanted, collector
        self._latest: list[_HostCopy | Run | None] = [one.run if one else None for one in carried]
        self.due: float = _LEAST_GAP if any(wanted) else math.inf
        for lane, one in enumerate(carried):
            if one and one.trajectory:
                collector.resume(lane, one.trajectory, one.charged)

    def restore(self, started: Run) -> Run:
        """A block that has just been started, with the carried runs where they were."""
        if not any(self._latest):
            return started
        key = self._program.key
        block, spare = _HostCopy(self._program, started), key.size - len(self._latest)
        for lane, run in enumerate(self._latest + self._latest[-1:] * spare):  # as in `ProgramKey.inputs`
            if isinstance(run, Run):
                block.write(lane, run)
        return block.in_place_of(started, key.device)

    def take(self, runs: Run) -> None:
        """A step that charged nothing adds nothing to `pool_full`, so it may have filled the pool unseen."""
        block, counts = _HostCopy(self._program, runs), runs.step_counts
        has_room = (np.array(counts.diagnostics["pool_full"]) == 0) & (np.array(counts.idle) == 0)
        for lane in np.flatnonzero(has_room[: len(self._wanted)] & self._wanted):
            self._latest[lane] = block
        self.due += max(_LEAST_GAP, int(self.due * _GAP_SHARE))

    def release(self, lane: int) -> Carried | None:
        """For a run that leaves the block; None if it must start again."""
        latest, trajectory = self._latest[lane], self._collector.release(lane)
        self._latest[lane] = None
        run = latest.read(lane) if isinstance(latest, _HostCopy) else latest
        return Carried(run, trajectory) if run else None
