"""PeakTracker: one small evolution strategy per peak, and each step to the one that might be the best."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from annotated_types import Ge, Le
from jax import Array

from benchmarks_jax.options.fields import NonNegative, Share
from dynopt_jax.algorithms.peak_tracker import climbing, leader_check, pool, strategy
from dynopt_jax.algorithms.peak_tracker.climbing import Climb, Lens
from dynopt_jax.algorithms.peak_tracker.motion import Motion
from dynopt_jax.algorithms.peak_tracker.pool import NOBODY, Tracker
from dynopt_jax.algorithms.peak_tracker.schedule import Policy, Schedule, Task, plan
from dynopt_jax.algorithms.peak_tracker.scouting import Scouts
from dynopt_jax.algorithms.peak_tracker.shortcut import Shortcut
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Batch, Feedback, Space
from dynopt_jax.parts.detection import Sentries
from dynopt_jax.parts.pools import PoolAlgorithm
from dynopt_jax.parts.segments import segments

_BRIEF = 8  # steps: environments shorter than this are a drift, and interrupt no learning


class State(NamedTuple):
    space: Space
    sentries: Sentries
    pool: Tracker  # (P, ...)
    lens: Lens
    scouts: Scouts
    motion: Motion
    schedule: Schedule
    climb: Climb  # the generation that was asked for
    queue: Array  # (N,), the rows that a refresh asked for
    chance: Array  # (), uniform in [0, 1): the step of a newcomer
    shortcut: Shortcut | None  # if there are constraints


class PeakTracker(PoolAlgorithm):
    """PeakTracker: one small evolution strategy per known peak, and each step to the one that might be best.

    A step is one generation of one tracker. After a change the trackers are evaluated again, best first,
    and widen by the shift that they have learnt to expect. Then steps go to whichever promises most, to
    trackers at risk of losing their peak, and to an explorer that sets out from the random point that the
    known peaks explain least. A leader with time to spare learns a covariance and converges, while restarts
    around it challenge it, since ripples may have stopped it short. docs/peak-tracker.md has the rules.

    It is this project's own design. It is told nothing of the peaks, the shift or the period, and neither
    the size of the box nor the scale or offset of the objective matters to it.

    Attributes:
        max_trackers: a limit on the trackers. At the limit a newcomer replaces the worst, and the results
            show `pool_full` above 0. By default the pool grows to 576 in a study, and is 64 elsewhere.
        optimism: the gain that a tracker is credited with, in spreads of its generations' values.
        exploration: the share of steps that exploration is owed while it keeps finding new peaks. It falls
            to an eighth of that when it does not. Steps that nothing else needs explore as well.
        scouting: the further batches of random points that precede an explorer once new peaks are rare.
        maintenance: times sqrt(D), the most generations per environment that keep a low peak from being lost.
        prediction: how far to trust the learnt correlation between one move of a peak and the next.
        covariance_rate: a factor on the learning rates of the leader's covariance; 0 keeps it spherical.

    >>> import dynopt_jax as dj
    >>> str(dj.PeakTracker(max_trackers=200))
    'peak-tracker:max_trackers=200'
    """

    name = "peak-tracker"
    pool_option, pool_sizes = "max_trackers", (36, 144, 576)
    _later_state = ("shortcut",)

    max_trackers: Annotated[int, Ge(3), Le(1000)] | None = None
    optimism: NonNegative = 1.0
    exploration: Share = 0.24
    scouting: NonNegative = 5.0
    maintenance: NonNegative = 3.0
    prediction: Share = 1.0
    covariance_rate: Annotated[float, Ge(0), Le(2)] = 1.0

    def init(self, key: Array, space: Space) -> State:
        scouts, count = Scouts.first(self.pool_size, space), strategy.offspring(space.dimension)
        vacant, draws = scouts.explorer(scouts.batches), jnp.zeros((count // 2, space.dimension), float)
        return State(
            space=space,
            sentries=self.post_sentries(key, space),
            pool=trees.repeat(vacant, self.pool_size),
            lens=Lens.unclaimed(space),
            scouts=scouts,
            motion=Motion.unknown(self.pool_size, space),
            schedule=Schedule.first(),
            climb=Climb(vacant, draws, draws),
            queue=jnp.zeros(count, jnp.int32),
            chance=jnp.zeros((), float),
            shortcut=Shortcut.none(space) if space.constraints else None,
        )

    def ask(self, key: Array, state: State) -> tuple[Batch, State]:
        space, schedule, count = state.space, state.schedule, len(state.queue)
        climb_key, scout_key, chance_key = jax.random.split(key, 3)
        chance = jax.random.uniform(chance_key)
        tracker = climbing.climber(state.pool, schedule, chance, state.motion.reach, space)
        vacated = (
            (state.lens.owner == schedule.row) & ~schedule.does(Task.CLIMB) & ~schedule.does(Task.REFRESH)
        )
        lens = state.lens._replace(owner=jnp.where(vacated, NOBODY, state.lens.owner))
        climb = Climb.of(climb_key, tracker, lens, schedule.row)
        generation = strategy.sample(tracker.strategy, climb.directions, space)
        scouts = space.scatter(scout_key, count, started=state.scouts.started)
        search = Batch.of(jnp.where(schedule.does(Task.SCOUT), scouts, generation))
        batch, queue = trees.apply_if(
            schedule.does(Task.REFRESH), lambda _: _refresh(state.pool, count), (search, state.queue)
        )
        point, due = pool.probe(state.pool, tracker, schedule.row == schedule.explorer)
        due &= schedule.does(Task.CLIMB)
        if shortcut := state.shortcut:  # it takes the probe's slot if that is free
            state = state._replace(shortcut=shortcut._replace(due=shortcut.due & ~due))
            point, due = jnp.where(due, point, shortcut.point), due | shortcut.due
        batch = Batch.join(batch, Batch.of(space.clip(point)[None], active=due))
        if len(state.sentries.points):
            batch = self.with_sentries(leader_check.insert(batch, state.pool, schedule), state.sentries)
        return batch, state._replace(lens=lens, climb=climb, queue=queue, chance=chance)

    def tell(self, state: State, feedback: Feedback) -> State:
        announced = feedback.changed
        sentries, feedback = self.check_sentries(state.sentries, feedback)
        if len(sentries.points):
            feedback = leader_check.check(feedback, state.schedule, self.detection_tolerance)
        state = state._replace(sentries=sentries._replace(changed=feedback.changed))
        feedback, probe = segments(feedback, len(state.queue))

        refreshing = state.schedule.does(Task.REFRESH)
        state = self._search(state, feedback, probe, feedback.changed & ~announced)
        trackers = trees.apply_if(
            refreshing, lambda old: pool.refresh(old, state.queue, feedback), state.pool
        )
        state = trees.apply_if(feedback.changed, self._respond, state._replace(pool=trackers))

        exploration = self.exploration * (1 + 7 * state.scouts.success**2) / 8
        policy = Policy(self.optimism, self.maintenance, exploration, state.lens.is_elongated(), state.chance)
        overtaken = refreshing & feedback.changed
        schedule = plan(state.schedule, state.pool, state.motion.reach, overtaken, policy, state.space)
        return state._replace(schedule=schedule)

    def diagnostics(self, state: State) -> dict[str, Array]:
        count = jnp.sum(state.pool.alive, dtype=jnp.int32)
        return {"trackers": count, "pool_full": count == self.pool_size}

    def _search(self, state: State, feedback: Feedback, probe: Feedback, mixed: Array) -> State:
        """Learn from scouts or from a generation. Either writes one row of the pool."""
        space, schedule = state.space, state.schedule
        here = jnp.arange(self.pool_size, dtype=jnp.int32) == schedule.row
        scouting = schedule.does(Task.SCOUT)
        scouts = trees.where(scouting, state.scouts.learn(state.pool, feedback, space), state.scouts)
        launched = scouting & scouts.ready(self.scouting)
        newcomer = scouts.explorer(state.chance)
        scouts = trees.where(launched, scouts.after_launch(here), scouts)

        climbed = ~scouting & ~schedule.does(Task.REFRESH) & feedback.evaluated[0]
        tracker, shape = state.climb.finish(
            feedback, state.lens, schedule.row, state.motion.reach, mixed, self.covariance_rate, space
        )
        probed = ~mixed & ~state.shortcut.due if state.shortcut else ~mixed
        redundant = probed & pool.is_redundant(state.pool, state.climb.tracker, probe.score[0])
        verdict = climbing.judge(state.pool, tracker, redundant, schedule, space)
        scouts = trees.where(climbed & verdict.returned, scouts.after_return(verdict.tracker.alive), scouts)

        row = trees.repeat(trees.where(launched, newcomer, verdict.tracker), 1)
        trackers = trees.put(state.pool, schedule.row[None], row, launched | climbed)
        trackers = pool.remove(trackers, verdict.displaced & climbed)
        if state.shortcut:
            trackers = state.shortcut.taken(trackers, probe)
            sound = climbed & verdict.tracker.alive & feedback.evaluated[-1] & ~feedback.changed
            state = state._replace(shortcut=Shortcut.of(feedback, schedule.row, sound, space))
        explorer = jnp.where(climbed & verdict.returned, NOBODY, schedule.explorer)
        explorer = jnp.where(launched, schedule.row, explorer)
        schedule = schedule._replace(
            explorer=jnp.where(trees.take(trackers.alive, jnp.maximum(explorer, 0)), explorer, NOBODY),
            challenger=jnp.where(climbed, verdict.challenger, schedule.challenger),
        )
        lens = trees.where(climbed, state.lens.pass_on(shape, trackers, tracker, schedule, space), state.lens)
        copied = here & schedule.does(Task.CHALLENGE)
        motion = state.motion.forget(here & launched).copy(schedule.leader.row, copied)
        scouts = scouts.copy(schedule.leader.row, copied)
        return state._replace(pool=trackers, scouts=scouts, schedule=schedule, lens=lens, motion=motion)

    def _respond(self, state: State) -> State:
        """The state after a change."""
        schedule, rows = state.schedule, jnp.arange(self.pool_size, dtype=jnp.int32)
        trackers = pool.remove(state.pool, rows == schedule.challenger)
        motion = state.motion.learn(trackers, state.lens.stretch(rows), self.prediction, state.space)
        motion, trackers = motion.wake(trackers, rows != schedule.explorer, self.prediction, state.space)
        brief = schedule.elapsed < _BRIEF
        return state._replace(
            pool=trackers._replace(practice=jnp.where(brief, trackers.practice, trackers.age)),
            lens=trees.where(brief, state.lens, state.lens.after_change()),
            scouts=state.scouts.after_change(),
            motion=motion,
            schedule=schedule._replace(
                challenger=jnp.int32(NOBODY), elapsed=jnp.int32(0), last_elapsed=schedule.elapsed
            ),
        )


def _refresh(trackers: Tracker, count: int) -> tuple[Batch, Array]:
    """The best points of the best stale trackers, and their rows."""
    queue, waiting = pool.refresh_queue(trackers, count)
    return Batch.of(trees.take(trackers.best, queue), active=waiting, upkeep=True), queue
