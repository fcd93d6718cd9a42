from itertools import pairwise
from math import cos, pi, prod, sin, sqrt
from typing import get_args

import jax
import numpy as np
import pytest
from deap import benchmarks as deap
from scipy import stats

from benchmarks_jax import Static
from benchmarks_jax.analytic.static import Function
from benchmarks_jax.shared.formulas import FORMULAS

pytestmark = pytest.mark.usefixtures("x64")
NAMES = get_args(Function)
DIMENSION, POINTS = 4, 200


def penalty(x, a):
    return sum(100 * (abs(v) - a) ** 4 for v in x if abs(v) > a)


def penalized_1(x):
    y = [1 + (v + 1) / 4 for v in x]
    middle = sum((a - 1) ** 2 * (1 + 10 * sin(pi * b) ** 2) for a, b in pairwise(y))
    return pi / len(x) * (10 * sin(pi * y[0]) ** 2 + middle + (y[-1] - 1) ** 2) + penalty(x, 10)


def penalized_2(x):
    middle = sum((a - 1) ** 2 * (1 + sin(3 * pi * b) ** 2) for a, b in pairwise(x))
    last = (x[-1] - 1) ** 2 * (1 + sin(2 * pi * x[-1]) ** 2)
    return 0.1 * (sin(3 * pi * x[0]) ** 2 + middle + last) + penalty(x, 5)


def weierstrass(x):
    def series(v):
        return sum(0.5**k * cos(2 * pi * 3**k * (v + 0.5)) for k in range(21))

    return sum(map(series, x)) - len(x) * series(0)


def schaffer(x):
    squared = sum(v**2 for v in x)
    return 0.5 + (sin(sqrt(squared)) ** 2 - 0.5) / (1 + 0.001 * squared) ** 2


def cyclic_pairs(x):
    return pairwise([*x, x[0]])


def halves(v):
    return v if abs(v) < 0.5 else round(2 * v) / 2


REFERENCES = {
    **{
        name: lambda x, name=name: getattr(deap, name)(x)[0]
        for name in ("sphere", "rosenbrock", "schwefel", "rastrigin", "ackley", "griewank")
    },
    "schwefel-2.22": lambda x: sum(map(abs, x)) + prod(map(abs, x)),
    "schwefel-1.2": lambda x: sum(sum(x[: i + 1]) ** 2 for i in range(len(x))),
    "noncontinuous-rastrigin": lambda x: deap.rastrigin([halves(v) for v in x])[0],
    "weierstrass": weierstrass,
    "penalized-1": penalized_1,
    "penalized-2": penalized_2,
    "schaffer-f6": schaffer,
    "expanded-schaffer": lambda x: sum(map(schaffer, cyclic_pairs(x))),
    "griewank-rosenbrock": lambda x: sum(deap.griewank(deap.rosenbrock(p))[0] for p in cyclic_pairs(x)),
}


@jax.jit
def evaluate(problem, placement, points):
    return jax.vmap(problem.evaluate_in, (None, 0))(placement, points).value


@jax.jit
def place(problem, seed):
    return problem.first_environment(jax.random.key(seed))


@jax.jit
def gradients(problem, placement, points):
    return jax.vmap(jax.grad(lambda x: problem.evaluate_in(placement, x).value))(points)


def uniform_points(problem):
    return np.random.default_rng(0).uniform(problem.lower, problem.upper, (POINTS, DIMENSION))


@pytest.mark.parametrize("name", NAMES)
def test_values_agree_with_deap_or_the_textbook_formula(name):
    problem = Static(function=name, dimension=DIMENSION)
    points = uniform_points(problem) * np.geomspace(1e-3, 1, POINTS)[:, None]
    expected = [REFERENCES[name](x) for x in points.tolist()]
    np.testing.assert_allclose(evaluate(problem, place(problem, 0), points), expected, rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("shift", "rotated"), [(0, False), (0.3, False), (1, True)])
def test_the_minimum_is_zero_inside_the_box_and_outside_the_start_region(name, shift, rotated):
    problem = Static(function=name, dimension=DIMENSION, shift=shift, rotated=rotated)
    for seed in range(10):
        placement, points = place(problem, seed), uniform_points(problem)
        points[0] = minimizer = FORMULAS[name].minimizer + np.asarray(placement.offset)
        values = np.asarray(evaluate(problem, placement, points))
        assert 0 <= values[0] < 1e-11 < values[1:].min()
        assert np.all((problem.lower < minimizer) & (minimizer < problem.upper))
        assert np.all((minimizer < problem.start_lower) | (minimizer > problem.start_upper))
        assert np.all(np.asarray(placement.offset) != 0) == (shift > 0)


def test_a_full_shift_is_uniform_in_the_middle_half_of_the_box():
    problem = Static(function="schwefel", dimension=DIMENSION, shift=1)
    minimizers = np.ravel([place(problem, seed).offset for seed in range(300)]) + 420.96874636
    assert stats.kstest(minimizers, stats.uniform(-250, 500).cdf).pvalue > 1e-3


def test_a_rotation_changes_all_but_the_sphere():
    for name, changes in ("sphere", False), ("rastrigin", True):
        problems = [Static(function=name, dimension=DIMENSION, shift=1, rotated=r) for r in (False, True)]
        plain, rotated = (evaluate(p, place(p, 0), uniform_points(p)) for p in problems)
        assert np.allclose(plain, rotated) != changes


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_gradients_are_finite_also_at_the_minimizer_and_the_origin(name):
    problem = Static(function=name, dimension=DIMENSION)
    points = uniform_points(problem)
    points[0], points[1] = FORMULAS[name].minimizer, 0
    assert np.all(np.isfinite(gradients(problem, place(problem, 0), points)))


def test_ranges():
    def limits(**options):
        problem = Static(**options)
        return problem.lower, problem.upper, problem.start_lower, problem.start_upper

    assert limits() == (-100, 100, 50, 100)
    assert limits(function="schwefel") == (-500, 500, -500, -250)
    assert limits(ranges="full") == (-100, 100, -100, 100)
    assert limits(ranges="clpso") == (-100, 100, -100, 50)
    assert limits(ranges="clpso", function="rastrigin") == (-5.12, 5.12, -5.12, 2)
    assert limits(ranges="clpso", function="schwefel") == (-500, 500, -500, 500)
    assert limits(lower=-4, upper=12) == (-4, 12, 8, 12)


def test_the_whole_suite_has_one_structure():
    assert tuple(FORMULAS) == NAMES and len(NAMES) == 15
    suite = [Static(function=name, shift=shift) for name in NAMES for shift in (0, 1)]
    assert len({jax.tree.structure(p) for p in [*suite, Static(ranges="clpso", budget=200_000)]}) == 1
    assert (Static().budget, Static(budget="2e5").budget, Static(period=7).budget) == (45_000, 200_000, 7)
