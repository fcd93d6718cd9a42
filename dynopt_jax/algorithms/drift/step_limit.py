"""Keeping to `max_step`. Places are in percent of the box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees


def apart(a: Array, b: Array) -> Array:
    return jnp.max(jnp.abs(a - b))


def limit_steps(last: Array, targets: Array, max_step: float | None) -> Array:
    """The pair (2, D) that approaches the `targets` in turn, in straight lines from the `last` place (D,)."""
    if max_step is None:
        return targets
    allowed = max_step * (1 - 1e-4) - 200 * jnp.finfo(last.dtype).eps  # leaves room for rounding

    def towards(start: Array, target: Array) -> Array:
        distance = apart(start, target)
        return jnp.where(distance > allowed, start + (target - start) * (allowed / distance), target)

    first = towards(last, targets[0])
    return jnp.stack([first, towards(first, targets[1])])


class ProbeWalk(NamedTuple):
    """Two probes that are too far apart for one pair. It walks to each, and reads on the way."""

    offsets: Array  # (2, D), from the centre
    legs: Array  # that are left: 2, 1, or 0 for no walk

    def targets(self, last: Array, centre: Array, pair: Array, max_step: float) -> tuple[Array, "ProbeWalk"]:
        """In place of the `pair` (2, D) of probes, if a walk is under way or they call for one."""
        begins = (self.legs == 0) & (apart(*pair) > 1.5 * max_step)
        offsets, legs = trees.where(begins, (pair - centre[None], jnp.int32(2)), tuple(self))
        target = centre + jnp.where(legs == 2, offsets[0], offsets[1])
        ends = (legs > 0) & (apart(last, target) < 2.5 * max_step)
        return jnp.where(legs > 0, target[None], pair), ProbeWalk(offsets, legs - ends)
