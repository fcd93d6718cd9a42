"""Two swarms that overlap become one."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.algorithms.clustering.swarms import ParticleRows, Swarms, one_hot, reaches, rows_of
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space
from dynopt_jax.parts.population import ranks


def merge(
    space: Space, particles: ParticleRows, swarms: Swarms, place: Array, rivals: Array, share: ArrayLike
) -> tuple[ParticleRows, Swarms]:
    """Let the swarm in `place` take in the nearest of its `rivals` (S,), if over `share` of each overlaps.

    The best particles of both stay, as many as fit, with the better leader and the mean first radius.
    """
    largest = len(particles.score) // len(swarms.size)
    other, near = swarms.overlap_candidate(space, swarms.centre, place, rivals)
    own, rival = trees.take(swarms, place), trees.take(swarms, other)
    rows = jnp.concatenate([rows_of(place, largest), rows_of(other, largest)])
    position = trees.take(particles.position, rows)
    overlap = near & reaches(space, position[:largest], own.size, rival, share)
    overlap &= reaches(space, position[largest:], rival.size, own, share)

    member = jnp.arange(largest, dtype=jnp.int32)
    scores = jnp.minimum(trees.take(particles.score, rows), jnp.finfo(particles.score.dtype).max)
    order = ranks(jnp.where(jnp.concatenate([member < own.size, member < rival.size]), scores, jnp.inf))
    kept = jnp.sum(jnp.where(order[None] == member[:, None], rows[None], 0), axis=1, dtype=jnp.int32)
    particles = trees.put(particles, rows[:largest], trees.take(particles, kept), overlap)

    merged = trees.where(own.score <= rival.score, own, rival)._replace(
        size=jnp.minimum(own.size + rival.size, largest),
        first_radius=(own.first_radius + rival.first_radius) / 2,
    )
    swarms = trees.put(swarms, place, merged, overlap)
    return particles, swarms.remove(overlap & one_hot(other, len(swarms.size)))
