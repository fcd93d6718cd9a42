"""The finder-tracker multi-swarm PSO."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options.fields import NonNegative, Share, SizeOrZero, TwoOrMore
from dynopt_jax.algorithms.multi_swarm.frame import MultiSwarm, State
from dynopt_jax.algorithms.multi_swarm.pool import Pool, Swarm, around, fittest
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Batch, Feedback, Space
from dynopt_jax.parts.draws import uniform_signed
from dynopt_jax.parts.exclusion import exclusion_radius
from dynopt_jax.parts.particles import Particles
from dynopt_jax.parts.segments import segments

_TRIES_PER_STEP = 5


class Own(NamedTuple):
    trail: Array  # (2, D), the finder's g one and two moves ago; +inf if it is younger
    tried: Array  # () int32, the exploiter's tries in this round
    reach: Array  # (), the share of the exploiter's cloud that is left


class FTMPSO(MultiSwarm):
    """FTMPSO: a finder swarm locates peaks, trackers follow them, and an exploiter polishes the best.

    The finder restarts when its leader g comes within `r = 50 / M^(1/D)` of one of the M trackers'. When its
    g has all but stopped for two moves, its fittest particles become a tracker and it restarts. Of two
    trackers within r, the worse is removed. A slow tracker sleeps until the next change, unless it is the
    best. In each round the exploiter tries points in a cube round the best g; the cube then shrinks by a
    factor uniform in [`min_shrink`, 1], and a change restores it.

    Yazdani et al., as Sharifi et al. (2015) describe it. The original is told the shift; the estimate here is
    EDOLAB's. So are the settings, except for `convergence_radius`: 1 is OFEC's, and EDOLAB has r for ten
    peaks, 31.5 in five dimensions. Unlike in EDOLAB:

    - The finder moves last in a round, may stop after two moves rather than three, and evaluates its personal
      bests again after a change. A new tracker keeps their values.
    - All pairs of close trackers are settled at once, and every tracker counts in the estimate.
    - The exploiter tries five points at a time, not one, and its cube shrinks even before there is a tracker.
    - The cubes are clipped to the box.

    Attributes:
        convergence_radius: the finder has stopped if its g moved less, in percent of the box.
        sleep_velocity: a tracker is slow if no velocity component is larger, in percent of the box.
        cloud_factor: half the side of a tracker's cube of positions and velocities after a change, as a
            multiple of the shift that the trackers have measured.
        exploiter_tries: per round; 0 turns the exploiter off.
        exploiter_cloud_factor: half the side of its cube after a change, as a multiple of the shift.

    >>> import dynopt_jax as dj
    >>> str(dj.FTMPSO(exploiter_tries=0))
    'ftmpso:exploiter_tries=0'
    """

    name = "ftmpso"

    finder_size: TwoOrMore = 10
    convergence_radius: NonNegative = 1.0
    sleep_velocity: NonNegative = 0.4
    cloud_factor: NonNegative = 0.5
    exploiter_tries: SizeOrZero = 20
    exploiter_cloud_factor: NonNegative = 0.2
    min_shrink: Share = 0.8

    def __post_init__(self) -> None:
        if self.finder_size < self.swarm_size:
            raise ValueError(
                f"finder_size must be at least swarm_size ({self.swarm_size}), to fill a tracker"
            )

    def start(self, space: Space) -> tuple[int, Own]:
        trail = jnp.full((2, space.dimension), jnp.inf, float)
        return self.finder_size, Own(trail, jnp.int32(0), jnp.ones((), float))

    def radius(self, state: State) -> Array:
        return exclusion_radius(jnp.maximum(state.pool.occupied, 1), state.space.dimension)

    def spread(self, key: Array, tracker: Swarm, shift: Array, space: Space) -> Particles:
        offsets, velocity = self.cloud_factor * shift * uniform_signed(key, (2, *tracker.position.shape))
        return Particles(around(space, tracker.leader, offsets), space.scaled(velocity))

    def settled(self, tracker: Swarm, space: Space) -> Array:
        return jnp.all(jnp.abs(space.percent(tracker.velocity)) < self.sleep_velocity)

    def asleep(self, pool: Pool) -> Array:
        return pool.settled & (jnp.arange(self.pool_size) != pool.best)

    def found(self, state: State, before: Swarm, turn: Array) -> State:
        space, finder, trail = state.space, state.explorer, state.own.trail
        covered = turn & jnp.any(state.pool.near(space, finder.leader[None], self.radius(state)))
        moved = turn & ~state.refresh
        converged = moved & ~covered & (space.distance(finder.leader, trail[1]) < self.convergence_radius)
        tracker = fittest(finder, self.swarm_size)
        pool = state.pool.add(tracker._replace(position=tracker.personal_best), converged)
        restart = state.restart | covered | converged
        trail = jnp.where(restart[0], jnp.inf, jnp.where(moved, jnp.stack([finder.leader, trail[0]]), trail))
        return state._replace(pool=pool, restart=restart, own=state.own._replace(trail=trail))

    def may_close(self, state: State) -> Array:
        return self._tries_left(state) <= _TRIES_PER_STEP

    def propose(self, key: Array, state: State) -> tuple[Batch, State]:
        key, cloud_key, shrink_key = jax.random.split(key, 3)
        space, pool, reach = state.space, state.pool, state.own.reach
        cube = (
            self.exploiter_cloud_factor
            * pool.shift
            * reach
            * uniform_signed(cloud_key, (_TRIES_PER_STEP, space.dimension))
        )
        points = space.clip(trees.take(pool.swarms.leader, pool.best)[None] + space.scaled(cube))
        tries = Batch.of(points, active=jnp.arange(_TRIES_PER_STEP) < self._tries_left(state))
        batch, state = super().propose(key, state)
        shrink = 1 - (1 - self.min_shrink) * jax.random.uniform(shrink_key)
        own = state.own._replace(
            tried=jnp.where(state.closing, 0, state.own.tried + _TRIES_PER_STEP),
            reach=jnp.where(state.responding, 1, jnp.where(state.closing, shrink * reach, reach)),
        )
        return Batch.join(tries, batch), state._replace(own=own)

    def update(self, state: State, feedback: Feedback) -> State:
        (tries, swarms), pool = segments(feedback, _TRIES_PER_STEP), state.pool
        point, score = trees.take((tries.points, tries.score), jnp.argmin(tries.score)[None])
        pool = pool.offer(point, score, (jnp.arange(self.pool_size) == pool.best)[None])
        # The best tracker may be in the team, whose copy of it is about to be written back.
        gain = (state.chosen == state.pool.best) & (score < state.team.score)
        leader, best = trees.where(gain, (point, score), (state.team.leader, state.team.score))
        state = state._replace(pool=pool, team=state.team._replace(leader=leader, score=best))
        return super().update(state, swarms)

    def _tries_left(self, state: State) -> Array:
        """The exploiter waits until it is known which tracker is the best."""
        waiting = state.responding | (state.pool.occupied == 0)
        return jnp.where(waiting, 0, self.exploiter_tries - state.own.tried)
