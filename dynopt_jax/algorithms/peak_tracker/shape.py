"""The shape of a strategy's samples: a factor M of their covariance, so that a draw z becomes M z.

It is learnt by multiplying from the right, which needs no decomposition. In many dimensions a matrix takes
too long to learn, and a shape is the diagonal (D,) alone.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.algorithms.peak_tracker.strategy import Selection, parents

_MAX_MATRIX_DIMENSION = 100
_DIAGONAL_BOOST = 0.2  # times D: the scales of the axes are fewer numbers, and can be learnt faster
_WALL_NARROWING = 1.2


def sphere(dimension: int) -> Array:
    """The shape that favours no direction."""
    if dimension > _MAX_MATRIX_DIMENSION:
        return jnp.ones(dimension, float)
    return jnp.eye(dimension, dtype=float)


def stretch(shape: Array, draws: Array) -> Array:
    """The directions (K, D) that the shape makes of the draws (K, D)."""
    return draws @ shape.T if shape.ndim == 2 else draws * shape[None]


def variances(shape: Array) -> Array:
    """Along each coordinate (D,)."""
    return jnp.sum(shape**2, axis=1) if shape.ndim == 2 else shape**2


def is_usable(shape: Array) -> Array:
    """Without selection, as under noise, a shape wanders until rounding has made it useless."""
    spread, eps = variances(shape), jnp.finfo(shape.dtype).eps
    return jnp.all((spread < eps**-2) & (spread > eps**4))


def draw_behind(shape: Array, direction: Array) -> Array:
    """The draw (D,) that gives a direction (D,); exact if the shape's rows are orthogonal."""
    weighted = direction / variances(shape)
    return weighted @ shape if shape.ndim == 2 else weighted * shape


def learn(shape: Array, draws: Array, selection: Selection, path: Array, rate: ArrayLike) -> Array:
    """Widen along the `path` (D,) and along the draws (N / 2, D) of merit, and narrow along the others.

    The volume stays about the same, since the step size is adapted apart. The rates are CMA-ES's.
    """
    size, selected = len(shape), parents(len(shape))
    if size == 1:
        return shape
    path_rate = 1 / ((size + 1.3) ** 2 + selected)
    draw_rate = (selected - 1.75 + 1 / selected) / ((size + 2) ** 2 + selected)
    vectors = jnp.concatenate([path[None], draws])
    squares = jnp.sum(vectors**2, axis=1) + jnp.finfo(shape.dtype).eps
    # The logarithm of the factor along each vector. On a long slope the path would make it huge.
    growth = jnp.clip(rate * jnp.append(path_rate, draw_rate * selection.merit) * squares, -0.5, 0.5)
    mean_growth = jnp.sum(growth) / size
    axes = _DIAGONAL_BOOST * size * ((growth / squares) @ vectors**2 - mean_growth)
    if shape.ndim == 1:
        return shape * jnp.exp(axes)
    weighted = stretch(shape, vectors) * ((jnp.exp(growth) - 1) / squares)[:, None]
    return (shape + weighted.T @ vectors) * jnp.exp(axes - mean_growth)[None]


def narrow(shape: Array, stopped: Array) -> Array:
    """Narrow the coordinates in which a wall has `stopped` (D,) the mean.

    At an optimum on a wall the slope across it does not vanish, and would drown all other coordinates.
    """
    factor = jnp.exp(-_WALL_NARROWING * jnp.abs(stopped) / jnp.sqrt(variances(shape)))
    return shape * (factor[:, None] if shape.ndim == 2 else factor)
