"""Making the peak round: the basis shortens along a pair of probes that showed an excess of curvature.

A filter for all of the curvature would need D^4 numbers. In a basis that is nearly right every direction is
alike, so one variance will do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.model.bank import EXCESS
from dynopt_jax.algorithms.drift.model.filters import Model
from dynopt_jax.algorithms.drift.model.noise import positive

_MOST_VARIANCE, _LEAST_VARIANCE = 0.37, 0.043  # the latter is divided by D
_EXCESS_SHARE = 0.52
_LARGEST_CORRECTION = 1.15
_PATH_RATE, _PATH_GAIN, _PATH_EXCESS = 0.22, 0.81, 1.6


class ShapeAdaptation(NamedTuple):
    variance: Array  # of the logarithm of the curvature along a direction
    path: Array  # (D, D), the fading sum of the corrections. The variance grows while they agree
    by_chance: Array  # its squared norm if they are independent
    prior: Array  # the model's variance of the excess before the present pair

    @classmethod
    def first(cls, dimension: int) -> "ShapeAdaptation":
        zero = jnp.zeros((), float)
        return cls(zero + _MOST_VARIANCE, jnp.zeros((dimension, dimension), float), zero, zero)

    @property
    def excess(self) -> Array:
        """The standard deviation of the excess along a new direction, over the curvature."""
        return jnp.sqrt(_EXCESS_SHARE * self.variance) * (len(self.path) > 1)

    def before_pair(self, model: Model) -> "ShapeAdaptation":
        return self._replace(prior=model.covariances[EXCESS, EXCESS] @ model.weights)

    def learn(
        self, direction: Array, model: Model, curvature: Array, reliable: Array
    ) -> tuple["ShapeAdaptation", Array]:
        """After a pair; also the logarithm of the stretch along its `direction`."""
        size, weights = len(direction), model.weights
        excess = jnp.where(reliable, model.means[EXCESS] @ weights, 0)
        learnt = jnp.maximum(self.prior - model.covariances[EXCESS, EXCESS] @ weights, 1e-12)
        surprise = jnp.clip(excess / positive(model.noise.deviation @ weights) / jnp.sqrt(learnt), -2.5, 2.5)

        rate = reliable * _PATH_RATE / size**2
        path = (1 - rate) * self.path + surprise * (
            direction[:, None] * direction[None] - jnp.eye(size) / size
        )
        by_chance = (1 - rate) ** 2 * self.by_chance + surprise**2 * (1 - 1 / size)
        growth = _PATH_GAIN * rate * (jnp.sum(path**2) / (by_chance + 1e-9) - _PATH_EXCESS)
        variance = jnp.clip(self.variance * jnp.exp(growth), _LEAST_VARIANCE / size, _MOST_VARIANCE)
        stretch = -jnp.clip(excess / curvature, -_LARGEST_CORRECTION, _LARGEST_CORRECTION) / 2
        return ShapeAdaptation(variance, path, by_chance, self.prior), stretch
