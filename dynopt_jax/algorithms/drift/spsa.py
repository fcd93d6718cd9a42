"""Simultaneous perturbation stochastic approximation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.coordinates import in_box, to_percent
from dynopt_jax.algorithms.drift.descent import Descent, State
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Feedback


class SPSA(Descent):
    """SPSA (Spall, 1992) with a constant gain a and radius c, so that it keeps up with a drift.

        d = a random sign for each coordinate
        x <- x - a d (f(x + c d) - f(x - c d)) / (2 c)

    A baseline for `DriftTracker`, written from the textbook rule. It wants `radius` and `gain` tuned to the
    plant. Our additions: no coordinate moves by more than 5% of the box in a step, a gain that scales itself
    if none is given, the handling of constraints, and a widening search if all readings fail. If every
    reading is followed by an announced change, no pair is ever whole. It then compares each point with the
    one before, and moves `speed` radii towards the better, whatever the `gain` and the `penalty`.

    >>> import dynopt_jax as dj
    >>> str(dj.SPSA(radius=1, gain=30))
    'spsa:radius=1,gain=30'
    """

    name = "spsa"

    def offsets(self, key: Array, state: State) -> Array:
        signs = jnp.where(jax.random.uniform(key, state.centre.shape) < 0.5, -1.0, 1.0)
        return jnp.stack([signs, -signs])

    def gradients(self, own: Any, offsets: Array, readings: Array, usable: Array) -> tuple[Array, Any]:
        difference = jnp.where(jnp.all(usable), readings[0] - readings[1], 0)
        return difference[:, None] * (offsets[0] - offsets[1])[None] / 4, own

    def tell(self, state: State, feedback: Feedback) -> State:
        if state.space.changes != "announced":
            return super().tell(state, feedback)
        # Checkpoints fix the state's fields. Until a pair has given a gradient, `sizes` is free to hold a
        # single reading, as (-1, its score). Its place is the last good point.
        held, earlier, score = state.sizes[0] < 0, state.sizes[1], feedback.score[0]
        told = super().tell(state._replace(sizes=jnp.where(held, 0, state.sizes)), feedback)
        single = jnp.isfinite(score) & ~feedback.evaluated[1] & jnp.all(told.sizes == 0)

        def compare(told: State) -> State:
            offset = (to_percent(state.space, feedback.points[0]) - state.rescue.refuge) / 2
            centre = told.centre + self.speed * jnp.where(held, jnp.sign(earlier - score), 0) * offset
            centre = in_box(state.space, centre)
            return told._replace(centre=centre, sizes=jnp.append(-1, score))

        return trees.apply_if(single, compare, told)
