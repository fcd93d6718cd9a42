"""Constraint handling by a sum of ranks, which needs no penalty coefficient."""

import jax.numpy as jnp
from jax import Array

from dynopt_jax.core.scoring import is_feasible
from dynopt_jax.parts import Memory


def dense_ranks(values: Array) -> Array:
    """For each of the values (N, ...), the number of distinct smaller ones along the first axis."""
    index = jnp.arange(len(values)).reshape(-1, *(1,) * (values.ndim - 1))
    other, mine = values[:, None], values[None]
    repeated = jnp.any((other == mine) & (index[:, None] < index[None]), axis=0)
    return jnp.sum((other < mine) & ~repeated[:, None], axis=0, dtype=jnp.int32)


def rank_sums(members: Memory) -> Array:
    """A score (N, ...) for each of the members (N, ...), ranked along the first axis. Lower is better.

    It adds the ranks by value, by the sum of squared violations and by the number of violated constraints,
    and leaves out the first if no member is feasible: equation 31 of Campos and Krohling (2014). Equals
    share a rank, and the next rank is one more. So a slightly infeasible point with a good value can come
    before a feasible one. Scores from different calls cannot be compared. A point with no usable value
    scores +inf.
    """
    if not members.constraints.shape[-1]:
        return members.score
    usable = jnp.isfinite(members.score)
    violations = jnp.maximum(members.constraints, 0)
    by_value, by_size, by_count = (
        dense_ranks(jnp.where(usable, measure, jnp.inf))
        for measure in (members.value, jnp.sum(violations**2, axis=-1), jnp.sum(violations > 0, axis=-1))
    )
    any_feasible = jnp.any(is_feasible(members.score), axis=0, keepdims=True)
    total = jnp.where(any_feasible, by_value, 0) + by_size + by_count
    return jnp.where(usable, total.astype(members.score.dtype), jnp.inf)
