"""A pool of agents, trackers or swarms whose size need not be chosen."""

import copy
from typing import ClassVar, Self

from dynopt_jax.core.contracts import Algorithm
from dynopt_jax.parts.detection import DetectingAlgorithm

_FIXED = 64


class PoolAlgorithm(DetectingAlgorithm):
    """An algorithm with a pool, whose size is an option. Until the pool is full, that size has no effect.

    If the option is None, a study starts each run with a small pool, since every place costs time, and starts
    it again with the next of `pool_sizes` if it fills. Everywhere else shapes are fixed, and the pool has 64.
    """

    pool_option: ClassVar[str]
    pool_sizes: ClassVar[tuple[int, ...]]

    def _finish_init(self) -> None:
        if not type(self).__module__.startswith("dynopt_jax."):  # a user's methods may depend on the size
            self._fill(**{self.pool_option: _FIXED})

    @property
    def pool_size(self) -> int:
        return getattr(self, self.pool_option) or _FIXED

    def _pools(self) -> tuple[Algorithm, ...]:
        return (self,) if getattr(self, self.pool_option) else tuple(map(self._with_places, self.pool_sizes))

    def _with_fixed_pool(self) -> Self:
        return self._with_places(self.pool_size)

    def _with_places(self, places: int) -> Self:
        sized = copy.copy(self)
        vars(sized)[self.pool_option] = places
        return sized
