"""A scale matrix kept as a factor, with a rank-one update that takes O(D^2) work and has no loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.parts import normal


class ScaleFactor(NamedTuple):
    """The matrix `settled.T @ settled + pending.T @ pending`. Row k of both is 0 before coordinate k.

    The usual Cholesky update rotates a new vector against row 0, what is left of it against row 1, and so
    on: D steps in sequence. Here they are pipelined. Each update does one rotation for every row at once,
    so a vector is absorbed over D updates, and counts as a row of `pending` meanwhile. The matrix is exact
    after every update. Rotations invert nothing, so it may become singular.
    """

    settled: Array  # (..., D, D)
    pending: Array  # (..., D, D); row k is what rows 0 to k - 1 have left of an earlier vector

    @classmethod
    def identity(cls, dimension: int, *shape: int) -> "ScaleFactor":
        settled = jnp.broadcast_to(jnp.eye(dimension, dtype=float), (*shape, dimension, dimension))
        return cls(settled, jnp.zeros_like(settled))

    def blend(self, vector: Array, rate: ArrayLike) -> "ScaleFactor":
        """The factor of `(1 - rate) matrix + rate outer(vector, vector)`, for a vector (..., D)."""
        a, b = (jnp.diagonal(rows, axis1=-2, axis2=-1)[..., None] for rows in self)
        length, decay = jnp.hypot(a, b), jnp.sqrt(1 - rate)
        cosine = decay * jnp.where(length > 0, a / length, 1)
        sine = decay * jnp.where(length > 0, b / length, 0)
        left_over = cosine * self.pending - sine * self.settled  # nothing is left in its last row
        entering = jnp.sqrt(rate) * vector[..., None, :]
        return ScaleFactor(
            cosine * self.settled + sine * self.pending,
            jnp.concatenate([entering, left_over[..., :-1, :]], axis=-2),
        )

    def sample(self, key: Array) -> Array:
        """Normal vectors (..., D) with mean 0 and the matrix as their covariance."""
        first, second = normal(key, (2, *self.settled.shape[:-1], 1))
        return jnp.sum(first * self.settled + second * self.pending, axis=-2)
