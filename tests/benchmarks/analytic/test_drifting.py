import jax
import numpy as np
import pytest
from deap import benchmarks as deap
from scipy import stats

from benchmarks_jax import Drifting
from benchmarks_jax.analytic.drifting import Drift

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def walk(problem, key):
    def change(before, t):
        return problem.next_environment(key, before, t), before

    return jax.lax.scan(change, problem.first_environment(key), np.arange(1, 2002))[1]


@pytest.mark.slow
@pytest.mark.parametrize(("probability", "std"), [(0.5, 0.01), (0.2, 0.5)])
def test_the_function_moves_at_random_times_by_gaussian_steps(probability, std):
    problem = Drifting(move_probability=probability, shift_std=std)
    drift = jax.tree.map(np.asarray, walk(problem, jax.random.key(0)))
    steps, moved = np.diff(drift.offset, axis=0), problem.moved(drift)[1:]
    assert not drift.offset[0].any()
    np.testing.assert_array_equal(steps.any(axis=1), moved)
    assert stats.binomtest(int(moved.sum()), len(moved), probability).pvalue > 1e-3
    assert stats.kstest(steps[moved].ravel(), stats.norm(0, std).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_step_of_zero_is_no_change():
    assert not np.any(walk(Drifting(shift_std=0), jax.random.key(0)).moved)


@pytest.mark.parametrize(
    ("name", "limit"), [("sphere", 100), ("rosenbrock", 30), ("rastrigin", 5.12), ("griewank", 600)]
)
def test_the_papers_functions_are_deaps_moved_by_the_offset(name, limit):
    problem = Drifting(function=name)
    x, offset = np.random.default_rng(0).uniform(-limit, limit, (2, 30))
    value = jax.jit(problem.evaluate_in)(Drift(offset, True), x).value
    assert float(value) == pytest.approx(getattr(deap, name)(x - offset)[0], rel=1e-12)
    assert (problem.dimension, problem.lower, problem.upper) == (30, -limit, limit)


def test_schaffer_has_two_dimensions():
    problem = Drifting(function="schaffer")
    assert problem == Drifting(function="schaffer_f6", dimension=2, lower=-100, upper=100)
    value = jax.jit(problem.evaluate_in)(Drift(np.ones(2), True), np.array([4.0, 5.0])).value
    assert float(value) == pytest.approx(0.5 + (np.sin(5) ** 2 - 0.5) / 1.025**2)


def test_the_papers_protocol_and_one_structure_per_function():
    problem = Drifting()
    assert (problem.bounded, problem.changes, problem.upkeep) == (False, "announced", "free")
    other = Drifting(shift_std=0.5, move_probability=1, period=30, environments=5, upper=7)
    assert jax.tree.structure(other) == jax.tree.structure(problem)
