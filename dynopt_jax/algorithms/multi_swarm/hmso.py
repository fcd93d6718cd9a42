"""The hibernating multi-swarm."""

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options.fields import NonNegative, Positive, TwoOrMore
from dynopt_jax.algorithms.multi_swarm.frame import MultiSwarm, State
from dynopt_jax.algorithms.multi_swarm.pool import Pool, Swarm, around, fittest
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Batch, Space
from dynopt_jax.parts.draws import in_ball, uniform_signed
from dynopt_jax.parts.particles import Particles


class HmSO(MultiSwarm):
    """HmSO: a parent swarm explores, and each time a move improves its best it leaves a child swarm there.

    A child's territory is the ball of radius r round its leader g. A parent particle that finds its best
    in one replaces that g if it is better, and restarts. A new child is made of the parent's particles
    within r of the parent's g, which restart too, and is filled up from the ball of radius r/3. Of two
    children within r, the worse is removed. A child that has converged well below the best one hibernates
    until the next change, when each child spreads out round its g. With `hibernation=False` this is the
    mPSO of the same authors.

    Kamosi et al., as Sharifi et al. (2015) describe them. The numbers are EDOLAB's, except for r, which is
    10 there and 30 in the original. OFEC has children of 10, which hibernate at a diameter of 0.1, and
    limits the velocities. Unlike in EDOLAB:

    - No child is born of a particle that has just restarted, nor of one that a child has captured.
    - Only the particles that leave the parent restart, at rest. In the child they keep their positions and
      velocities, and it is filled up from a ball, not a cube.
    - A capture replaces the child's g, not its best particle. Distances between children are Euclidean.
    - A hibernating child wakes if it comes within the margin again.
    - After a change a child spreads round its old g, without first evaluating its personal bests again.

    Attributes:
        child_radius: r. Like all lengths, it is in percent of the box.
        cloud_radius: half the side of the cube of positions and velocities after a change.
        convergence_radius: a child has converged when its personal bests lie this near their centroid on
            average.
        hibernation_margin: how much worse than the best child it must be, *in the objective's units*.

    >>> import dynopt_jax as dj
    >>> str(dj.HmSO(hibernation=False))
    'hmso:hibernation=false'
    """

    name = "hmso"

    parent_size: TwoOrMore = 5
    child_radius: Positive = 30.0
    cloud_radius: NonNegative = 0.5
    hibernation: bool = True
    convergence_radius: NonNegative = 0.01
    hibernation_margin: NonNegative = 5.0

    def start(self, space: Space) -> tuple[int, Particles]:
        """The own state is the next child's random particles, as offsets: `tell` gets no key."""
        offsets = jnp.zeros((self.swarm_size, space.dimension), float)
        return self.parent_size, Particles(offsets, offsets)

    def radius(self, state: State) -> float:
        return self.child_radius

    def spread(self, key: Array, tracker: Swarm, shift: Array, space: Space) -> Particles:
        offsets, velocity = self.cloud_radius * uniform_signed(key, (2, *tracker.position.shape))
        return Particles(around(space, tracker.leader, offsets), space.scaled(velocity))

    def settled(self, tracker: Swarm, space: Space) -> Array:
        centroid = jnp.mean(tracker.personal_best, axis=0, keepdims=True)
        converged = jnp.mean(space.distance(tracker.personal_best, centroid)) < self.convergence_radius
        return converged & self.hibernation

    def asleep(self, pool: Pool) -> Array:
        return pool.settled & (pool.swarms.score > jnp.min(pool.swarms.score) + self.hibernation_margin)

    def propose(self, key: Array, state: State) -> tuple[Batch, State]:
        key, position_key, velocity_key = jax.random.split(key, 3)
        shape, reach = state.own.position.shape, self.child_radius / 3
        fill = Particles(reach * in_ball(position_key, shape), reach * uniform_signed(velocity_key, shape))
        return super().propose(key, state._replace(own=fill))

    def found(self, state: State, before: Swarm, turn: Array) -> State:
        space, pool, parent = state.space, state.pool, state.explorer
        known = turn & jnp.isfinite(parent.personal_score)
        inside = known[:, None] & pool.near(space, parent.personal_best, self.child_radius)
        pool = pool.offer(parent.personal_best, parent.personal_score, inside)
        captured = jnp.any(inside, axis=1)

        # A particle that has just restarted sets the mark, but cannot beat it: were every lucky restart to
        # count, most steps would leave a child, and the children would use up the evaluations.
        placed = jnp.where(jnp.isinf(before.personal_score), parent.personal_score, before.personal_score)
        leads = parent.personal_score == parent.score
        born = turn & (parent.score < jnp.min(placed)) & ~jnp.any(captured & leads)
        close = space.distance(parent.personal_best, parent.leader[None]) < self.child_radius
        leaving = born & known & ~captured & close
        migrants = fittest(parent.forget(~leaving), self.swarm_size)
        position, velocity = (
            around(space, parent.leader, state.own.position),
            space.scaled(state.own.velocity),
        )
        random = position, velocity, position
        child = Swarm(*trees.where(jnp.isinf(migrants.personal_score), random, migrants[:3]), *migrants[3:])
        return state._replace(pool=pool.add(child, born), restart=state.restart | captured | leaving)
