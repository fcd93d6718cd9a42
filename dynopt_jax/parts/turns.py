"""Taking turns: the few members of a large pool that fill a narrow batch."""

import jax.numpy as jnp
from jax import Array


def first_true(mask: Array, count: int) -> tuple[Array, Array]:
    """The indices (count,) of the first true entries of `mask` (N,), and which of them exist."""
    before = jnp.cumsum(mask, dtype=jnp.int32)[:, None] <= jnp.arange(count, dtype=jnp.int32)[None]
    indices = jnp.sum(before, axis=0, dtype=jnp.int32)
    return jnp.minimum(indices, len(mask) - 1), indices < len(mask)
