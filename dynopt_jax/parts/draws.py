"""The elementary random draws, in the forms that are cheapest to compute."""

import math

import jax
import jax.numpy as jnp
from jax import Array


def normal(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Standard normal numbers, by the Box-Muller transform."""
    radius, angle = jax.random.uniform(key, (2, *shape))
    return jnp.sqrt(-2 * jnp.log(1 - radius)) * jnp.cos(2 * math.pi * angle)


def uniform_signed(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Numbers uniform in [-1, 1)."""
    return 2 * jax.random.uniform(key, shape) - 1


def in_ball(key: Array, shape: tuple[int, ...]) -> Array:
    """Points (..., D) uniform in the unit ball."""
    direction_key, radius_key = jax.random.split(key)
    direction = normal(direction_key, shape)
    radius = jnp.exp(jnp.log(1 - jax.random.uniform(radius_key, shape[:-1])) / shape[-1])
    length = jnp.sqrt(jnp.sum(direction**2, axis=-1)) + jnp.finfo(direction.dtype).tiny
    return direction * (radius / length)[..., None]
