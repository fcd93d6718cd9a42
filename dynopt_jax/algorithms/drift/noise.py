"""How large each filter's errors are, estimated so that a wild reading does little harm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees

_TAILS = 6.0  # errors are taken to follow Student's t with so many degrees of freedom
_RATE = 0.06
_WILD = 12.0  # the squared error, in deviations, at which a reading has half its weight
_MEAN_LOG_SQUARE = -1.27  # of a standard normal number
_TREND_RATE, _TREND_BY_CHANCE, _TREND_GAIN = 0.15, 1.5, 0.1


def positive(size: Array) -> Array:
    """Fit to divide by."""
    return jnp.maximum(size, 1e4 * jnp.finfo(size.dtype).tiny)


class Noise(NamedTuple):
    """It includes all that the model cannot explain. With exact readings it falls by powers of ten."""

    deviation: Array  # (K,)
    trend: Array  # (K,), the fading mean of the errors' logarithms. It lets the deviation change that fast
    readings: Array
    tick: Array  # the least difference between the two readings of a pair, other than 0
    tied: Array  # a pair has had equal readings, so the sensor may count in such ticks

    @classmethod
    def unknown(cls, filters: int) -> "Noise":
        zeros = jnp.zeros(filters, float)
        return cls(zeros, zeros, zeros[0], zeros[0] + jnp.inf, jnp.asarray(False))

    def allowing_for(self, values: Array, usable: Array) -> "Noise":
        """No lower than a sensor's quantization, which equal readings (2,) would hide."""
        difference = jnp.where(jnp.all(usable), jnp.abs(values[0] - values[1]), jnp.inf)
        tick = jnp.where(difference > 0, jnp.minimum(self.tick, difference), self.tick)
        tied = self.tied | (difference == 0)
        deviation = jnp.maximum(self.deviation, jnp.where(tied & (tick < jnp.inf), tick / 2, 0))
        return self._replace(deviation=deviation, tick=tick, tied=tied)

    def learn(self, errors: Array, level: Array, usable: Array) -> tuple["Noise", Array, Array]:
        """After the `errors` (K,) of one reading; also its weights (K,) and negative log likelihoods (K,)."""
        readings, rounding = self.readings + 1, positive(4 * jnp.finfo(level.dtype).eps * jnp.abs(level))
        old = jnp.maximum(jnp.where(readings <= 2, jnp.abs(errors), self.deviation), rounding)
        square = jnp.minimum(jnp.abs(errors) / old, 1e6) ** 2
        tails = _TAILS + 1e3 / readings**3  # at first a large error is no sign of a wild reading
        growth = 1 + jnp.maximum(_RATE, 1 / jnp.maximum(readings, 2)) * (
            (tails + 2) * square / (tails + square) - 1
        )
        trend = self.trend + _TREND_RATE * (jnp.clip(jnp.log(square) - _MEAN_LOG_SQUARE, -6, 5) - self.trend)
        excess = trend - jnp.clip(trend, -_TREND_BY_CHANCE, _TREND_BY_CHANCE)
        learnt = Noise(
            old * jnp.sqrt(growth) * jnp.exp(_TREND_GAIN * excess), trend, readings, self.tick, self.tied
        )
        weights = jnp.where(usable, 1 / (1 + (square / growth / _WILD) ** 2), 0)
        noise = trees.where(usable, learnt, self)
        return noise, weights, jnp.log(old) + (_TAILS + 1) / 2 * jnp.log(1 + square / _TAILS)
