"""Sines and cosines of `rate * pi * t` for whole t, free of the rounding errors that would steer a search.

Computed directly, cos(pi / 2) is +6e-17 in float64 and -4e-8 in float32. As a weight, its sign tilts a
plateau, and a swarm follows the tilt.
"""

import jax.numpy as jnp
from jax import Array


def _is_whole(number: Array) -> Array:
    """Up to the rounding of a rate such as 0.1, and of one product with it."""
    rounding = jnp.minimum(2 * jnp.finfo(number.dtype).eps * jnp.abs(number), 1 / 64)
    return jnp.abs(number - jnp.round(number)) <= rounding


def _exact_on_the_axes(value: Array, quarter_turns: Array) -> Array:
    """`value`, or exactly -1, 0 or 1 if the angle is a whole number of quarter turns."""
    sign = jnp.where(value > 0.5, 1, jnp.where(value < -0.5, -1, 0))
    return jnp.where(_is_whole(quarter_turns), sign, value)


def sine(rate: Array, t: Array) -> Array:
    return _exact_on_the_axes(jnp.sin(rate * jnp.pi * t), 2 * rate * t)


def cosine(rate: Array, t: Array) -> Array:
    """Where it equals its value at t - 1, as on both sides of a crest, it does so bit for bit."""
    t = jnp.where(_is_whole(rate * (t - 0.5)), t - 1, t)
    return _exact_on_the_axes(jnp.cos(rate * jnp.pi * t), 2 * rate * t)
