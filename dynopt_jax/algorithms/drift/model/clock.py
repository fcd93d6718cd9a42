"""Time as the model counts it: in pairs of readings at their usual pace, whatever the user's unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_PACE_RATE = 0.005
_LONGEST = 400.0  # readings. A longer pause counts as this long, or it would spoil the pace for hours
_PER_READING = 0.042  # the share of the drift that is taken to come with the readings, and not with the clock


class Interval(NamedTuple):
    """From one `ask` to the next, in pairs."""

    readings: Array
    time: Array
    stretch: Array  # the new unit of time over the old one

    @property
    def drifting(self) -> Array:
        """The time for which the plant may have drifted in ways that the model does not know."""
        return self.time + _PER_READING * (self.readings - self.time)


class Clock(NamedTuple):
    pace: Array  # the mean time per reading, in the user's unit; 0 until it is known
    timed: Array  # the readings that it rests on
    readings: Array  # since the last `ask`
    elapsed: Array  # likewise, if `is_known`
    is_known: Array

    @classmethod
    def unset(cls) -> "Clock":
        zero = jnp.zeros((), float)
        return cls(zero, zero, zero, zero, jnp.asarray(False))

    def told(self, elapsed: Array) -> "Clock":
        is_known = ~jnp.isnan(elapsed)
        return self._replace(elapsed=jnp.where(is_known, elapsed, 0), is_known=is_known)

    def after(self, readings: Array | int) -> "Clock":
        return self._replace(readings=self.readings + readings)

    def tick(self) -> tuple["Clock", Interval]:
        elapsed = jnp.minimum(self.elapsed, jnp.where(self.pace > 0, _LONGEST * self.pace, jnp.inf))
        timed = self.timed + self.readings * self.is_known
        rate = self.is_known * jnp.maximum(1 / jnp.maximum(timed, 1), _PACE_RATE)
        pace = self.pace + rate * (elapsed - self.readings * self.pace)
        time = jnp.where(self.is_known, elapsed / jnp.where(pace > 0, pace, 1), self.readings)
        stretch = jnp.where(self.pace > 0, jnp.minimum(pace / jnp.where(self.pace > 0, self.pace, 1), 4), 1)
        return Clock.unset()._replace(pace=pace, timed=timed), Interval(self.readings / 2, time / 2, stretch)
