"""A user's code counts as it is now, whatever it reads."""

import importlib
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.engine.staging.stage import TracedFunction
from tests.helpers import Probe, error_of, problem_of

pytestmark = pytest.mark.usefixtures("plain_backend", "small_heap")


@pytest.mark.slow
def test_a_file_that_the_function_reads(tmp_path):
    def function(x):
        return jnp.abs(x[0] - np.loadtxt(tmp_path / "target"))

    for target in 1 / 3, 2 / 3:
        np.savetxt(tmp_path / "target", [target])
        best = dj.minimize(function, lower=[0], upper=[1], algorithm=Probe(), budget=4)
        assert (best.x[0], best.value) == pytest.approx((target, 0))


@pytest.mark.slow
def test_an_attribute_of_the_function():
    def function(x, t):
        return function.target + 0 * x[0]

    function.target = 1.0
    problem = problem_of(function)
    assert error_of(problem) == 1
    function.target = 100.0
    assert error_of(problem) == 100


@pytest.mark.slow
def test_an_object_in_a_field():
    class Plant:
        level = 1.0

    class Holding(bj.Problem):
        plant: Any
        period, environments, box = 8, 1, bj.Box([0], [1])

        def evaluate(self, instance, x, t):
            return self.plant.level + 0 * x[0]

        def optimum(self, instance, t):
            return 0.0

    problem = Holding(plant=Plant())
    assert error_of(problem) == 1
    problem.plant.level = 100.0
    assert error_of(problem) == 100


@pytest.mark.slow
def test_an_import_in_the_body_makes_another_study(tmp_path, monkeypatch):
    package = tmp_path / "own_package"
    package.mkdir()
    (package / "__init__.py").write_text("def f(x, t):\n    from .data import A\n    return A + 0 * x[0]\n")
    (package / "data.py").write_text("A = 1.0")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    function = importlib.import_module("own_package").f
    assert error_of(function, out=tmp_path / "out") == 1
    (package / "data.py").write_text("A = 10.0")
    importlib.reload(sys.modules["own_package.data"])
    with pytest.raises(ValueError, match=r"different study.*other code or data"):
        error_of(function, out=tmp_path / "out")


@pytest.mark.slow
def test_a_jitted_function_is_stored_as_what_it_computed(tmp_path):
    level = [1.0]
    function = jax.jit(lambda x, t: level[0] + 0 * x[0])
    assert error_of(function) == 1
    level[0] = 100.0
    assert error_of(function, out=tmp_path) == 1  # as plain JAX gives
    jax.clear_caches()  # as in a new process
    with pytest.raises(ValueError, match="different study"):
        error_of(function, out=tmp_path)


@pytest.mark.slow
def test_a_patched_built_in_is_traced_again_and_named(tmp_path, monkeypatch, caplog):
    def error(**options):
        results = dj.run("bbpso", "static:dimension=2,budget=90", runs=1, curve_points=0, **options)
        return results.metrics["offline_error"][0]

    before = error(out=tmp_path)
    assert error(out=tmp_path) == before and not caplog.text
    monkeypatch.setattr(dj.BBPSO, "_sample", lambda self, key, state, best, leader: 0 * best)
    assert error() < before
    assert error(out=tmp_path) == before
    assert "holds runs of bbpso on static" in caplog.text and "from other code" in caplog.text


@pytest.mark.slow
def test_a_study_traces_once_for_all_its_numbers_and_the_next_compiles_nothing():
    class Counted(Probe):
        shift: float = 0.0

        @chex.assert_max_traces(n=2)
        def ask(self, key, state):
            batch, state = super().ask(key, state)
            return batch._replace(points=batch.points / 2 + self.shift), state

    chex.clear_trace_counter()
    for compilations, shifts in (1, [0.0, 0.25]), (0, [0.5, 0.125]):
        algorithms = [Counted(shift=shift) for shift in shifts]
        results = dj.run(algorithms, problem_of(lambda x, t: x[0]), runs=1, seed=compilations)
        assert results.metrics["offline_error"].tolist() == shifts
        assert results.info["timing"]["compilations"] == compilations
    with pytest.raises(AssertionError, match="traced"):
        dj.run(Counted(), problem_of(lambda x, t: x[0]), runs=1)


@pytest.mark.slow
def test_a_callback_is_the_one_given_now():
    def constant(value):
        return lambda x, t: jax.pure_callback(lambda y: 0 * y + value, x[0], x[0], vmap_method="expand_dims")

    assert [error_of(constant(value)) for value in (1, 100, 1)] == [1, 100, 1]


def test_a_callback_keeps_float64_on_any_thread(x64):
    def function(x):
        return jax.pure_callback(lambda y, z: y + z + 1e-12, x, x, jnp.int32(1), vmap_method="expand_dims")

    x = np.array([[0.1, 0.2, 0.3]])
    (call,) = (e for e in TracedFunction(function, x).traced.eqns if e.primitive.name == "jit")
    (callback,) = (e.params["callback"] for e in call.params["jaxpr"].eqns if "callback" in e.params)
    with ThreadPoolExecutor(1) as pool:
        (words,) = pool.submit(callback, x[..., None].view(np.uint32), np.int32(1)).result()
    np.testing.assert_array_equal(words.view(float)[..., 0], x + 1 + 1e-12)
    np.testing.assert_array_equal(jax.jit(TracedFunction(function, x).__call__)(x), x + 1 + 1e-12)
