"""A plant that remembers earlier settings: a reading shows a point that trails the one that was set."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynopt_jax.algorithms.drift.model.bank import LESS_LAG, MORE_LAG

_TRIAL, _IGNORED, _LONGEST = 1.08, 0.081, 2.3  # lags
_GAIN, _DECAY = 0.011, 0.086
_LATE = 0.36  # how much of a long lag acts as a delay


class Lag(NamedTuple):
    """The filters share one lag. Two try a shorter and a longer one, and it moves towards the likelier."""

    length: Array  # each reading leaves 1 - exp(-length) of the way to go
    offsets: Array  # (D, F), of the point that the plant has reached from the centre, in percent

    @classmethod
    def none(cls, dimension: int, filters: int) -> "Lag":
        return cls(jnp.zeros((), float), jnp.zeros((dimension, filters), float))

    def follow(self, offset: Array) -> tuple["Lag", Array]:
        """After a point at this `offset` (D,) was set; and the offsets (D, F) that its reading shows."""
        changes = np.full(self.offsets.shape[1], -_IGNORED, offset.dtype)
        changes[[LESS_LAG, MORE_LAG]] = -_TRIAL, _TRIAL
        share = jnp.exp(-jnp.maximum(self.length + changes, 0))[None]
        gap = self.offsets - offset[:, None]
        shown = offset[:, None] + (1 - share) * (1 + _LATE * share) * gap
        return self._replace(offsets=offset[:, None] + (1 - share) * gap), shown

    def learn(self, weights: Array) -> "Lag":
        length = self.length + _GAIN * (weights[MORE_LAG] - weights[LESS_LAG] - _DECAY)
        return self._replace(length=jnp.clip(length, 0, _LONGEST))
