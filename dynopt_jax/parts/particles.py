"""Particles with velocities: the constriction rule, and what happens at a wall."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space

Rows = TypeVar("Rows")

CONSTRICTION = 0.729843788  # Clerc and Kennedy's chi for c1 + c2 = 4.1
ACCELERATION = 2.05


class Particles(NamedTuple):
    position: Array  # (..., D)
    velocity: Array  # (..., D)


def attraction(
    key: Array, position: Array, personal_best: Array, leader: Array, c1: ArrayLike, c2: ArrayLike
) -> Array:
    """`c1 r1 (personal_best - x) + c2 r2 (leader - x)`, with r uniform per particle and coordinate."""
    r1, r2 = jax.random.uniform(key, (2, *position.shape))
    leader = jnp.broadcast_to(leader, position.shape)
    return c1 * r1 * (personal_best - position) + c2 * r2 * (leader - position)


def fly(space: Space, position: Array, velocity: Array) -> Particles:
    """Move by `velocity`. A coordinate that would leave the box stops on the wall."""
    target = position + velocity
    return Particles(space.clip(target), jnp.where(space.allows(target), velocity, 0))


def learn(particles: Rows, points: Array, scores: Array) -> Rows:
    """Particles with a `position`, `personal_best` and `score`, once they have been evaluated at `points`."""
    old: Any = particles
    improved = (scores < old.score) | jnp.isinf(old.score)
    best, score = trees.where(improved, (points, scores), (old.personal_best, old.score))
    return old._replace(position=points, personal_best=best, score=score)
