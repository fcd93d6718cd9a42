"""Watching other peaks. A visit is a pair of readings that scouts for peaks, climbs one, or polls two.

Lengths are in percent of the box. A value is kept as its lag behind the tracked peak, so that a level which
moves everywhere alike does not age it. The background is the value far from all peaks. A height is measured
from there, and is taken to fall with the distance from a top as a Gaussian does, with one width for all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynopt_jax.core import trees

_ROWS = 13
_TRACKED = np.arange(_ROWS) == 0  # the row of the tracked peak
_NOWHERE = -1e4  # the place of a free row, and minus its age

_SCOUTING, _EARLY_SCOUTING, _EARLY_VISITS = 0.13, 3.8, 24.0  # odds against a poll; the second fades
_CLIMBING, _LOCATED = 7.0, 0.3  # odds for a tall peak of unknown place, and the variance that halves them
_CANDIDATES, _EDGE = 8, 13.0  # for each scout, and their distance from the walls
_LEAST_POLLED, _AGE_GAIN, _AGE_LOSS = 0.1, 0.065, 0.005  # scales: a prominence; promise and worth per visit
_FIRST_WIDTH, _LEAST_WIDTH, _MOST_WIDTH = 7.8, 2.0, 7.0  # times D^0.5, 1 and D^0.7
_WIDTH_RATE, _WIDTH_AGE = 0.24, 12  # the latter is the most for a reading that tells of the width
_PROBE, _PROBE_HEIGHT, _LONGEST_STEP = 0.64, 0.77, 1.0  # widths, the usual share of the height there, widths
_FIRST_VARIANCE, _SHAPE_VARIANCE, _DRIFT_VARIANCE = 2.1, 0.1, 0.002  # the second is for peaks of other shapes
_SAME_PLACE, _SAME_PEAK, _SLOPE = 0.33, 0.75, 1.13  # widths, widths, and a factor on a Gaussian
_RISE, _FALL = 0.8, 0.24  # the rates at which the background follows worse and better readings
_MOST_LEAD, _MOST_RISE = 0.4, 0.3  # scales: ahead of the tracked peak, and behind the background
_HEIGHT_RATE, _TRACKED_RATE = 0.08, 0.01  # at which heights fade: per reading there, and per visit
_MEAN_RATE, _MOMENT_RATE, _ALONE = 0.04, 0.03, 0.02  # the last is the variance of a level that moves alone
_CLAIM, _CONFIRM, _FAINT = 0.8, 0.3, 0.8  # deviations of the noise


class Visit(NamedTuple):
    targets: Array  # (2, D)
    row: Array  # the one that is climbed; or -1


class Levels(NamedTuple):
    """Whether the tracked peak's level changes alone, which changes all lags, or together with all others."""

    last: Array  # +inf before the first visit
    means: Array  # (2,), fading, of that level and of the lags
    moments: Array  # (2,), the level's variance and its covariance with the lags, in squared scales

    def after(self, level: Array, lag: Array, scale: Array) -> tuple["Levels", Array]:
        """After a visit with this mean `lag`, and by how much all lags have changed with the `level`."""
        now, is_known = jnp.stack([level, lag]), jnp.isfinite(self.last)
        means = jnp.where(is_known, self.means, now)
        deviations = jnp.clip((now - means) / scale, -2, 2)
        moments = self.moments + _MOMENT_RATE * (deviations[0] * deviations - self.moments)
        share = jnp.clip((_ALONE - moments[1]) / (_ALONE + moments[0]), 0, 1)
        change = jnp.clip(share * (jnp.where(is_known, self.last, level) - level), -scale, scale)
        return Levels(level, means + _MEAN_RATE * (now - means), moments), change


