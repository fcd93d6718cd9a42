import jax
import jax.numpy as jnp
import numpy as np

import dynopt_jax as dj
from dynopt_jax.parts.moves import fly


def test_only_a_wall_stops_a_particle_however_the_sum_is_fused(x64):
    limit = jnp.ones(30)
    space = dj.Space(lower=-limit, upper=limit, start_lower=-limit, start_upper=limit)
    position, velocity, pull = np.random.default_rng(0).uniform(-1, 1, (3, 64, 30, 30))
    moved = jax.jit(jax.vmap(lambda x, v, a: fly(space, x, 0.73 * (v + 2.05 * a))))(position, velocity, pull)
    target = position + 0.73 * (velocity + 2.05 * pull)
    np.testing.assert_array_equal(np.asarray(moved.velocity) == 0, np.abs(target) > 1)
    np.testing.assert_allclose(moved.position, target.clip(-1, 1), atol=1e-15)
