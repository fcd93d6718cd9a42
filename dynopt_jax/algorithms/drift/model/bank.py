"""The twelve Kalman filters of a model: what each expects of the plant, and the rows of their state."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from dynopt_jax.algorithms.drift.model import context
from dynopt_jax.core.contracts import Space

LEVEL, SLOPE, BEND, CURVATURE, EXCESS, HEAD = range(6)
LESS_LAG, MORE_LAG, FLAT = -3, -2, -1  # the last filters

# A gradient's memory is in rounds of D pairs: the least and the most, without a velocity and with one.
_WANDERING, _GLIDING = (0.68, 43.0), (0.78, 72.0)
_WANDERING_IN_CONTEXT, _GLIDING_IN_CONTEXT = (2.7, 250.0), (8.3, 89.0)
_LAG_MEMORY, _LAG_MEMORY_IN_CONTEXT = 7.8, 18.0
_WANDER_OF_GLIDING = 0.02
_GRADIENT_WEIGHTS = 32  # the most that the context's features get in the gradient, unless D K is more


class Bank(NamedTuple):
    """The arrays (F,) have an entry for each filter. The variances are those that a pair of readings adds."""

    dimension: int
    prior: np.ndarray  # (M,), of the context's features
    steering: int  # the first of these, on which the gradient depends too
    gradient_drift: np.ndarray
    velocity_drift: np.ndarray
    forgetting: np.ndarray  # for the weights of the features in the gradient
    contextual: np.ndarray  # 1 if the filter heeds the context, or else 0
    sloped: np.ndarray  # 0 for the filter which holds that the setting does not matter, or else 1

    @classmethod
    def of(cls, space: Space) -> "Bank":
        return _bank(space.dimension, space.context, jnp.result_type(float))

    @property
    def local(self) -> int:
        """The rows that a reading measures. The weights of the features follow them."""
        return HEAD + 2 * self.dimension

    @property
    def rows(self) -> int:
        return self.local + len(self.prior) + self.steering * self.dimension

    def split(self, rows: Any) -> tuple[Any, Any, Any, Any, Any]:
        """The head (5, ...), the gradient and its velocity (D, ...), the level's weights (M, ...), and the
        gradient's (M', D, ...)."""
        size, end = self.dimension, self.local + len(self.prior)
        weights = rows[end:].reshape(self.steering, size, *rows.shape[1:])
        return (
            rows[:HEAD],
            rows[HEAD : HEAD + size],
            rows[HEAD + size : self.local],
            rows[self.local : end],
            weights,
        )

    def join(self, head: Any, *parts: Any) -> Any:
        """The reverse of `split`. A part may also be a number, or have a single row or column."""
        size, tail = self.dimension, head.shape[1:]
        shapes = (size,), (size,), (len(self.prior),), (self.steering, size)
        whole = (jnp.broadcast_to(part, shape + tail) for part, shape in zip(parts, shapes, strict=True))
        return jnp.concatenate([head, *(part.reshape(-1, *tail) for part in whole)])


@functools.cache
def _bank(size: int, quantities: int, dtype: Any) -> Bank:
    def spread(
        memories: tuple[float, float], count: int, glides: bool, heeds: bool
    ) -> list[tuple[float, ...]]:
        return [(memory, glides, heeds) for memory in np.geomspace(*memories, count)]

    if quantities:  # the first four keep the cost of a useless context low
        table = [*spread(_WANDERING, 2, False, False), *spread(_GLIDING, 2, True, False)]
        table += [*spread(_WANDERING_IN_CONTEXT, 3, False, True), *spread(_GLIDING_IN_CONTEXT, 2, True, True)]
    else:
        table = [*spread(_WANDERING, 4, False, False), *spread(_GLIDING, 5, True, False)]
    table += 3 * [(_LAG_MEMORY_IN_CONTEXT if quantities else _LAG_MEMORY, False, quantities > 0)]
    memory, glides, heeds = np.array(table, float).T
    prior, sloped = context.prior(quantities), np.arange(len(table)) < len(table) - 1
    wander = sloped / (size * memory**2)
    columns = wander * np.where(glides, _WANDER_OF_GLIDING, 1), glides / (size**3 * memory**4), wander * heeds
    steering = max(quantities, min(len(prior), _GRADIENT_WEIGHTS // size))
    return Bank(size, prior, steering, *np.array([*columns, heeds, sloped], dtype))
