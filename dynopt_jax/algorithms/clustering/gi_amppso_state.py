"""The state of GI-AMPPSO, and what it concludes at the end of a swarm's turn, an iteration and a phase."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.clustering.swarms import ParticleRows, Swarms, extent, one_hot, reaches, rows_of
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space
from dynopt_jax.parts import ChangeResponse, Sentries, normal

_STEP = 10  # particles for each swarm gained or lost
_CERTAIN = 3  # a change by so many swarms is always followed
_FEWEST, _MOST = 10, 1000


class SizeHistory(NamedTuple):
    moments: Array  # (S + 1, 3), by the swarms at a phase's end: phases, and sums of totals and their squares
    swarms: Array  # (), at the end of the last phase; -1 in the first
    total: Array  # (), the particles with which this phase began

    @classmethod
    def empty(cls, places: int) -> "SizeHistory":
        return cls(jnp.zeros((places + 1, 3), float), jnp.int32(-1), jnp.int32(0))

    def next_phase(self, key: Array, swarms: Array, living: Array) -> "SizeHistory":
        """File the phase that ends with these swarms and particles, and draw the next one's `total`."""
        first = self.swarms < 0
        began = jnp.where(first, living, self.total).astype(float)
        filed = trees.take(self.moments, swarms) + jnp.stack([jnp.ones_like(began), began, began**2])
        mean = filed[1] / filed[0]
        deviation = jnp.sqrt(jnp.maximum(filed[2] * filed[0] - filed[1] ** 2, 0)) / filed[0]

        draw_key, follow_key = jax.random.split(key)
        gained = jnp.where(first, 0, swarms - self.swarms)
        follows = _CERTAIN * jax.random.uniform(follow_key) < jnp.abs(gained)
        wanted = mean + deviation * normal(draw_key) + jnp.where(follows, _STEP * gained, 0)
        wanted = jnp.clip(jnp.where(wanted > living, wanted, living + 2 * _STEP), _FEWEST, _MOST)
        moments = trees.where(jnp.arange(len(self.moments)) == swarms, filed[None], self.moments)
        return SizeHistory(moments, swarms, jnp.ceil(wanted).astype(jnp.int32))


LARGEST = 12  # particles in a swarm. The clusters of 100 random points have about 6
_TRIES = 2
_PROGRESS = 0.9  # a radius that does not shrink to this share has stalled
_PATIENCE = 10  # stalls for each particle
# In percent of the box.
_SMALL = 0.5  # times the root of the dimension
_CONVERGED, _SLEEPING_REACH, _TINY = 1e-5, 0.2, 1e-6


class Status(NamedTuple):
    """Of each place (S,)."""

    born: Array  # the number of the clustering that made the swarm
    due: Array  # bool, it has yet to move in this iteration
    stale: Array  # bool, its positions are to be evaluated first
    asleep: Array  # bool
    stalls: Array
    stagnant: Array  # bool
    tries: Array  # those that its best particle has left after the swarm's move
    accepts_worse: Array  # bool, the try is kept whatever it gives

    @classmethod
    def of_new(cls, born: Array, places: int) -> "Status":
        no, zero = jnp.asarray(False), jnp.int32(0)
        return trees.repeat(cls(born, ~no, ~no, no, zero, no, zero, no), places)


class Turn(NamedTuple):
    """What a batch holds: tries for T swarms, then K particles of one."""

    trying: Array  # (T,), places
    runner_up: tuple[Array, Array]  # (T, D) and (T,), their second-best points and scores
    place: Array  # ()
    rows: Array  # (T + K,)
    particles: ParticleRows  # (T + K, ...), after their moves
    last: Array  # () bool, the batch has all that is left of the swarm in `place`


class State(NamedTuple):
    space: Space
    sentries: Sentries
    particles: ParticleRows
    swarms: Swarms
    status: Status
    newcomers: Array  # (N, D), the points of the last clustering
    size_history: SizeHistory
    turn: Turn
    cursor: Array  # (), the particles of the moving swarm that have had their turn
    points_to_cluster: Array  # (), random points that are yet to be clustered
    clusterings: Array  # (), so far
    exhausted: Array  # () bool, a phase has ended
    change: ChangeResponse


