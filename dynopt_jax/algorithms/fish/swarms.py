"""Swarms of artificial fish: the moves of one, and what is known of each in a pool."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Batch, Feedback, Space
from dynopt_jax.parts.draws import uniform_signed


class School(NamedTuple):
    position: Array  # (N, D)
    score: Array  # (N,)

    @property
    def best(self) -> tuple[Array, Array]:
        """The best fish's position g and its score. Only a gain moves that fish, so none needs a memory."""
        return trees.take((self.position, self.score), jnp.argmin(self.score))

    @property
    def leads(self) -> Array:
        """(N,), true for the best fish."""
        return jnp.arange(len(self.score)) == jnp.argmin(self.score)

    def radius(self, space: Space) -> Array:
        """The mean distance from the centroid, in percent of the box."""
        return jnp.mean(space.distance(self.position, jnp.mean(self.position, axis=0, keepdims=True)))


class Moves(NamedTuple):
    """Which move a step makes. With none of them, the fish are placed and evaluated."""

    prey: Array  # () bool
    follow: Array  # () bool
    gather: Array  # () bool


def swim(key: Array, space: Space, school: School, moves: Moves, visual: Array, centroid: School) -> Batch:
    """The points (N, D) of a move. `centroid` is the school's, as a fish, from after it last followed."""
    draws = jax.random.uniform(key, school.position.shape)
    target = jnp.where(moves.follow, school.best[0][None], centroid.position)
    length = space.distance(target, school.position)
    direction = space.percent(target - school.position) / jnp.where(length > 0, length, 1)[:, None]
    steps = visual * jnp.where(moves.prey, 2 * draws - 1, draws * direction)
    moving = moves.prey | (~school.leads & (moves.follow | (school.score > centroid.score)))
    points = trees.where(moving, space.clip(school.position + space.scaled(steps)), school.position)
    return Batch.of(points, active=moving)


def spread(key: Array, space: Space, school: School, reach: Array) -> Array:
    """Points (N, D) in the cube of half side `reach` round g. The first is g itself."""
    offsets = (
        reach * uniform_signed(key, school.position.shape) * (jnp.arange(len(school.score)) > 0)[:, None]
    )
    return space.clip(school.best[0][None] + space.scaled(offsets))


def learn(school: School, moves: Moves, fish: Feedback, centroid: School) -> School:
    """The school after the feedback to its fish, and to its centroid if it followed."""
    placed = ~(moves.prey | moves.follow | moves.gather)
    moved = placed | jnp.where(moves.prey, fish.score < school.score, fish.evaluated)
    school = trees.where(moved, School(fish.points, fish.score), school)
    return trees.where(moves.follow & school.leads & (centroid.score < school.score), centroid, school)


FIRST_VISUAL = 25.0


class SwarmStats(NamedTuple):
    """P places. An empty one has the score +inf."""

    alive: Array  # (P,) bool
    leader: Array  # (P, D), the best fish g
    score: Array  # (P,), the leader's
    visual: Array  # (P,), how far a fish sees, in percent of the box
    age: Array  # (P,) int32, the turns since it was drawn
    converged: Array  # (P,) bool, at its last turn g had all but stopped
    compact: Array  # (P,) bool, it sleeps unless it is the best
    tracking: Array  # (P,) bool, it has converged or been compact since it was drawn
    anchor: Array  # (P, D), the leader at the last change
    anchored: Array  # (P,) bool, it was tracking then
    fresh: Array  # (P,) bool, it has yet to be drawn
    stale: Array  # (P,) bool, it has yet to answer a change
    due: Array  # (P,) bool, it has yet to take its turn of this round

    @classmethod
    def empty(cls, places: int, space: Space) -> "SwarmStats":
        no, points = jnp.zeros(places, bool), jnp.broadcast_to(space.lower, (places, space.dimension))
        score, visual = jnp.full(places, jnp.inf, float), jnp.full(places, FIRST_VISUAL, float)
        return cls(
            no, points, score, visual, jnp.zeros(places, jnp.int32), no, no, no, points, no, no, no, no
        )

    @property
    def awake(self) -> Array:
        return self.alive & (~self.compact | (jnp.arange(len(self.alive)) == jnp.argmin(self.score)))

    def restart(self, places: Array) -> "SwarmStats":
        """Put new swarms in these places (P,)."""
        return self._replace(
            alive=self.alive | places,
            score=jnp.where(places, jnp.inf, self.score),
            visual=jnp.where(places, FIRST_VISUAL, self.visual),
            age=jnp.where(places, 0, self.age),
            converged=self.converged & ~places,
            compact=self.compact & ~places,
            tracking=self.tracking & ~places,
            anchored=self.anchored & ~places,
            fresh=self.fresh | places,
        )

    def shift(self, space: Space) -> Array:
        """The longest move of a tracking swarm since the last change, in percent of the box, or else 1."""
        longest = jnp.max(jnp.where(self.anchored, space.distance(self.leader, self.anchor), 0))
        return jnp.where(longest > 0, longest, 1)

    def wake(self, visual: Array) -> "SwarmStats":
        """The pool after a change. A swarm that is still exploring keeps a wider `visual` of its own."""
        return self._replace(
            visual=jnp.where(self.tracking, visual, jnp.maximum(self.visual, visual)),
            compact=jnp.zeros_like(self.compact),
            anchor=self.leader,
            anchored=self.tracking,
            stale=self.alive,
            due=self.alive,
        )
