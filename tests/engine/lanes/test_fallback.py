"""What the rules do not know runs under `jax.vmap`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from dynopt_jax.engine.lanes import across_lanes, shapes
from tests.engine.lanes.harness import LANES, assert_equals_vmap, in_lanes

X = np.random.default_rng(0).normal(size=(4, LANES)).astype(np.float32)


def _primitive(name, function):
    """An elementwise primitive, as a later JAX or another library might define it."""
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda x, **parameters: x)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.defvectorized(primitive)
    return primitive


@pytest.mark.parametrize(
    ("name", "known"),
    [("reduce_sum", {"axes": ()}), ("transpose", {"permutation": (0,)}), ("jit", {}), ("cond", {})],
)
def test_a_rule_declines_an_unknown_parameter(fallbacks, name, known):
    later = _primitive(name, lambda x, scale, **known: scale * x)
    assert_equals_vmap(lambda x: later.bind(x, scale=3, **known), [X])
    assert [equation.primitive for equation in fallbacks] == [later]


def test_parameters_that_only_compare_equal_are_kept_apart(fallbacks):
    @dataclasses.dataclass(frozen=True)
    class Wrapped:
        value: float

    values = [
        1,
        1.0,
        True,
        0.0,
        -0.0,
        (1,),
        (1.0,),
        np.float32(0),
        np.float32(-0.0),
        Wrapped(1),
        Wrapped(1.0),
    ]
    primitive = _primitive("tagged", lambda x, tag: x)
    jax.eval_shape(in_lanes(lambda x: [primitive.bind(x, tag=tag) for tag in values * 2]), X)
    assert [repr(equation.params["tag"]) for equation in fallbacks] == list(map(repr, values))


@jax.custom_batching.custom_vmap
def _which_are_batched(*values):
    return jnp.zeros(len(values), bool)


@_which_are_batched.def_vmap
def _(size, batched, *values):
    return jnp.array(batched), False


def test_what_vmap_leaves_unbatched_stays_so(fallbacks):
    def function(x, shared):
        (count, total), _ = lax.scan(lambda carry, x: ((carry[0] + 1, carry[1] + x), None), (shared, x[0]), x)
        branched = lax.cond(count > 0, lambda: (2 * count, -x), lambda: (3 * count, x))
        return _which_are_batched(count, total, *branched)

    (found,) = jax.jit(in_lanes(function, [True, False]))(X, np.float32(1))
    assert found[:, 0].tolist() == [False, True, False, True]


def test_a_batching_rule_sees_the_callers_precision(fallbacks):
    shifted = jax.custom_batching.custom_vmap(lambda x: x + jnp.ones(()))
    shifted.def_vmap(lambda size, batched, x: (x + jnp.ones(x.shape), True))
    assert_equals_vmap(shifted, [X])


@pytest.mark.slow
def test_diffrax_solves_as_under_vmap(x64, fallbacks):
    diffrax = pytest.importorskip("diffrax")

    def solve(x):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, x[1:], args=x[0]).ys

    assert_equals_vmap(solve, [X.astype(float)])


def _with_a_ref(x):
    ref = jax.new_ref(x)
    ref[0] += x[1]
    return ref[...]


@pytest.mark.parametrize("function", [_with_a_ref, lambda x: jax.jit(_with_a_ref)(x) + 1])
def test_a_function_with_a_ref_runs_under_vmap(function, caplog):
    assert_equals_vmap(function, [X])
    assert "jax.vmap" in caplog.text


def test_an_effect_happens_once_in_each_run(caplog):
    seen = []

    def function(x):
        lax.cond(True, lambda: jax.debug.callback(seen.append, x[0]), lambda: None)
        return -x

    jax.block_until_ready(jax.jit(in_lanes(function))(X))
    jax.effects_barrier()
    assert sorted(map(float, seen)) == sorted(X[0])
    assert "jax.vmap" in caplog.text


def _raising(equation, lanes, x):
    raise RuntimeError("broken rule")


@pytest.mark.parametrize("broken", [_raising, lambda equation, lanes, x: x.array.T])
def test_a_failed_replay_leaves_only_vmap_in_the_trace(monkeypatch, caplog, broken):
    def function(x):
        return jnp.tanh(jnp.exp(x) + 1)

    table = "dynopt_jax.engine.lanes.interpreter._RULES"
    monkeypatch.setattr(
        table, shapes.RULES | {"tanh": dataclasses.replace(shapes.RULES["tanh"], apply=broken)}
    )
    assert str(jax.make_jaxpr(in_lanes(function))(X)) == str(jax.make_jaxpr(jax.vmap(function, -1, -1))(X))
    (record,) = caplog.records
    assert (record.name, record.levelname) == ("dynopt_jax.engine.lanes", "DEBUG")


@pytest.mark.parametrize("work", [jnp.exp, _with_a_ref])
def test_an_unchanged_argument_comes_back_as_the_same_tracer(work):
    traced = jax.make_jaxpr(lambda x, shared: (work(x), x, shared))(X[:, 0], X[:, 0])

    def check(x, shared):
        _, same, spread = across_lanes(traced, [x, shared], [True, False])
        assert same is x
        assert spread.shape == x.shape

    jax.eval_shape(check, X, X[:, 0])
