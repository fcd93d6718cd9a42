"""A point that a generation's constraint values recommend: the best nearby by linear models.

Ranks alone lead into the corner between two constraints very slowly. The mirrored pairs of a generation are
central differences, so they give the slopes of the objective and of each constraint at no further cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.peak_tracker.pool import Tracker, lowest
from dynopt_jax.algorithms.peak_tracker.strategy import Strategy, min_step
from dynopt_jax.core import scoring, trees
from dynopt_jax.core.contracts import Feedback, Space

# Lengths are in half the distances between mirror images.
_DOWNHILL, _LONGEST_MOVE = 4.5, 9.0
_MARGIN, _BEND = 0.05, 1.5  # it keeps off a constraint by this length, and by this many times its curvature
_SLIDE = 2.0  # a move along a constraint that is worth the strategy's following
_LEAST_SHRINK = 0.3  # of the step, after a short move into a corner


class LinearModelStep(NamedTuple):
    point: Array  # (D,)
    row: Array  # of the tracker whose best point it may become
    shrink: Array  # the factor on that tracker's step if its mean follows, or 0 if it stays
    due: Array

    @classmethod
    def none(cls, space: Space) -> "LinearModelStep":
        return cls(space.lower, jnp.int32(0), jnp.zeros((), float), jnp.asarray(False))

    @classmethod
    def of(cls, feedback: Feedback, row: Array, usable: Array, space: Space) -> "LinearModelStep":
        """From a generation that is `usable`. It is due only if a constraint is in the way."""
        count = min(len(feedback.points) // 2, space.dimension)
        centre, axes, _ = _differences(feedback.points, count)
        _, slope, _ = _differences(scoring.limited(feedback.value)[:, None], count)
        level, normals, bend = _differences(feedback.constraints, count)
        level += _MARGIN * _length(normals) + _BEND * bend
        if space.bounded:
            level = jnp.concatenate([level, centre - space.upper, space.lower - centre])
            normals = jnp.concatenate([normals, axes, -axes], axis=1)

        slope = slope[:, 0] / jnp.maximum(jnp.max(jnp.abs(slope)), jnp.finfo(slope.dtype).tiny)
        move, first, met = _project(-_DOWNHILL * slope / jnp.maximum(_length(slope), 1), level, normals)
        length = _length(move)
        point = space.clip(centre + jnp.minimum(_LONGEST_MOVE / length, 1) * (move @ axes))
        due = usable & (first < space.constraints) & jnp.all(jnp.isfinite(point) & jnp.isfinite(length))
        # Beside one curved constraint the moves are short too, but the optimum may be far along it.
        shrink = jnp.where(
            met == space.dimension, jnp.clip(length / _DOWNHILL, _LEAST_SHRINK, 1), length > _SLIDE
        )
        return trees.where(due, cls(point, row, shrink, due), cls.none(space))

    def applied(self, pool: Tracker, feedback: Feedback) -> Tracker:
        """The pool once the point has its `feedback` (1,)."""
        old = trees.take(pool, self.row[None])
        moved = Strategy.at(feedback.points, jnp.maximum(self.shrink * old.strategy.step, min_step()))
        new = old._replace(
            strategy=trees.where(self.shrink > 0, moved, old.strategy),
            best=feedback.points,
            score=feedback.score,
            value=scoring.limited(feedback.value),
        )
        better = self.due & old.alive & ~old.stale & (feedback.score < old.score)
        return trees.put(pool, self.row[None], new, better)


def _length(vectors: Array) -> Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=0))


def _differences(columns: Array, count: int) -> tuple[Array, Array, Array]:
    """Over the first `count` pairs of rows: the mean (K,), the slopes (count, K), and the curvature (K,)."""
    pairs = columns[: 2 * count].reshape(count, 2, -1)
    middles = (pairs[:, 0] + pairs[:, 1]) / 2
    mean = jnp.mean(middles, axis=0)
    return mean, (pairs[:, 0] - pairs[:, 1]) / 2, jnp.max(jnp.abs(middles - mean[None]), axis=0)


def _project(move: Array, level: Array, normals: Array) -> tuple[Array, Array, Array]:
    """The `move` (M,), pushed back until `level + move @ normals` (K,) is at most 0.

    It goes onto the limit that it breaks most, and stays on that one when it goes onto the next. Also gives
    the lowest of the limits that it met, or K, and their number.
    """
    size, free, first, met = _length(normals), normals, jnp.int32(len(level)), jnp.int32(0)
    for _ in range(len(move)):
        excess, room = level + move @ normals, _length(free)
        able = room > 1e-3 * size
        limit, depth = lowest(jnp.where(able & (excess > 0), -excess / size, 0))
        direction, distance = trees.take(((free / room[None]).T, excess / room), limit)
        direction, distance = trees.where(depth < 0, (direction, distance), (0 * move, jnp.zeros((), float)))
        move -= distance * direction
        free -= direction[:, None] * (direction @ free)[None]
        first, met = jnp.where(depth < 0, jnp.minimum(first, limit), first), met + (depth < 0)
    return move, first, met
