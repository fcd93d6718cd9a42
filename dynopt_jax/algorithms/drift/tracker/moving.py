"""From one `ask` to the next: the basis takes the peak's shape, follows the context, steps and zooms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.coordinates import norm, unit
from dynopt_jax.algorithms.drift.model.bank import Bank
from dynopt_jax.algorithms.drift.model.clock import Interval
from dynopt_jax.algorithms.drift.model.filters import Model
from dynopt_jax.algorithms.drift.model.motion import Move
from dynopt_jax.algorithms.drift.tracker.fallback import anchored
from dynopt_jax.algorithms.drift.tracker.limits import Limits
from dynopt_jax.algorithms.drift.tracker.peak import Peak
from dynopt_jax.algorithms.drift.tracker.route import Arrivals
from dynopt_jax.algorithms.drift.tracker.trust_region import (
    NextStep,
    TrustLimits,
    allowed_zoom,
    bent,
    high_curvature,
)
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space

_QUANTIZED_ZOOM = 0.08  # a logarithm
_SETTLING = 3.9  # times D: the pairs after a restart before the basis may outgrow its largest radius
_REACH_DECAY = 0.02  # per pair
_PAUSE = 2.0  # pairs
_LOST = 8  # breaches in a row, after which it makes for the start
_WORTH_IN_CONTEXT = 0.5
_IN_CONTEXT = 0.9  # with this much weight on the context, levels at different times cannot be compared


class Step(NamedTuple):
    """What is decided, once the context and the time are allowed for."""

    step: Array  # (D,)
    zoom: Array
    excess: Array  # as in `Model.advanced`


def reshaped(peak: Peak, arrivals: Arrivals, is_due: Array, trust: TrustLimits, space: Space) -> Peak:
    """After a pair of probes, if that `is_due`."""
    size, bank, inverse = space.dimension, Bank.of(space), peak.basis.inverse
    # A plant that rounds its settings needs longer probes in the coordinates that it rounded away.
    span, same = arrivals.asked[0] - arrivals.asked[1], arrivals.points[0] == arrivals.points[1]
    lost = inverse @ jnp.where(same & (space.unit > 0), span, 0)
    is_lost = is_due & (norm(lost) > norm(inverse @ span) / 2)
    if size == 1:
        return peak._replace(growth=peak.growth + _QUANTIZED_ZOOM * is_lost)

    def stretched(peak: Peak, *stretch: Array) -> Peak:
        return peak._replace(
            basis=peak.basis.stretched(*stretch), models=peak.each(Model.stretched, bank, *stretch)
        )

    model, direction = peak.objective, unit(peak.free)
    is_reliable = is_due & peak.is_reliable & ~is_lost & (norm(peak.free) > 0.3)
    shape, stretch = peak.shape.learn(direction, model, high_curvature(model.belief(bank)), is_reliable)
    factor = jnp.exp(jnp.where(is_lost, _QUANTIZED_ZOOM, stretch))
    peak = stretched(peak, jnp.where(is_lost, unit(lost), direction), factor, jnp.exp(-stretch / size))
    trim = jnp.where(is_due, jnp.clip(trust.radius / peak.basis.length, 0.7, 1), 1)
    return stretched(peak, peak.basis.longest, trim, jnp.ones((), float))._replace(shape=shape)


def followed(peak: Peak, space: Space) -> tuple[Peak, Move]:
    """With the centre where the context calls for. The models are yet to be moved."""
    bank, (clock, interval) = Bank.of(space), peak.clock.tick()
    peak, features = peak._replace(clock=clock), jnp.zeros(0, float)
    move = Move(interval, features, features, jnp.zeros((space.dimension, len(bank.sloped)), float))
    if not space.context:
        return peak, move
    context, features, shares = peak.context.anchored_here()
    shift, heeded = peak.steering @ features[: bank.steering], peak.objective.weights @ bank.contextual
    steps = (peak.basis.inverse @ shift)[:, None] * (heeded - bank.contextual)[None]
    basis = peak.basis._replace(centre=peak.basis.centre + heeded * shift)
    peak = peak._replace(context=context, basis=basis, anchor=peak.anchor + heeded * shift)
    return peak, Move(interval, features, shares[: bank.steering], steps)


def decided(
    peak: Peak, move: Move, goal: Array, has_goal: Array, trust: TrustLimits, space: Space
) -> tuple[Peak, Step]:
    """A step within the limits: towards the optimum, or towards the `goal` (D,) if it has one."""
    bank, basis, size = Bank.of(space), peak.basis, space.dimension
    models = jax.vmap(lambda model, own: model.predicted(bank, own))(peak.models, _for_each_model(peak, move))
    belief, constraints = peak._replace(models=models).beliefs(space)
    reach = jnp.maximum(move.interval.time, peak.reach)
    limits = Limits.of(basis, constraints, peak.margins, space, peak.reach)
    belief = bent(belief, limits) if space.constraints else belief

    anchor, wanted = anchored(peak.anchor, belief, basis, peak.fresh)
    heeded = peak.objective.weights @ bank.contextual
    is_comparable = (heeded < _IN_CONTEXT) & ~jnp.any(peak.is_breached)
    trial = peak.trial.after(belief, basis, 2 * peak.fresh, peak.readings[0], is_comparable)
    anchor = jnp.where(trial.is_on, trial.start, anchor)
    is_sure = ~jnp.any(jnp.isfinite(peak.latest.readings[1:]) & (peak.readings[1:] < 2 * size))
    wanted = jnp.where(
        has_goal | trial.is_on, basis.locate(jnp.where(has_goal, goal, anchor)[None])[0], wanted * is_sure
    )
    wanted = jnp.where(jnp.any(peak.is_breached & (limits.highest[size:] < -1)), 0, wanted)
    wanted = jnp.where(peak.latest.breaches >= _LOST, basis.locate(trial.start[None])[0], wanted)
    # Probes that teach the context's effect pay off in later contexts too.
    worth = 1 + _WORTH_IN_CONTEXT * heeded
    belief = belief._replace(gradient_variance=worth * belief.gradient_variance)
    following = NextStep.of(wanted, belief, limits, basis, peak.free, trust.stride, reach)

    step = following.step
    if space.bounded:
        step = basis.locate(jnp.clip(basis.place(step[None]), 0, 100))[0]
    # Past the largest radius the longest axis is trimmed, so the others can grow beside a flat one.
    room = jnp.where(following.unsure & (peak.pairs > _SETTLING * size), 1.1, 1) * trust.radius
    zoom = allowed_zoom(jnp.exp(peak.growth + peak.fresh * following.growth(peak.pairs)), basis, room)
    peak = peak._replace(anchor=anchor, trial=trial, pressure=following.pressure)
    return peak, Step(step, zoom, peak.shape.excess)


def moved(peak: Peak, move: Move, step: Step, space: Space) -> Peak:
    bank, basis = Bank.of(space), peak.basis.moved(step.step, step.zoom, peak.free)
    move, way = move._replace(steps=move.steps + step.step[:, None]), basis.centre - peak.basis.centre

    # A long step is more likely an error of the model than an effect of the context.
    move = move._replace(shares=move.shares / (1 + norm(move.steps[:, -1])))

    def advanced(model: Model, own: Move) -> Model:
        model = model.advanced(bank, own, step.zoom, basis.metric, step.excess)
        return model._replace(lag=model.lag._replace(offsets=model.lag.offsets - way[:, None]))

    return peak._replace(
        basis=basis,
        steering=peak.steering + (peak.basis.axes @ move.steps[:, -1])[:, None] * move.shares[None],
        models=jax.vmap(advanced)(peak.models, _for_each_model(peak, move)),
        latest=peak.latest._replace(offset=peak.latest.offset - way),
        reach=jnp.maximum(peak.reach * (1 - _REACH_DECAY * peak.fresh), 1),
        pause=jnp.where(move.interval.time > _PAUSE, move.interval.time, peak.pause * (peak.since_pause < 3)),
        since_pause=jnp.where(move.interval.time > _PAUSE, 0, peak.since_pause + peak.fresh),
        fresh=0 * peak.fresh,
        growth=0 * peak.growth,
    )


def _for_each_model(peak: Peak, move: Move) -> Move:
    """A model without readings stays as it was. Extrapolated, a constraint's would soon mean nothing."""
    is_read, moves = jnp.isfinite(peak.latest.readings), trees.repeat(move, len(peak.readings))
    readings, time, drifting, stretch = moves.interval
    return moves._replace(interval=Interval(is_read * readings, is_read * time, is_read * drifting, stretch))
