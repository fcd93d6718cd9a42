import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import benchmarks_jax as bj
import dynopt_jax as dj
from tests.helpers import quick_jit

pytestmark = pytest.mark.slow

SIZE, DIMENSION, CHI = 7, 2000, 0.729
SCORES = np.array([5.0, 3, 4, 6, 0, 2, 1])
RING_BEST = {1: [6, 1, 1, 4, 4, 4, 6], 2: [6, 6, 4, 4, 4, 4, 4]}
BESTS = np.arange(1.0, SIZE + 1)[:, None]


@quick_jit
def moved(algorithm, velocity):
    """The particles after one step from the origin. Particle i has its best at i + 1 in every coordinate."""
    side = jnp.ones(DIMENSION)
    space = dj.Space(lower=-side, upper=side, start_lower=-side, start_upper=side, bounded=False)
    state, ones = algorithm.init(jax.random.key(0), space), jnp.ones((SIZE, DIMENSION))
    state = state._replace(
        memory=state.memory._replace(points=BESTS * ones, score=jnp.asarray(SCORES)),
        own=state.own._replace(position=0 * ones, velocity=velocity * ones),
    )
    return algorithm.propose(jax.random.key(1), state)[1]


def fits(sample, distribution):
    return stats.kstest(np.asarray(sample, float).ravel(), distribution.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("u", "radius"), [(0.0, 1), (0.3, 1), (1.0, 1), (0.3, 2)])
def test_shared_numbers_pull_towards_the_blend_of_the_two_leaders(u, radius):
    position, velocity = moved(dj.UPSO(population=SIZE, u=u, radius=radius, c1=0), 2.0)
    blend = (1 - u) * BESTS[RING_BEST[radius]] + u * BESTS[4]
    assert fits((np.asarray(position) / CHI - 2) / (2.05 * blend), stats.uniform)
    np.testing.assert_array_equal(velocity, position)


@pytest.mark.parametrize(("numbers", "law"), [("shared", stats.uniform), ("independent", stats.triang(0.5))])
def test_independent_numbers_are_averaged(numbers, law):
    position, _ = moved(dj.UPSO(population=SIZE, c2=0, random_numbers=numbers), 0.0)
    assert fits(np.asarray(position) / (CHI * 2.05 * BESTS), law)


@pytest.mark.parametrize(
    ("term", "weight", "next_velocity"), [("global", 0.2, "mutated"), ("local", 0.8, "unmutated")]
)
def test_mutation_multiplies_one_term(term, weight, next_velocity):
    mutation = {"mutation": term, "mutation_mean": 3, "mutation_std": 0.5, "next_velocity": next_velocity}
    position, velocity = moved(dj.UPSO(population=SIZE, u=0.2, c1=0, c2=0, **mutation), 1.0)
    assert fits((position / CHI - (1 - weight)) / weight, stats.norm(3, 0.5))
    np.testing.assert_allclose(velocity, position if next_velocity == "mutated" else CHI, rtol=1e-6)


@pytest.mark.parametrize(("u", "published"), [(0.0, 3165.5), (0.2, 919.59), (0.5, 722.30), (1.0, 1699.5)])
def test_the_first_rows_of_table_1(u, published):
    metrics = dj.run(dj.UPSO(u=u), bj.Drifting(), runs=32, seed=0).metrics
    errors = metrics["best_error_before_change"]
    assert abs(errors.mean() - published) < 0.15 * published + 3 * stats.sem(errors)
    assert np.all(metrics["mean_personal_best_value"] > errors)


def test_each_run_leaves_a_corner_with_velocities_of_its_own():
    algorithm, space = dj.UPSO(), dj.Space.of(0, [1, 1], changes="announced")
    state = algorithm.init(jax.random.key(0), space)
    corner = jnp.zeros_like(state.memory.points)
    state = state._replace(
        memory=state.memory._replace(points=corner, score=corner[:, 0]),
        own=state.own._replace(position=corner, velocity=corner),
        generation=jnp.int32(5),
    )
    first, second = (algorithm.ask(jax.random.key(run), state)[1].own.velocity for run in range(2))
    assert (first != second).all() and 0.4 < jnp.abs(first).max() <= 0.5
