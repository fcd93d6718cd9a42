"""The variances that a move adds to the filters' state, in units of the noise's."""

import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.model.bank import Bank
from dynopt_jax.algorithms.drift.model.motion import WIDEST, Move

_ROUND_DRIFT = 0.91  # the share of the drift that is taken to be round in the box, and not in the basis
_CURVATURE_DRIFT, _CURVATURE_ZOOM, _CURVATURE_STEP = 8.3e-5, 0.18, 2.9e-4  # few peaks are exactly quadratic
_CURVATURE_IN_CONTEXT = 5e-4  # more drift, since the context changes the curvature too
_LEAST_SIGNAL = 0.11  # a curvature drifts as if it were so many deviations larger
_USUAL_TIME, _PAUSE_DOUBT = 1.5, 2.0  # pairs; and the deviations that each further one adds to the level
_BEND_DRIFT = 3.9
_LEVEL_WEIGHT_DRIFT, _LEVEL_WEIGHT_WALK, _LEVEL_WEIGHT_STEP = 0.025, 0.0016, 0.068
_GRADIENT_WEIGHT_DRIFT, _UNEXPLAINED = 0.028, 0.0028


def gradient_drift(bank: Bank, move: Move, metric: Array) -> Array:
    """Those (2 D, 2 D, F) of the gradient and its velocity, in a basis with this `metric` (D, D)."""
    time, summed = _times(move)
    metric = (_ROUND_DRIFT * metric + (1 - _ROUND_DRIFT) * jnp.eye(bank.dimension))[..., None]
    own = time * bank.gradient_drift + summed * bank.velocity_drift
    shared = 1.4 * summed / jnp.maximum(time, 1)
    blocks = (own, shared * bank.velocity_drift), (shared * bank.velocity_drift, time * bank.velocity_drift)
    return jnp.concatenate(
        [jnp.concatenate([metric * each[None, None] for each in row], 1) for row in blocks]
    )


def other_drifts(bank: Bank, move: Move, level: Array, curvature: Array, excess: Array, zoom: Array) -> Array:
    """The variances (N, F) of the rows.

    Args:
        level: (2, F), as `LevelDrift` gives them.
        curvature, excess: (F,), the first's estimate and the second's spread, in deviations of the noise.
    """
    (time, summed), pairs, (walk, slope) = _times(move), move.interval.readings, level
    lengths, bend = jnp.sum(move.steps**2, axis=0), _BEND_DRIFT * slope * jnp.minimum(jnp.sqrt(slope), 1)
    signal = jnp.minimum(jnp.abs(curvature) + _LEAST_SIGNAL, 1e3) ** 2 * bank.sloped
    zoomed = _CURVATURE_ZOOM * jnp.log(zoom) ** 2 / jnp.maximum(pairs, 0.5)
    unsteady = _CURVATURE_DRIFT + _CURVATURE_IN_CONTEXT * bank.contextual
    # The level rises by the loss from where the optimum went in a pause. Readings add the rest of its walk.
    astray = jnp.maximum(time - 1, 0) * bank.gradient_drift + summed * bank.velocity_drift
    missed = jnp.minimum(bank.dimension * astray / (2 * jnp.abs(curvature) + 1), WIDEST)
    missed += _PAUSE_DOUBT * jnp.maximum(time - _USUAL_TIME, 0) * (1 + jnp.sqrt(signal))
    head = [
        walk * jnp.maximum(time - pairs, 0) + summed * (slope + bend * time**2 / 7) + missed**2,
        time * slope + summed * bend,
        time * bend,
        (unsteady * time + _CURVATURE_STEP * lengths + zoomed) * signal,
        jnp.minimum(excess, 100) ** 2 * bank.sloped,
    ]
    steering = bank.prior[: bank.steering]
    unexplained = _UNEXPLAINED * jnp.sum(move.features[: bank.steering] ** 2 * steering)
    of_level = time * (_LEVEL_WEIGHT_DRIFT + _LEVEL_WEIGHT_WALK * walk)
    of_level += _LEVEL_WEIGHT_STEP * jnp.sum(move.shares**2) * lengths * signal
    variances = bank.join(
        jnp.stack(head),
        unexplained * bank.contextual * bank.sloped,
        0.0,
        bank.prior[:, None] * (bank.contextual * of_level)[None],
        _GRADIENT_WEIGHT_DRIFT * time * steering[:, None, None] * bank.forgetting[None, None],
    )
    return jnp.minimum(variances, WIDEST)


def _times(move: Move) -> tuple[Array, Array]:
    """In pairs; and the factor by which the drift of a rate adds up in a long pause."""
    time = move.interval.drifting
    return time, jnp.maximum(time**3 - time, 0) / 3
