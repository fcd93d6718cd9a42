"""A first picture of the peak from a log: a quadratic in the setting, whose optimum follows the context.

Unlike the filters it has a whole matrix of curvatures, since logged points may lie far apart. It is a ridge
regression whose priors the readings decide, repeated with less weight on readings that fit badly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.shared.sharding import varying
from dynopt_jax.algorithms.drift.model.bank import Bank

_ROUNDS = 16
_WHOLE_MATRIX = 12  # dimensions. With more, only the curvatures along the log's own axes are fitted
_MEMORY = 600.0  # readings
# Percent: a direction with less spread than the first is given the second.
_CONSTANT, _UNSEEN_SPREAD = 0.03, 5.0
_FARTHEST = 2.0  # spreads of the logged points, that the optimum may lie from them
_DOUBTS = 2.0  # deviations of a curvature, that it is at least taken to be
# With fewer degrees of freedom, the noise leans to this share of the variance.
_FEW, _FIRST_NOISE = 12.0, 0.03


class Fit(NamedTuple):
    """In percent of the box."""

    optima: Array  # (N, D), at each reading's context and time
    steering: Array  # (D, M'), as in `Peak`
    axes: Array  # (D, D), along which the loss rises alike, and as long as the points are from their optima


class _Data(NamedTuple):
    """Of N readings, in units of their spreads."""

    weights: Array  # (N,), which fall with age; 0 for a row without a value
    values: Array
    points: Array  # (N, D)
    levels: Array  # (N, ...), the columns on which the level depends
    causes: Array  # (N, 2 + M'), those on which the optimum does: 1, the features that steer, and the time


class _Round(NamedTuple):
    policy: Array  # (2 + M', D), from the causes to the optimum
    curvature: Array  # (D, D)
    priors: Array  # the variances of the coefficients
    trust: Array  # (N,), in each reading
    noise: Array  # a variance


def fitted(places: Array, values: Array, features: Array, times: Array, usable: Array, bank: Bank) -> Fit:
    """To the `usable` (N,) readings at these places (N, D), features (N, M) and times (N,)."""
    weights = usable * jnp.exp((jnp.cumsum(usable) - jnp.sum(usable)) / _MEMORY)
    ones, time = jnp.ones((len(places), 1), float), _standard(times, weights)[:, None]
    features -= _mean(features, weights)[None]
    causes = jnp.concatenate([ones, features[:, : bank.steering], time], axis=1)

    # The settings may have followed the context already. What they did beyond that shows the gradient.
    linear = np.concatenate([[True], bank.prior[: bank.steering] == 1, [False]])
    habit = _ridge(causes * linear[None], places, weights, jnp.full(len(linear), 1e-6, float))[0]
    apart = jnp.where(usable[:, None], places - causes @ habit, 0)
    variances, directions = jnp.linalg.eigh((weights[:, None] * apart).T @ apart / jnp.sum(weights))
    spreads = jnp.where(variances > _CONSTANT**2, jnp.sqrt(jnp.abs(variances)), _UNSEEN_SPREAD)
    points, to_percent = apart @ directions / spreads[None], directions * spreads[None]

    levels = jnp.concatenate([ones, time, time**2, time**3, features], axis=1)
    policy, curvature, *_ = _regression(_Data(weights, _standard(values, weights), points, levels, causes))
    sizes, axes = jnp.linalg.eigh(curvature)
    rise = _mean(_rises(points - causes @ policy, curvature), weights) + jnp.min(sizes) * jnp.max(
        spreads == _UNSEEN_SPREAD
    )
    policy = habit + policy @ to_percent.T
    return Fit(causes @ policy, policy[1:-1].T, to_percent @ axes * jnp.sqrt(rise / sizes)[None])


def _regression(data: _Data) -> _Round:
    weights, values, points, levels, causes = data
    count, size = points.shape
    rows, columns = np.triu_indices(size) if size <= _WHOLE_MATRIX else (np.arange(size),) * 2
    slopes = (causes[:, :, None] * points[:, None]).reshape(count, -1)
    bends = points[:, rows] * points[:, columns]
    first, last = levels.shape[1], levels.shape[1] + slopes.shape[1]
    # Coefficients share their prior in groups: those of one cause in the gradient, and like curvatures.
    groups = np.concatenate(
        [np.arange(first), first + np.arange(last - first) // size, last + (rows == columns), [last + 2]]
    )
    pooling = jnp.asarray((groups[:, None] == groups[None]) / np.bincount(groups)[groups][None], float)

    def refit(_: Array, known: _Round) -> _Round:
        # The loss at the habitual setting is part of the level, and may have more detail than the features.
        design = jnp.concatenate(
            [levels, slopes, bends, _rises(causes @ known.policy, known.curvature)[:, None]], axis=1
        )
        coefficients, variances = _ridge(design, values, weights * known.trust, known.noise / known.priors)
        variances, squares = known.noise * variances, (values - design @ coefficients) ** 2
        freedom = jnp.maximum(jnp.sum(weights) - jnp.sum(1 - variances / known.priors), 0)
        lacking = jnp.maximum(_FEW - freedom, 0)
        noise = (weights * known.trust @ squares + lacking * _FIRST_NOISE) / (freedom + lacking)
        noise = jnp.maximum(noise, 100 * jnp.finfo(values.dtype).eps)

        def matrix(entries: Array) -> Array:
            upper = jnp.zeros((size, size), float).at[rows, columns].set(entries[last:-1])
            return upper + upper.T

        sizes, axes = jnp.linalg.eigh(matrix(coefficients))
        sizes = jnp.hypot(
            sizes, _DOUBTS * jnp.sqrt(2 * jnp.sum(axes**2 * (matrix(variances) @ axes**2), axis=0))
        )
        policy = -coefficients[first:last].reshape(-1, size) @ axes / sizes[None]
        distances = jnp.sqrt(_mean((causes @ policy) ** 2, weights))
        policy = policy / jnp.maximum(distances / _FARTHEST, 1)[None] @ axes.T
        curvature = axes * sizes[None] @ axes.T

        # Few peaks are quadratic far from their top, and noise often grows with the loss.
        rises = _rises(points - causes @ policy, curvature)
        nearness = 1 / (0.5 + (rises / (_mean(rises, weights) + 1e-12)) ** 2)
        trust = nearness * 5 / (4 + nearness * squares / noise)
        return varying(
            _Round(policy, curvature, (coefficients**2 + variances) @ pooling + 1e-9, trust, noise)
        )

    zeros = jnp.zeros((causes.shape[1], size), float), jnp.zeros((size, size), float)
    start = _Round(
        *zeros, jnp.full(len(groups), 0.1, float), jnp.ones(count, float), jnp.asarray(_FIRST_NOISE, float)
    )
    return jax.lax.fori_loop(0, _ROUNDS, refit, varying(start))


def _rises(points: Array, curvature: Array) -> Array:
    return jnp.sum(points @ curvature * points, axis=1)


def _mean(columns: Array, weights: Array) -> Array:
    return weights @ columns / jnp.sum(weights)


def _standard(column: Array, weights: Array) -> Array:
    """With a mean of 0 and a spread of 1. Wild entries are limited first, or they would set the scale."""
    low, middle, high = jnp.nanquantile(
        jnp.where(weights > 0, column, jnp.nan), jnp.asarray([0.1, 0.5, 0.9], float)
    )
    limit = jnp.where(high > low, 5 * (high - low), jnp.inf)
    column = jnp.where(weights > 0, jnp.clip(column - middle, -limit, limit), 0)
    column /= jnp.maximum(jnp.max(jnp.abs(column)), 1e4 * jnp.finfo(column.dtype).tiny)
    column = jnp.where(weights > 0, column - _mean(column, weights), 0)
    return column / (jnp.sqrt(_mean(column**2, weights)) + 1e-6)


def _ridge(design: Array, targets: Array, weights: Array, penalties: Array) -> tuple[Array, Array]:
    """The coefficients, and their variances in units of the noise's."""
    weighted = design.T * weights[None]
    normal = weighted @ design
    normal += jnp.diag(penalties + 100 * jnp.finfo(design.dtype).eps * jnp.diagonal(normal))
    inverse = jnp.linalg.inv(normal)
    return inverse @ (weighted @ targets), jnp.abs(jnp.diagonal(inverse))
