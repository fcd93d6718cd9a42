"""A population with room for N particles, and the species that they form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space
from dynopt_jax.parts import normal


class Members(NamedTuple):
    """Particles, each with what held for its species at the end of its last turn."""

    position: Array  # (N, D)
    velocity: Array  # (N, D)
    personal_best: Array  # (N, D)
    score: Array  # (N,), the personal best's
    anchor: Array  # (N, D), the particle's best at a change at which it was a tracker's seed; or NaN
    seed: Array  # (N,), the index of the best member; -1 for a particle that has had no species yet
    spread: Array  # (N,), from the seed's best to the farthest member's; +inf without a species
    travelled: Array  # (N,), from an anchor to the seed's best; NaN if no member has one

    @classmethod
    def new(cls, position: Array) -> "Members":
        """Particles at rest that have yet to be evaluated."""
        unknown, nowhere = jnp.full(len(position), jnp.inf, float), jnp.full_like(position, jnp.nan)
        seed = jnp.full(len(position), -1, jnp.int32)
        return cls(position, 0 * position, position, unknown, nowhere, seed, unknown, nowhere[:, 0])

    @property
    def is_seed(self) -> Array:
        return self.seed == jnp.arange(len(self.seed), dtype=jnp.int32)

    def forget(self) -> "Members":
        """The particles without their values and their species."""
        return Members.new(self.position)._replace(velocity=self.velocity, anchor=self.anchor)

    def spread_out(self, key: Array, space: Space, centre: Array, is_seed: Array, shift: Array) -> "Members":
        """A seed returns to its `centre` (N, D) and takes it as its anchor. The others stand `shift` away."""
        direction = normal(key, centre.shape)
        length = jnp.sqrt(jnp.sum(direction**2, axis=1)) + jnp.finfo(direction.dtype).tiny
        target = centre + space.scaled(direction * jnp.where(is_seed, 0, shift / length)[:, None])
        velocity = jnp.where(space.allows(target), self.velocity, 0)
        anchor = trees.where(is_seed, centre, jnp.full_like(centre, jnp.nan))
        return self._replace(position=space.clip(target), velocity=velocity, anchor=anchor)

    def as_species(self, space: Space, indices: Array) -> "Members":
        """These particles, which have the `indices` (N,) in the population, as one species."""
        seed, centre = trees.take((indices, self.personal_best), jnp.argmin(self.score))
        spread = jnp.max(space.distance(self.personal_best, centre[None]))
        moves = space.distance(self.anchor, centre[None])
        travelled = trees.take(moves, jnp.argmax(~jnp.isnan(moves)))
        seed, spread, travelled = trees.repeat((seed, spread, travelled), len(indices))
        return self._replace(seed=seed, spread=spread, travelled=travelled)


def best_of(scores: Array, among: Array) -> Array:
    """The index of the best of the scores (N,) `among` (N,) some, even if none of those is finite."""
    return jnp.argmin(jnp.where(among, jnp.minimum(scores, jnp.finfo(scores.dtype).max), jnp.inf))


def smallest(keys: Array, count: int) -> Array:
    """The indices (count,) of the smallest keys (N,), in order. Sorting would cost far more."""
    index, found = jnp.arange(len(keys), dtype=jnp.int32), []
    for _ in range(count):
        found.append(jnp.argmin(keys).astype(jnp.int32))
        keys = jnp.where(index == found[-1], jnp.inf, keys)
    return jnp.stack(found)


def marked(indices: Array, size: int) -> Array:
    """The mask (size,) of the `indices` (K,)."""
    return jnp.any(indices[:, None] == jnp.arange(size, dtype=jnp.int32)[None], axis=0)