def review(state: State, finished: Array) -> State:
    """If the swarm has `finished` its turn: find its leader and radius, and whether it sleeps or overlaps."""
    space, place = state.space, state.turn.place
    swarm, status = trees.take((state.swarms, state.status), place)
    points, scores = trees.take(
        (state.particles.personal_best, state.particles.score), rows_of(place, LARGEST)
    )
    present = jnp.arange(LARGEST) < swarm.size
    scores = jnp.where(present, scores, jnp.inf)
    leader, score = trees.take((points, scores), jnp.argmin(scores))
    centre, radius = extent(space, points, present)

    moved, new = ~status.stale, swarm.origin >= 0
    asleep = status.asleep | (radius < _CONVERGED)
    shrunk = radius < _PROGRESS * (swarm.radius + _TINY)
    after_move = status._replace(
        due=~moved,
        asleep=asleep,
        stalls=jnp.where(shrunk | status.stagnant, 0, status.stalls + 1),
        stagnant=status.stagnant & ~asleep,
        tries=jnp.where(status.stagnant, 1, jnp.int32(_TRIES)),
        accepts_worse=status.stagnant,
    )
    status = trees.where(moved, after_move, status._replace(stale=moved))
    swarm = Swarms(
        size=jnp.where(jnp.isfinite(score), swarm.size, 0),
        origin=jnp.int32(-1),
        leader=leader,
        score=score,
        centre=centre,
        radius=jnp.where(moved | new, radius, swarm.radius),
        first_radius=jnp.where(new, radius, jnp.where(moved & asleep, _SLEEPING_REACH, swarm.first_radius)),
    )
    swarms, status = trees.put((state.swarms, state.status), place, (swarm, status), finished)
    return _part(state._replace(swarms=swarms, status=status), swarm, finished & moved & swarm.alive)


def _part(state: State, swarm: Swarms, condition: Array) -> State:
    """If the `swarm` that has just moved overlaps another that has, remove the worse and wake the better."""
    space, swarms, status, place = state.space, state.swarms, state.status, state.turn.place
    other, near = swarms.overlap_candidate(space, swarms.leader, place, swarms.alive & ~status.due)
    rival = trees.take(swarms, other)
    own, theirs = (trees.take(state.particles.position, rows_of(which, LARGEST)) for which in (place, other))
    overlap = condition & near & reaches(space, own, swarm.size, rival, 0)
    overlap &= reaches(space, theirs, rival.size, swarm, 0)
    pair = trees.where(swarm.score < rival.score, (place, other), (other, place))
    winner, loser = (overlap & one_hot(which, len(swarms.size)) for which in pair)
    status = status._replace(
        asleep=status.asleep & ~winner,
        stalls=jnp.where(winner, 0, status.stalls),
        stagnant=status.stagnant & ~winner,
    )
    return state._replace(swarms=swarms.remove(loser), status=status)


def close(state: State) -> State:
    """End an iteration: find the stagnant swarms, and whether the others have all but converged."""
    swarms, status, small = state.swarms, state.status, _SMALL * math.sqrt(state.space.dimension)
    awake = swarms.alive & ~status.asleep
    wide = swarms.radius >= jnp.maximum(_mean(swarms.radius, awake), small)
    stagnant = awake & (status.stalls > jnp.where(wide, 1, _PATIENCE) * swarms.size)
    exhausted = (_mean(swarms.radius, awake & ~stagnant) < small) & (state.points_to_cluster == 0)
    status = status._replace(due=swarms.alive, stagnant=stagnant, asleep=status.asleep & ~exhausted)
    return state._replace(status=status, exhausted=exhausted)


def _mean(values: Array, among: Array) -> Array:
    return jnp.sum(jnp.where(among, values, 0)) / jnp.maximum(jnp.sum(among, dtype=values.dtype), 1)
