"""How the filters' state changes between two asks: a linear map to the new time, context and centre."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.model.bank import CURVATURE, HEAD, Bank
from dynopt_jax.algorithms.drift.model.clock import Interval

WIDEST = 1e4  # a variance


class Move(NamedTuple):
    interval: Interval
    features: Array  # (M,), the change of the context's
    shares: Array  # (M',), of the steps, that the centre will repeat when a feature changes by 1
    steps: Array  # (D, F), of the centre. For a filter that heeds the context, beyond what that calls for


def carried_means(bank: Bank, move: Move, means: Array) -> Array:
    top = _top_rows(bank, move, means)
    return jnp.concatenate([top, means[len(top) :]]) + _turn(bank, move) * means[CURVATURE][None]


def carried_covariances(bank: Bank, move: Move, covariances: Array, drift: Array, scales: Array) -> Array:
    """With the `drift` (2 D, 2 D, F) of the gradient and its velocity added, and then `scaled`.

    With a context most rows are weights that the map leaves alone, or changes by a multiple of the curvature.
    """
    top = _top_rows(bank, move, covariances)
    size, corner = len(top), _top_rows(bank, move, *_stored(jnp.swapaxes(top, 0, 1)))
    margins = HEAD, size - bank.local
    corner = (corner + jnp.swapaxes(corner, 0, 1)) / 2 + jnp.pad(drift, [margins, margins, (0, 0)])
    if size == bank.rows:
        return scaled(corner, scales)
    for block, start in (
        (corner, (0, 0)),
        (top[:, size:], (0, size)),
        (jnp.swapaxes(top[:, size:], 0, 1), (size, 0)),
    ):
        covariances = jax.lax.dynamic_update_slice(covariances, block, (*start, 0))
    turn, scales = _turn(bank, move), _limited(covariances, scales)
    with_curvature = covariances[CURVATURE] + turn * covariances[CURVATURE, CURVATURE][None] / 2
    turn, with_curvature, scales = _stored(turn, with_curvature, scales)
    covariances += turn[:, None] * with_curvature[None] + with_curvature[:, None] * turn[None]
    return covariances * (scales[:, None] * scales[None])


def scaled(covariances: Array, scales: Array) -> Array:
    """Those of a state whose rows are multiplied by `scales` (N, 1)."""
    (scales,) = _stored(_limited(covariances, scales))
    return covariances * (scales[:, None] * scales[None])


def zoom_scales(bank: Bank, zoom: Array, keeps_excess: Array | int) -> Array:
    """Of the rows (N, 1) in a basis that grew by `zoom`."""
    one = jnp.ones_like(zoom)
    return bank.join(
        jnp.stack([one, one, one, zoom**2, keeps_excess * zoom**2])[:, None], zoom, zoom, one, zoom
    )


def _stored(*arrays: Array) -> tuple[Array, ...]:
    """XLA would compute them again for each element of a larger array, and then not in vector registers."""
    return jax.lax.optimization_barrier(arrays)


def _limited(covariances: Array, scales: Array) -> Array:
    """What is never measured would grow ever more uncertain, until rounding spoiled the rest."""
    variances = covariances.reshape(-1, covariances.shape[2])[:: len(covariances) + 1]
    return jnp.minimum(scales, jax.lax.rsqrt(jnp.abs(variances) / WIDEST))


def _top_rows(bank: Bank, move: Move, rows: Array) -> Array:
    """The map of the rows (N, ..., F), up to the level's weights for the features that steer.

    It leaves out what is of second order in the features.
    """
    (level, slope, bend, curvature, excess), gradient, velocity, of_level, of_gradient = bank.split(rows)
    (_, time, _, stretch), inner = move.interval, tuple(range(1, rows.ndim - 1))
    steps = jnp.expand_dims(move.steps * bank.sloped[None], inner)
    shares = jnp.expand_dims(move.shares[:, None] * bank.contextual[None], inner)

    slope, bend, velocity = stretch * slope, stretch**2 * bend, stretch * velocity
    gradient += time * velocity + jnp.tensordot(move.features[: bank.steering], of_gradient, 1)
    rise, square = jnp.sum(steps * gradient, axis=0), jnp.sum(steps**2, axis=0) * curvature
    level += time * slope + time**2 / 2 * bend + jnp.tensordot(move.features, of_level, 1) + rise + square / 2
    slope += time * bend + jnp.sum(steps * velocity, axis=0)
    steered = (
        of_level[: bank.steering]
        + shares * (rise + square)[None]
        + jnp.sum(steps[None] * of_gradient, axis=1)
    )
    head = jnp.stack([level, slope, bend, curvature, excess])
    return jnp.concatenate(_stored(head, gradient + steps * curvature[None], velocity, steered))


def _turn(bank: Bank, move: Move) -> Array:
    """What the rows (N, F) below the top gain per unit of curvature, since the centre steers anew."""
    shares = move.shares[:, None] * (bank.contextual * bank.sloped)[None]
    return bank.join(
        jnp.zeros((HEAD, len(bank.sloped)), float), 0.0, 0.0, 0.0, shares[:, None] * move.steps[None]
    )
