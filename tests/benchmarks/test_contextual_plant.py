"""The plant with a context, against `Plant` and against the statistics that it states."""

import jax
import numpy as np
import pytest

import benchmarks_jax as bj
from tests.helpers import quick_jit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
POINTS = np.random.default_rng(0).random((50, 2))


@quick_jit
def course(problem, key):
    """The first point; and for each environment, itself, its values at some points and its optimum."""
    instance = problem.instance(key)

    def step(environment, t):
        values = jax.vmap(problem.evaluate_in, (None, 0))(environment, POINTS).value
        seen = environment, values, problem.optimum_in(environment)
        return problem.next_environment(instance, environment, t), seen

    times = np.arange(1, 4001, dtype="int32")
    return problem.first_point(instance), *jax.lax.scan(step, problem.first_environment(instance), times)[1]


def seen(kind=bj.ContextualPlant, **options):
    return jax.tree.map(np.asarray, course(kind(budget=4000, **options), jax.random.key(3)))


def test_without_an_effect_it_is_the_plain_plant():
    options = {"motion": "walk", "shape": "wells"}
    start, _, values, optima = seen(bj.Plant, **options)
    own_start, conditions, own_values, own_optima = seen(context_effect=0, **options)
    for own, plain in (own_start, start), (own_values, values), (own_optima, optima):
        np.testing.assert_allclose(own, plain, atol=1e-12)
    assert conditions.context.std(axis=0).min() > 0.05


@pytest.mark.parametrize("speed", [0.1, 1])
def test_the_context_has_its_speed_and_its_noise(speed):
    conditions = seen(context_speed=speed, context_noise=0.5)[1]
    for cause, measured in zip(conditions.causes.T, conditions.context.T, strict=True):
        assert cause.std() == pytest.approx(1, abs=0.1)
        assert np.corrcoef(cause[1:], cause[:-1])[0, 1] == pytest.approx(1 - speed, abs=0.04)
        slope, intercept = np.polyfit(cause, measured, 1)
        assert np.std((measured - intercept) / slope - cause) == pytest.approx(0.5, rel=0.05)


def test_optimum_and_level_follow_the_context_but_not_linearly():
    start, conditions, values, optima = seen(travel=0, level_drift=0, context_speed=1, context_noise=0)
    offsets = conditions.moment.offset
    assert np.linalg.norm(start - 0.5 - offsets[0]) == pytest.approx(0.05)
    a, b = ((conditions.context - conditions.context.mean(axis=0)) / conditions.context.std(axis=0)).T
    responses = np.column_stack([offsets, optima])

    def unexplained(degree):
        terms = np.column_stack([a**i * b**j for i in range(degree + 1) for j in range(degree + 1 - i)])
        return np.linalg.lstsq(terms, responses)[1] / len(a) / responses.var(axis=0)

    assert unexplained(1).min() > 0.05 and unexplained(7).max() < 0.001
    assert (values >= optima[:, None]).all()


def test_the_optimum_stays_in_the_box_and_context_agrees_with_a_run():
    conditions = seen(context_effect=1, travel=0.6, context_speed=1)[1]
    assert 0.4 < np.abs(conditions.moment.offset).max() <= 0.45
    problem = bj.ContextualPlant(context_effect=1, travel=0.6, context_speed=1, budget=4000)
    context = quick_jit(lambda key: problem.context(problem.instance(key), 17))(jax.random.key(3))
    np.testing.assert_allclose(context, conditions.context[17])
