"""What a local tracker does when its readings fail: go back, and if that fails too, search ever wider."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees
from dynopt_jax.parts import normal

_PATIENCE = 3  # batches
_WIDENING, _WIDEST = 1.25, 50.0


def search_offset(key: Array, widenings: Array, shape: tuple[int, ...]) -> Array:
    """A random one in percent, for a search that has widened so many times."""
    return jnp.minimum(_WIDENING ** jnp.minimum(widenings, 100), _WIDEST) * normal(key, shape)


class FailureRecovery(NamedTuple):
    """Places are in percent of the box."""

    refuge: Array  # (D,), the last good point: the latest with a usable reading
    failures: Array  # batches in a row without one

    @classmethod
    def at(cls, place: Array) -> "FailureRecovery":
        return cls(place, jnp.zeros((), float))

    @property
    def searching(self) -> Array:
        return self.failures >= _PATIENCE

    def targets(self, key: Array, usual: Array) -> Array:
        """The `usual` pair (2, D), or a search. That retries the last good point, in case a sensor failed."""

        def search(_: Array) -> Array:
            return jnp.stack(
                [self.refuge, self.refuge + search_offset(key, self.failures, self.refuge.shape)]
            )

        return trees.apply_if(self.searching, search, usual)

    def learn(self, places: Array, usable: Array, evaluated: Array) -> tuple["FailureRecovery", Array]:
        """After a pair (2, D); and whether it was searching and has found a new place to start from."""
        usable &= evaluated
        last_good_point = jnp.where(usable[0], places[0], jnp.where(usable[1], places[1], self.refuge))
        failures = jnp.where(jnp.any(usable), 0, self.failures + jnp.any(evaluated))
        return FailureRecovery(last_good_point, failures), self.searching & usable[1] & ~usable[0]
