"""Places, which are in percent of the box from its lower corner, and their lengths."""

import jax.numpy as jnp
from jax import Array

from dynopt_jax.core.contracts import Space


def norm(vectors: Array) -> Array:
    """The lengths (...) of vectors (..., D), fit to divide by."""
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1)) + jnp.finfo(vectors.dtype).eps ** 2


def unit(vector: Array) -> Array:
    return vector / norm(vector)


def to_percent(space: Space, points: Array) -> Array:
    """Points (..., D) from the box's lower corner."""
    return space.percent(points - jnp.broadcast_to(space.lower, points.shape))


def in_box(space: Space, places: Array) -> Array:
    return jnp.clip(places, 0, 100) if space.bounded else places


def from_percent(space: Space, places: Array) -> Array:
    return space.clip(jnp.broadcast_to(space.lower, places.shape) + space.scaled(places))
