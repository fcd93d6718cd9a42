"""What every problem promises to the engine."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks_jax import G24, GMPB, Drifting, FunctionProblem, MovingPeaks, Static
from benchmarks_jax.peaks.gmpb import IrregularPeaks


def bowl(x, t):
    return jnp.sum((x - t) ** 2)


PROBLEMS = [
    MovingPeaks(scenario=3),
    MovingPeaks(scenario=1, peaks=1, dimension=1),
    GMPB(instance="F8"),
    GMPB(peaks=1, dimension=1),
    Drifting(function="griewank"),
    G24(variant="2u"),
    G24(variant="6b"),
    G24(variant="8b", kappa=0.25),
    Static(function="ackley", dimension=1),
    Static(function="rosenbrock", ranges="clpso", shift=0.5, rotated=True),
    FunctionProblem(bowl, lower=0, upper=[1, 2], equalities=bowl, optimum=0),
]


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("problem", PROBLEMS, ids=str)
def test_shapes_and_dtypes_are_stable(problem, precision):
    def visit(problem, key):
        instance = problem.instance(key)
        first = problem.first_environment(instance)
        second = problem.next_environment(instance, first, jnp.int32(1))
        numbers = problem.evaluate_in(second, problem.start.lower), problem.optimum_in(second)
        return first, second, (numbers, problem.worst_in(second), problem.box)

    typed = jax.tree.map(
        lambda leaf: np.asarray(leaf, "int32" if isinstance(leaf, int) else precision), problem
    )
    with jax.enable_x64(precision == "float64"):
        first, second, numbers = jax.eval_shape(visit, typed, jax.random.key(0))
    assert jax.tree.all(jax.tree.map(lambda a, b: (a.shape, a.dtype) == (b.shape, b.dtype), first, second))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(numbers)} == {precision}


@pytest.mark.parametrize("problem", PROBLEMS, ids=str)
def test_a_problem_survives_flattening_and_serializing(problem):
    again = jax.tree.map(lambda leaf: leaf, problem)
    assert (again, hash(again), str(again)) == (problem, hash(problem), str(problem))
    options = json.loads(json.dumps(problem.to_dict()))
    assert options.pop("name") == problem.name
    assert type(problem)(**options) == problem


@pytest.mark.slow
def test_a_name_and_its_leaf_give_the_same_values():
    points = np.random.default_rng(0).uniform(0, 3, (2, 3, 2))
    for problem in G24(variant="3b"), Static(function="penalized-1", dimension=2):

        def evaluate(problem):
            return problem.evaluate(jax.random.key(0), points, 3)

        by_leaf, by_name = jax.jit(evaluate)(problem), jax.jit(functools.partial(evaluate, problem))()
        assert by_name.value.shape == (2, 3)
        np.testing.assert_allclose(by_leaf.value, by_name.value, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(by_leaf.constraints, by_name.constraints, rtol=1e-5, atol=1e-6)


@pytest.mark.usefixtures("x64")
def test_gmpb_gradients_match_differences_also_where_a_coordinate_is_zero():
    one = np.ones((1, 2))
    peak = IrregularPeaks(0 * one, one[0, :1], one, None, one[0, :1], np.ones((1, 4)), np.eye(2)[None], None)
    value_and_gradient = jax.jit(jax.value_and_grad(lambda x: GMPB().evaluate_in(peak, x).value))
    for x in np.array([[0.3, -2], [1.5, 0]]):
        values = np.array([[value_and_gradient(x + s * h)[0] for s in (1, -1)] for h in 1e-6 * np.eye(2)])
        np.testing.assert_allclose(value_and_gradient(x)[1], (values[:, 0] - values[:, 1]) / 2e-6, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (MovingPeaks, {"min_width": 13}, "min_width .* must not exceed max_width"),
        (MovingPeaks, {"period": 10**9}, "period x environments must be at most"),
        (GMPB, {"instance": "F13"}, "unknown instance 'F13'"),
        (GMPB, {"min_eta": 60}, "min_eta .* must not exceed max_eta"),
        (GMPB, {"dimension": 10_000}, "dimension.2 must be at most 10,000,000"),
        (Drifting, {"function": "rosenbrock", "dimension": 1}, "dimension must be at least 2"),
        (Drifting, {"move_probability": 2}, "move_probability must be less"),
        (G24, {"variant": 9}, "unknown variant '9'"),
        (G24, {"severity_steps": 0}, "severity_steps must be greater than 0"),
        (Static, {"function": "rastrigen"}, "did you mean 'rastrigin'"),
        (Static, {"function": "penalized-1", "ranges": "clpso"}, "ranges=clpso needs one of"),
        (Static, {"lower": 1}, "must enclose 0"),
        (Static, {"lower": 200}, "lower .* must not exceed upper"),
        (Static, {"start_upper": 200}, "start_upper .* must not exceed upper"),
        (Static, {"environments": 2}, "environments must be 1"),
        (Static, {"budget": 0}, "budget must be greater"),
        (Static, {"dimension": 5000, "rotated": True}, "at most 1,000 if rotated"),
    ],
)
def test_a_bad_option_is_named(kind, options, message):
    with pytest.raises(ValueError, match=f"^{kind.name}: .*{message}"):
        kind(**options)
