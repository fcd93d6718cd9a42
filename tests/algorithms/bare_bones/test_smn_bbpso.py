import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.parts.population import Memory
from tests.helpers import make_feedback, quick_jit

pytestmark = pytest.mark.slow


def answered(points, values, constraints):
    arrays = (jnp.asarray(given, float) for given in (points, values, constraints))
    return make_feedback(*arrays, jnp.ones(len(values), bool))


def holding(algorithm, feedback):
    """A state whose personal bests are those of `feedback`."""
    side = jnp.ones(feedback.points.shape[1])
    space = dj.Space(
        lower=-side, upper=side, start_lower=-side, start_upper=side, bounded=False, constraints=1
    )
    return algorithm.init(jax.random.key(0), space)._replace(memory=Memory.of(feedback))


@quick_jit
def proposed(algorithm, points, values, constraints):
    state = holding(algorithm, answered(points, values, constraints))
    return algorithm.propose(jax.random.key(1), state)[0].points


def standard_steps(threshold):
    """The steps (2, D) of two particles at 1 and 3 that follow a third at 0. The distance is log(10 / 3)."""
    algorithm = dj.SMNBBPSO(population=3, distribution="cauchy", threshold=threshold)
    bests = np.array([[0.0], [1], [3]])
    points = np.asarray(proposed(algorithm, bests * np.ones((3, 10_000)), bests[:, 0], -np.ones((3, 1))))
    assert np.all(points[0] == 0)
    return (points[1:] - bests[1:] / 2) / bests[1:]


@pytest.mark.parametrize(("threshold", "law"), [(1.19, stats.cauchy), (1.22, stats.norm)])
def test_tails_are_heavy_above_the_threshold(threshold, law):
    for steps in standard_steps(threshold):
        assert stats.kstest(steps, law.cdf).pvalue > 1e-3


def test_the_swarm_shares_one_lambda_per_coordinate():
    first, second = standard_steps(0.0)
    assert stats.kstest(first / second, stats.cauchy.cdf).pvalue > 1e-3  # it cancels, and leaves z / z'


@pytest.mark.parametrize(
    ("ranking", "leaders"), [("swarm", [0, 0, 3, 3, 3, 4]), ("neighbourhood", [5, 1, 3, 3, 3, 4])]
)
def test_leaders_are_chosen_by_rank_sum(ranking, leaders):
    # The first is infeasible. Its good value outweighs that only where enough others are ranked.
    values, constraints = np.array([0.0, 5, 6, 1, 3, 4]), np.array([[1.0]] + [[-1]] * 5)
    points = np.asarray(proposed(dj.SMNBBPSO(population=6, ranking=ranking), np.eye(6), values, constraints))
    # A particle moves only in the coordinates in which it differs from its leader.
    assert [set(np.flatnonzero(point)) for point in points] == [{i, n} for i, n in enumerate(leaders)]


@pytest.mark.parametrize(("ranking", "kept"), [("swarm", [0, 2, 3, 4]), ("neighbourhood", [9, 2, 3, 4])])
def test_only_ranks_over_the_swarm_keep_a_good_infeasible_point(ranking, kept):
    @quick_jit
    def updated(algorithm):
        state = holding(algorithm, answered(np.zeros((4, 1)), [9, 2, 3, 5], [[-1]] * 4))
        return algorithm.update(
            state, answered(np.ones((4, 1)), [0, 6, np.nan, 4], [[0.1], [-1], [-1], [-1]])
        )

    np.testing.assert_array_equal(updated(dj.SMNBBPSO(population=4, ranking=ranking))[0].value, kept)


@pytest.mark.parametrize(("variant", "best_baseline"), [(1, 0.401), (3, 0.340), (4, 0.492), (5, 0.259)])
def test_it_beats_the_published_genetic_algorithms(plain_backend, variant, best_baseline):
    metrics = dj.run(dj.SMNBBPSO(), bj.G24(variant=variant), runs=8, seed=0).metrics
    errors = metrics["offline_error_per_generation"]
    assert errors.mean() + 3 * stats.sem(errors) < best_baseline
    assert np.all((metrics["exploring"] > 0) & (metrics["exploring"] <= 1))
