"""Taking in readings one by one, and starting again if the peak or a limit has jumped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.shared.sharding import varying
from dynopt_jax.algorithms.drift.coordinates import norm, unit
from dynopt_jax.algorithms.drift.model.bank import FLAT, Bank
from dynopt_jax.algorithms.drift.model.filters import LARGEST_MISFIT, Forecast, Model
from dynopt_jax.algorithms.drift.model.lag import Lag
from dynopt_jax.algorithms.drift.tracker.limits import has_gradient
from dynopt_jax.algorithms.drift.tracker.peak import Latest, Peak
from dynopt_jax.algorithms.drift.tracker.trust_region import Jump, TrustLimits, high_curvature
from dynopt_jax.core import scoring, trees
from dynopt_jax.core.contracts import Feedback, Space

FAR = 4.0  # radii. The models are not trusted with readings that are farther
# Deviations: of a surprise, and of what is left of it after a step of the level.
_ALARM, _LEFT_OVER = 5.5, 4.0
_MARGIN_STEP, _MOST_MARGIN, _TOLERATED = 0.5, 6.0, 0.007  # per violation, at most, and the share allowed
_VIOLATION_ZOOM = 0.1  # a logarithm
_RETREAT = 3.0  # radii. After a breach the basis grows until the limit is no farther


class Reading(NamedTuple):
    offset: Array  # (D,), of its place from the centre, in percent
    values: Array  # (1 + C,), as in `Latest`
    time: Array  # in pairs, from the last `ask`
    reach: Array  # (1 + C,): up to how many radii from the centre each model takes it in; -1 for never


def values_of(feedback: Feedback) -> Array:
    """Those (W, 1 + C) of `Latest`."""
    constraints = jnp.where(feedback.constraints == -jnp.inf, -jnp.inf, scoring.limited(feedback.constraints))
    return jnp.concatenate([scoring.limited(feedback.value)[:, None], constraints], axis=1)


def learn(
    peak: Peak, readings: Reading, count: Array, trust: TrustLimits, space: Space
) -> tuple[Peak, Array]:
    """After the first `count` of these `readings` (2, ...), and whether the peak has jumped."""
    before = Reading(
        peak.latest.offset, peak.latest.readings, readings.time[0], jnp.full_like(readings.reach[0], FAR)
    )
    queue = jax.tree.map(lambda one, two: jnp.concatenate([one[None], two]), before, readings)

    def turn(carry: tuple[Peak, Array, Array, Array]) -> tuple[Peak, Array, Array, Array]:
        peak, index, has_jumped, is_repeat = carry
        reading = trees.take(queue, index)
        # Both readings that showed a jump are the first of the objective's new model.
        is_meant = ~is_repeat | (np.arange(len(reading.reach)) == 0)
        peak, jumped = read(
            peak, reading._replace(reach=jnp.where(is_meant, reading.reach, -1)), trust, space
        )
        return varying((peak, index + jnp.where(jumped, -1, 1), has_jumped | jumped, jumped))

    start = varying((peak, jnp.int32(1), jnp.asarray(False), jnp.asarray(False)))
    peak, _, jumped, _ = jax.lax.while_loop(lambda carry: carry[1] <= count, turn, start)
    return peak, jumped


def read(peak: Peak, reading: Reading, trust: TrustLimits, space: Space) -> tuple[Peak, Array]:
    """After one reading. If it shows that the peak has jumped, it is left to be read again."""
    bank, models, (offset, values, time, reach) = Bank.of(space), peak.models, reading
    distance = norm(peak.basis.inverse @ offset)
    is_near, usable = distance <= FAR, jnp.isfinite(values) & (distance <= reach)
    finite = jnp.where(usable, values, 0)
    lags, shown = jax.vmap(Lag.follow, (0, None))(models.lag, offset)
    points = jnp.where(usable[:, None, None], peak.basis.inverse[None] @ shown, 0)
    forecasts: Forecast = jax.vmap(Model.forecast, (0, 0, None, None, 0))(
        models, points, unit(peak.free), time, finite
    )
    surprised = usable & (forecasts.surprise > _ALARM)

    size, objective = space.dimension, peak.objective
    room = trust.radius / peak.basis.length
    jump = Jump.of(objective.error, forecasts.error[0], high_curvature(objective.belief(bank)), room)
    is_ready = (peak.pairs > size + 3) & (peak.readings[0] > 4 * size + 20) & jump.large
    jumped = is_ready & surprised[0] & (objective.surprise > _ALARM) & (jump.alike | peak.latest.was_off)
    usable &= ~jumped

    zoom, models = jnp.where(jumped, jump.zoom, 1), models._replace(lag=lags)
    if space.constraints:
        peak, models, forecasts, retreat = _heeding_limits(
            peak, models, forecasts, finite, usable & is_near, space
        )
        zoom = jnp.maximum(zoom, jnp.minimum(retreat / _RETREAT, room))
    is_elsewhere = jnp.any(offset != peak.latest.offset)
    models = jax.vmap(lambda model, *own: model.learn(bank, *own, is_elsewhere))(
        models, forecasts, finite, usable
    )
    latest = Latest(
        offset,
        jnp.where((reach >= 0) & is_near & ~jumped, values, peak.latest.readings),
        jnp.where(usable, surprised, peak.latest.surprised),
        jnp.where(usable[0], objective.surprise > _ALARM, peak.latest.was_off),
        jnp.where(usable[0], jnp.append(peak.latest.values[1:], values[0]), peak.latest.values),
        jnp.where(
            is_near & jnp.any(usable[1:]),
            (peak.latest.breaches + 1) * jnp.any(finite[1:] > 0),
            peak.latest.breaches,
        ),
    )
    is_reliable = peak.is_reliable & usable[0] & ~surprised[0]
    pairs, fresh = peak.pairs + usable[0] / 2, peak.fresh + usable[0] / 2
    span = offset - peak.latest.offset

    def restart(peak: Peak) -> Peak:
        peak = peak.zoomed(zoom, space)
        restarted = trees.repeat(peak.objective.restarted(bank, jump.curvature, jump.noise, peak.pause), 1)
        direction = unit(peak.basis.inverse @ span) * (size > 1)
        again = peak._replace(
            models=trees.where(np.arange(len(values)) == 0, restarted, peak.models),
            unused=jnp.eye(size) - direction[:, None] * direction[None],
            pressure=0 * peak.pressure,
            pairs=0 * peak.pairs,
        )
        return trees.where(jumped, again, peak) if space.constraints else again

    peak = peak._replace(models=models, latest=latest, is_reliable=is_reliable, pairs=pairs, fresh=fresh)
    return trees.apply_if(jumped | (zoom > 1), restart, peak), jumped


def _heeding_limits(
    peak: Peak, models: Model, forecasts: Forecast, values: Array, usable: Array, space: Space
) -> tuple[Peak, Model, Forecast, Array]:
    """A breach is never taken for a wild reading: the level steps up at once. Also its depth in radii."""
    is_limit = usable & (np.arange(len(values)) > 0) & (peak.readings > 2 * space.dimension + 2)
    is_breach = (values > 0) & (forecasts.error > 0)
    steps = is_limit & (forecasts.surprise > _ALARM) & (is_breach | peak.latest.surprised)
    shares = jnp.where(steps, 1 - _LEFT_OVER / forecasts.surprise, 0)

    beliefs = peak.each(Model.belief, Bank.of(space))
    slopes = norm(beliefs.gradient / beliefs.noise[:, None])
    depth = jnp.max(jnp.where(steps & is_breach & has_gradient(beliefs), values / beliefs.noise / slopes, 0))

    violations = jnp.where(usable & (values < forecasts.error), (values > 0) - _TOLERATED, 0)[1:]
    margins = jnp.clip(peak.margins + _MARGIN_STEP * violations, 0, _MOST_MARGIN)
    peak = peak._replace(margins=margins, growth=peak.growth - _VIOLATION_ZOOM * jnp.any(violations > 0))
    # That the setting does not matter is no safe thing to believe of a constraint.
    models = models._replace(misfit=models.misfit.at[1:, FLAT].set(LARGEST_MISFIT))
    return peak, *jax.vmap(Model.shifted)(models, forecasts, shares), depth
