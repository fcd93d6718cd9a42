"""The two waypoints that the plant is to visit next, and the way there under `max_step`.

Places are in percent of the box. A batch may be cut short, so a route counts the waypoints that were reached.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees

PROBES, VISIT, SEARCH = range(3)  # round the centre, to another peak, and for a place with valid readings
_NEAR_ENOUGH, _PATIENCE = 1.5, 6  # `max_step`s and readings, after which a probe counts as reached


class Arrivals(NamedTuple):
    """What was read at each waypoint."""

    asked: Array  # (2, D)
    places: Array  # (2, D), as the plant applied them
    points: Array  # (2, D), the same in the user's units
    lags: Array  # (2,), by which the values were worse than that at the centre


class Route(NamedTuple):
    kind: Array
    reached: Array  # waypoints: 0, 1 or 2
    walked: Array  # readings since the last of them
    asked: Array  # (2, D), the batch
    reaches: Array  # (2,), the waypoint that each of its points reaches, or -1
    arrivals: Arrivals

    @classmethod
    def done(cls, place: Array) -> "Route":
        pair, none = jnp.stack([place, place]), jnp.full(2, -1, jnp.int32)
        arrivals = Arrivals(pair, pair, pair, jnp.zeros(2, float))
        return cls(jnp.int32(SEARCH), jnp.int32(2), jnp.int32(0), pair, none, arrivals)

    @property
    def is_done(self) -> Array:
        return self.reached == 2

    def abandoned(self, condition: Array) -> "Route":
        """Done if the `condition` holds, with nothing to learn from it."""
        return trees.where(condition, self._replace(kind=jnp.int32(SEARCH), reached=jnp.int32(2)), self)

    def followed(self, last: Array, waypoints: Array, max_step: float | None, is_distant: Array) -> "Route":
        """With the next batch, in straight lines from the `last` place (D,). A distant walk may last."""
        place, leg, asked, reaches = last, self.reached, [], []
        for _ in range(2):
            target, arrives = trees.take(waypoints, leg), jnp.asarray(True)
            if max_step is not None:
                allowed = max_step * (1 - 1e-4) - 200 * jnp.finfo(last.dtype).eps  # leaves room for rounding
                distance = jnp.max(jnp.abs(target - place))
                target = jnp.where(
                    distance > allowed, place + (target - place) * (allowed / distance), target
                )
                arrives = distance <= allowed * jnp.where(self.kind == PROBES, _NEAR_ENOUGH, 1)
                arrives |= (leg == self.reached) & (self.walked >= _PATIENCE + is_distant * 200 / max_step)
            asked.append(place := target)
            reaches.append(jnp.where(arrives, leg, -1))
            leg = jnp.minimum(leg + arrives, 1)
        return self._replace(asked=jnp.stack(asked), reaches=jnp.stack(reaches))

    def after(self, evaluated: Array, read: Arrivals) -> "Route":
        """After what was `read` at the `evaluated` (2,) points of the batch."""
        reaches, arrivals = jnp.where(evaluated, self.reaches, -1), self.arrivals
        for slot in range(2):
            arrivals = trees.where(
                jnp.arange(2) == reaches[slot], trees.repeat(trees.take(read, jnp.int32(slot)), 2), arrivals
            )
        reached = jnp.maximum(self.reached, jnp.max(reaches) + 1)
        walked = jnp.where(reached > self.reached, 0, self.walked + jnp.sum(evaluated, dtype=jnp.int32))
        return self._replace(reached=reached, walked=walked, arrivals=arrivals)
