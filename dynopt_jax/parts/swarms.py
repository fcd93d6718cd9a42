"""Global-best swarms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Feedback, Space
from dynopt_jax.parts.moves import ACCELERATION, CONSTRICTION, attraction, fly
from dynopt_jax.parts.population import ranks


class Swarm(NamedTuple):
    """N particles that follow their own bests p and their leader g. Leading axes hold several swarms.

    Attributes:
        position, velocity, personal_best: (..., N, D).
        personal_score: (..., N), +inf for a particle that knows nothing of this environment.
        leader: (..., D). An `offer` may move it away from every personal best.
        score: (...), the leader's.

    Two swarms of five on a bowl:

    >>> import dynopt_jax as dj
    >>> space, key = dj.Space.of(-5, [5, 5]), jax.random.key(0)
    >>> swarms = Swarm.at(space.sample(key, 2, 5))
    >>> for key in jax.random.split(key, 40):
    ...     batch = dj.Batch.of(swarms.position)
    ...     (feedback,) = dj.Feedback.of(batch, jnp.sum(batch.points**2, axis=1)).split((2, 5))
    ...     swarms = swarms.learn(feedback).moved(key, space)
    >>> (swarms.score < 0.01).tolist()
    [True, True]
    """

    position: Array
    velocity: Array
    personal_best: Array
    personal_score: Array
    leader: Array
    score: Array

    @classmethod
    def at(cls, position: Array, velocity: Array | None = None) -> "Swarm":
        """Swarms at `position` (..., N, D) that have yet to be evaluated; by default they are at rest."""
        unknown = jnp.full(position.shape[:-1], jnp.inf, float)
        velocity = jnp.zeros_like(position) if velocity is None else velocity
        return cls(position, velocity, position, unknown, position[..., 0, :], unknown[..., 0])

    def moved(
        self,
        key: Array,
        space: Space,
        *,
        constriction: ArrayLike = CONSTRICTION,
        c1: ArrayLike = ACCELERATION,
        c2: ArrayLike = ACCELERATION,
    ) -> "Swarm":
        """After `v <- constriction (v + c1 r1 (p - x) + c2 r2 (g - x));  x <- x + v`, as in `fly`."""
        pull = attraction(key, self.position, self.personal_best, self.leader, c1=c1, c2=c2)
        position, velocity = fly(space, self.position, (self.velocity + pull) * constriction)
        return self._replace(position=position, velocity=velocity)

    def learn(self, feedback: Feedback) -> "Swarm":
        """After the `feedback` (..., N) to one point of each particle, which may improve p and g."""
        _require_axes(feedback, self.personal_score.shape, "learn")
        improved = (feedback.score < self.personal_score) | jnp.isinf(self.personal_score)
        best, scores = trees.where(
            improved, (feedback.points, feedback.score), (self.personal_best, self.personal_score)
        )
        return self._replace(personal_best=best, personal_score=scores)._led_by(best, scores)

    def offer(self, feedback: Feedback) -> "Swarm":
        """After the `feedback` (..., K) to points that belong to no particle, which may improve only g."""
        _require_axes(feedback, (*self.score.shape, feedback.score.shape[-1]), "offer")
        return self._led_by(feedback.points, feedback.score) if feedback.score.size else self

    def forget(self, where: ArrayLike = True) -> "Swarm":
        """With no scores for these swarms (...), or particles (..., N). Their next feedback replaces p.

        Where particles are named, the best of the others leads.
        """
        scores = jnp.where(trees.aligned(where, self.personal_score.shape), jnp.inf, self.personal_score)
        if jnp.ndim(where) < scores.ndim:
            score = jnp.where(trees.aligned(where, self.score.shape), jnp.inf, self.score)
            return self._replace(personal_score=scores, score=score)
        leader, score = _best(self.personal_best, scores)
        return self._replace(personal_score=scores, leader=leader, score=score)

    def span(self, space: Space) -> Array:
        """The longest side (...) of the smallest box round the particles, in percent of the problem's box."""
        sides = jnp.max(self.position, axis=-2) - jnp.min(self.position, axis=-2)
        return jnp.max(space.percent(sides), axis=-1)

    def fittest(self, count: int) -> "Swarm":
        """With only the `count` particles of the best p, best first. Any beyond N have no score."""
        if self.score.ndim:
            return jax.vmap(lambda swarm: swarm.fittest(count))(self)
        place = ranks(self.personal_score)[None] == jnp.arange(count, dtype=jnp.int32)[:, None]
        particles = self.position, self.velocity, self.personal_best, self.personal_score
        position, velocity, best, scores = trees.take(particles, jnp.argmax(place, axis=1))
        scores = jnp.where(jnp.any(place, axis=1), scores, jnp.inf)
        return Swarm(position, velocity, best, scores, self.leader, self.score)

    def _led_by(self, points: Array, scores: Array) -> "Swarm":
        found = _best(points, scores)
        leader, score = trees.where(found[1] < self.score, found, (self.leader, self.score))
        return self._replace(leader=leader, score=score)


def _best(points: Array, scores: Array) -> tuple[Array, Array]:
    """The best of the points (..., N, D) of each swarm, and its score."""
    if scores.ndim > 1:
        return jax.vmap(_best)(points, scores)
    return trees.take((points, scores), jnp.argmin(scores))


def _require_axes(feedback: Feedback, shape: tuple[int, ...], method: str) -> None:
    if feedback.score.shape != shape:
        raise ValueError(
            f"{method} needs feedback of shape {shape}, got {feedback.score.shape}: use Feedback.split"
        )
