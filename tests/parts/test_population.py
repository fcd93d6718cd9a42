import jax
import jax.numpy as jnp
import pytest
from jax.experimental import io_callback

import dynopt_jax as dj
from dynopt_jax import parts


class Counting(parts.PopulationAlgorithm):
    """Its hooks give a Python number for an int32, a scalar for a vector, and float32 for float64."""

    population: int = 4

    def start(self, key, space, points):
        return jnp.int32(7), jnp.ones(4)

    def propose(self, key, state):
        points = jax.random.uniform(key, state.memory.points.shape, jnp.float32)
        return dj.Batch(points, jnp.ones(4, bool), jnp.zeros(4, bool)), (state.own[0] + 1, 0.5)

    def respond(self, state):
        io_callback(lambda generation: None, None, state.generation)
        return 0, jnp.float32(2)

    def diagnostics(self, state):
        return {"count": state.own[0], "weight": jnp.sum(state.own[1])}


@pytest.mark.slow
def test_a_users_hooks_may_have_effects_and_loose_types(plain_backend):
    metrics = dj.run(Counting(), "static:dimension=2,budget=12", runs=2).metrics
    # The memory is evaluated once, and two generations follow.
    assert metrics["count"].tolist() == [(0 + 1 + 2) / 3] * 2
    assert metrics["weight"].tolist() == [(8 + 2 + 2) / 3] * 2
