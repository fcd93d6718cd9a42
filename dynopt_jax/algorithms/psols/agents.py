"""A pool of local search agents, of which a few at a time fill a narrow batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Feedback, Space
from dynopt_jax.parts import LocalSearch, Trial


class Agents(NamedTuple):
    position: Array  # (N, D), the best point of each
    score: Array  # (N,), +inf until the position has been evaluated in this environment
    search: Any  # (N, ...), the local search's states

    @classmethod
    def at(cls, positions: Array, search: LocalSearch, space: Space) -> "Agents":
        """New agents at `positions` (N, D)."""
        count = len(positions)
        return cls(positions, jnp.full(count, jnp.inf, float), trees.repeat(search.start(space), count))


def propose(search: LocalSearch, key: Array, agents: Agents, stale: Array, space: Space) -> Array:
    """One point (N, D) per agent: its own position if it is `stale` (N,), or else its next trial."""
    keys = jax.random.split(key, len(stale))
    trials = jax.vmap(search.propose, (0, 0, 0, None))(keys, agents.search, agents.position, space)
    return trees.where(stale, agents.position, space.clip(trials))


def learn(
    search: LocalSearch, agents: Agents, stale: Array, feedback: Feedback, space: Space
) -> tuple[Agents, Array]:
    """The agents after the feedback to `propose`, and whether the turn (N,) of each has ended."""
    improved = _improved(agents, stale, feedback)
    trial = Trial(feedback.points, feedback.value, improved, feedback.gradient)
    states, done = jax.vmap(search.update, (0, 0, None))(agents.search, trial, space)
    position, score = trees.where(
        improved, (feedback.points, feedback.score), (agents.position, agents.score)
    )
    return Agents(position, score, trees.where(stale, agents.search, states)), stale | done


def learn_in_pool(
    search: LocalSearch, pool: Agents, places: Array, stale: Array, feedback: Feedback, space: Space
) -> tuple[Agents, Array]:
    """`learn` for the agents in the `places` (N,) of a pool. One that was not evaluated stays as it is."""
    before = trees.take(pool, places)
    after, done = learn(search, before, stale, feedback, space)
    # Only a point that has improved is written, so that no position need be read.
    moved = feedback.evaluated & _improved(before, stale, feedback)
    position, score = trees.put((pool.position, pool.score), places, (feedback.points, feedback.score), moved)
    states = trees.put(pool.search, places, after.search, feedback.evaluated)
    return Agents(position, score, states), done & feedback.evaluated


def _improved(agents: Agents, stale: Array, feedback: Feedback) -> Array:
    return stale | (feedback.score < agents.score)
