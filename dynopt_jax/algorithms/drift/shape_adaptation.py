"""Making the peak round: the basis shortens along a pair whose mean was higher than expected.

A filter for all of the curvature would need D^4 numbers. In a basis that is nearly right every direction is
alike, so one variance will do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.model import Forecast

_MOST_VARIANCE, _LEAST_VARIANCE = 0.6, 0.04  # the latter is divided by D
_LARGEST_CORRECTION = 1.2
_PATH_RATE, _PATH_GAIN, _PATH_EXCESS = 0.5, 0.8, 1.4


class ShapeAdaptation(NamedTuple):
    doubt: Array  # the variance of the logarithm of the curvature along a direction
    path: Array  # (D, D), the fading sum of the corrections. The variance grows while they agree
    by_chance: Array  # its squared norm if they are independent

    @classmethod
    def first(cls, dimension: int) -> "ShapeAdaptation":
        zero = jnp.zeros((), float)
        return cls(zero + _MOST_VARIANCE, jnp.zeros((dimension, dimension), float), zero)

    def learn(
        self, direction: Array, rise: Array, forecast: Forecast, reliable: Array
    ) -> tuple["ShapeAdaptation", Array]:
        """After a pair that the curvature should have raised by `rise`; also the logarithm of the stretch."""
        size, signal = len(direction), jnp.minimum(rise / forecast.mean_deviation, 1e6)
        surprise = jnp.where(reliable, jnp.mean(forecast.errors) / forecast.mean_deviation, 0)
        excess = surprise * self.doubt * signal / (1 + self.doubt * signal**2)

        rate, surprise = _PATH_RATE / size**2, jnp.clip(surprise, -2.5, 2.5)
        path = (1 - rate) * self.path + surprise * (
            direction[:, None] * direction[None] - jnp.eye(size) / size
        )
        by_chance = (1 - rate) ** 2 * self.by_chance + surprise**2 * (1 - 1 / size)
        growth = _PATH_GAIN * rate * (jnp.sum(path**2) / (by_chance + 1e-9) - _PATH_EXCESS)
        variance = jnp.clip(self.doubt * jnp.exp(growth), _LEAST_VARIANCE / size, _MOST_VARIANCE)
        stretch = -jnp.clip(excess, -_LARGEST_CORRECTION, _LARGEST_CORRECTION) / 2
        return ShapeAdaptation(variance, path, by_chance), stretch
