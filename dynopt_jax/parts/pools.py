"""Pools: a varying number of agents, trackers or swarms in a fixed number of places."""

import copy
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Algorithm, Space
from dynopt_jax.parts.detection import DetectingAlgorithm
from dynopt_jax.parts.swarms import Swarm

_FIXED = 64


class PoolAlgorithm(DetectingAlgorithm):
    """An algorithm with a pool of `pool_size` places, whose `diagnostics` report `pool_full`.

    Every place costs time, so a study starts each run with the first of `pool_sizes`, and starts it again
    with the next if the pool fills. Until then the size must have no effect on the points. A built-in
    algorithm does not start again: its state takes the first places of the larger pool. Outside studies
    shapes are fixed, and the pool has 64. If the user sets the option, that is the size everywhere.

    Attributes:
        pool_option: the name of that option, whose default is None.
        pool_sizes: ascending. A subclass of a built-in algorithm keeps 64 places unless it states them.

    >>> class Agents(PoolAlgorithm):
    ...     pool_option, pool_sizes = "max_agents", (8, 32, 128)
    ...     max_agents: int | None = None
    >>> Agents().pool_size, Agents(max_agents=5).pool_size
    (64, 5)
    """

    pool_option: ClassVar[str]
    pool_sizes: ClassVar[tuple[int, ...]] = (36, 72, 192, 576)

    @property
    def pool_size(self) -> int:
        """The number of places."""
        return getattr(self, self.pool_option) or _FIXED

    def _finish_init(self) -> None:
        sizes = list(self.pool_sizes)
        if not hasattr(self, getattr(self, "pool_option", "")):
            raise ValueError("pool_option must name the option that sets the size of the pool")
        if not sizes or sizes != sorted(set(sizes)) or sizes[0] < 1:
            raise ValueError(f"pool_sizes must be ascending and positive, got {self.pool_sizes}")
        if (added := self._added_to_built_in()) and "pool_sizes" not in added:  # it may depend on the size
            self._fill(**{self.pool_option: _FIXED})

    def _added_to_built_in(self) -> set[str]:
        """The names that a user's subclass of a built-in algorithm defines."""
        bases = type(self).__mro__
        ours = (
            depth for depth, base in enumerate(bases) if base.__module__.startswith("dynopt_jax.algorithms.")
        )
        return {name for base in bases[: next(ours, 0)] for name in vars(base)}

    def _pools(self) -> tuple[Algorithm, ...]:
        return (self,) if getattr(self, self.pool_option) else tuple(map(self._with_places, self.pool_sizes))

    def _with_fixed_pool(self) -> Self:
        return self._with_places(self.pool_size)

    def _with_places(self, places: int | None) -> Self:
        sized = copy.copy(self)
        vars(sized)[self.pool_option] = places
        return sized


