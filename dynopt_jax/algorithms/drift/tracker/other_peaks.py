"""Watching other peaks: each has a (1+1) evolution strategy, which gets a pair of readings in turn.

Lengths are in percent of the box. A peak's value is kept as its lag behind the tracked peak, so that a
level which moves everywhere alike does not age it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees
from dynopt_jax.parts import normal

_ROWS = 12
_FIRST_STEP, _LEAST_STEP = 6.0, 1.5
_SAME_PEAK = 7.0  # the root mean square of the coordinates' differences
_SCOUTING = 0.2  # the least share of the visits that go to random points
_STEP_GAIN, _AGE_GAIN = 0.6, 0.04  # the spreads that a peak may gain: with its first step, and per age


class Visit(NamedTuple):
    targets: Array  # (2, D): a peak and a point near it, or two random points
    row: Array  # the peak's; -1 for random points


class OtherPeaks(NamedTuple):
    places: Array  # (P, D)
    lags: Array  # (P,), +inf in a free row
    steps: Array  # (P,)
    ages: Array  # (P,), the visits elsewhere since its last
    spread: Array  # the usual lag of a random point
    visits: Array  # the visits so far
    challenger: Array  # the row that takes over if it beats the tracked peak a second time; or -1

    @classmethod
    def none(cls, dimension: int) -> "OtherPeaks":
        zeros, places = jnp.zeros(_ROWS, float), jnp.zeros((_ROWS, dimension), float)
        return cls(places, zeros + jnp.inf, zeros, zeros, zeros[0], zeros[0], jnp.int32(-1))

    def plan(self, key: Array) -> Visit:
        chance_key, scout_key, step_key = jax.random.split(key, 3)
        promise = self.lags - self.spread * (_STEP_GAIN * self.steps / _FIRST_STEP + _AGE_GAIN * self.ages)
        row = jnp.where(self.challenger >= 0, self.challenger, jnp.argmin(promise).astype(jnp.int32))
        place, step, lag = trees.take((self.places, self.steps, self.lags), row)
        share = jnp.maximum(_SCOUTING, 8 / (self.visits + 8))
        scouting = jnp.isinf(lag) | ((self.challenger < 0) & (jax.random.uniform(chance_key) < share))
        pair = jnp.stack([place, jnp.clip(place + step * normal(step_key, place.shape), 0, 100)])
        scouts = Visit(100 * jax.random.uniform(scout_key, pair.shape), jnp.int32(-1))
        return trees.where(scouting, scouts, Visit(pair, row))

    def visited(
        self, row: Array, places: Array, lags: Array, centre: Array, noise: Array
    ) -> tuple["OtherPeaks", Array]:
        """After a visit with these `lags` (2,), and whether the tracker is to leave the `centre` (D,) for it."""
        peaks, won = self._learnt(row, places, lags, centre, noise)
        return trees.where(won, peaks._exchanged(jnp.maximum(row, 0), centre), peaks), won

    def _learnt(
        self, row: Array, places: Array, lags: Array, centre: Array, noise: Array
    ) -> tuple["OtherPeaks", Array]:
        scouted, rows = row < 0, jnp.arange(_ROWS, dtype=jnp.int32)
        won = (row >= 0) & (row == self.challenger) & (lags[0] < -noise)
        improved = (lags[1] < lags[0]) & ~won
        place, lag = trees.where(improved, (places[1], lags[1]), (places[0], lags[0]))
        row = jnp.where(scouted, jnp.argmax(self.lags).astype(jnp.int32), row)
        step = trees.take(self.steps, row) * jnp.where(improved, 1.1, 0.75)
        step = jnp.where(scouted, _FIRST_STEP, jnp.clip(step, _LEAST_STEP, _FIRST_STEP))

        def near(others: Array) -> Array:
            return jnp.mean((others - place[None]) ** 2, axis=1) < _SAME_PEAK**2

        neighbours = near(self.places) & (rows != row)
        redundant = jnp.any(neighbours & (self.lags <= lag)) | near(centre[None])[0]
        kept = won | (~redundant & (~scouted | (lag < jnp.max(self.lags))))
        known = jnp.where((neighbours & kept) | ((rows == row) & ~scouted), jnp.inf, self.lags)
        old = (self.places, known, self.steps, self.ages + 1)
        new = (place[None], lag[None], step[None], 0 * step[None])
        typical = jnp.minimum(jnp.abs(lags[0]), jnp.where(self.spread > 0, 3 * self.spread, jnp.inf))
        spread = self.spread + jnp.maximum(0.1, 1 / (self.visits + 1)) * (typical - self.spread)
        return OtherPeaks(
            *trees.where((rows == row) & kept, new, old),
            spread=jnp.where(scouted & jnp.isfinite(lags[0]), spread, self.spread),
            visits=self.visits + 1,
            challenger=jnp.where(kept & ~won & (lag < -2 * noise), row, -1),
        ), won

    def _exchanged(self, row: Array, centre: Array) -> "OtherPeaks":
        """The tracker has moved to the peak in this `row`, which now holds its old `centre` (D,)."""
        here, lag = jnp.arange(_ROWS) == row, trees.take(self.lags, row)
        places = trees.where(here, centre[None], self.places)
        lags = jnp.where(here, 0, self.lags) - lag
        return self._replace(places=places, lags=lags, steps=jnp.where(here, _LEAST_STEP, self.steps))
