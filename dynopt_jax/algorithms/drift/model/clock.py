"""Time as the model counts it: in pairs of readings at their usual pace, whatever the user's unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_PACE_RATE = 0.005
_LONGEST = 400.0  # readings. A longer pause counts as this long, or it would spoil the pace for hours
_FORESEEN, _PAUSES = 20.0, 3.0  # trends hold for so many readings, or so many times the longest earlier pause
_PER_READING = 0.042  # the share of the drift that is taken to come with the readings, and not with the clock


class Interval(NamedTuple):
    """From one `ask` to the next, in pairs."""

    readings: Array
    time: Array  # for which the model's trends are carried on
    drifting: Array  # the time for which the plant may have drifted in ways that the model does not know
    stretch: Array  # the new unit of time over the old one


class Clock(NamedTuple):
    pace: Array  # the mean time per reading, in the user's unit; 0 until it is known
    pause: Array  # the longest of late, in the same unit
    timed: Array  # the readings that the pace rests on
    readings: Array  # since the last `ask`
    elapsed: Array  # likewise, if `is_known`
    is_known: Array

    @classmethod
    def unset(cls) -> "Clock":
        zero = jnp.zeros((), float)
        return cls(zero, zero, zero, zero, zero, jnp.asarray(False))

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
        per_reading = jnp.where(pace > 0, pace, 1)
        time = jnp.where(self.is_known, elapsed / per_reading, self.readings)
        foreseen = jnp.minimum(time, jnp.maximum(_FORESEEN, _PAUSES * self.pause / per_reading))
        drifting = time + _PER_READING * (self.readings - time)
        stretch = jnp.where(self.pace > 0, jnp.minimum(pace / jnp.where(self.pace > 0, self.pace, 1), 4), 1)
        pause = jnp.maximum(elapsed, self.pause * (1 - _PACE_RATE * self.readings))
        clock = Clock.unset()._replace(pace=pace, pause=pause, timed=timed)
        return clock, Interval(self.readings / 2, foreseen / 2, drifting / 2, stretch)
