"""Niching: of two searchers on one peak, the worse gives way. Lengths are in percent of the box."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space


def exclusion_radius(count: ArrayLike, dimension: int) -> Array:
    """`50 / count^(1/D)`: half the spacing of `count` points spread evenly over the box.

    >>> float(exclusion_radius(4, 2))
    25.0
    """
    return 50 / jnp.asarray(count, float) ** (1 / dimension)


def excluded(space: Space, points: Array, scores: Array, radius: ArrayLike) -> Array:
    """Which (N,) of the `points` (N, D) lie within `radius` of one with a lower of the `scores` (N,).

    Of two with equal scores, the first stays.

    >>> import dynopt_jax as dj, jax.numpy as jnp
    >>> points, scores = jnp.array([[10.0], [15.0], [80.0]]), jnp.array([2.0, 1.0, 3.0])
    >>> excluded(dj.Space.of([0], 100), points, scores, 20).tolist()
    [True, False, False]
    """
    index = jnp.arange(len(scores), dtype=jnp.int32)
    rival, own = scores[:, None], scores[None, :]
    better = (rival < own) | ((rival == own) & (index[:, None] < index[None, :]))
    percent = space.percent(points)
    squared = jnp.sum((percent[:, None] - percent[None, :]) ** 2, axis=-1)
    return jnp.any(better & (squared < radius * radius), axis=0)


def nearest_rival(
    space: Space, points: Array, scores: Array, index: Array, radius: ArrayLike
) -> tuple[Array, Array]:
    """Which of the points (N, D) is nearest to number `index` (), and whether it lies within `radius`.

    A point whose score (N,) is infinite is no rival, and has none.

    >>> import dynopt_jax as dj, jax.numpy as jnp
    >>> points, scores = jnp.array([[10.0], [15.0], [80.0]]), jnp.array([2.0, 1.0, 3.0])
    >>> rival, is_close = nearest_rival(dj.Space.of([0], 100), points, scores, 2, 20)
    >>> int(rival), bool(is_close)
    (1, False)
    """
    point, score = trees.take((points, scores), index)
    others = jnp.isfinite(scores) & (jnp.arange(len(scores), dtype=jnp.int32) != index)
    squared = jnp.where(others, jnp.sum(space.percent(points - point[None]) ** 2, axis=-1), jnp.inf)
    return jnp.argmin(squared).astype(jnp.int32), jnp.isfinite(score) & (jnp.min(squared) < radius * radius)
