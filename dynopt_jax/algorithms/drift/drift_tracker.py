"""DriftTracker: a local model of a drifting, noisy plant, probed as little as its uncertainty allows."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from annotated_types import Ge, Le
from jax import Array

from dynopt_jax.algorithms.drift.climber import Climber, Pair, Probes
from dynopt_jax.algorithms.drift.coordinates import from_percent, norm, to_percent
from dynopt_jax.algorithms.drift.failure_recovery import FailureRecovery
from dynopt_jax.algorithms.drift.other_peaks import OtherPeaks, Visit
from dynopt_jax.algorithms.drift.step_limit import ProbeWalk, apart, limit_steps
from dynopt_jax.algorithms.drift.trust_region import TrustLimits
from dynopt_jax.core import scoring, trees
from dynopt_jax.core.contracts import Algorithm, Batch, Feedback, Space
from dynopt_jax.parts import Share


class State(NamedTuple):
    """Places are in percent of the box, from its lower corner. Checkpoints store the fields' names."""

    space: Space
    climber: Climber
    outposts: OtherPeaks  # those that exploration watches
    rescue: FailureRecovery  # from failed readings
    last: Array  # (D,), the latest place that was evaluated
    asked: Array  # (2, D)
    probes: Probes
    sweep: ProbeWalk  # to probes that are beyond `max_step`
    trip: Visit  # to another peak
    away: Array  # this pair belongs to the visit
    returning: Array  # `max_step` has not let it back from a visit yet
    credit: Array  # the pairs that exploration is owed
    started: Array
    jumped: Array