class SwarmPool(NamedTuple):
    """P places for swarms that each follow one peak. Lengths are in percent of the box.

    Attributes:
        swarms: a `Swarm` (P, ...). An empty place has the score +inf.
        alive: (P,) bool, the place holds a swarm.
        stale: (P,) bool, it has not been evaluated since the last change.
        converged: (P,) bool, as `FinderTrackerAlgorithm.has_converged` last found. A change clears it.

    >>> import dynopt_jax as dj
    >>> space = dj.Space.of(0, [100, 100])
    >>> swarm = Swarm.at(jnp.full((5, 2), 30.0))._replace(score=jnp.asarray(1.5))
    >>> pool = SwarmPool.empty(3, 5, space).add(swarm)
    >>> int(pool.count), pool.near(space, jnp.array([33.0, 34.0]), 6).tolist()
    (1, [True, False, False])
    """

    swarms: Swarm
    alive: Array
    stale: Array
    converged: Array
    anchor: Array  # (P, D), the leader at the last change
    travelled: Array  # (P,), the sum of its moves from one change to the next
    changes: Array  # (P,), how many it has lived through

    @classmethod
    def empty(cls, places: int, swarm_size: int, space: Space) -> "SwarmPool":
        """P = `places` for swarms of `swarm_size` particles."""
        points, no, zero = trees.repeat(space.lower, swarm_size), jnp.asarray(False), jnp.zeros((), float)
        return trees.repeat(cls(Swarm.at(points), no, no, no, space.lower, zero, zero), places)

    @property
    def count(self) -> Array:  # type: ignore[override]
        """The number () of swarms."""
        return jnp.sum(self.alive, dtype=jnp.int32)

    @property
    def best(self) -> Array:
        """The place () of the best swarm."""
        return jnp.argmin(self.swarms.score)

    @property
    def shift(self) -> Array:
        """How far () a leader moves from one `expire` to the next: the living swarms' mean, or else 1."""
        moves = jnp.sum(jnp.where(self.alive, jnp.maximum(self.changes - 1, 0), 0))
        total = jnp.sum(jnp.where(self.alive, self.travelled, 0))
        return jnp.where(total > 0, total / jnp.maximum(moves, 1), 1)

    def add(self, swarm: Swarm, condition: ArrayLike = True) -> "SwarmPool":
        """With one `swarm` if the `condition` () holds: in an empty place, or else the worst's."""
        if swarm.position.shape != (shape := self.swarms.position.shape[1:]):
            raise ValueError(f"a swarm of this pool has the shape {shape}, got {swarm.position.shape}")
        no, zero = jnp.asarray(False), jnp.zeros((), float)
        newcomer = SwarmPool(swarm, ~no, no, no, swarm.leader, zero, zero)
        claims = jnp.where(self.alive, jnp.minimum(self.swarms.score, jnp.finfo(zero.dtype).max), jnp.inf)
        return trees.put(self, jnp.argmax(claims), newcomer, condition)

    def remove(self, places: Array) -> "SwarmPool":
        """Without the swarms in these `places`, a mask (P,)."""
        swarms = self.swarms._replace(score=jnp.where(places, jnp.inf, self.swarms.score))
        return self._replace(swarms=swarms, alive=self.alive & jnp.logical_not(places))

    def near(self, space: Space, points: Array, radius: Array | float) -> Array:
        """Which swarms (..., P) have their leader within `radius` of each of the `points` (..., D)."""
        alive, leaders = self.alive, space.percent(self.swarms.leader)
        for _ in points.shape[:-1]:
            alive, leaders = alive[None], leaders[None]
        apart = space.percent(points)[..., None, :] - leaders
        return alive & (jnp.sum(apart**2, axis=-1) < radius * radius)

    def offer(self, points: Array, scores: Array, offered: Array) -> "SwarmPool":
        """Each swarm is led by the best of the `points` (K, D) `offered` (K, P) to it, if that is a gain."""
        offers = jnp.where(offered & self.alive[None], scores[:, None], jnp.inf)
        found = trees.take(points, jnp.argmin(offers, axis=0)), jnp.min(offers, axis=0)
        swarms = self.swarms
        leader, score = trees.where(found[1] < swarms.score, found, (swarms.leader, swarms.score))
        return self._replace(swarms=swarms._replace(leader=leader, score=score))

    def expire(self, space: Space, changed: Array) -> "SwarmPool":
        """If the problem has `changed` (), all are stale, and `shift` learns how far their leaders went."""
        logged = changed & ~self.stale
        step = jnp.where(logged & (self.changes > 0), space.distance(self.swarms.leader, self.anchor), 0)
        return self._replace(
            stale=self.stale | changed,
            converged=self.converged & jnp.logical_not(changed),
            anchor=trees.where(logged, self.swarms.leader, self.anchor),
            travelled=self.travelled + step,
            changes=self.changes + logged,
        )


def first_true(mask: Array, count: int) -> tuple[Array, Array]:
    """The indices (count,) of the first true entries of `mask` (N,), and which of them exist.

    It picks the few members of a large pool that fill a narrow batch.

    >>> [part.tolist() for part in first_true(jnp.array([False, True, False, True, False]), 3)]
    [[1, 3, 4], [True, True, False]]
    """
    before = jnp.cumsum(mask, dtype=jnp.int32)[:, None] <= jnp.arange(count, dtype=jnp.int32)[None]
    indices = jnp.sum(before, axis=0, dtype=jnp.int32)
    return jnp.minimum(indices, len(mask) - 1), indices < len(mask)
