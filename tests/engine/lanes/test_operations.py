"""`across_lanes` must mean what `jax.vmap` means, for single operations and for chains of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.engine.lanes.harness import LANES, assert_equals_vmap, in_lanes
from tests.engine.lanes.operations import (
    DECLINED,
    MIXED,
    ROWS,
    RULED,
    SWAPPED,
    Inputs,
    inputs,
    rows_of,
    together,
    unsigned,
)

pytestmark = pytest.mark.usefixtures("fallbacks")
EVERYTHING = {name: operation for table in (*RULED.values(), DECLINED) for name, operation in table.items()}


@pytest.mark.slow
@pytest.mark.parametrize("group", RULED)
def test_rules_equal_vmap(x64, fallbacks, group):
    assert_equals_vmap(together(RULED[group]), inputs(MIXED, LANES), MIXED)
    assert not fallbacks


@pytest.mark.slow
def test_declined_operations_equal_vmap(x64):
    assert_equals_vmap(together(DECLINED), inputs(MIXED, LANES), MIXED)


def test_no_rule_takes_the_declined_operations(x64, fallbacks):
    arguments = inputs(MIXED, 2)
    for name, operation in DECLINED.items():
        fallbacks.clear()
        jax.eval_shape(in_lanes(together({name: operation}), MIXED), *arguments)
        assert fallbacks, name


@pytest.mark.slow
def test_float32_with_other_arguments_shared():
    assert_equals_vmap(together(EVERYTHING), inputs(SWAPPED, 3), SWAPPED)


def test_indices_beyond_32_bits(x64):
    def function(x, i):
        far = jnp.where(i % 2 == 0, i, i + 2**32), unsigned(i, "uint64")
        # Filling is left out for int64, where JAX drops the upper half of the index and reads a wrong row.
        reads = [rows_of(x, index, "clip") for index in far], rows_of(x, far[1], "fill")
        return reads, [x.at[index].set(x[:5], mode="drop") for index in far]

    x, _, i, *_ = inputs(MIXED, LANES)
    assert_equals_vmap(function, (x, i))


# A last bit that rounds differently would flip these, or be blown up by them.
_SENSITIVE = {
    "ceil",
    "floor",
    "round",
    "rem",
    "eq",
    "ne",
    "ge",
    "gt",
    "le",
    "lt",
    "tan",
    "ties",
    "conversions",
}
_SENSITIVE |= {"half product", "half argmin", "widening product", "named algorithm"}


def _chain(operations):
    """Each operation's results are folded into the `x` of the next."""

    def chained(a):
        for operation in operations:
            leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(operation(a))]
            numbers = [leaf.real.astype(float).ravel() for leaf in leaves if not _is_key(leaf)]
            flat = jnp.nan_to_num(jnp.concatenate([*numbers, a.y[0]]))
            a = a._replace(x=a.x + jnp.tanh(jnp.resize(flat, (ROWS, 4))))
        return a.x

    return chained


def _is_key(array):
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_compositions_equal_vmap(x64, seed):
    generator = np.random.default_rng(seed)
    flags = Inputs(True, *(bool(flag) for flag in generator.integers(2, size=4)))
    names = sorted(set(EVERYTHING) - _SENSITIVE)
    chains = {
        ", ".join(chain): _chain([EVERYTHING[name] for name in chain])
        for chain in generator.choice(names, (8, 4))
    }
    assert_equals_vmap(together(chains), inputs(flags, LANES, seed), flags, tolerance=1e-9)