class DriftTracker(Algorithm):
    """DriftTracker: for a plant that drifts all the time, is read with noise, and runs at every point.

    It follows one peak with a local model, in coordinates u that it learns to make the peak round:

        reading(u, t) = level(t) + (gradient + velocity t) . u + curvature |u|^2 / 2

    Sixteen Kalman filters fit this, each expecting another speed of drift, and are weighted by how well they
    have predicted. A batch is a mirrored pair of probes, as short as the model's variance allows. A Newton
    step follows. Each constraint has a model too, and points keep three deviations from its limit. The
    recommended point is the model's optimum. docs/plants.md has the rules.

    It is this project's own design. It is told nothing of the noise or the drift, and the scale and offset of
    the values do not matter to it. It needs no detector. Its state grows with D^2.

    Attributes:
        max_step: the most that a coordinate moves from one point to the next, in percent of the box.
        exploration: the share of evaluations that watch other peaks. It switches to one that proves better.
            These points range over the whole box, and may break constraints.

    >>> import dynopt_jax as dj
    >>> str(dj.DriftTracker(max_step=5))
    'drift-tracker:max_step=5'
    """

    name = "drift-tracker"

    max_step: Annotated[float, Ge(0.01), Le(100)] | None = None
    exploration: Share = 0.0

    def init(self, key: Array, space: Space) -> State:
        place = to_percent(space, space.sample_start(key) if space.x0 is None else space.x0)
        no = jnp.asarray(False)
        pair = jnp.stack([place, place])
        return State(
            space=space,
            climber=Climber.at(place, self._trust(space), space),
            outposts=OtherPeaks.none(space.dimension),
            rescue=FailureRecovery.at(place),
            last=place,
            asked=pair,
            probes=Probes(pair, place),
            sweep=ProbeWalk(pair, jnp.int32(0)),
            trip=Visit(pair, jnp.int32(-1)),
            away=no,
            returning=no,
            credit=jnp.zeros((), float),
            started=no,
            jumped=no,
        )

    def ask(self, key: Array, state: State) -> tuple[Batch, State]:
        space, (probe_key, visit_key, recovery_key) = state.space, jax.random.split(key, 3)
        probes, climber = state.climber.probe(probe_key, space)
        due = (state.credit >= 1) | ((state.outposts.claimant >= 0) & (state.credit > -3))
        leaving = due & ~state.away & ~state.rescue.searching & (climber.pairs > 0)
        visit = trees.apply_if(leaving, lambda _: state.outposts.plan(visit_key), state.trip)
        away = leaving | state.away
        targets, walk, far = climber.frame.place(probes.points), state.sweep, visit.targets
        if self.max_step is not None:
            centre = climber.frame.centre
            targets, walk = walk.targets(state.last, centre, targets, self.max_step)
            far = jnp.where(apart(state.last, far[0]) > 0.99 * self.max_step, far[:1], far)
        targets = jnp.where(away, far, targets)
        targets = state.rescue.targets(recovery_key, targets)
        targets = trees.where(~state.started & (jnp.arange(2) == 0), state.last[None], targets)
        targets = jnp.clip(targets, 0, 100) if space.bounded else targets
        asked = limit_steps(state.last, targets, self.max_step)
        unused = jnp.where(away | (state.sweep.legs > 0), state.climber.unused, climber.unused)
        climber = climber._replace(unused=unused)
        state = state._replace(climber=climber, asked=asked, probes=probes, sweep=walk, trip=visit, away=away)
        return Batch.of(from_percent(space, asked)), state

    def tell(self, state: State, feedback: Feedback) -> State:
        space, usable, evaluated = state.space, jnp.isfinite(feedback.score), feedback.evaluated
        # A fixed coordinate is probed like any other, and turns out to have no effect.
        places = state.asked + space.percent(feedback.points - from_percent(space, state.asked))
        readings = jnp.concatenate([feedback.value[:, None], feedback.constraints], axis=1)
        readings = scoring.limited(readings)
        points = state.climber.frame.locate(places)
        returning = state.returning & ~state.away & (jnp.max(norm(points)) > 2)
        tracking = ~state.away & ~returning
        walked = (self.max_step is not None) & (points[0] @ points[1] > 0)
        learnable = usable & tracking & ~state.rescue.searching
        pair = Pair(points, readings, learnable, walked, _lost_to_quantization(state, feedback))
        climber, jumped = state.climber.learn(pair, state.probes.free, self._trust(space), space)

        arrived = state.away & (apart(state.asked[0], state.trip.targets[0]) < 1e-3)
        unvisited = state.outposts, jnp.asarray(False)
        peaks, won = trees.apply_if(
            arrived & evaluated[0], lambda _: _visited(state, places, feedback), unvisited
        )

        recovery, found = state.rescue.learn(places, usable, evaluated & tracking)
        recovery = trees.where(won, FailureRecovery.at(places[0]), recovery)
        centre = jnp.where(recovery.failures > 0, recovery.refuge, climber.frame.centre)
        climber = climber._replace(frame=climber.frame._replace(centre=centre))
        restart = won | found | climber.diverged
        climber = trees.apply_if(
            restart, lambda _: Climber.at(recovery.refuge, self._trust(space), space), climber
        )
        return state._replace(
            climber=climber,
            outposts=peaks,
            rescue=recovery,
            last=jnp.where(evaluated[1], places[1], jnp.where(evaluated[0], places[0], state.last)),
            away=state.away & ~arrived,
            returning=(returning | arrived) & ~won,
            credit=jnp.minimum(state.credit + self.exploration - ~tracking, 2),
            started=state.started | evaluated[0],
            jumped=jumped | feedback.changed,
        )

    def recommended_point(self, state: State) -> Array:
        return from_percent(state.space, state.climber.frame.centre)

    def noticed_change(self, state: State) -> Array:
        return state.jumped

    def _expected_value(self, state: State) -> Array:
        return jnp.where(state.climber.models.blank[0], jnp.nan, state.climber.belief().level)

    def _trust(self, space: Space) -> TrustLimits:
        return TrustLimits.of(space.dimension, self.max_step)


def _lost_to_quantization(state: State, feedback: Feedback) -> Array:
    """Whether the plant has quantized away much of the difference between the two points."""
    span, inverse = state.asked[0] - state.asked[1], state.climber.frame.inverse
    same = (feedback.points[0] == feedback.points[1]) & (state.space.unit > 0)
    return norm(inverse @ jnp.where(same, span, 0)) > norm(inverse @ span) / 2


def _visited(state: State, places: Array, feedback: Feedback) -> tuple[OtherPeaks, Array]:
    """The other peaks after a visit, and whether the tracker is to move there."""
    belief, centre, row = state.climber.belief(), state.climber.frame.centre, state.trip.row
    lags = jnp.where(scoring.is_feasible(feedback.score), feedback.score - belief.level, jnp.inf)
    peaks, won = state.outposts.learn(row, places, lags, centre, belief.noise)
    return trees.where(won, peaks.exchanged(jnp.maximum(row, 0), centre), peaks), won
