"""The algorithm of docs/publishing.md: hill climbers that keep apart, for announced changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import dynopt_jax as dj
from dynopt_jax import parts


class State(NamedTuple):
    space: dj.Space
    best: jax.Array  # (N, D)
    score: jax.Array  # (N,), +inf until `best` has been evaluated in this environment
    step: jax.Array  # (N,)


class Climbers(dj.Algorithm):
    """Lengths are in percent of the box."""

    climbers: parts.Size = 10
    step: parts.Positive = 1.0  # after a change
    growth: parts.Positive = 2.0  # of a step that succeeds; four failures undo it
    exclusion: parts.NonNegative = 30.0  # of two climbers that are closer, the worse starts again

    def init(self, key: jax.Array, space: dj.Space) -> State:
        ones = jnp.ones(self.climbers)
        return State(space, space.sample_start(key, self.climbers), jnp.inf * ones, self.step * ones)

    def ask(self, key: jax.Array, state: State) -> tuple[dj.Batch, State]:
        step_key, restart_key = jax.random.split(key)
        space, best, score, step = state
        stale, crowded = jnp.isinf(score), parts.excluded(space, best, score, self.exclusion)
        trial = space.clip(best + space.scaled(step[:, None] * parts.normal(step_key, best.shape)))
        points = parts.trees.where(stale, best, trial)
        points = parts.trees.where(crowded, space.sample(restart_key, self.climbers), points)
        state = State(space, best, jnp.where(crowded, jnp.inf, score), jnp.where(crowded, self.step, step))
        return dj.Batch.of(points, upkeep=stale & ~crowded), state

    def tell(self, state: State, feedback: dj.Feedback) -> State:
        better = feedback.score < state.score
        best = parts.trees.where(better, feedback.points, state.best)
        score = jnp.where(feedback.changed, jnp.inf, jnp.minimum(feedback.score, state.score))
        step = state.step * jnp.where(better, self.growth, self.growth**-0.25)
        return State(state.space, best, score, jnp.where(feedback.changed, self.step, step))
