"""Hand-made states, for looking at one generation of a population algorithm."""

import jax
import jax.numpy as jnp
import numpy as np

import dynopt_jax as dj
from dynopt_jax.parts.population import Memory
from tests.helpers import make_feedback, quick_jit


def cube(dimension, lower=-100.0, upper=100.0, changes="none"):
    lower, upper = np.full(dimension, lower), np.full(dimension, upper)
    return dj.Space(lower=lower, upper=upper, start_lower=lower, start_upper=upper, changes=changes)


@jax.jit
def feedback_of(points, values, evaluated=True):
    evaluated = jnp.broadcast_to(evaluated, len(points))
    return make_feedback(points, values, jnp.zeros((len(points), 0)), evaluated)


@quick_jit
def state_with(algorithm, space, points, values):
    """The state after a first generation that found these points (N, D) and values (N,)."""
    state = algorithm.init(jax.random.key(0), space)
    memory = Memory(points, values, jnp.zeros((len(points), 0)), values)
    return state._replace(memory=memory, generation=jnp.int32(1), refreshing=jnp.asarray(False))


@quick_jit(static_argnums=2)
def _proposals(algorithm, state, count):
    return jax.vmap(algorithm.propose, (0, None))(jax.random.split(jax.random.key(1), count), state)


def proposals(algorithm, state, count):
    """`count` independent next batches and own states, along a first axis, in NumPy."""
    return jax.tree.map(np.asarray, _proposals(algorithm, state, count))


@quick_jit
def updated(algorithm, state, feedback):
    return algorithm.update(state, feedback)


def assert_mean(draws, expected):
    """The mean over the first axis is within four standard errors."""
    standard_error = draws.std(axis=0) / np.sqrt(len(draws))
    assert (np.abs(draws.mean(axis=0) - expected) <= 4 * standard_error + 1e-12).all()
