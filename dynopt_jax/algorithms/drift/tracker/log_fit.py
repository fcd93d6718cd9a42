"""A first picture of the peak from a log: a quadratic in the setting, whose optimum follows the context.

Unlike the filters it has a whole matrix of curvatures, since logged points may lie far apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.shared.sharding import varying
from dynopt_jax.algorithms.drift.model.bank import Bank

_ROUNDS = 12
_WHOLE_MATRIX = 12  # dimensions. With more, only the curvatures along the log's own axes are fitted
_MEMORY = 400.0  # readings
_LEAST_SPREAD = 0.05  # percent
_FARTHEST = 2.5  # spreads of the logged points, that the optimum may lie from them


class Fit(NamedTuple):
    """In percent of the box."""

    optima: Array  # (N, D), at each reading's context and time
    steering: Array  # (D, M'), as in `Peak`
    axes: (
        Array  # (D, D), along which the loss rises alike, and as long as the log's points are from the optima
    )
    inverse: Array
    rise: Array  # the curvature along them, in deviations of the noise


def fitted(places: Array, values: Array, features: Array, times: Array, usable: Array, bank: Bank) -> Fit:
    """To the `usable` (N,) readings at these places (N, D), features (N, M) and times (N,)."""
    count, size = places.shape
    weights = usable * jnp.exp((jnp.cumsum(usable) - jnp.sum(usable)) / _MEMORY)

    def mean(columns: Array) -> Array:
        return weights @ columns / jnp.sum(weights)

    def standard(column: Array) -> Array:
        column = jnp.where(usable, column - mean(jnp.where(usable, column, 0)), 0)
        column /= jnp.maximum(jnp.max(jnp.abs(column)), 1e4 * jnp.finfo(column.dtype).tiny)
        return column / (jnp.sqrt(mean(column**2)) + 1e-6)

    # Wild values are limited by the quartiles, so that they do not set the scale.
    low, high = jnp.nanquantile(jnp.where(usable, values, jnp.nan), jnp.asarray([0.25, 0.75], float))
    values = standard(
        jnp.where(high > low, jnp.clip(values, low - 10 * (high - low), high + 10 * (high - low)), values)
    )
    ones, time, features = (
        jnp.ones((count, 1), float),
        standard(times)[:, None],
        features - mean(features)[None],
    )
    causes = jnp.concatenate([ones, features[:, : bank.steering], time], axis=1)  # of the optimum's place

    # The settings may have followed the context already. What they did beyond that shows the gradient.
    linear = np.append(np.append(True, bank.prior[: bank.steering] == 1), False)
    habit = _ridge(causes * linear[None], places, weights, jnp.full(len(linear), 1e-6, float))[0]
    apart = jnp.where(usable[:, None], places - causes @ habit, 0)
    variances, directions = jnp.linalg.eigh((weights[:, None] * apart).T @ apart / jnp.sum(weights))
    spread = directions * jnp.sqrt(jnp.abs(variances) + _LEAST_SPREAD**2)[None]
    points = jnp.linalg.solve(spread, apart.T).T

    rows, columns = np.triu_indices(size) if size <= _WHOLE_MATRIX else (np.arange(size),) * 2
    blocks = [
        jnp.concatenate([ones, time, time**2, time**3, features], axis=1),
        (causes[:, :, None] * points[:, None]).reshape(count, -1),
        points[:, rows] * points[:, columns],
    ]
    edges = np.cumsum([block.shape[1] for block in blocks])
    # Coefficients of one group share a prior variance, which the readings decide.
    groups = np.concatenate(
        [
            np.arange(edges[0]),
            edges[0] + np.arange(edges[1] - edges[0]) // size,
            edges[1] + (rows == columns),
            [edges[1] + 2],
        ]
    )
    pooling = jnp.asarray((groups[:, None] == groups[None]) / np.bincount(groups)[groups][None], float)

    def refit(_: Array, last: _Round) -> _Round:
        # The loss at the habitual setting is part of the level, and may have more detail than the features.
        lowest = jnp.sum(last.optima @ last.curvature * last.optima, axis=1, keepdims=True) / 2
        design = jnp.concatenate([*blocks, lowest], axis=1)
        coefficients, doubts = _ridge(design, values[:, None], weights * last.trust, last.noise / last.priors)
        coefficients, doubts = coefficients[:, 0], last.noise * doubts
        squares = (values - design @ coefficients) ** 2
        freedom = jnp.maximum(jnp.sum(weights) - jnp.sum(1 - doubts / last.priors), 1)
        noise = jnp.maximum(weights * last.trust @ squares / freedom, 100 * jnp.finfo(values.dtype).eps)

        upper = jnp.zeros((size, size), float).at[rows, columns].set(coefficients[edges[1] : edges[2]])
        sizes, axes = jnp.linalg.eigh(upper + upper.T)
        sizes = jnp.maximum(jnp.abs(sizes), jnp.sqrt(jnp.mean(doubts[edges[1] : edges[2]])))
        policy = -coefficients[edges[0] : edges[1]].reshape(-1, size) @ axes / sizes[None]
        policy = policy / jnp.maximum(jnp.sqrt(mean((causes @ policy) ** 2)) / _FARTHEST, 1)[None] @ axes.T
        curvature, optima = axes * sizes[None] @ axes.T, causes @ policy
        # Few peaks are quadratic far from their top, and noise often grows with the loss.
        loss = jnp.sum((points - optima) @ curvature * (points - optima), axis=1)
        nearness = 1 / (0.5 + (loss / (mean(loss) + 1e-12)) ** 2)
        trust = nearness * 5 / (4 + nearness * squares / noise)
        priors = (coefficients**2 + doubts) @ pooling + 1e-9
        return varying(_Round(policy, optima, curvature, priors, trust, noise))

    zeros = jnp.zeros((causes.shape[1], size), float), 0 * points, jnp.zeros((size, size), float)
    start = _Round(*zeros, jnp.ones(len(groups), float), ones[:, 0], jnp.asarray(0.01, float))
    last = jax.lax.fori_loop(0, _ROUNDS, refit, varying(start))

    sizes, axes = jnp.linalg.eigh(last.curvature)
    rise = (
        mean(jnp.sum((points - last.optima) @ last.curvature * (points - last.optima), axis=1))
        + jnp.min(sizes) / 100
    )
    axes, policy = spread @ axes * jnp.sqrt(rise / sizes)[None], habit + last.policy @ spread.T
    return Fit(causes @ policy, policy[1:-1].T, axes, jnp.linalg.inv(axes), rise / jnp.sqrt(last.noise))


class _Round(NamedTuple):
    """Of the fit, in units of the spreads of the points and of the values."""

    policy: Array  # (2 + M', D), from the causes to the optimum
    optima: Array  # (N, D)
    curvature: Array  # (D, D)
    priors: Array  # the variances of the coefficients
    trust: Array  # (N,), in each reading
    noise: Array  # a variance


def _ridge(design: Array, targets: Array, weights: Array, penalties: Array) -> tuple[Array, Array]:
    """The coefficients, and their variances in units of the noise's."""
    weighted = design.T * weights[None]
    normal = weighted @ design
    normal += jnp.diag(penalties + 100 * jnp.finfo(design.dtype).eps * jnp.diagonal(normal))
    inverse = jnp.linalg.inv(normal)
    return inverse @ (weighted @ targets), jnp.abs(jnp.diagonal(inverse))
