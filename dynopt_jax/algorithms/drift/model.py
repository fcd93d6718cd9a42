"""A drifting paraboloid, fitted by a bank of Kalman filters that differ in how fast they expect it to drift.

    reading(u, t) = level + slope t + bend t^2 / 2 + (gradient + velocity t) . u + curvature |u|^2 / 2

A point u is in the coordinates of the `Basis`, in which the peak is round. Time is in pairs of readings.
Covariances are in units of the noise's variance, so the scale of the values plays no part.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynopt_jax.algorithms.drift.noise import Noise, positive

_LEVEL, _SLOPE, _BEND, _CURVATURE, _GRADIENT = range(5)  # the gradient and its velocity take D places each
_TIMES = -0.25, 0.25  # of the two readings of a pair

# The bank has each way for the level to drift with each for the gradient. The level's are the variances that
# a pair adds to it, its slope and its bend. The gradient's are memories, in rounds of D pairs.
_LEVEL_DRIFTS = (0.02, 0, 0.6), (0, 4e-4, 1e-6)
_WANDERING, _GLIDING = (0.7, 2.4, 9, 30), (1.2, 5, 14, 55)  # without a velocity, and with one
_ROUND_DRIFT = 0.85  # the share of the drift that is taken to be round in the box, and not in the basis
_CURVATURE_DRIFT, _CURVATURE_ZOOM, _CURVATURE_STEP = 2e-4, 0.2, 1e-3  # few peaks are exactly quadratic
_UNKNOWN, _UNKNOWN_VELOCITY, _WIDEST = 60.0, 0.02, 1e4  # variances
_MEMORY = 12.0  # times D + 4: the readings by which the filters are judged
_LARGEST_MISFIT = 25.0  # so that a filter can come back
_SURPRISE, _MOST_INFLATION = 2.2, 5.0


class Drifts(NamedTuple):
    """The variances (K,) that each filter adds for a pair."""

    level: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    gradient: np.ndarray
    velocity: np.ndarray

    @classmethod
    def of(cls, dimension: int) -> "Drifts":
        gradients = [(1 / (dimension * rounds**2), 0.0) for rounds in _WANDERING]
        gradients += [(0.0, 1 / (dimension**3 * rounds**4)) for rounds in _GLIDING]
        rows = [(*level, *gradient) for level, gradient in itertools.product(_LEVEL_DRIFTS, gradients)]
        return cls(*np.array(rows, jnp.result_type(float)).T)


class Belief(NamedTuple):
    """The filters' weighted estimate."""

    level: Array
    slope: Array
    gradient: Array  # (D,)
    curvature: Array
    noise: Array  # a standard deviation, which is the unit of the three below
    level_variance: Array
    gradient_variance: Array  # (D, D)
    curvature_variance: Array


class Forecast(NamedTuple):
    """How a pair of readings differs from what was expected."""

    errors: Array  # (2,)
    deviations: Array  # (2,), that were expected of them
    mean_deviation: Array  # that was expected of their mean


