"""If changes are hidden, a step with nothing to do but explore checks the leader twice in its batch.

A sentry misses a change that is local to the best peak. And such a batch is far from that peak, so after a
change the run would be without a good point until the batch had ended.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.algorithms.peak_tracker.allocation import Allocation
from dynopt_jax.algorithms.peak_tracker.pool import Tracker
from dynopt_jax.core import scoring, trees
from dynopt_jax.core.contracts import Batch, Feedback


def _cuts(width: int) -> list[int]:
    """Where the checks go in a batch of this width."""
    return [(width + 1) // 3, 2 * (width + 1) // 3]


def insert(batch: Batch, pool: Tracker, allocation: Allocation) -> Batch:
    """The batch with two more slots, which divide it evenly."""
    leader = allocation.leader
    due = allocation.spare & scoring.is_feasible(leader.score) & (allocation.elapsed > 1)
    check = Batch.of(trees.take(pool.best, leader.row[None]), active=due, upkeep=True)
    a, b = _cuts(len(batch.points))
    return jax.tree.map(
        lambda old, new: jnp.concatenate([old[:a], new, old[a:b], new, old[b:]]), batch, check
    )


def check(feedback: Feedback, allocation: Allocation, tolerance: ArrayLike) -> Feedback:
    """The feedback without those slots, with `changed` set if the leader's value has moved."""
    leader, (a, b) = allocation.leader, _cuts(len(feedback.points) - 2)
    rounding = jnp.finfo(float).eps ** 0.5 * (leader.stake + jnp.abs(leader.value))
    # Under noise the leader's value is the luckiest of many, so it needs more room than a sentry's.
    moved = feedback.evaluated & (
        jnp.abs(scoring.limited(feedback.value) - leader.value) > 2 * tolerance + rounding
    )

    def rest(slots: Array) -> Array:
        return jnp.concatenate([slots[:a], slots[a + 1 : b + 1], slots[b + 2 :]])

    points, value, constraints, score, evaluated = map(rest, feedback[:5])
    return Feedback(points, value, constraints, score, evaluated, feedback.changed | moved[a] | moved[b + 1])
