import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import dynopt_jax as dj
from dynopt_jax.engine import backends
from dynopt_jax.engine.loop import Batching
from tests.helpers import QUICK, Probe, problem_of


def test_a_block_fits_the_device():
    def gpu(gibibytes):
        return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes * 2**30})

    assert backends.runs_per_block(gpu(40), 2**20) == 640
    assert backends.runs_per_block(gpu(8), 100 * 2**20) == 40
    assert backends.runs_per_block(gpu(1), 2**31) == 1


def test_an_option_that_xla_has_dropped_is_skipped():
    options = {"xla_cpu_no_such_option": True, **backends.CPU_OPTIONS}
    assert backends.compile_with(jax.jit(lambda x: x + 1).lower(1), options)(1) == 2


@pytest.mark.parametrize(("name", "value"), (backends.CPU_OPTIONS | backends.GRAPH_OPTIONS).items())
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


@pytest.mark.slow
def test_the_switches(monkeypatch):
    def chosen(platform, opaque=False):
        return backends.backend_for(platform, built_in=False, opaque=opaque)

    assert (chosen("cpu"), chosen("gpu"), chosen("gpu", opaque=True)) == (
        backends.LANES,
        backends.GRAPH,
        backends.VMAP,
    )
    monkeypatch.setenv("DYNOPT_GPU_GRAPH", "off")
    monkeypatch.setenv("DYNOPT_LANES", "Off")
    assert chosen("gpu") is backends.VMAP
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
    return result[0]._replace(environment=result[0].environment + 1), *result[1:]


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
