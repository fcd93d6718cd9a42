"""The adaptive multi-swarm with quantum particles."""

import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options.fields import NonNegative
from dynopt_jax.algorithms.multi_swarm.frame import MultiSwarm, State
from dynopt_jax.algorithms.multi_swarm.pool import Swarm, around
from dynopt_jax.core.contracts import Space
from dynopt_jax.parts.draws import uniform_signed
from dynopt_jax.parts.exclusion import exclusion_radius
from dynopt_jax.parts.particles import Particles


class AmQSO(MultiSwarm):
    """AmQSO: mQSO that finds the number M of swarms by itself.

    One swarm is free. Once its particles span less than `r = 50 / M^(1/D)` percent of the box in every
    coordinate, it stays as a tracker and a new free swarm starts. Of two swarms whose leaders g are within
    r, the worse is removed, or restarted if it is the free one. For one turn after a change a tracker's
    particles are quantum particles, uniform in a cube round g.

    Blackwell's self-adaptive multi-swarm, as Sharifi et al. (2015) describe it, with the settings and the
    shift estimate of EDOLAB. As there, exactly one swarm is free. DEAP and OFEC allow three, take a diameter
    under 2 r as converged, and restart every excluded swarm. Unlike in EDOLAB:

    - The free swarm removes a rival only if it beats all of them, and a restart takes its whole turn.
    - Exclusion follows every four trackers' turns, and spares those that have yet to answer a change.
    - After a change the free swarm evaluates its personal bests again, not its positions.
    - The estimate leaves out moves begun as the free swarm, and returns to 1 if no tracker has logged any.
    - The cube is clipped to the box.

    Attributes:
        cloud_factor: half the side of the cube, as a multiple of the shift that the trackers have measured.

    >>> import dynopt_jax as dj
    >>> str(dj.AmQSO(max_swarms=100))
    'amqso:max_swarms=100'
    """

    name = "amqso"

    cloud_factor: NonNegative = 1.0

    def radius(self, state: State) -> Array:
        return exclusion_radius(state.pool.occupied + 1, state.space.dimension)

    def spread(self, key: Array, tracker: Swarm, shift: Array, space: Space) -> Particles:
        offsets = self.cloud_factor * shift * uniform_signed(key, tracker.position.shape)
        return Particles(around(space, tracker.leader, offsets), tracker.velocity)

    def found(self, state: State, before: Swarm, turn: Array) -> State:
        space, pool, free, radius = state.space, state.pool, state.explorer, self.radius(state)
        rivals = turn & pool.near(space, free.leader[None], radius)[0]
        beaten = jnp.any(rivals & (pool.swarms.score <= free.score))
        span = space.percent(jnp.max(free.position, axis=0) - jnp.min(free.position, axis=0))
        converged = turn & ~beaten & jnp.all(span < radius)
        pool = pool.remove(rivals & ~beaten).add(free, converged)
        return state._replace(pool=pool, restart=state.restart | beaten | converged)
