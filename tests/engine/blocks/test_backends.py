import dataclasses
import itertools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.engine.blocks import backends, placement, program
from dynopt_jax.engine.step.one_step import Batching
from dynopt_jax.studies.plan import study_of
from tests.helpers import QUICK, Probe, problem_of


def test_an_option_that_xla_has_dropped_is_skipped():
    options = {"xla_cpu_no_such_option": True, **backends.CPU_OPTIONS}
    assert backends.compile_with(jax.jit(lambda x: x + 1).lower(1), options)(1) == 2


@pytest.mark.parametrize(("name", "value"), [*backends.CPU_OPTIONS.items(), *backends.GRAPH_OPTIONS.items()])
def test_xla_knows_our_options(name, value):
    assert backends._is_known(name, value)


def test_the_passes_that_we_turn_off_exist(tmp_path):
    """XLA takes any name there. A pass exists if it can be asked to dump what it does."""

    def function(x):
        loop = jax.lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x[0, 0])
        return jnp.exp(jax.lax.optimization_barrier(jnp.sin(x))), loop

    names = backends.CPU_OPTIONS["xla_disable_hlo_passes"].split(",")
    options = {"xla_dump_to": str(tmp_path), "xla_dump_hlo_pass_re": "|".join([*names, "no-such-pass"])}
    jax.jit(function).lower(jax.ShapeDtypeStruct((2000, 2000), "float32")).compile(options)
    dumped = " ".join(path.name for path in tmp_path.iterdir())
    assert [name for name in [*names, "no-such-pass"] if name not in dumped] == ["no-such-pass"]


def chosen(platform, needs_host=False):
    return backends.backend_for(platform, built_in=False, needs_host=needs_host)


def test_the_graph_is_taken_only_on_request(monkeypatch):
    assert chosen("gpu") is backends.GPU_VMAP
    assert not [name for name in chosen("gpu").step_options if "command_buffer" in name]
    monkeypatch.setenv("DYNOPT_GPU_GRAPH", "on")
    assert (chosen("gpu"), chosen("gpu", needs_host=True)) == (backends.GRAPH, backends.GPU_VMAP)
    assert "CUBLASLT" in chosen("gpu").step_options["xla_gpu_enable_command_buffer"].split(",")


def test_a_step_that_no_graph_can_hold_is_known():
    def needs_host(algorithm, problem):
        return study_of(algorithm, problem).cells[0].traced.needs_host

    assert needs_host("cmsa-es", "mpb")  # a Cholesky factor
    assert not needs_host(Probe(), "gmpb")  # it factorizes only at the start


def test_every_program_for_a_gpu_repeats_its_numbers():
    options = [*backends.single_run_options("gpu")]
    for backend in backends.GPU_VMAP, backends.GRAPH:
        options += backend.start_options, backend.step_options
    for given in options:
        assert given["xla_gpu_exclude_nondeterministic_ops"] and given["xla_gpu_autotune_level"] == 0
        assert "cpu" not in str(given) and "barrier" not in str(given)


@pytest.mark.parametrize(("setting", "digits"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_matrix_products_keep_their_digits_unless_the_user_says_otherwise(setting, digits):
    problem = problem_of(lambda x, t: x @ jnp.ones((3, 3)) @ x, lower=[0, 0, 0])
    with jax.default_matmul_precision(setting):
        traced = study_of(Probe(), problem, precision="float32").cells[0].traced
        simulated = jax.make_jaxpr(lambda key: dj.simulate(key, Probe(), problem))(jax.random.key(0))
    for text in str(traced.functions.problem.evaluate.traced), str(simulated):
        assert text.count(f"(Precision.{digits}, Precision.{digits})") == text.count("dot_general") > 0


def test_a_larger_pool_keeps_the_users_digits():
    problem = problem_of(lambda x, t: x @ jnp.ones((3, 3)) @ x, lower=[0, 0, 0])
    with jax.default_matmul_precision("tensorfloat32"):
        traced = study_of("chpsols", problem).cells[0].traced
    assert "(Precision.HIGH, Precision.HIGH)" in str(traced.larger().functions.problem.evaluate.traced)


@pytest.mark.slow
def test_the_switches(monkeypatch):
    assert chosen("cpu") is backends.LANES
    monkeypatch.setenv("DYNOPT_LANES", "Off")
    assert chosen("cpu") is backends.CPU_VMAP
    assert errors() == EXPECTED
    monkeypatch.setenv("DYNOPT_LANES", "of")
    with pytest.raises(ValueError, match="DYNOPT_LANES must be on or off"):
        errors()


EXPECTED = [5.5, 5.5]


def errors():
    problem = problem_of(lambda x, t: x[0] + 5 + t, environments=2, period=1000)
    return dj.run(Probe(), problem, runs=2, curve_points=0).metrics["offline_error"].tolist()


def failing(function, *arguments):
    raise RuntimeError("no such thing on this device")


def wrong_at_a_change(function, *arguments):
    result = backends.in_vmap(function, *arguments)
    if function.__name__ != "change":
        return result
    return result[0]._replace(state=result[0].state + 1), *result[1:]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("apply", "unproven", "warning"),
    [
        (backends.in_vmap, True, None),
        (failing, True, "(RuntimeError: no such thing on this device)"),
        (wrong_at_a_change, True, "(its numbers differ)"),
        (failing, False, "(RuntimeError: no such thing on this device)"),
    ],
)
def test_a_fast_path_that_fails_or_differs_gives_way(
    plain_backend, monkeypatch, caplog, apply, unproven, warning
):
    fast = dataclasses.replace(
        QUICK, name="a graph", batching=Batching(apply, False), plain=QUICK, unproven=unproven
    )
    monkeypatch.setattr(backends, "backend_for", lambda platform, **facts: fast)
    assert errors() == errors() == EXPECTED
    assert [f"cannot run as a graph {warning}" in message for message in caplog.messages] == [True] * bool(
        warning
    )


@pytest.mark.slow
def test_a_graph_is_tried_over_several_launches_while_it_holds_the_device(plain_backend, monkeypatch, caplog):
    graph = dataclasses.replace(QUICK, name="a graph", plain=QUICK, unproven=True)
    lock, build, held = threading.Lock(), program.Program.__init__, []

    def wrong_once_updated(self, key, example):
        build(self, key, example)
        advance, launches = self.advance, itertools.count()

        def launch(numbers, runs, steps):
            held.append(lock.locked())
            return advance(numbers, runs, steps + np.int32(key.backend is graph and next(launches) > 1))

        launch.memory_analysis = advance.memory_analysis
        self.advance = launch

    monkeypatch.setattr(backends, "backend_for", lambda platform, **facts: graph)
    monkeypatch.setattr(placement, "lock_of", lambda device: lock)
    monkeypatch.setattr(program.Program, "__init__", wrong_once_updated)
    assert errors() == EXPECTED
    assert "cannot run as a graph (its numbers differ)" in caplog.text
    assert held and all(held)
