"""What the tracker does when readings fail: go back, and if that fails too, search ever wider.

The search keeps returning to the centre, since it may be the sensor that has failed and not the place.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.failure_recovery import search_offset
from dynopt_jax.core import trees

_GOING_BACK, _SEARCHING = 2, 6  # failed readings in a row
_BOLDNESS, _BRIEF = 0.04, 80  # per failed reading, after so many
# What a reading counts for that lacks only a constraint, which a search could break unseen.
_UNREAD_LIMIT = 0.02


class Outage(NamedTuple):
    """Places are in percent of the box."""

    last_good: Array  # (D,), the latest place with a whole reading
    failures: Array  # since there was one near the centre
    searches: Array  # likewise
    is_elsewhere: Array  # the search has found `last_good`

    @classmethod
    def none(cls, place: Array) -> "Outage":
        zero = jnp.zeros((), float)
        return cls(place, zero, zero, jnp.asarray(False))

    @property
    def is_going_back(self) -> Array:
        return (self.failures >= _GOING_BACK) & ~self.is_elsewhere

    @property
    def is_searching(self) -> Array:
        return self.failures >= _SEARCHING

    @property
    def stage(self) -> Array:
        """0 without a search, 1 in one, and 2 once that has found something."""
        return self.is_searching.astype(jnp.int32) + self.is_elsewhere

    @property
    def caution(self) -> Array:
        """As in `safe_share`. A long search grows bolder."""
        return 1 / (1 + _BOLDNESS * jnp.maximum(self.failures - _BRIEF, 0))

    def search(self, key: Array) -> Array:
        """An offset (D,) from the centre."""
        return search_offset(key, _SEARCHING / 2 + self.searches, self.last_good.shape)

    def after(
        self, place: Array, is_whole: Array, is_near: Array, lacks_limit: Array, is_centre: Array
    ) -> tuple["Outage", Array]:
        """After a reading; and whether the tracker is to start again at `last_good`."""
        count = jnp.where(lacks_limit & (self.failures >= _GOING_BACK), _UNREAD_LIMIT, 1)
        failed = self._replace(failures=self.failures + count * (is_near | self.is_searching))
        found = self._replace(last_good=place, is_elsewhere=jnp.asarray(True))
        moves = self.is_elsewhere & is_centre & ~is_whole
        whole = trees.where(
            is_near, Outage.none(place), trees.where(self.is_searching & ~self.is_elsewhere, found, self)
        )
        return trees.where(is_whole, whole, failed), moves
