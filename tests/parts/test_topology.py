import jax.numpy as jnp
import numpy as np
import pytest

from dynopt_jax.parts.moves import neighbourhood_best, ring_neighbours


@pytest.mark.parametrize(("size", "radius"), [(2, 1), (11, 0), (11, 1), (11, 2), (11, 3), (11, 4), (11, 40)])
def test_ring_best_matches_a_plain_loop(size, radius):
    rng = np.random.default_rng(radius)
    points, scores = rng.random((size, 2), np.float32), rng.random(size, np.float32)
    scores[1] = np.inf
    rings = [[j % size for j in range(i - radius, i + radius + 1)] for i in range(size)]
    expected = points[[min(ring, key=scores.__getitem__) for ring in rings]]
    np.testing.assert_array_equal(neighbourhood_best(jnp.asarray(points), scores, "ring", radius), expected)


def test_global_best_ignores_the_radius():
    points = np.arange(10.0).reshape(5, 2)
    best = neighbourhood_best(points, np.array([3.0, 2, 5, 1, 4]), "global")
    np.testing.assert_array_equal(best, [[6, 7]] * 5)


def test_ring_neighbours_run_from_left_to_right():
    np.testing.assert_array_equal(
        ring_neighbours(np.arange(4), 1), [[3, 0, 1, 2], [0, 1, 2, 3], [1, 2, 3, 0]]
    )