class Model(NamedTuple):
    means: Array  # (N, K), N = 4 + 2 D
    covariances: Array  # (N, N, K)
    noise: Noise
    misfit: Array  # (K,), the fading sum of negative log likelihoods
    blank: Array  # it has read nothing since it started, so the next reading is its level

    @classmethod
    def unknown(cls, dimension: int) -> "Model":
        zeros = jnp.zeros(len(Drifts.of(dimension).level), float)
        means = jnp.zeros((_GRADIENT + 2 * dimension, len(zeros)), float)
        return cls(means, means, Noise.unknown(len(zeros)), zeros, zeros).restarted(zeros[0], zeros[0])

    @property
    def dimension(self) -> int:
        return (len(self.means) - _GRADIENT) // 2

    @property
    def weights(self) -> Array:
        odds = jnp.exp(-self.misfit)
        return odds / jnp.sum(odds)

    def restarted(self, curvature: Array, noise: Array) -> "Model":
        """It keeps the level's trend, the filters' weights, and its noise if that is above `noise`.

        A `curvature` of 0 is unknown. With any other, the peak is taken to be a few radii away.
        """
        size = self.dimension
        drifts = Drifts.of(self.dimension)
        deviation = jnp.maximum(self.noise.deviation, noise)
        ones = jnp.ones_like(deviation)
        signal = jnp.minimum(curvature / positive(deviation), _WIDEST**0.5) ** 2
        curvature_variance, gradient_variance = (
            jnp.where(curvature > 0, share * signal, _UNKNOWN) for share in (0.3, 6 / size)
        )
        head = jnp.stack([_WIDEST * ones, 0.1 * ones, 1e-3 * ones, curvature_variance])
        velocity_variance = jnp.where(drifts.velocity > 0, _UNKNOWN_VELOCITY / size, 0) * ones
        variances = jnp.concatenate(
            [head, jnp.tile(gradient_variance, (size, 1)), jnp.tile(velocity_variance, (size, 1))]
        )
        rows = jnp.arange(len(variances))[:, None]
        trend = (rows == _SLOPE) | (rows == _BEND)
        means = jnp.where(trend, self.means, jnp.where(rows == _CURVATURE, curvature, 0))
        kept = self.noise._replace(deviation=deviation)
        return Model(means, _diagonal(variances), kept, self.misfit, jnp.asarray(True))

    def belief(self, time: float = 0) -> Belief:
        weights, part = self.weights, slice(_GRADIENT, _GRADIENT + self.dimension)
        mean, noise = self.means @ weights, positive(self.noise.deviation @ weights)
        scaled = weights * jnp.minimum(self.noise.deviation / noise, 1e6) ** 2
        return Belief(
            level=mean[_LEVEL] + time * mean[_SLOPE],
            slope=mean[_SLOPE],
            gradient=mean[part] + time * mean[part.stop :],
            curvature=mean[_CURVATURE],
            noise=noise,
            level_variance=jnp.abs(self.covariances[_LEVEL, _LEVEL] @ scaled),
            gradient_variance=self.covariances[part, part] @ scaled,
            curvature_variance=jnp.abs(self.covariances[_CURVATURE, _CURVATURE] @ scaled),
        )

    def learn(self, points: Array, values: Array, usable: Array) -> tuple["Model", Forecast]:
        """Take in the `usable` (2,) of the values (2,) at the points (2, D); also what it had expected."""
        self = self._replace(noise=self.noise.allowing_for(values, usable))
        time, weights = jnp.asarray(_TIMES, float)[:, None], self.weights
        square = jnp.sum(points**2, axis=1, keepdims=True) / 2
        features = jnp.concatenate(
            [jnp.ones_like(time), time, time**2 / 2, square, points, time * points], axis=1
        )
        unread = (jnp.arange(len(self.means)) == _LEVEL)[:, None] & self.blank & jnp.any(usable)
        means = jnp.where(unread, jnp.where(usable[0], values[0], values[1]), self.means)

        spread = features @ (self.covariances @ weights) @ features.T
        noise = positive(self.noise.deviation @ weights)
        errors = values - features @ (means @ weights)
        deviations = noise * jnp.sqrt(1 + jnp.abs(jnp.diagonal(spread)))
        # One reading that is far off is wild. Two are a sign that the model is worse than it thinks.
        least_error = jnp.min(jnp.where(usable, jnp.abs(errors) / deviations, 0))
        inflation = jnp.clip(least_error / _SURPRISE, 1, _MOST_INFLATION)
        inflated = self.noise._replace(deviation=inflation * self.noise.deviation)
        model = self._replace(means=means, noise=inflated)
        for slot in range(2):
            model = model._read(features[slot], values[slot], usable[slot])
        return model, Forecast(errors, deviations, noise * jnp.sqrt(0.5 + jnp.abs(jnp.mean(spread))))

    def _read(self, features: Array, value: Array, usable: Array) -> "Model":
        leverage = jnp.sum(features[:, None, None] * self.covariances, axis=0)
        total, error = 1 + jnp.abs(features @ leverage), jnp.where(usable, value - features @ self.means, 0)
        noise, weight, misfit = self.noise.learn(error / jnp.sqrt(total), self.means[_LEVEL], usable)
        misfit += jnp.log(total) / 2 + (1 - 1 / (_MEMORY * (self.dimension + 4))) * self.misfit
        gain = weight / total
        return Model(
            self.means + leverage * (gain * error)[None],
            self.covariances - leverage[:, None] * leverage[None] * gain[None, None],
            noise,
            jnp.where(usable, jnp.minimum(misfit - jnp.min(misfit), _LARGEST_MISFIT), self.misfit),
            self.blank & ~usable,
        )

    def stretched(self, direction: Array, factor: Array, zoom: Array) -> "Model":
        """After the basis was stretched to make the peak rounder. The optimum's velocity stays as it was."""
        head, gradient, velocity = jnp.split(self.means, [_GRADIENT, _GRADIENT + self.dimension])
        gradient += (factor - 1) * direction[:, None] * (direction @ gradient)[None]
        velocity += (1 / factor - 1) * direction[:, None] * (direction @ velocity)[None]
        return self._replace(means=jnp.concatenate([head, zoom * gradient, velocity / zoom]))

    def advanced(self, step: Array, zoom: Array, metric: Array) -> "Model":
        """One pair later, in a basis that moved by `step` (D,), grew by `zoom` and has this `metric`."""
        size, drifts = self.dimension, Drifts.of(self.dimension)

        def carry(rows: Array) -> Array:
            level, slope, bend, curvature = rows[:_GRADIENT]
            gradient, velocity = rows[_GRADIENT : _GRADIENT + size], rows[_GRADIENT + size :]
            column, gradient = step.reshape(-1, *[1] * (rows.ndim - 1)), gradient + velocity
            level = level + slope + bend / 2 + jnp.sum(column * gradient, 0) + curvature * (step @ step) / 2
            head = jnp.stack([level, slope + bend + jnp.sum(column * velocity, 0), bend, zoom**2 * curvature])
            return jnp.concatenate([head, zoom * (gradient + column * curvature[None]), zoom * velocity])

        means, covariances = carry(self.means), carry(jnp.swapaxes(carry(self.covariances), 0, 1))
        share = _CURVATURE_DRIFT + _CURVATURE_ZOOM * jnp.log(zoom) ** 2 + _CURVATURE_STEP * (step @ step)
        signal = jnp.minimum(jnp.abs(means[_CURVATURE]) / positive(self.noise.deviation) + 1, 1e3)
        head = jnp.stack([drifts.level, drifts.slope, drifts.bend, share * signal**2])
        covariances = (covariances + jnp.swapaxes(covariances, 0, 1)) / 2
        covariances += _diagonal(jnp.pad(head, ((0, 2 * size), (0, 0))))
        metric = _ROUND_DRIFT * metric + (1 - _ROUND_DRIFT) * jnp.eye(size)
        covariances += jnp.pad(metric, (_GRADIENT, size))[..., None] * drifts.gradient[None, None]
        covariances += jnp.pad(metric, (_GRADIENT + size, 0))[..., None] * drifts.velocity[None, None]
        # What is never measured would grow ever more uncertain, until rounding spoiled the rest.
        variances = covariances.reshape(-1, means.shape[1])[:: len(means) + 1]
        trim = jax.lax.rsqrt(jnp.maximum(variances / _WIDEST, 1))
        return self._replace(means=means, covariances=covariances * trim[None] * trim[:, None])


def _diagonal(variances: Array) -> Array:
    return jnp.eye(len(variances))[..., None] * variances[None]
