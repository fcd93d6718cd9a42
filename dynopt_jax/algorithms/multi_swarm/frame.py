"""The frame of a multi-swarm in which one swarm explores, and leaves a tracker on each peak that it finds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options.fields import NonNegative, Positive, TwoOrMore
from dynopt_jax.algorithms.multi_swarm.pool import Pool, Swarm
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Batch, Feedback, Space
from dynopt_jax.parts.detection import Sentries
from dynopt_jax.parts.particles import ACCELERATION, CONSTRICTION, Particles, attraction, fly
from dynopt_jax.parts.pools import PoolAlgorithm
from dynopt_jax.parts.segments import segments
from dynopt_jax.parts.turns import first_true

_TEAM = 4  # trackers per step. Most places are empty or asleep, so a wider batch would be mostly unused


class State(NamedTuple):
    space: Space
    sentries: Sentries
    pool: Pool
    explorer: Swarm
    own: Any  # whatever else the algorithm keeps
    due: Array  # (P,) bool, the tracker has yet to take its turn of this round
    chosen: Array  # (K,), the trackers in this step's batch
    team: Swarm  # (K, ...), those trackers after their move
    closing: Array  # () bool, this step is a round's last: the explorer moves and the sentry is checked
    responding: Array  # () bool, a change began this round
    restart: Array  # (N,) bool, the explorer's particles that start afresh at its next turn
    refresh: Array  # () bool, its next turn is to evaluate its personal bests again
    outdated: Array  # () bool, a change came after they were evaluated
    started: Array  # () bool, false until the start region has been sampled


class MultiSwarm(PoolAlgorithm):
    """In a round each tracker that is awake takes a turn, and then the explorer does:

        v <- chi (v + c1 r1 (p - x) + c2 r2 (g - x));  x <- x + v

    Of two trackers whose leaders g are close, the worse is removed. After a change each tracker spreads out
    round its g and forgets the rest, and the explorer evaluates its personal bests again. A round that a
    change began is always finished, and the explorer never refreshes twice in a row, so that the search goes
    on at any period.

    Attributes:
        swarm_size: the particles of a tracker.
        max_swarms: a limit on the trackers, which the papers do not have. At the limit a newcomer replaces
            the worst tracker, and the results show `pool_full` above 0. By default the pool grows to 576 in
            a study, and is 64 elsewhere.
    """

    pool_option, pool_sizes = "max_swarms", (36, 72, 192, 576)

    swarm_size: TwoOrMore = 5
    max_swarms: TwoOrMore | None = None
    constriction: Positive = CONSTRICTION
    c1: NonNegative = ACCELERATION
    c2: NonNegative = ACCELERATION

    def start(self, space: Space) -> tuple[int, Any]:
        """The explorer's size, and the algorithm's own first state."""
        return self.swarm_size, ()

    def radius(self, state: State) -> Array | float:
        """The exclusion radius, in percent of the box."""
        raise NotImplementedError

    def spread(self, key: Array, tracker: Swarm, shift: Array, space: Space) -> Particles:
        """A tracker's particles after a change, the first of them on its leader."""
        raise NotImplementedError

    def found(self, state: State, before: Swarm, turn: Array) -> State:
        """If the explorer has had its `turn`, which it began as `before`: add trackers and set `restart`."""
        raise NotImplementedError

    def settled(self, tracker: Swarm, space: Space) -> Array:
        """Whether a tracker that has just moved may be put to sleep."""
        return jnp.asarray(False)

    def asleep(self, pool: Pool) -> Array:
        """The trackers (P,) that sit the next round out."""
        return pool.settled

    def may_close(self, state: State) -> Array | bool:
        """False while the algorithm has work of its own left for later steps of this round."""
        return True

    def init(self, key: Array, space: Space) -> State:
        size, own = self.start(space)
        pool, points = Pool.empty(self.pool_size, self.swarm_size, space), trees.repeat(space.lower, size)
        chosen, no = jnp.zeros(min(_TEAM, self.pool_size), jnp.int32), jnp.asarray(False)
        return State(
            space=space,
            sentries=self.post_sentries(key, space),
            pool=pool,
            explorer=Swarm.at(points, 0 * points),
            own=own,
            due=pool.alive,
            chosen=chosen,
            team=trees.take(pool.swarms, chosen),
            closing=no,
            responding=no,
            restart=jnp.ones(size, bool),
            refresh=no,
            outdated=no,
            started=no,
        )

    def ask(self, key: Array, state: State) -> tuple[Batch, State]:
        batch, state = self.propose(key, state)
        return self.with_sentries(batch, state.sentries, due=state.closing), state

    def tell(self, state: State, feedback: Feedback) -> State:
        sentries, feedback = self.check_sentries(state.sentries, feedback)
        return self.update(state._replace(sentries=sentries), feedback)

    def diagnostics(self, state: State) -> dict[str, Array]:
        return {"trackers": state.pool.occupied, "pool_full": state.pool.occupied == self.pool_size}

    def propose(self, key: Array, state: State) -> tuple[Batch, State]:
        """`ask` without the sentries: a team of trackers, then the explorer."""
        space, shift, slots = state.space, state.pool.shift, len(state.chosen)
        team_key, move_key, restart_key = jax.random.split(key, 3)
        chosen, present = first_true(state.due, slots)
        team, stale = trees.take((state.pool.swarms, state.pool.stale), chosen)

        def turn(key: Array, tracker: Swarm, stale: Array) -> Swarm:
            spread = Swarm.at(*self.spread(key, tracker, shift, space))  # only one use of the key is kept
            return trees.where(stale, spread, self._moved(key, tracker, space))

        team = jax.vmap(turn)(jax.random.split(team_key, slots), team, stale)
        trackers = Batch.of(
            team.position.reshape(-1, space.dimension),
            active=jnp.repeat(present, self.swarm_size),
            upkeep=(stale[:, None] & (jnp.arange(self.swarm_size) == 0)[None]).ravel(),
        )

        closing = (jnp.sum(state.due, dtype=jnp.int32) <= slots) & self.may_close(state)
        explorer = state.explorer.forget(state.restart | state.refresh)
        explorer = trees.where(state.refresh, explorer, self._moved(move_key, explorer, space))
        scattered = space.scatter(restart_key, len(state.restart), started=state.started)
        position, velocity, memory = trees.where(
            state.restart, (scattered, jnp.zeros_like(scattered), scattered), explorer[:3]
        )
        explorer = explorer._replace(position=position, velocity=velocity, personal_best=memory)
        points = jnp.where(state.refresh, memory, position)
        batch = Batch.join(trackers, Batch.of(points, active=closing, upkeep=state.refresh & ~state.restart))
        explorer = trees.where(closing, explorer, state.explorer)
        return batch, state._replace(explorer=explorer, chosen=chosen, team=team, closing=closing)

    def update(self, state: State, feedback: Feedback) -> State:
        """`tell` for the slots of `propose`."""
        tracked, explored = segments(feedback, len(state.chosen) * self.swarm_size)
        state, before = self._trackers_learn(state, tracked), state.explorer
        turn = explored.evaluated[0]
        explorer = trees.where(turn, before.learn(explored.points, explored.score), before)
        usable = jnp.isfinite(explorer.score)
        state = state._replace(
            explorer=explorer,
            restart=jnp.where(turn, ~usable, state.restart),
            started=state.started | turn,
        )
        state = self.found(state, before, turn & usable)

        pool = state.pool.expire(state.space, feedback.changed)
        opening = turn | (feedback.changed & ~state.responding)
        refreshed = turn & state.refresh
        outdated = feedback.changed | (state.outdated & ~refreshed)
        return state._replace(
            pool=pool,
            due=pool.alive & jnp.where(opening, ~self.asleep(pool), state.due),
            responding=jnp.where(opening, jnp.any(pool.stale & pool.alive), state.responding),
            refresh=outdated & ~refreshed & (turn | state.refresh | ~state.outdated),
            outdated=outdated,
        )

    def _moved(self, key: Array, swarm: Swarm, space: Space) -> Swarm:
        pull = attraction(key, swarm.position, swarm.personal_best, swarm.leader[None], self.c1, self.c2)
        position, velocity = fly(space, swarm.position, self.constriction * (swarm.velocity + pull))
        return swarm._replace(position=position, velocity=velocity)

    def _trackers_learn(self, state: State, feedback: Feedback) -> State:
        pool, shape = state.pool, state.team.personal_score.shape
        served, no = feedback.evaluated.reshape(shape)[:, 0], jnp.zeros(len(state.chosen), bool)
        points = feedback.points.reshape(state.team.position.shape)
        team = jax.vmap(Swarm.learn)(state.team, points, feedback.score.reshape(shape))
        settled = jax.vmap(self.settled, (0, None))(team, state.space) & ~trees.take(pool.stale, state.chosen)
        swarms, stale, settled, due = trees.put(
            (pool.swarms, pool.stale, pool.settled, state.due), state.chosen, (team, no, settled, no), served
        )
        pool = pool._replace(swarms=swarms, stale=stale, settled=settled).remove(jnp.isinf(swarms.score))
        return state._replace(
            pool=pool.exclude(state.space, state.chosen, served, self.radius(state)), due=due
        )
