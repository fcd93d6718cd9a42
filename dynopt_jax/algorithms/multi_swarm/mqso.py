"""The multi-swarm with quantum particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options.fields import NonNegative, Positive, Size, SizeOrZero
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Batch, Feedback, Space
from dynopt_jax.parts.detection import DetectingAlgorithm, Sentries
from dynopt_jax.parts.draws import in_ball
from dynopt_jax.parts.exclusion import excluded, exclusion_radius
from dynopt_jax.parts.particles import ACCELERATION, CONSTRICTION, Particles, attraction, fly
from dynopt_jax.parts.segments import segments


class State(NamedTuple):
    space: Space
    sentries: Sentries
    particles: Particles  # (M, N, D)
    personal_best: Array  # (M, N, D)
    personal_score: Array  # (M, N)
    leader: Array  # (M, D)
    leader_score: Array  # (M,)
    restart: Array  # (M,) bool, the swarm starts afresh in this step
    started: Array  # () bool, false until the start region has been sampled


class MQSO(DetectingAlgorithm):
    """mQSO: a fixed number of swarms, each with a cloud of quantum particles round its best point g.

        neutral:  v <- chi (v + c1 r1 (p - x) + c2 r2 (g - x));  x <- x + v
        quantum:  x uniform in the ball of `cloud_radius` round g

    Exclusion restarts the worse of two swarms whose bests are close. Anti-convergence restarts the worst
    swarm once all have converged. After a change the personal bests are evaluated again.

    Blackwell and Branke (2006), as Sharifi et al. (2015) describe it. Here all swarms move at once, a
    quantum particle can improve g but has no memory, and one sentry detects changes; `detectors=10`
    costs as much as watching every g.

    Attributes:
        cloud_radius, exclusion_radius, convergence_radius: in percent of the box. The cloud's default is
            the usual shift of Moving Peaks. The other two default to
            `50 / swarms^(1/D)`. A convergence radius of 0 turns anti-convergence off.

    >>> import dynopt_jax as dj
    >>> str(dj.MQSO(swarms=20))
    'mqso:swarms=20'
    """

    name = "mqso"

    swarms: Size = 10
    swarm_size: Size = 5
    quantum_particles: SizeOrZero = 5
    cloud_radius: NonNegative = 1.0
    exclusion_radius: NonNegative | None = None
    convergence_radius: NonNegative | None = None
    constriction: Positive = CONSTRICTION
    c1: NonNegative = ACCELERATION
    c2: NonNegative = ACCELERATION

    def init(self, key: Array, space: Space) -> State:
        points = jnp.zeros((self.swarms, self.swarm_size, space.dimension), float)
        scores = jnp.full((self.swarms, self.swarm_size), jnp.inf, float)
        return State(
            space=space,
            sentries=self.post_sentries(key, space),
            particles=Particles(points, points),
            personal_best=points,
            personal_score=scores,
            leader=points[:, 0],
            leader_score=scores[:, 0],
            restart=jnp.ones(self.swarms, bool),
            started=jnp.asarray(False),
        )

    def ask(self, key: Array, state: State) -> tuple[Batch, State]:
        space, (position, velocity), leader = state.space, state.particles, state.leader[:, None]
        move_key, restart_key, cloud_key = jax.random.split(key, 3)
        refresh = state.sentries.changed & ~state.restart

        pull = attraction(move_key, position, state.personal_best, leader, self.c1, self.c2)
        particles = trees.where(
            refresh, state.particles, fly(space, position, self.constriction * (velocity + pull))
        )
        scattered = space.scatter(restart_key, self.swarms, self.swarm_size, started=state.started)
        particles = trees.where(state.restart, Particles(scattered, jnp.zeros_like(velocity)), particles)
        neutral = trees.where(refresh, state.personal_best, particles.position)

        cloud = in_ball(cloud_key, (self.swarms, self.quantum_particles, space.dimension))
        quantum = space.clip(leader + self.cloud_radius * space.scaled(cloud))

        batch = Batch.join(
            Batch.of(neutral.reshape(-1, space.dimension), upkeep=jnp.repeat(refresh, self.swarm_size)),
            Batch.of(
                quantum.reshape(-1, space.dimension),
                active=jnp.repeat(~state.restart, self.quantum_particles),
            ),
        )
        return self.with_sentries(batch, state.sentries), state._replace(particles=particles)

    def tell(self, state: State, feedback: Feedback) -> State:
        forget = state.restart | state.sentries.changed
        sentries, feedback = self.check_sentries(state.sentries, feedback)
        particles, cloud = segments(feedback, self.swarms * self.swarm_size)
        neutral, neutral_score = self._by_swarm(particles)
        improved = forget[:, None] | (neutral_score < state.personal_score)
        personal_best, personal_score = trees.where(
            improved, (neutral, neutral_score), (state.personal_best, state.personal_score)
        )

        leader, leader_score = state.leader, jnp.where(forget, jnp.inf, state.leader_score)
        candidates = [(neutral, neutral_score)]
        if self.quantum_particles:
            candidates.append(self._by_swarm(cloud))
        for points, scores in candidates:
            found = jax.vmap(trees.take)((points, scores), jnp.argmin(scores, axis=1))
            leader, leader_score = trees.where(found[1] < leader_score, found, (leader, leader_score))

        # The scores of a step in which the landscape changed cannot be compared.
        restart = (
            self._give_way(state.space, state.particles.position, leader, leader_score) & ~feedback.changed
        )
        started = jnp.asarray(True)
        return State(
            state.space,
            sentries,
            state.particles,
            personal_best,
            personal_score,
            leader,
            leader_score,
            restart,
            started,
        )

    def _by_swarm(self, feedback: Feedback) -> tuple[Array, Array]:
        scores = feedback.score.reshape(self.swarms, -1)
        return feedback.points.reshape(*scores.shape, -1), scores

    def _give_way(self, space: Space, position: Array, leader: Array, score: Array) -> Array:
        """The swarms (M,) that exclusion or anti-convergence restarts, or that have found nothing usable."""
        default = exclusion_radius(self.swarms, space.dimension)
        exclusion = default if self.exclusion_radius is None else self.exclusion_radius
        convergence = default if self.convergence_radius is None else self.convergence_radius
        span = space.percent(jnp.max(position, axis=1) - jnp.min(position, axis=1))
        worst = jnp.arange(self.swarms) == jnp.argmax(score)
        all_converged = jnp.all(span < convergence) & (self.swarms > 1)
        return excluded(space, leader, score, exclusion) | (worst & all_converged) | jnp.isinf(score)
