"""Objectives written with other JAX libraries, on the path that ships."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynopt_jax as dj
from tests.helpers import Probe, problem_of

pytestmark = pytest.mark.slow


def with_flax():
    # Flax uses JAX's private names, and may not import with the newest. CI has it beside the oldest too.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    network = nnx.Sequential(nnx.Linear(2, 8, rngs=nnx.Rngs(0)), nnx.relu, nnx.Linear(8, 1, rngs=nnx.Rngs(1)))
    return lambda x, t: network(x)[0]


def with_diffrax():
    diffrax = pytest.importorskip("diffrax")

    def decay(x, t):
        term = diffrax.ODETerm(lambda time, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, x[0], x[1]).ys[0]

    return decay


def with_optimistix():
    optimistix = pytest.importorskip("optimistix")
    solver = optimistix.Newton(rtol=1e-9, atol=1e-9)
    return lambda x, t: optimistix.root_find(lambda y, x: y**3 + y - x.sum(), solver, x[0], x).value


def with_rare_operations():
    def function(x, t):
        total = jax.new_ref(jnp.zeros(()))
        total[...] += (jnp.ones(3) + t).at[jnp.array([0, 2])].apply(jnp.exp).sum()
        return total[...] + (np.eye(2, dtype=bool) @ (x > 0.5)).sum() + jnp.sin(1e12 * x[0])

    return function


@pytest.mark.parametrize("make", [with_flax, with_diffrax, with_optimistix, with_rare_operations])
def test_a_run_sees_what_a_direct_call_gives(make, caplog):
    function = make()
    problem = problem_of(function, lower=[0.25, 0.5], upper=[1, 2], optimum=None)
    results = dj.run(Probe(), problem, runs=1, curve_points=0, trajectories=True)
    assert "slower way" not in caplog.text
    points, values, _ = results.cells[0].trajectories
    with jax.enable_x64(True):
        direct = jax.jit(function)
        np.testing.assert_allclose(values[0, :4], [direct(x, 0) for x in points[0, :4]], rtol=1e-12)
