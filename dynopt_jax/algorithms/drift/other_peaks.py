"""Watching other peaks: a few outposts, each a (1+1) evolution strategy that gets a pair of readings in turn.

Lengths are in percent of the box. An outpost's value is kept as its lag behind the tracked peak, so that a
level which moves everywhere alike does not age it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees
from dynopt_jax.parts.draws import normal

_PLACES = 12
_FIRST_STEP, _LEAST_STEP = 6.0, 1.5
_SAME_PEAK = 7.0  # the root mean square of the coordinates' differences
_SCOUTING = 0.2  # the least share of the trips that go to random points
_HOPE, _AGING = 0.6, 0.04  # the spreads that an outpost may gain: with its first step, and per trip unvisited


class Trip(NamedTuple):
    targets: Array  # (2, D): an outpost and a point near it, or two random points
    row: Array  # the outpost; -1 for random points


class Outposts(NamedTuple):
    places: Array  # (P, D)
    lags: Array  # (P,), +inf in a vacant row
    steps: Array  # (P,)
    ages: Array  # (P,), in trips since the last visit
    spread: Array  # the usual lag of a random point
    trips: Array
    claimant: Array  # the row that has just beaten the tracked peak and must do so again; or -1

    @classmethod
    def none(cls, dimension: int) -> "Outposts":
        zeros = jnp.zeros(_PLACES, float)
        return cls(
            jnp.zeros((_PLACES, dimension), float),
            zeros + jnp.inf,
            zeros,
            zeros,
            zeros[0],
            zeros[0],
            jnp.int32(-1),
        )

    def plan(self, key: Array) -> Trip:
        chance_key, scout_key, step_key = jax.random.split(key, 3)
        promise = self.lags - self.spread * (_HOPE * self.steps / _FIRST_STEP + _AGING * self.ages)
        row = jnp.where(self.claimant >= 0, self.claimant, jnp.argmin(promise).astype(jnp.int32))
        place, step, lag = trees.take((self.places, self.steps, self.lags), row)
        share = jnp.maximum(_SCOUTING, 8 / (self.trips + 8))
        scouting = jnp.isinf(lag) | ((self.claimant < 0) & (jax.random.uniform(chance_key) < share))
        visit = jnp.stack([place, jnp.clip(place + step * normal(step_key, place.shape), 0, 100)])
        return trees.where(
            scouting, Trip(100 * jax.random.uniform(scout_key, visit.shape), jnp.int32(-1)), Trip(visit, row)
        )

    def learn(
        self, row: Array, places: Array, lags: Array, home: Array, noise: Array
    ) -> tuple["Outposts", Array]:
        """After a trip with these `lags` (2,), and whether its outpost has proved better than `home` (D,)."""
        scouted, rows = row < 0, jnp.arange(_PLACES, dtype=jnp.int32)
        won = (row >= 0) & (row == self.claimant) & (lags[0] < -noise)
        improved = (lags[1] < lags[0]) & ~won
        place, lag = trees.where(improved, (places[1], lags[1]), (places[0], lags[0]))
        row = jnp.where(scouted, jnp.argmax(self.lags).astype(jnp.int32), row)
        step = trees.take(self.steps, row) * jnp.where(improved, 1.1, 0.75)
        step = jnp.where(scouted, _FIRST_STEP, jnp.clip(step, _LEAST_STEP, _FIRST_STEP))

        def near(others: Array) -> Array:
            return jnp.mean((others - place[None]) ** 2, axis=1) < _SAME_PEAK**2

        neighbours = near(self.places) & (rows != row)
        redundant = jnp.any(neighbours & (self.lags <= lag)) | near(home[None])[0]
        kept = won | (~redundant & (~scouted | (lag < jnp.max(self.lags))))
        known = jnp.where((neighbours & kept) | ((rows == row) & ~scouted), jnp.inf, self.lags)
        old = (self.places, known, self.steps, self.ages + 1)
        new = (place[None], lag[None], step[None], 0 * step[None])
        typical = jnp.minimum(jnp.abs(lags[0]), jnp.where(self.spread > 0, 3 * self.spread, jnp.inf))
        spread = self.spread + jnp.maximum(0.1, 1 / (self.trips + 1)) * (typical - self.spread)
        return Outposts(
            *trees.where((rows == row) & kept, new, old),
            spread=jnp.where(scouted & jnp.isfinite(lags[0]), spread, self.spread),
            trips=self.trips + 1,
            claimant=jnp.where(kept & ~won & (lag < -2 * noise), row, -1),
        ), won

    def exchanged(self, row: Array, home: Array) -> "Outposts":
        """The tracker has moved to the outpost in this `row`, and leaves one at its old `home` (D,)."""
        here, lag = jnp.arange(_PLACES) == row, trees.take(self.lags, row)
        places = trees.where(here, home[None], self.places)
        return self._replace(
            places=places,
            lags=jnp.where(here, 0, self.lags) - lag,
            steps=jnp.where(here, _LEAST_STEP, self.steps),
        )
