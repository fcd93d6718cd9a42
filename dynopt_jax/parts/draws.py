"""The elementary random draws, in the forms that are cheapest to compute."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space


def normal(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Standard normal numbers of this `shape`, by the Box-Muller transform.

    >>> normal(jax.random.key(0), (3, 2)).shape
    (3, 2)
    """
    radius, angle = jax.random.uniform(key, (2, *shape))
    return jnp.sqrt(-2 * jnp.log(1 - radius)) * jnp.cos(2 * math.pi * angle)


def uniform_signed(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Numbers uniform in [-1, 1)."""
    return 2 * jax.random.uniform(key, shape) - 1


def in_ball(key: Array, space: Space, centres: Array, radius: ArrayLike, count: int) -> Array:
    """`count` points (..., count, D) uniform in a ball round each of the `centres` (..., D).

    The `radius`, () or (...), is in percent of the box, to which the points are clipped.

    >>> import dynopt_jax as dj
    >>> space, centres = dj.Space.of(0, [10, 1000]), jnp.array([[5.0, 500.0], [0.0, 0.0]])
    >>> points = in_ball(jax.random.key(0), space, centres, 3, 20)
    >>> points.shape, bool((space.distance(points, centres[:, None]) < 3).all())
    ((2, 20, 2), True)
    """
    direction_key, share_key = jax.random.split(key)
    direction = normal(direction_key, (*centres.shape[:-1], count, space.dimension))
    share = jnp.exp(jnp.log(1 - jax.random.uniform(share_key, direction.shape[:-1])) / space.dimension)
    length = jnp.sqrt(jnp.sum(direction**2, axis=-1)) + jnp.finfo(direction.dtype).tiny
    offsets = space.scaled(direction * (share / length)[..., None])
    return space.clip(centres[..., None, :] + trees.aligned(radius, offsets.shape) * offsets)


def in_cube(key: Array, space: Space, centres: Array, half_side: ArrayLike, count: int) -> Array:
    """`count` points (..., count, D) uniform in a cube round each of the `centres` (..., D).

    The `half_side`, () or (...), is in percent of the box, to which the points are clipped.

    >>> import dynopt_jax as dj
    >>> points = in_cube(jax.random.key(0), dj.Space.of(0, [10, 1000]), jnp.array([5.0, 500.0]), 10, 20)
    >>> points.shape, bool((abs(points[:, 1] - 500) <= 100).all())
    ((20, 2), True)
    """
    shape = (*centres.shape[:-1], count, space.dimension)
    offsets = trees.aligned(half_side, shape) * uniform_signed(key, shape)
    return space.clip(centres[..., None, :] + space.scaled(offsets))
