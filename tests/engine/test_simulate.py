import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.core import registry
from tests.helpers import Probe, problem_of, quick_jit

pytestmark = pytest.mark.slow


def quickly(function, *arguments):
    return quick_jit(function)(*arguments)


@pytest.mark.parametrize(
    ("algorithm", "problem"),
    [
        (dj.CHPSOLS(), bj.MovingPeaks(period=101, budget=503)),
        (dj.BBPSO(), bj.Static(function="rastrigin", dimension=3, budget=300)),
        (
            Probe(),
            problem_of(lambda x, t: x[0] + t, constraints=lambda x, t: 0.5 - x, optimum=None, environments=3),
        ),
    ],
    ids=["mpb", "static", "own"],
)
def test_with_its_key_it_is_the_run_of_a_study(plain_backend, x64, algorithm, problem):
    (cell,) = dj.run(algorithm, problem, runs=3, seed=2**40, curve_points=20).cells
    simulate = jax.vmap(lambda key, problem: dj.simulate(key, algorithm, problem, curve_points=20), (0, None))
    outcome = quickly(simulate, dj.run_key(2**40, np.arange(3)), problem)  # so its length is traced
    assert outcome.metrics.keys() == cell.metrics.keys()
    for name, values in cell.metrics.items():
        np.testing.assert_allclose(outcome.metrics[name], values, rtol=1e-9)
    samples = len(cell.curve_evaluations)
    np.testing.assert_allclose(outcome.curve[:, :samples], cell.curve, rtol=1e-9)
    np.testing.assert_array_equal(outcome.curve_evaluations[0, :samples], cell.curve_evaluations)
    assert np.isnan(outcome.curve[:, samples:]).all()


def test_floats_and_ordinary_keys_under_vmap():
    def error(key, u, shift):
        problem = bj.Drifting(dimension=2, environments=10, shift_std=shift)
        return dj.simulate(key, dj.UPSO(u=u, population=5), problem, curve_points=0).metrics["offline_error"]

    numbers = jnp.array([[0.2, 0.2, 0.9, 0.2], [0.1, 0.1, 0.1, 30]])
    errors = quickly(jax.vmap(error, (None, 0, 0)), jax.random.PRNGKey(1), *numbers)
    assert errors.dtype == jnp.float32 and errors[0] == errors[1] != errors[2] and errors[3] > errors[0]
    assert float(quickly(lambda key: error(key, 0.9, 0.1), jax.random.key(1))) == pytest.approx(
        float(errors[2]), rel=1e-3
    )


def floats_of(config):
    return {name: value for name, value in config.to_dict().items() if type(value) is float}


@pytest.mark.parametrize("name", [*registry.ALGORITHMS, *registry.PROBLEMS])
def test_every_float_may_be_traced(name):
    kind = registry.algorithm_class(name) if name in registry.ALGORITHMS else registry.problem_class(name)
    floats, expected = floats_of(kind()), jax.tree.leaves(kind())

    def run(config):
        pair = (config, bj.MovingPeaks()) if name in registry.ALGORITHMS else (Probe(), config)
        return dj.simulate(jax.random.key(0), *pair, curve_points=0).metrics

    # As arguments, all of its numbers are traced: through the start, a step and a change.
    assert jax.eval_shape(run, kind())["evaluations"].shape == ()
    for chosen in [floats, *({option: value} for option, value in floats.items())]:
        given = {option: jnp.array([value]) for option, value in chosen.items()}
        if given:
            leaves = jax.vmap(lambda options: jax.tree.leaves(kind(**options)))(given)
            np.testing.assert_allclose(np.ravel(leaves), expected, rtol=1e-6)


def test_data_limits_and_the_optimum_may_be_traced():
    def error(level):
        problem = problem_of(lambda x, t: x[0] + level, lower=[level], upper=9, optimum=level / 2)
        return dj.simulate(jax.random.key(0), Probe(), problem).metrics["offline_error"]

    np.testing.assert_allclose(quickly(jax.vmap(error), jnp.array([1.0, 2.0])), [1.5, 3])


def test_a_direct_call_sees_the_data_as_it_is_now():
    level = [1.0]
    problem = problem_of(lambda x, t: level[0] + x[0])
    for level[0] in 1.0, 3.0:
        outcome = dj.simulate(jax.random.key(0), Probe(), problem, curve_points=3)
        assert outcome.curve.tolist() == [level[0]] * 2 and outcome.curve_evaluations.tolist() == [3, 6]


def test_an_algorithm_that_stalls_gives_nan():
    class Stalling(Probe):
        def init(self, key, space):
            return jnp.asarray(True)

        def ask(self, key, state):
            return dj.Batch.of(jnp.zeros((2, 1)), active=state), jnp.asarray(False)

    metrics = quickly(
        lambda key: dj.simulate(key, Stalling(), problem_of(lambda x, t: 1.0)), dj.run_key(0, 0)
    ).metrics
    assert metrics["evaluations"] == 2 and np.isnan(metrics["offline_error"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.simulate(0, dj.RPSO(), bj.G24()), "key must be a JAX key"),
        (lambda: dj.simulate(dj.run_key(0, [0, 1]), dj.RPSO(), bj.G24()), "use jax.vmap"),
        (lambda: dj.simulate(dj.run_key(0, 0), dj.RPSO, bj.G24()), r"write RPSO\(\)"),
        (lambda: dj.simulate(dj.run_key(0, 0), dj.RPSO(), bj.G24(), curve_points=-1), "curve_points"),
        (
            lambda: jax.jit(lambda u: dj.simulate(dj.run_key(0, 0), dj.UPSO(u=u), bj.G24()))(jnp.ones(2)),
            "one number",
        ),
        (lambda: dj.run_key(-1, 0), "seed"),
        (lambda: dj.run_key(0, -1), "run"),
        (lambda: dj.run_key(0, 0.5), "run"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, benchmarks_jax as bj, dynopt_jax as dj
from jax.sharding import PartitionSpec as P
from tests.helpers import quick_jit
def error(key, c2):
    problem = bj.MovingPeaks(dimension=2, period=50, environments=3)
    return dj.simulate(key, dj.RPSO(population=5, c2=c2), problem, curve_points=5).metrics["offline_error"]
keys, weights = jax.random.split(jax.random.key(0), 4), jnp.linspace(1, 2, 4)
mesh = jax.sharding.Mesh(jax.devices(), "runs")
sharded = jax.shard_map(jax.vmap(error), mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
found, expected = (quick_jit(function)(keys, weights) for function in (sharded, jax.vmap(error)))
assert len(found.devices()) == 2
np.testing.assert_allclose(found, expected, rtol=1e-3)
from dynopt_jax.core import registry
pairs = [(name, "mpb") for name in ("chpsols", "peak-tracker", "ftmpso", "cmsa-es", "smn-bbpso")]
for algorithm, problem in [*pairs, *(("upso", name) for name in registry.PROBLEMS)]:
    configs = registry.algorithm_class(algorithm)(), registry.problem_class(problem)()
    one = lambda runs: dj.simulate(dj.run_key(0, runs[0]), *configs).curve
    jax.eval_shape(jax.shard_map(one, mesh=mesh, in_specs=P("runs"), out_specs=P("runs")), jnp.arange(2))
unchecked = jax.shard_map(one, mesh=mesh, in_specs=P("runs"), out_specs=P("runs"), check_vma=False)
jax.eval_shape(unchecked, jnp.arange(2))
"""


def test_shard_map():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-W", "error", "-c", SHARDED], env=environment, check=True)
