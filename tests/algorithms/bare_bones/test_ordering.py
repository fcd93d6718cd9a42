import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import rankdata

from dynopt_jax.algorithms.bare_bones.smn_bbpso import rank_sums
from dynopt_jax.parts.population import Memory
from tests.helpers import make_feedback


@jax.jit
def ranked(values, constraints):
    points, evaluated = jnp.zeros((len(values), 1)), jnp.ones(len(values), bool)
    return rank_sums(Memory.of(make_feedback(points, values, constraints, evaluated)))


@pytest.mark.parametrize("lowest", [-4, 1], ids=["some feasible", "none feasible"])
@pytest.mark.parametrize("seed", range(3))
def test_rank_sums_follow_equation_31(seed, lowest):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, 6, 12).astype(np.float32)  # few distinct numbers, so that there are ties
    constraints = rng.integers([lowest, -4], 4, (12, 2)).astype(np.float32)
    violations = np.maximum(constraints, 0)
    properties = [(violations**2).sum(axis=1), (violations > 0).sum(axis=1)]
    if lowest < 0:
        assert properties[1].min() == 0
        properties.append(values)
    expected = sum(rankdata(column, method="dense") - 1 for column in properties)
    np.testing.assert_array_equal(ranked(values, constraints), expected)


def test_unusable_points_come_last_and_move_no_other():
    values = np.array([np.nan, -9, 1, 2], np.float32)
    constraints = np.array([[-1], [np.nan], [3], [-1]], np.float32)
    np.testing.assert_array_equal(ranked(values, constraints), [np.inf, np.inf, 2, 1])


def test_without_constraints_the_order_is_that_of_the_values():
    scores = ranked(np.array([3, np.nan, -1, 2], np.float32), np.zeros((4, 0), np.float32))
    np.testing.assert_array_equal(np.argsort(scores), [2, 3, 0, 1])
