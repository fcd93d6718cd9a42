import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from dynopt_jax.core.contracts import Space
from dynopt_jax.parts.moves import repair

POINTS = np.array([[0.25, 3.0], [-1, 2], [np.inf, np.nan], [np.nan, -np.inf]], np.float32)
FALLBACK = np.array([0.5, 2.0], np.float32)


def space(bounded=True):
    lower, upper = jnp.array([0.0, 2.0]), jnp.array([1.0, 2.0])
    return Space(lower=lower, upper=upper, start_lower=lower, start_upper=upper, bounded=bounded)


@pytest.mark.parametrize(("rule", "first"), [("clip", [0.25, 0, 1, 0.5]), ("keep", [0.25, 0.5, 0.5, 0.5])])
def test_only_faulty_coordinates_change(rule, first):
    repaired = repair(rule, jax.random.key(0), space(), POINTS, FALLBACK)
    np.testing.assert_array_equal(repaired.T, [first, [2] * 4])


@pytest.mark.slow
def test_redraw_is_uniform():
    repaired = np.asarray(
        repair("redraw", jax.random.key(0), space(), np.tile(POINTS, (500, 1, 1)), FALLBACK)
    )
    assert np.all(repaired[..., 1] == 2)
    assert np.all(repaired[:, 0, 0] == 0.25)
    assert stats.kstest(repaired[:, 1:, 0].ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("rule", ["clip", "redraw", "keep"])
def test_an_unbounded_space_only_needs_finite_points(rule):
    repaired = repair(rule, jax.random.key(0), space(bounded=False), POINTS, FALLBACK)
    np.testing.assert_array_equal(repaired, [[0.25, 3], [-1, 2], [0.5, 2], [0.5, 2]])