class OtherPeaks(NamedTuple):
    """P rows: the tracked peak, other peaks, and the latest places that were scouted."""

    places: Array  # (P, D)
    variances: Array  # (P, D), of the way from there to the top, in squared widths
    lags: Array  # (P,)
    heights: Array  # (P,), the greatest of late
    ages: Array  # (P,), the visits elsewhere since its last
    is_read: Array  # (P,), its lag was read there, and not inferred by climbing
    background: Array  # its lag
    width: Array
    noise: Array
    levels: Levels
    visits: Array  # so far
    challenger: Array  # the row that takes over if it beats the tracked peak a second time; or -1

    @classmethod
    def none(cls, dimension: int) -> "OtherPeaks":
        zeros, places = jnp.zeros(_ROWS, float), jnp.zeros((_ROWS, dimension), float)
        return cls(
            places=places + _NOWHERE,
            variances=places,
            lags=zeros,
            heights=zeros,
            ages=zeros - _NOWHERE,
            is_read=zeros > 0,
            background=zeros[0],
            width=zeros[0] + _FIRST_WIDTH * dimension**0.5,
            noise=zeros[0],
            levels=Levels(zeros[0] + jnp.inf, zeros[:2], zeros[:2]),
            visits=zeros[0],
            challenger=jnp.int32(-1),
        )

    def plan(self, key: Array) -> Visit:
        chance_key, scout_key = jax.random.split(key)
        prominences, scouts = self._prominences(), self._scouts(scout_key)

        variances = jnp.mean(self.variances, axis=1)
        needs = jnp.sqrt(prominences) * variances / (variances + _LOCATED)
        row = jnp.argmax(needs).astype(jnp.int32)
        probes = self.places[row][None] + _PROBE * self.width * jnp.outer(np.array([1, -1]), self._axis(row))

        promises = _AGE_GAIN * self.ages - self.lags / self._scale
        promises = jnp.where(prominences > _LEAST_POLLED, promises, -jnp.inf)
        promises, rows = jax.lax.top_k(jnp.where(np.arange(_ROWS) == self.challenger, jnp.inf, promises), 2)
        polls = trees.where(promises > -jnp.inf, self.places[rows], scouts)

        scouting = _SCOUTING + _EARLY_SCOUTING * jnp.exp(-self.visits / _EARLY_VISITS)
        odds = jnp.cumsum(jnp.stack([scouting, _CLIMBING * jnp.max(needs), promises[0] > -jnp.inf]))
        # Steps of the golden ratio mix the three kinds more evenly than chance alone.
        chance = odds[2] * ((0.618 * self.visits + 0.3 * jax.random.uniform(chance_key)) % 1)
        is_poll, no_row = (chance >= odds[1]) | (self.challenger >= 0), jnp.int32(-1)
        visit = trees.where(chance < odds[0], Visit(scouts, no_row), Visit(jnp.clip(probes, 0, 100), row))
        return trees.where(is_poll, Visit(polls, no_row), visit)

    def visited(
        self, row: Array, places: Array, lags: Array, centre: Array, noise: Array, level: Array
    ) -> tuple["OtherPeaks", Array]:
        """After a visit with these `lags` (2,), and whether the tracker is to leave the `centre` (D,) for it.

        Args:
            level: the value at the centre, from which the lags are measured.
        """
        won = (self.challenger >= 0) & (lags[0] < -_CONFIRM * noise)
        least = jnp.min(jnp.abs(lags))
        is_first = (self.heights[0] == 0) & jnp.isfinite(least)
        self = self._replace(background=jnp.where(is_first, least, self.background), noise=noise)
        # The limits keep a wild reading from doing lasting harm. A failed one counts as background.
        limited = jnp.clip(lags, -_MOST_LEAD * self._scale, self.background + _MOST_RISE * self._scale)
        lags = jnp.where(jnp.isfinite(lags), limited, self.background)
        self = self._beside(centre, *self.levels.after(level, jnp.mean(lags), self._scale))
        worths = self._prominences() - _AGE_LOSS * self.ages
        read = self._read(places[0], lags[0], worths)._read(places[1], lags[1], worths)
        self = trees.where(row >= 0, self._climbed(jnp.maximum(row, 0), places, lags), read)

        is_new = (self.ages == 0) & (np.arange(_ROWS) != self.challenger)
        self = trees.where(won, self._exchanged(), self)
        claims = jnp.where(is_new & (self._distances(self.places[:1])[0] > _SAME_PEAK**2), self.lags, jnp.inf)
        is_claimed = jnp.min(claims) < jnp.where(won, lags[0], 0) - _CLAIM * noise
        challenger = jnp.where(is_claimed, jnp.argmin(claims), -1).astype(jnp.int32)
        variances = self.variances + _DRIFT_VARIANCE
        return self._replace(variances=variances, visits=self.visits + 1, challenger=challenger), won

    @property
    def _scale(self) -> Array:
        """The unit of lags and heights: the tracked peak's greatest height of late."""
        return jnp.max(jnp.stack([self.heights[0], self.background, 3 * self.noise, 1e-36]))

    def _distances(self, places: Array) -> Array:
        """The squared distances (N, P) of `places` (N, D) from the rows, in widths."""
        return jnp.sum((places[:, None] - self.places[None]) ** 2, axis=2) / self.width**2

    def _prominences(self) -> Array:
        """The part (P,) of each height that neither noise nor a taller row's slope explains, in `_scale`s."""
        is_taller = (self.heights[None] > self.heights[:, None]) | _TRACKED[None]
        slopes = _SLOPE * self.heights[None] * jnp.exp(-self._distances(self.places) / 2)
        own = self.heights - jnp.max(jnp.where(is_taller, slopes, 0), axis=1) - _FAINT * self.noise
        return jnp.maximum(own, 0) / self._scale

    def _scouts(self, key: Array) -> Array:
        """Two places (2, D), each the farthest from the rows among a few random ones."""
        shape = (2 * _CANDIDATES, self.places.shape[1])
        places = jax.random.uniform(key, shape, float, _EDGE, 100 - _EDGE)
        room = jnp.min(self._distances(places), axis=1).reshape(2, _CANDIDATES)
        return places[jnp.argmax(room, axis=1) + np.array([0, _CANDIDATES])]

    def _axis(self, row: Array) -> Array:
        """The coordinate in which the top is least known, as a mask (D,)."""
        return np.arange(self.places.shape[1]) == jnp.argmax(self.variances[row])

    def _beside(self, centre: Array, levels: Levels, change: Array) -> "OtherPeaks":
        """One visit older, with the tracked peak at the `centre` (D,), and after a `change` of all lags."""
        background = self.background + change
        height = jnp.maximum(background, self.heights[0] + _TRACKED_RATE * (background - self.heights[0]))
        return self._replace(
            places=trees.where(_TRACKED, centre[None], self.places),
            variances=jnp.where(_TRACKED[:, None], 0, self.variances),
            lags=jnp.where(_TRACKED, 0, self.lags + change),
            heights=jnp.where(_TRACKED, jnp.maximum(height, 0), self.heights),
            ages=jnp.where(_TRACKED, 0, self.ages + 1),
            background=background,
            levels=levels,
        )

    def _read(self, place: Array, lag: Array, worths: Array) -> "OtherPeaks":
        """After a reading at a row's `place`, or at a new one, which takes the row of the least worth."""
        distances = jnp.where(_TRACKED, jnp.inf, self._distances(place[None])[0])
        is_known = jnp.min(distances) < _SAME_PLACE**2
        row = jnp.argmin(jnp.where(is_known, distances, jnp.where(self.ages == 0, jnp.inf, worths)))
        rate = jnp.where(lag > self.background, _RISE, _FALL * ~is_known)
        is_taken = (np.arange(_ROWS) == row) & ~is_known
        return self._replace(
            places=jnp.where(is_taken[:, None], place[None], self.places),
            variances=jnp.where(is_taken[:, None], _FIRST_VARIANCE, self.variances),
            heights=jnp.where(is_taken, 0, self.heights),
            background=self.background + rate * (lag - self.background),
        )._with_lag(row, lag, is_read=True)

    def _climbed(self, row: Array, places: Array, lags: Array) -> "OtherPeaks":
        """After two readings on either side of a row. The ratio of their heights tells where the top is."""
        axis, here, size = self._axis(row), np.arange(_ROWS) == row, places.shape[1]
        offsets = jnp.sum(jnp.where(axis[None], places - self.places[row][None], 0), axis=1) / self.width
        heights = jnp.maximum(self.background - jnp.append(lags, self.lags[row]), 0)
        noise = self.noise / self._scale
        shares = heights / self._scale + noise / 2 + 0.02  # their logarithms must be finite
        logs, errors, span = jnp.log(shares), (noise / shares) ** 2, jnp.maximum(offsets[0] - offsets[1], 0.1)

        variance = jnp.max(self.variances[row])
        gain = variance / (variance + (errors[0] + errors[1]) / span**2 + _SHAPE_VARIANCE)
        step = jnp.clip(
            gain * (jnp.mean(offsets) + (logs[0] - logs[1]) / span), -_LONGEST_STEP, _LONGEST_STEP
        )
        height = jnp.sum(heights[:2]) / jnp.sum(jnp.exp(-((offsets - step) ** 2) / 2))

        # If both have lost little of the height between them, the peaks are wider than was thought.
        excess = jnp.clip(jnp.mean(logs[:2]) - logs[2] - jnp.log(_PROBE_HEIGHT), -0.4, 0.4)
        weight = (self.is_read[row] & (self.ages[row] < _WIDTH_AGE)) / (1 + 16 * errors[2])
        width = self.width * jnp.exp(_WIDTH_RATE * weight * excess)
        cell = here[:, None] & axis[None]
        return self._replace(
            places=jnp.where(cell, jnp.clip(self.places + step * self.width, 0, 100), self.places),
            variances=jnp.where(cell, (1 - gain) * variance + 0.1 * step**2, self.variances),
            width=jnp.clip(width, _LEAST_WIDTH, _MOST_WIDTH * size**0.7),
        )._with_lag(row, self.background - height, is_read=False)

    def _with_lag(self, row: Array, lag: Array, *, is_read: bool) -> "OtherPeaks":
        here, height = np.arange(_ROWS) == row, self.background - lag
        heights = jnp.maximum(height, self.heights + _HEIGHT_RATE * (height - self.heights))
        return self._replace(
            lags=jnp.where(here, lag, self.lags),
            heights=jnp.where(here, heights, self.heights),
            ages=jnp.where(here, 0, self.ages),
            is_read=jnp.where(here, is_read, self.is_read),
        )

    def _exchanged(self) -> "OtherPeaks":
        """The tracker has moved to the challenger. The two change rows."""
        rows = jnp.where(_TRACKED, self.challenger, np.arange(_ROWS) * (np.arange(_ROWS) != self.challenger))
        return self._replace(
            places=self.places[rows],
            variances=self.variances[rows],
            lags=self.lags[rows],
            heights=jnp.maximum(self.heights[rows], _TRACKED * self.heights),
        )
