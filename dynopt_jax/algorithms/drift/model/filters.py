"""A drifting paraboloid, fitted by a bank of Kalman filters that differ in what they expect of the plant.

    reading = level + slope t + bend t^2 / 2 + a . f + (gradient + velocity t + B f) . u + curvature |u|^2 / 2

A point u is in the coordinates of the `Basis`, in which the peak is round. The time t is in pairs of
readings, and f is the change of the context's features; both count from the last `ask`. The *excess* is added
to the curvature along the present pair of probes. Covariances are in units of the noise's variance, so the
scale of the values plays no part.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynopt_jax.algorithms.drift.model import motion
from dynopt_jax.algorithms.drift.model.bank import BEND, CURVATURE, HEAD, LEVEL, SLOPE, Bank
from dynopt_jax.algorithms.drift.model.context import Rescaling
from dynopt_jax.algorithms.drift.model.drift import gradient_drift, other_drifts
from dynopt_jax.algorithms.drift.model.lag import Lag
from dynopt_jax.algorithms.drift.model.motion import WIDEST, Move
from dynopt_jax.algorithms.drift.model.noise import LevelDrift, Noise, positive
from dynopt_jax.core import trees

_UNKNOWN, _UNKNOWN_VELOCITY = 52.0, 0.0094  # variances
# Variances, per squared curvature and at least.
_JUMPED_CURVATURE, _JUMPED_GRADIENT = (0.12, 0.29), (8.7, 19.0)
_FLAT_CURVATURE, _FLAT_GRADIENT = 0.016, 0.044  # the variances that the filter without them states
_UNKNOWN_LEVEL_WEIGHT, _UNKNOWN_GRADIENT_WEIGHT = 680.0, 0.46
_MEMORY = 12.0  # times D + 4: the readings by which the filters are judged
_EVIDENCE = 0.85  # what a reading counts for in that, since no filter is quite right
LARGEST_MISFIT = 48.0  # so that a filter can come back
_SURPRISE, _MOST_INFLATION = 2.8, 3.0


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
    """How a reading differs from what was expected."""

    leverage: Array  # (N, F), the covariances of the state with the reading
    variances: Array  # (F,), of the reading
    errors: Array  # (F,)
    error: Array  # their weighted mean
    surprise: Array  # its size, in the deviations that were expected of it


class Model(NamedTuple):
    means: Array  # (N, F), with the rows of the `Bank`
    covariances: Array  # (N, N, F)
    noise: Noise
    level_drift: LevelDrift
    lag: Lag
    misfit: Array  # (F,), the fading sum of negative log likelihoods
    error: Array  # of the last reading
    surprise: Array  # likewise
    blank: Array  # it has read nothing since it started, so the next reading is its level

    @classmethod
    def unknown(cls, bank: Bank) -> "Model":
        count, zero = len(bank.sloped), jnp.zeros((), float)
        means = jnp.zeros((bank.rows, count), float)
        covariances = jnp.zeros((bank.rows, bank.rows, count), float)
        parts = Noise.unknown(count), LevelDrift.first(count), Lag.none(bank.dimension, count)
        return cls(means, covariances, *parts, means[0], zero, zero, zero > 0).restarted(
            bank, zero, zero, zero
        )

    @property
    def weights(self) -> Array:
        odds = jnp.exp(-self.misfit)
        return odds / jnp.sum(odds)

    def restarted(self, bank: Bank, curvature: Array, noise: Array, pause: Array) -> "Model":
        """It keeps the level's trend, the context's effect, and its noise if that is above `noise`.

        A `curvature` of 0 is unknown. With any other, the peak is taken to be a few radii away. If it got
        there in a `pause` of so many pairs, that tells of its velocity.
        """
        deviation = jnp.maximum(self.noise.deviation, noise)
        ones, signal = jnp.ones_like(deviation), jnp.minimum(curvature / positive(deviation), 100) ** 2
        of_curvature, of_gradient = (
            bank.sloped * jnp.where(curvature > 0, share * signal / size + least, _UNKNOWN)
            for (share, least), size in ((_JUMPED_CURVATURE, 1), (_JUMPED_GRADIENT, bank.dimension))
        )
        head = jnp.stack([WIDEST * ones, 0.1 * ones, 1e-3 * ones, of_curvature, 0 * ones])
        of_velocity = (bank.velocity_drift > 0) * ones * _UNKNOWN_VELOCITY / bank.dimension
        variances = bank.join(head, of_gradient, of_velocity, *_prior_of_weights(bank))
        rows = np.arange(bank.rows)[:, None]
        weights, trend = rows >= bank.local, (rows == SLOPE) | (rows == BEND)
        means = jnp.where(
            weights | (trend & (pause == 0)), self.means, (rows == CURVATURE) * curvature * bank.sloped[None]
        )
        covariances = jnp.where(weights[None] & weights[:, None], self.covariances, 0) + _diagonal(variances)

        rate = jnp.where(pause > 0, (bank.velocity_drift > 0) / jnp.maximum(pause, 1), 0 * ones)
        size, velocity = bank.dimension, slice(HEAD + bank.dimension, bank.local)
        # The velocity is that of the gradient, so the optimum's is kept if it scales with the curvature.
        scale = curvature / positive(jnp.maximum(jnp.abs(self.means[CURVATURE]), curvature / 2))
        means = means.at[velocity].set(jnp.where(pause > 0, scale, 0)[None] * self.means[velocity])
        coupling = (
            jnp.stack([jnp.stack([0 * rate, rate]), jnp.stack([rate, rate**2])]) * of_gradient[None, None]
        )
        return self._replace(
            means=means,
            covariances=covariances + _placed(bank, jnp.kron(coupling, jnp.eye(size)[..., None]), HEAD),
            noise=self.noise._replace(deviation=deviation),
            surprise=0 * self.surprise,
            blank=jnp.asarray(True),
        )

    def belief(self, bank: Bank) -> Belief:
        weights, part = self.weights, slice(HEAD, HEAD + bank.dimension)
        mean, noise = self.means[: part.stop] @ weights, positive(self.noise.deviation @ weights)
        scaled = weights * jnp.minimum(self.noise.deviation / noise, 1e6) ** 2
        variance, flat = self.covariances[: part.stop, : part.stop] @ scaled, (1 - bank.sloped) @ scaled
        return Belief(
            level=mean[LEVEL],
            slope=mean[SLOPE],
            gradient=mean[part],
            curvature=mean[CURVATURE],
            noise=noise,
            level_variance=jnp.abs(variance[LEVEL, LEVEL]),
            gradient_variance=variance[part, part] + _FLAT_GRADIENT * flat * jnp.eye(bank.dimension),
            curvature_variance=jnp.abs(variance[CURVATURE, CURVATURE]) + _FLAT_CURVATURE * flat,
        )

    def forecast(self, points: Array, direction: Array, time: Array, value: Array) -> Forecast:
        """Of a reading that shows a point (D, F) to each filter. The excess is along a `direction` (D,)."""
        ones, square = jnp.ones_like(points[0]), jnp.sum(points**2, axis=0) / 2
        head = jnp.stack([ones, time * ones, time**2 / 2 * ones, square, (direction @ points) ** 2 / 2])
        design = jnp.concatenate([head, points, time * points])
        leverage = jnp.sum(design[:, None] * self.covariances[: len(design)], axis=0)
        variances = 1 + jnp.abs(jnp.sum(design * leverage[: len(design)], axis=0))
        errors = jnp.where(self.blank, 0, value - jnp.sum(design * self.means[: len(design)], axis=0))
        weights = self.weights
        deviation = positive(self.noise.deviation @ weights) * jnp.sqrt(variances @ weights)
        surprise = jnp.minimum(jnp.abs(errors @ weights) / deviation, 1e6)
        return Forecast(leverage, variances, errors, errors @ weights, surprise)

    def learn(
        self, bank: Bank, forecast: Forecast, value: Array, usable: Array, is_elsewhere: Array
    ) -> "Model":
        """Take in a reading, if it is `usable`. It `is_elsewhere` if the one before was at another point."""
        # One reading that is far off is wild. Two are a sign that the model is worse than it thinks.
        inflation = jnp.clip(jnp.minimum(forecast.surprise, self.surprise) / _SURPRISE, 1, _MOST_INFLATION)
        noise = self.noise.allowing_for(value, is_elsewhere)
        noise = noise._replace(deviation=inflation * noise.deviation)
        is_level = (np.arange(bank.rows) == LEVEL)[:, None]
        means = jnp.where(is_level & self.blank, value, self.means)
        noise, errors, weight, misfit = noise.learn(
            forecast.errors / jnp.sqrt(forecast.variances), means[LEVEL]
        )
        misfit = _EVIDENCE * (misfit + jnp.log(forecast.variances) / 2)
        misfit += (1 - 1 / (_MEMORY * (bank.dimension + 4))) * self.misfit
        gain, leverage = jnp.where(usable, weight / forecast.variances, 0), forecast.leverage
        learnt = self._replace(
            means=means + leverage * (gain * forecast.errors)[None],
            noise=noise,
            level_drift=self.level_drift.learn(errors),
            lag=self.lag.learn(self.weights),
            misfit=jnp.minimum(misfit - jnp.min(misfit), LARGEST_MISFIT),
            error=forecast.error,
            surprise=forecast.surprise / inflation,
            blank=jnp.asarray(False),
        )
        walk = jnp.where(is_level[None] & is_level[:, None], self.level_drift.variances[0][None, None] / 2, 0)
        covariances = self.covariances - leverage[:, None] * leverage[None] * gain[None, None] + usable * walk
        return trees.where(usable, learnt, self)._replace(covariances=covariances)

    def shifted(self, forecast: Forecast, share: Array) -> tuple["Model", Forecast]:
        """With this `share` of a reading's error taken for a step of the level."""
        step = (np.arange(len(self.means)) == LEVEL)[:, None] * share * forecast.errors[None]
        errors, error, surprise = (part * (1 - share) for part in forecast[2:])
        return self._replace(means=self.means + step), forecast._replace(
            errors=errors, error=error, surprise=surprise
        )

    def stretched(self, bank: Bank, direction: Array, factor: Array, zoom: Array) -> "Model":
        """After the basis was stretched to make the peak rounder. The optimum's velocity stays as it was."""
        head, gradient, velocity, *weights = bank.split(self.means)
        gradient += (factor - 1) * direction[:, None] * (direction @ gradient)[None]
        velocity += (1 / factor - 1) * direction[:, None] * (direction @ velocity)[None]
        return self._replace(means=bank.join(head, zoom * gradient, velocity / zoom, *weights))

    def rescaled(self, bank: Bank, rescaling: Rescaling) -> "Model":
        """After the context's features were laid over another range."""
        for_level, for_optimum, variance, count = *rescaling, bank.steering

        def rescale(rows: Array) -> Array:
            *local, of_level, of_gradient = bank.split(rows)
            return bank.join(
                *local,
                jnp.tensordot(for_level, of_level, 1),
                jnp.tensordot(for_optimum[:count, :count], of_gradient, 1),
            )

        of_gradient = _UNKNOWN_GRADIENT_WEIGHT * jnp.kron(variance[:count, :count], jnp.eye(bank.dimension))
        added = (
            _placed(bank, _UNKNOWN_LEVEL_WEIGHT * variance, bank.local)[..., None]
            * bank.contextual[None, None]
        )
        added += (
            _placed(bank, of_gradient, bank.rows - len(of_gradient))[..., None]
            * (bank.contextual * bank.sloped)[None, None]
        )
        return self._replace(
            means=rescale(self.means),
            covariances=rescale(jnp.swapaxes(rescale(self.covariances), 0, 1)) + added,
        )

    def predicted(self, bank: Bank, move: Move) -> "Model":
        """With the means after a move, which cost much less than the covariances."""
        return self._replace(means=motion.carried_means(bank, move, self.means))

    def zoomed(self, bank: Bank, zoom: Array) -> "Model":
        """In a basis that grew by `zoom`."""
        scales = motion.zoom_scales(bank, zoom, 1)
        return self._replace(means=scales * self.means, covariances=motion.scaled(self.covariances, scales))

    def advanced(self, bank: Bank, move: Move, zoom: Array, metric: Array, excess: Array) -> "Model":
        """After a move, in a basis that grew by `zoom` and has this `metric` (D, D).

        Args:
            excess: its standard deviation for a new pair of probes, over the curvature; else NaN.
        """
        scales, deviation = motion.zoom_scales(bank, zoom, jnp.isnan(excess)), positive(self.noise.deviation)
        means = scales * motion.carried_means(bank, move, self.means)
        covariances = motion.carried_covariances(
            bank, move, self.covariances, gradient_drift(bank, move, metric), scales
        )
        curvature = jnp.abs(means[CURVATURE]) @ self.weights / deviation
        curvature += jnp.sqrt(jnp.abs(covariances[CURVATURE, CURVATURE] @ self.weights)) / 2
        signals = means[CURVATURE] / deviation, jnp.where(jnp.isnan(excess), 0, excess) * curvature
        variances = other_drifts(bank, move, self.level_drift.variances, *signals, zoom)
        is_variance = np.eye(bank.rows, dtype=bool)[..., None]
        return self._replace(
            means=means, covariances=covariances + jnp.where(is_variance, variances[None], 0)
        )


def _prior_of_weights(bank: Bank) -> tuple[np.ndarray, np.ndarray]:
    prior = bank.prior[:, None] * bank.contextual[None]
    return _UNKNOWN_LEVEL_WEIGHT * prior, _UNKNOWN_GRADIENT_WEIGHT * (prior * bank.sloped[None])[
        : bank.steering, None
    ]


def _placed(bank: Bank, block: Array, first: int) -> Array:
    """A square block of covariances among zeros, from this row on."""
    margins = first, bank.rows - first - len(block)
    return jnp.pad(block, [margins, margins, *[(0, 0)] * (block.ndim - 2)])


def _diagonal(variances: Array) -> Array:
    return jnp.eye(len(variances), dtype=variances.dtype)[..., None] * variances[None]
