"""A run's numbers depend neither on its neighbours nor on its lane, to the last bit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params

from tests.engine.lanes.harness import LANES, as_numpy, compiled, in_lanes
from tests.engine.lanes.operations import DECLINED, MIXED, REDUCING, constant, holed, inputs, together

LARGE = constant(300)
TABLE = {
    "branch": lambda a: lax.cond(a.x[0, 0] > 50, lambda: a.x * a.y, lambda: a.x * a.x + a.y * a.x - 1),
    "waves": lambda a: (jnp.sin(a.x * a.y + 1), jnp.cos(a.x), jnp.log(a.x * a.x)),
    "functions": lambda a: (jnp.exp(a.x), jnp.tanh(a.x), jnp.abs(a.x) ** a.y, jax.random.normal(a.key, (3,))),
    "out of range": lambda a: (a.x[a.i], a.x.at[a.i].set(a.y[:5]), holed(a.x).at[a.i].add(1)),
    "long products": lambda a: (jnp.tanh(LARGE @ a.x[0]) @ LARGE, (a.x @ LARGE.T) @ LARGE),
    **{name: REDUCING[name] for name in ("sum over None", "running sum", "products")},
    **{name: DECLINED[name] for name in ("two summed axes", "solve", "while", "scan", "gradient")},
}


@pytest.mark.slow
def test_neighbours_and_place_change_nothing(x64, fallbacks):
    x, y, i, j, key = arguments = inputs(MIXED, LANES)
    program = compiled(in_lanes(together(TABLE), MIXED), *arguments)

    def bits(x, i, key, lanes):
        return [as_numpy(result)[..., lanes].tobytes() for result in program(x, y, i, j, key)]

    calm = np.arange(LANES) % 3 == 0
    for wild in (100.0, 1e30, np.nan):
        others = jnp.where(calm[None, None], x, wild), jnp.where(calm[None], i, 10**6 * (i - 8)), key
        assert bits(*others, calm) == bits(x, i, key, calm)
    for shift in (1, 13):
        order = np.roll(np.arange(LANES), shift)
        assert bits(x[..., order], i[..., order], key[order], slice(None)) == bits(x, i, key, order)


def _equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def test_the_false_side_is_computed_once_and_the_true_side_only_when_taken(fallbacks):
    def function(x):
        return lax.cond(x[0] > 0, jnp.exp, jnp.tanh, x)

    equations = list(_equations(jax.make_jaxpr(in_lanes(function))(np.ones((3, LANES))).jaxpr))
    names = [equation.primitive.name for equation in equations]
    skipping, taking = equations[names.index("cond")].params["branches"]
    assert names.count("tanh") == names.count("exp") == 1
    assert not skipping.eqns
    assert "exp" in str(taking)
    assert "tanh" not in str(taking)


def test_an_operand_that_both_sides_pass_through_is_left_alone(fallbacks):
    def function(x, large):
        return lax.cond(x > 0, lambda: (-x, jax.jit(lambda same: same)(large)), lambda: (x, large))

    def check(x, large):
        assert in_lanes(function)(x, large)[1] is large

    jax.eval_shape(check, np.ones(LANES), np.ones((1000, LANES)))
