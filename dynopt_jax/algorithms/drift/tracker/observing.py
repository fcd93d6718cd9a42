"""Learning from readings that were not asked for."""

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.shared.sharding import varying
from dynopt_jax.algorithms.drift.coordinates import in_box, to_percent
from dynopt_jax.algorithms.drift.model import motion
from dynopt_jax.algorithms.drift.model.bank import HEAD, Bank
from dynopt_jax.algorithms.drift.model.context import Context, features
from dynopt_jax.algorithms.drift.tracker import learning, moving
from dynopt_jax.algorithms.drift.tracker.basis import Basis
from dynopt_jax.algorithms.drift.tracker.fallback import StartTrial
from dynopt_jax.algorithms.drift.tracker.log_fit import fitted
from dynopt_jax.algorithms.drift.tracker.peak import FIRST_RADIUS, Peak
from dynopt_jax.algorithms.drift.tracker.trust_region import TrustLimits
from dynopt_jax.core import trees
from dynopt_jax.core.context import Log
from dynopt_jax.core.contracts import Space

_PROBE_RISE = 0.8  # the curvature after a log, in deviations of the noise
_LEAST_ZOOM = 0.03
_FITTED_DOUBT = 0.1  # of the usual prior deviation


def observed(peak: Peak, log: Log, afresh: Array, trust: TrustLimits, space: Space) -> Peak:
    """After the new readings; or `afresh` from all of the log, in a basis that is as wide as its points."""
    places, values = to_percent(space, log.feedback.points), learning.values_of(log.feedback)
    rows = jnp.sum(jnp.where(afresh, log.feedback.evaluated, log.new), dtype=jnp.int32)
    peak, optima = trees.apply_if(afresh, lambda _: _from_fit(log, places, trust, space), (peak, places))

    def replay(row: Array, peak: Peak) -> Peak:
        peak, move = moving.followed(peak.with_context(log.context[row], log.elapsed[row], space), space)
        step = afresh * peak.basis.locate(optima[row][None])[0]
        stays = moving.Step(step, jnp.ones((), float), jnp.zeros((), float))
        peak = moving.moved(peak, move._replace(shares=0 * move.shares), stays, space)
        reach = jnp.full(values.shape[1], learning.FAR, float)
        reading = learning.Reading(places[row] - peak.basis.centre, values[row], jnp.zeros((), float), reach)
        peak = learning.read(peak._replace(pairs=peak.pairs * ~afresh), reading, trust, space)[0]
        return varying(peak._replace(clock=peak.clock.after(1), growth=0 * peak.growth))

    peak = jax.lax.fori_loop(len(places) - rows, len(places), replay, varying(peak))
    return trees.apply_if(afresh, lambda wide: _narrowed(wide, trust, space), peak)


def _from_fit(log: Log, places: Array, trust: TrustLimits, space: Space) -> tuple[Peak, Array]:
    """A peak that has yet to read the log, and its centre (N, D) for each reading."""
    bank = Bank.of(space)
    usable, oldest = jnp.isfinite(log.feedback.value), jnp.argmax(log.feedback.evaluated)
    edges = jnp.asarray([0.005, 0.995], float)  # the range leaves out a sensor's rare faults
    lowest, highest = jnp.nanquantile(jnp.where(usable[:, None], log.context, jnp.nan), edges, axis=0)
    context = Context.covering(lowest, highest, jnp.clip(log.context[oldest], lowest, highest))
    is_timed = log.feedback.evaluated & ~jnp.isnan(log.elapsed)
    pace = jnp.sum(jnp.where(is_timed, log.elapsed, 0)) / jnp.maximum(jnp.sum(is_timed), 1)
    times = jnp.cumsum(jnp.where(is_timed & (pace > 0), log.elapsed / jnp.where(pace > 0, pace, 1), 1))
    fit = fitted(places, log.feedback.value, features(context.scaled(log.context)), times, usable, bank)

    optima = in_box(space, fit.optima)
    peak, longest = Peak.at(optima[oldest], trust, space), jnp.linalg.eigh(fit.axes.T @ fit.axes)[1][:, -1]
    # The fit has told the context's effect on the optimum from noise better than the filters could.
    scales = bank.join(jnp.ones((HEAD, 1), float), 1.0, 1.0, 1.0, _FITTED_DOUBT)
    covariances = peak.models.covariances.at[0].set(motion.scaled(peak.objective.covariances, scales))
    return peak._replace(
        basis=Basis(optima[oldest], fit.axes, jnp.linalg.inv(fit.axes), longest),
        steering=fit.steering,
        models=peak.models._replace(covariances=covariances),
        context=context,
        clock=peak.clock._replace(pace=pace, timed=jnp.sum(is_timed, dtype=float)),
    ), optima


def _narrowed(peak: Peak, trust: TrustLimits, space: Space) -> Peak:
    """At the best place that the limits allow, with a basis fit for probes."""
    # The last row was not read at the centre, so its breach or failure says nothing of that.
    latest = peak.latest._replace(
        readings=jnp.where(peak.readings > 0, jnp.minimum(peak.latest.readings, 0), jnp.inf)
    )
    peak, move = moving.followed(_settled(peak)._replace(latest=latest, fresh=0 * peak.fresh), space)
    unlimited = TrustLimits(*jnp.full(2, jnp.inf, float))
    peak, step = moving.decided(peak, move, peak.anchor, jnp.asarray(False), unlimited, space)
    peak = moving.moved(peak, move, step._replace(zoom=jnp.ones((), float)), space)

    belief, length = peak.beliefs(space)[0], peak.basis.length
    zoom = jnp.sqrt(_PROBE_RISE * belief.noise / jnp.abs(belief.curvature))
    longest = jnp.minimum(jnp.maximum(length, FIRST_RADIUS), trust.radius)
    zoom = jnp.minimum(jnp.maximum(zoom, _LEAST_ZOOM), longest / length)
    return _settled(peak.zoomed(zoom, space))._replace(
        pairs=peak.readings[0] / 2, reach=jnp.maximum(1 / zoom, 1)
    )


def _settled(peak: Peak) -> Peak:
    return peak._replace(anchor=peak.basis.centre, trial=StartTrial.at(peak.basis.centre))
