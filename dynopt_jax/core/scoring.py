"""The shared ordering: one number per point that puts feasible before infeasible before unusable."""

import jax.numpy as jnp
from jax import Array

# The logarithm of any positive float lies within +-750. Offset and scaled, it fits between the largest
# feasible score and overflow, so that one comparison of scores does the work of Deb's three rules.
_LOG_OFFSET = 800
HEADROOM = 4096


def _ceiling(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) / HEADROOM


def is_feasible(score: Array) -> Array:
    """Whether a score is that of a point with a finite value that meets all constraints."""
    return score <= _ceiling(score)


def limited(value: Array) -> Array:
    """The values, limited so that differences and small multiples cannot overflow; +inf if not finite."""
    return score(value, jnp.zeros((*value.shape, 0), value.dtype))


def score(value: Array, constraints: Array) -> Array:
    """The scores (...) of minimized values (...) with constraint values (..., C)."""
    ceiling = _ceiling(value)
    scores = jnp.clip(value, -ceiling, ceiling)
    if constraints.shape[-1]:
        violation = jnp.sum(jnp.maximum(constraints, 0), axis=-1)
        scores = jnp.where(violation <= 0, scores, ceiling * (_LOG_OFFSET + jnp.log(violation)))
        scores = jnp.where(jnp.isfinite(violation), scores, jnp.inf)
    return jnp.where(jnp.isfinite(value), scores, jnp.inf)
