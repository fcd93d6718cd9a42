"""The context as the model sees it: smoothed, scaled to the range that it has covered, and as features.

Each quantity z lies in [-1, 1]. The features are z, z^2, the products of two quantities, and then cosines of
rising order, so that a smooth function of the context is nearly a weighted sum of them.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynopt_jax.core import trees

_FEATURES = {0: 0, 1: 8, 2: 13, 3: 15, 4: 18}  # by the number of quantities; with more, z and z^2 alone
_DECAY = 1.9  # a feature's prior variance falls with this power of its order
_MARGIN = 1.44  # the features cover this many times the range seen, so that they are seldom laid out anew
_SHRUNK = 0.3  # or when the range has become this share of what they cover
_WINDOW = 2000  # contexts. The range is that of the last two windows, so that an outlier is forgotten
_SMOOTHING, _JITTER_RATE = 0.66, 0.005
_MOST_NOISE = 0.003  # a variance, in squared ranges. More is taken for a context that moves fast
_MEAN_RATE, _LEAST_SPREAD = 0.039, 2.0
_SIMPLICITY = 1.48  # steps go to the features of low order even more than their prior says
_GRID = 256


@functools.cache
def _terms(quantities: int) -> np.ndarray:
    """For each feature its order, its quantity, and the quantity that it is multiplied by, or -1."""

    def terms() -> Iterator[tuple[int, int, int]]:
        for order in itertools.count(1):
            yield from ((order, quantity, -1) for quantity in range(quantities))
            if order == 2:
                yield from ((2, *pair) for pair in itertools.combinations(range(quantities), 2))

    count = _FEATURES.get(quantities, 2 * quantities)
    return np.array(list(itertools.islice(terms(), count)), int).reshape(count, 3)


def prior(quantities: int) -> np.ndarray:
    """The variances (M,) of the features' weights, relative to that of z."""
    return _terms(quantities)[:, 0].astype(jnp.result_type(float)) ** -_DECAY


def features(z: Any, xp: Any = jnp) -> Any:
    """The features (G, M) of scaled contexts (G, K). Beyond the range all but z itself are constant."""
    order, first, second = _terms(z.shape[1]).T[:, None]
    picks = [(np.arange(z.shape[1])[:, None] == index).astype(z.dtype) for index in (first, second)]
    z = xp.clip(z, -2, 2)
    own, other = z @ picks[0], xp.clip(z @ picks[1], -1, 1)
    inside = xp.clip(own, -1, 1)
    cosine = xp.cos((order * np.pi / 2).astype(z.dtype) * (inside + 1))
    single = xp.where(order == 1, own, xp.where(order == 2, 2 * inside**2 - 1, cosine))
    return xp.where(second >= 0, inside * other, single)


@functools.cache
def _projection(quantities: int) -> tuple[np.ndarray, np.ndarray]:
    """Scaled contexts (G, K), and the matrix (M, G) that fits the features to a function's values there."""
    rng, size = np.random.default_rng(0), max(_GRID, 8 * quantities)
    grid = np.stack([rng.permutation(np.linspace(-1, 1, size)) for _ in range(quantities)], axis=1)
    design = features(grid, np)
    design -= design.mean(axis=0)
    ridge = np.diag(2e-3 * _terms(quantities)[:, 0] ** _DECAY)
    return grid, np.linalg.solve(design.T @ design + ridge, design.T)


class Rescaling(NamedTuple):
    """From the weights of the features on one range to those on another."""

    of_level: Array  # (M, M)
    of_optimum: (
        Array  # (M, M). A slope is not carried on: one that was found in a narrow range may be a drift
    )
    variance: Array  # (M, M), in units of the prior: of the function where the old range did not reach


