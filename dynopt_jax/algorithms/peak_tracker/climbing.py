"""One generation of one tracker, and what becomes of the tracker after it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.algorithms.peak_tracker import shape as shapes, strategy
from dynopt_jax.algorithms.peak_tracker.allocation import Allocation, StepKind
from dynopt_jax.algorithms.peak_tracker.pool import NO_ROW, Tracker, exclude, observe, rank
from dynopt_jax.algorithms.peak_tracker.strategy import Strategy
from dynopt_jax.core import scoring, trees
from dynopt_jax.core.contracts import Feedback, Space

_SETTLED_STEP = 2.1
_EXPLORER_LIFE, _CHALLENGER_LIFE = 40, 300  # times D, in generations
_NEAREST, _FARTHEST = 0.3, 30.0  # a challenger's first step is log-uniform between these
_PATIENCE = 100  # it gives up when the leader is this many of its gaps ahead
# Between changes a challenger searches the leader's own peak, and has little time.
_FEWEST_SHIFTS, _MOST_SHIFTS = 0.6, 10.0  # as `_NEAREST` and `_FARTHEST`
_DYNAMIC_PATIENCE, _LEAST_GAP = 10.0, 0.003  # it also gives up at this gap, in losses per change
_ELONGATED = 9.0  # the mean variance of a shape with the volume of the unit sphere


class SharedCovariance(NamedTuple):
    """The one learnt shape. A matrix per tracker would cost more than all the rest of a step."""

    shape: Array
    owner: Array  # a row, or NO_ROW

    @classmethod
    def first(cls, space: Space) -> "SharedCovariance":
        return cls(shapes.sphere(space.dimension), jnp.int32(NO_ROW))

    def after_generation(
        self, shape: Array, pool: Tracker, tracker: Tracker, allocation: Allocation, space: Space
    ) -> "SharedCovariance":
        """After a generation of `tracker`. A mature leader takes it, or its challenger once it is idle."""
        row = allocation.row
        busy = (self.owner != NO_ROW) & trees.take(pool.alive & ~pool.spent, jnp.maximum(self.owner, 0))
        entitled = (row == allocation.leader.row) | ((row == allocation.challenger) & ~busy)
        owns = self.owner == row
        claims = ~owns & entitled & allocation.is_mature(tracker, space)
        shape = jnp.where(owns, shape, self.shape)
        shape = jnp.where(claims | ~shapes.is_usable(shape), shapes.sphere(space.dimension), shape)
        return SharedCovariance(shape, jnp.where(claims, row, self.owner))

    def stretch(self, rows: Array) -> Array:
        """The mean variance of the shape that each of the `rows` samples in."""
        return jnp.where(rows == self.owner, jnp.mean(shapes.variances(self.shape)), 1)

    def is_elongated(self) -> Array:
        """Whether it is in use, and holds more than chance and ripples would have taught it."""
        return (self.owner != NO_ROW) & (self.stretch(self.owner) > _ELONGATED)

    def after_change(self) -> "SharedCovariance":
        return self._replace(owner=jnp.where(self.is_elongated(), self.owner, NO_ROW))


class Generation(NamedTuple):
    """A generation that waits for its values."""

    tracker: Tracker
    draws: Array  # (N / 2, D)
    directions: Array  # (N / 2, D)

    @classmethod
    def of(cls, key: Array, tracker: Tracker, covariance: SharedCovariance, row: Array) -> "Generation":
        draws = strategy.draw(key, len(tracker.best))
        directions = jnp.where(covariance.owner == row, shapes.stretch(covariance.shape, draws), draws)
        return cls(tracker, draws, directions)

    def finish(
        self,
        feedback: Feedback,
        covariance: SharedCovariance,
        row: Array,
        shift: Array,
        mixed: Array,
        rate: ArrayLike,
        space: Space,
    ) -> tuple[Tracker, Array]:
        """The tracker after the generation, and the shape that it has learnt if it owns the covariance."""
        before, shaped = self.tracker.strategy, covariance.owner == row
        order = rank(self.tracker, feedback)
        selection = strategy.select(order, feedback.evaluated, space.dimension)
        mean, stopped = strategy.move(before, self.directions, selection, space)
        blocked = jnp.where(shaped, shapes.draw_behind(covariance.shape, stopped), stopped)
        moved = strategy.adapt(before, mean, selection.pull @ self.draws - blocked, selection, ~shaped)
        rate = jnp.where(feedback.evaluated[-1], rate, 0)
        shape = shapes.learn(covariance.shape, self.draws, selection, moved.path, rate)
        shape = shapes.narrow(shape, rate * stopped)
        return observe(self.tracker, moved, feedback, order, shift, mixed), shape


def climber(pool: Tracker, allocation: Allocation, chance: Array, shift: Array, space: Space) -> Tracker:
    """The tracker whose turn it is. A new challenger is the leader with a step drawn by `chance`."""
    new = allocation.does(StepKind.CHALLENGE)
    tracker = trees.take(pool, jnp.where(new, allocation.leader.row, allocation.row))
    limits: tuple[Any, Any] = (_NEAREST, _FARTHEST), (_FEWEST_SHIFTS * shift, _MOST_SHIFTS * shift)
    shortest, longest = trees.where(allocation.seems_static(space), *limits)
    step = jnp.minimum(shortest * jnp.exp(jnp.log(longest / shortest) * chance), strategy.MAX_STEP)
    challenger = tracker._replace(
        strategy=Strategy.at(tracker.best, step),
        score=jnp.asarray(jnp.inf, float),
        gap=tracker.slope * step,
        age=jnp.int32(0),
        practice=jnp.int32(0),
        rival=jnp.int32(NO_ROW),
    )
    return trees.where(new, challenger, tracker)


class GenerationResult(NamedTuple):
    tracker: Tracker
    displaced: Array  # (P,), the trackers that give way to it
    returned: Array  # it was the explorer, and is now dead or a tracker like any other
    challenger: Array  # the challenger's row from now on, or NO_ROW


def decide(
    pool: Tracker, tracker: Tracker, redundant: Array, allocation: Allocation, space: Space
) -> GenerationResult:
    """Decide on a tracker that has had a generation. It is `redundant` if its probe found no valley.

    A challenger is exempt from exclusion until it beats the leader, or is too far behind.
    """
    rows, leader = jnp.arange(len(pool.score), dtype=jnp.int32), allocation.leader
    exploring = allocation.row == allocation.explorer
    challenging = allocation.does(StepKind.CHALLENGE) | (allocation.row == allocation.challenger)
    trailing = challenging & (tracker.score >= leader.score)
    others = pool.alive & (rows != allocation.row) & (rows != allocation.challenger) & ~trailing
    tracker, displaced = exclude(pool, tracker, others, exploring, space)

    static = allocation.seems_static(space)
    behind = tracker.value - leader.value > jnp.where(static, _PATIENCE, _DYNAMIC_PATIENCE) * tracker.gap
    hopeless = (tracker.age > 2) & behind & scoring.is_feasible(tracker.score)
    finished = tracker.spent | (~static & (tracker.gap < _LEAST_GAP * leader.stake))
    beaten = trailing & (hopeless | finished | (tracker.age > _CHALLENGER_LIFE * space.dimension))
    alive = tracker.alive & ~redundant & ~beaten

    settled = (tracker.strategy.step < _SETTLED_STEP) | (tracker.age > _EXPLORER_LIFE * space.dimension)
    remaining = jnp.where(trailing & alive, allocation.row, NO_ROW)
    challenger = jnp.where(challenging, remaining, allocation.challenger)
    returned = exploring & (~alive | settled | tracker.spent)
    return GenerationResult(tracker._replace(alive=alive), displaced & alive, returned, challenger)
