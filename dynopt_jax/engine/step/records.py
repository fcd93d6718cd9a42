"""What a run keeps beside its measures: the sampled curve, and on request its best point and trajectory."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dynopt_jax.core import trees
from dynopt_jax.engine.step.totals import SlotCounts


class Recording(NamedTuple):
    """The static sizes of the records."""

    curve_points: int = 0
    samples_per_batch: int = 1  # the most curve samples that can fall into one batch
    trajectory: int = 0  # the latest evaluations that are kept
    best: bool = False

    def numbers(self, dimension: int, constraints: int, width: int) -> int:
        """About how many it takes to keep the records, and to add a batch of this width to them."""
        rows = self.curve_points + width * self.samples_per_batch if self.curve_points else 0
        return len(Column) * rows + self.trajectory * (dimension + constraints + 2)


class Evaluated(NamedTuple):
    """Evaluated points, with values in the minimizing sign."""

    x: Array
    value: Array
    constraints: Array
    score: Any  # None in a trajectory


class Column(enum.IntEnum):
    """What the curve holds for an interval of `stride` evaluations."""

    SAMPLE = 0  # the error at its end
    TOTAL = 1  # the sum of its known errors. Differences of one running sum would lose the small ones
    MISSING = 2  # how many of its errors are not known
    TERMS = 3  # how many are measured at all


class Records(NamedTuple):
    curve: Array  # (curve_points, len(Column))
    interval: Array  # (len(Column),), the one that has not ended yet
    trajectory: Evaluated | None  # charged evaluation `i`, from 0, is in row `i` modulo its length
    best: Evaluated | None  # by score, over the whole run

    @classmethod
    def empty(cls, recording: Recording, dimension: int, constraints: int) -> "Records":
        def blank(*shape: int) -> Evaluated:
            shapes = (*shape, dimension), shape, (*shape, constraints), shape
            return Evaluated(*(jnp.full(size, jnp.inf, float) for size in shapes))

        return cls(
            jnp.full((recording.curve_points, len(Column)), jnp.nan, float),
            jnp.zeros(len(Column), float),
            blank(recording.trajectory)._replace(score=None) if recording.trajectory else None,
            blank() if recording.best else None,
        )


def record(
    records: Records, recording: Recording, stride: Array, before: Array, counts: SlotCounts, slots: Evaluated
) -> Records:
    """Take in the slots that followed `before` charged evaluations."""
    curve, interval, trajectory, best = records
    if recording.curve_points:
        curve, interval = _extend_curve(curve, interval, recording.samples_per_batch, stride, before, counts)
    if trajectory is not None:
        rows = (counts.number - 1) % recording.trajectory
        trajectory = trees.put(trajectory, rows, slots._replace(score=None), counts.charged)
    if best is not None:
        scores = jnp.where(counts.served, slots.score, jnp.inf)
        found = trees.take(slots, jnp.argmin(scores))
        best = trees.where(jnp.min(scores) < best.score, found, best)
    return Records(curve, interval, trajectory, best)


def _extend_curve(
    curve: Array, interval: Array, reach: int, stride: Array, before: Array, counts: SlotCounts
) -> tuple[Array, Array]:
    """The slots fall into the open `interval` and the `reach` that follow it."""
    rows = lax.div(before, stride) + jnp.arange(reach + 1, dtype=jnp.int32)
    left = (rows[None] + 1) * stride - counts.number[:, None]  # (W, reach + 1), to each interval's end
    inside = counts.charged[:, None] & (left >= 0) & (left < stride)
    error, measured = counts.error[:, None], inside & counts.measured
    terms = {
        Column.SAMPLE: jnp.where(inside & (left == 0), error, 0),
        Column.TOTAL: jnp.where(measured & (error < jnp.inf), error, 0),
        Column.MISSING: measured & (error == jnp.inf),
        Column.TERMS: measured,
    }
    sums = jnp.stack([jnp.sum(terms[column], axis=0, dtype=float) for column in Column], axis=1)
    sums = sums + trees.where(jnp.arange(reach + 1) == 0, interval[None], jnp.zeros_like(sums))
    ended = (rows + 1) * stride <= counts.total
    # Later visits overwrite the rows that this one does not finish.
    return trees.put(curve, rows[:-1], sums[:-1]), trees.take(sums, jnp.sum(ended, dtype=jnp.int32))
