"""What each filter learns from its own errors: how large they are, and how fast the level drifts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynopt_jax.core import trees

_TAILS = 7.7  # errors are taken to follow Student's t with so many degrees of freedom
_RATE = 0.13
_WILD = 11.0  # the squared error, in deviations, at which a reading has half its weight
_MEAN_LOG_SQUARE = -1.27  # of a standard normal number
_TREND_RATE, _TREND_BY_CHANCE, _TREND_GAIN = 0.12, 1.6, 0.12

# For the level's random walk, and then for that of its slope.
_FIRST_DRIFT, _LEAST_DRIFT, _MOST_DRIFT = (0.019, 0.001), (7.2e-5, 3.8e-7), (48.0, 0.8)
_DRIFT_GAIN, _DRIFT_DECAY, _ERROR_RATE = (0.098, 0.053), (0.0098, 0.019), (1.0, 0.1)


def positive(size: Array) -> Array:
    """Fit to divide by."""
    return jnp.maximum(size, 1e4 * jnp.finfo(size.dtype).tiny)


class Noise(NamedTuple):
    """It includes all that the model cannot explain. With exact readings it falls by powers of ten."""

    deviation: Array  # (F,)
    trend: Array  # (F,), the fading mean of the errors' logarithms. It lets the deviation change that fast
    readings: Array
    latest: Array  # the last of them
    tick: Array  # the least difference between successive readings, other than 0
    tied: Array  # two have been equal, so the sensor may count in such ticks

    @classmethod
    def unknown(cls, filters: int) -> "Noise":
        zeros = jnp.zeros(filters, float)
        return cls(zeros, zeros, zeros[0], zeros[0], zeros[0] + jnp.inf, jnp.asarray(False))

    def allowing_for(self, value: Array, is_elsewhere: Array) -> "Noise":
        """No lower than a sensor's quantization, which equal readings at different points would hide."""
        difference = jnp.where(is_elsewhere & (self.readings > 0), jnp.abs(value - self.latest), jnp.inf)
        tick = jnp.where(difference > 0, jnp.minimum(self.tick, difference), self.tick)
        tied = self.tied | (difference == 0)
        deviation = jnp.maximum(self.deviation, jnp.where(tied & (tick < jnp.inf), tick / 2, 0))
        return self._replace(deviation=deviation, latest=value, tick=tick, tied=tied)

    def learn(self, errors: Array, level: Array) -> tuple["Noise", Array, Array, Array]:
        """After the `errors` (F,) of one reading. Also these in deviations, its weights, and its negative log
        likelihoods."""
        readings, rounding = self.readings + 1, positive(4 * jnp.finfo(level.dtype).eps * jnp.abs(level))
        old = jnp.maximum(jnp.where(readings <= 2, jnp.abs(errors), self.deviation), rounding)
        scaled = jnp.clip(errors / old, -1e6, 1e6)
        square = scaled**2
        tails = _TAILS + 1e3 / readings**3  # at first a large error is no sign of a wild reading
        growth = 1 + jnp.maximum(_RATE, 1 / jnp.maximum(readings, 2)) * (
            (tails + 2) * square / (tails + square) - 1
        )
        trend = self.trend + _TREND_RATE * (jnp.clip(jnp.log(square) - _MEAN_LOG_SQUARE, -6, 5) - self.trend)
        excess = trend - jnp.clip(trend, -_TREND_BY_CHANCE, _TREND_BY_CHANCE)
        deviation = old * jnp.sqrt(growth) * jnp.exp(_TREND_GAIN * excess)
        misfit = jnp.log(old) + (_TAILS + 1) / 2 * jnp.log(1 + square / _TAILS)
        weights = 1 / (1 + (square / growth / _WILD) ** 2)
        return self._replace(deviation=deviation, trend=trend, readings=readings), scaled, weights, misfit


class LevelDrift(NamedTuple):
    """Errors that repeat their sign show that the level drifts faster than a filter expects."""

    logarithms: Array  # (2, F), of the variances over their first values
    errors: Array  # (2, F), the last error and the fading mean of the errors, in deviations

    @classmethod
    def first(cls, filters: int) -> "LevelDrift":
        return trees.repeat(cls(*jnp.zeros((2, filters), float)), 2)

    @property
    def variances(self) -> Array:
        """Those (2, F) that a pair adds to the level and to its slope, in units of the noise's."""
        return _column(_FIRST_DRIFT) * jnp.exp(self.logarithms)

    def learn(self, errors: Array) -> "LevelDrift":
        errors, rate = jnp.clip(errors, -2, 2)[None], _column(_ERROR_RATE)
        agreement = errors * self.errors * ((2 - rate) / rate) ** 0.5
        logarithms = self.logarithms + _column(_DRIFT_GAIN) * (agreement - _column(_DRIFT_DECAY))
        limits = (np.log(_column(limit) / _column(_FIRST_DRIFT)) for limit in (_LEAST_DRIFT, _MOST_DRIFT))
        return LevelDrift(jnp.clip(logarithms, *limits), self.errors + rate * (errors - self.errors))


def _column(numbers: tuple[float, float]) -> np.ndarray:
    return np.array(numbers, jnp.result_type(float))[:, None]
