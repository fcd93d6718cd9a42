"""Rotations: in coordinate planes, and from any matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.sharding import varying

_SQUARE = "(n,n)->(n,n)"


def all_planes(dimension: int) -> Array:
    """The pairs (i, j) with i < j, in order: (D (D - 1) / 2, 2)."""
    return jnp.asarray(np.stack(np.triu_indices(dimension, 1), axis=1), jnp.int32)


def turn_rows(matrix: Array, plane: Array, cosine: Array, sine: Array) -> Array:
    """`matrix` (D, D), multiplied from the left by the rotation that has `-sine` at `plane` = (i, j)."""
    first, second = matrix[plane]
    turned = jnp.stack([cosine * first - sine * second, sine * first + cosine * second])
    return matrix.at[plane].set(turned, unique_indices=True)


def turn_in_pairs(vector: Array, lots: Array, angles: Array) -> Array:
    """`vector` (D,), rotated by `angles` (D // 2,) in planes that share no coordinate.

    Coordinates pair up in the order of their `lots` (D,). If D is odd, the last stays as it is.
    """
    order = jnp.argsort(lots)[: 2 * len(angles)]
    first, second = vector[order[0::2]], vector[order[1::2]]
    cosine, sine = jnp.cos(angles), jnp.sin(angles)
    turned = jnp.stack([cosine * first - sine * second, sine * first + cosine * second], axis=1)
    return vector.at[order].set(turned.ravel(), unique_indices=True)


def orthogonal_factor(matrices: Array) -> Array:
    """The Q (..., D, D) of their QR factorizations. cuSOLVER would take a batch one matrix at a time."""
    return jax.lax.platform_dependent(
        varying(matrices),
        cpu=lambda given: jnp.linalg.qr(given)[0],
        default=jnp.vectorize(_householder, signature=_SQUARE),
    )


def random_orthogonal(key: Array, dimension: int) -> Array:
    """What `jax.random.orthogonal` gives."""
    normal = jax.random.normal(key, (dimension, dimension))
    q = orthogonal_factor(normal)
    return q * jnp.sign(jnp.sum(q * normal, axis=0, keepdims=True))  # the diagonal of R


def _householder(matrix: Array) -> Array:
    """With LAPACK's signs, so that every device gets the same landscape."""
    rows = jnp.arange(len(matrix))

    def reflect(column: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        q, r = factors
        x = jnp.where(rows >= column, r[:, column], 0)
        v = x + jnp.where(rows == column, jnp.copysign(jnp.linalg.norm(x), x), 0)
        scale = jnp.where(jnp.any((rows > column) & (x != 0)), 2 / jnp.sum(v**2), 0)
        q -= jnp.outer(jnp.sum(q * v[None], axis=1), scale * v)
        return q, r - jnp.outer(scale * v, jnp.sum(v[:, None] * r, axis=0))

    start = varying((jnp.eye(len(matrix), dtype=matrix.dtype), matrix))
    return jax.lax.fori_loop(0, len(matrix) - 1, reflect, start)[0]
