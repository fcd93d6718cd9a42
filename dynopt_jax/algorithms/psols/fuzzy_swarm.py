"""The fuzzy social-only swarm that PSOLS explores with."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Feedback, Space
from dynopt_jax.parts.draws import normal, uniform_signed


class FuzzySwarm(NamedTuple):
    """Equation numbers are those of Sharifi et al. (2015). Lengths are in percent of the box."""

    position: Array  # (N, D)
    velocity: Array  # (N, D)
    leader: Array  # (D,)
    score: Array  # (), the leader's; +inf makes the next move a restart
    started: Array  # () bool, false until the start region has been sampled

    @classmethod
    def empty(cls, size: int, space: Space) -> "FuzzySwarm":
        points = jnp.zeros((size, space.dimension), float)
        return cls(points, points, points[0], jnp.asarray(jnp.inf, float), jnp.asarray(False))

    def move(self, key: Array, space: Space, inertia: float, c2: float, max_velocity: float) -> "FuzzySwarm":
        blur_key, pull_key, position_key, velocity_key = jax.random.split(key, 4)
        shape = self.position.shape
        distance = space.distance(self.position, self.leader)
        spread = 1 - distance / (jnp.sum(distance) + jnp.finfo(distance.dtype).tiny)  # eq. 10
        target = self.leader[None] + space.scaled(spread[:, None] * normal(blur_key, shape))  # eq. 8
        velocity = inertia * self.velocity + c2 * jax.random.uniform(pull_key, shape) * (
            target - self.position
        )
        moved = space.clip(self.position + velocity), velocity  # eq. 9

        def scattered(_: object) -> tuple[Array, Array]:
            return (
                space.scatter(position_key, len(self.position), started=self.started),  # eq. 6
                max_velocity * space.scaled(uniform_signed(velocity_key, shape)),  # eq. 7
            )

        position, velocity = trees.apply_if(jnp.isinf(self.score), scattered, moved)
        return self._replace(position=position, velocity=velocity, started=jnp.asarray(True))

    def learn(self, feedback: Feedback) -> "FuzzySwarm":
        found = trees.take((feedback.points, feedback.score), jnp.argmin(feedback.score))
        leader, score = trees.where(found[1] < self.score, found, (self.leader, self.score))
        return self._replace(leader=leader, score=score)

    def converged(self, space: Space, radius: float) -> Array:
        return jnp.all(space.distance(self.position, self.leader) < radius)

    def restarted(self, condition: Array) -> "FuzzySwarm":
        return self._replace(score=jnp.where(condition, jnp.inf, self.score))