class Context(NamedTuple):
    """In the user's units."""

    value: Array  # (K,), smoothed
    raw: Array  # (K,), the latest measurement, but no farther out than is believed
    excess: Array  # (K,), by which that measurement lay outside the range
    change: Array  # (K,), from the measurement before
    jitter: Array  # (2, K), the mean square of the changes, and the mean product of successive ones
    lowest: Array  # (2, K), in this window and in the last
    highest: Array
    middle: Array  # (K,), of the range that the features cover
    half: Array  # (K,), of its width
    anchored: Array  # (K,), the value at which the model's level and gradient hold
    mean_features: Array  # (M,), of late
    measurements: Array  # so far, less whole windows after the first

    @classmethod
    def unknown(cls, quantities: int) -> "Context":
        one, two = jnp.zeros(quantities, float), jnp.zeros((2, quantities), float)
        means = jnp.zeros(len(_terms(quantities)), float)
        return cls(one, one, one, one, two, two, two, one, one, one, means, jnp.int32(0))

    @classmethod
    def covering(cls, lowest: Array, highest: Array, value: Array) -> "Context":
        """At a `value`, with a range that is known beforehand."""
        return cls.unknown(len(value))._replace(
            value=value,
            raw=value,
            anchored=value,
            lowest=jnp.stack([lowest, lowest]),
            highest=jnp.stack([highest, highest]),
            middle=(lowest + highest) / 2,
            half=_MARGIN * (highest - lowest) / 2,
            measurements=jnp.int32(1),
        )

    def scaled(self, values: Array) -> Array:
        """Contexts (G, K) as z."""
        return (values - self.middle[None]) * jnp.where(self.half > 0, 1 / self.half, 0)[None]

    def measured(self, raw: Array) -> "Context":
        self = trees.where(self.measurements == 0, Context.covering(raw, raw, raw), self)
        lowest, highest = jnp.min(self.lowest, axis=0), jnp.max(self.highest, axis=0)
        width, inside = highest - lowest, jnp.clip(raw, lowest, highest)
        # A single measurement far outside may be a fault of the sensor. A second one is believed.
        excess = jnp.abs(raw - inside)
        is_doubted = (width > 0) & (self.measurements > 5) & (excess > jnp.maximum(width, 3 * self.excess))
        raw = jnp.where(is_doubted, inside, raw)

        # A random walk that is read with noise: the noise makes successive changes oppose each other.
        change, rate = raw - self.raw, jnp.maximum(1 / self.measurements.astype(float), _JITTER_RATE)
        jitter = self.jitter + rate * (jnp.stack([change**2, change * self.change]) - self.jitter)
        noise = -jitter[1]
        gain = 2 / (1 + jnp.sqrt(1 + 4 * noise / jnp.maximum(jitter[0] - 2 * noise, noise / 20)))
        gain = jnp.where((noise > 0) & (noise < _MOST_NOISE * width**2), gain**_SMOOTHING, 1)
        value = raw + (1 - gain) * (self.value - raw)

        def window(extremes: Array, extreme: Any) -> Array:
            rolled = jnp.where(self.measurements % _WINDOW == 0, jnp.stack([value, extremes[0]]), extremes)
            return jnp.stack([extreme(rolled[0], value), rolled[1]])

        return self._replace(
            value=value,
            raw=raw,
            excess=excess,
            change=change,
            jitter=jitter,
            lowest=window(self.lowest, jnp.minimum),
            highest=window(self.highest, jnp.maximum),
            measurements=self.measurements + 1 - _WINDOW * (self.measurements == 2 * _WINDOW),
        )

    @property
    def misfitting(self) -> Array:
        """The quantities (K,) whose range the features no longer suit."""
        lowest, highest = jnp.min(self.lowest, axis=0), jnp.max(self.highest, axis=0)
        outside = (lowest < self.middle - self.half) | (highest > self.middle + self.half)
        return outside | (highest - lowest < 2 * _SHRUNK * self.half)

    def rescaled(self) -> tuple["Context", Rescaling]:
        fresh = Context.covering(jnp.min(self.lowest, axis=0), jnp.max(self.highest, axis=0), self.value)
        middle, half = trees.where(self.misfitting, (fresh.middle, fresh.half), (self.middle, self.half))
        new, variances = self._replace(middle=middle, half=half), prior(len(half))
        grid, fit = (jnp.asarray(part, float) for part in _projection(len(half)))
        values = middle[None] + half[None] * grid
        known = jnp.clip(values, *(self.middle[None] + side * self.half[None] / _MARGIN for side in (-1, 1)))
        beyond = fit @ (features(grid) - features(jnp.where(half[None] > 0, new.scaled(known), grid)))
        variance = beyond * variances[None] @ beyond.T + jnp.any(half < self.half) * jnp.diag(variances)
        new = new._replace(mean_features=features(new.scaled(self.anchored[None]))[0])
        of_level, of_optimum = (fit @ features(self.scaled(each)) for each in (values, known))
        return new, Rescaling(of_level, of_optimum, variance)

    def anchored_here(self) -> tuple["Context", Array, Array]:
        """Also the change (M,) of the features, and the share (M,) of a step that the weight of each takes.

        The shares are those of normalized least mean squares: a step in an unusual context is put down to it.
        """
        before, now = features(self.scaled(jnp.stack([self.anchored, self.value])))
        unusual = now - self.mean_features
        shares = prior(len(self.value)) ** _SIMPLICITY * unusual
        here = self._replace(anchored=self.value, mean_features=self.mean_features + _MEAN_RATE * unusual)
        return here, now - before, shares / (_LEAST_SPREAD + shares @ unusual)
