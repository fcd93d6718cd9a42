"""Rules for SplitMix keys. Between these rules a key is its 64-bit state, so that all are elementwise."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from dynopt_jax.core import keys
from dynopt_jax.engine.lanes import rules
from dynopt_jax.engine.lanes.rules import Laned, Rule, anything, one_of, spread, type_name, unset


def is_splitmix(aval: Any) -> bool:
    return type_name(aval.dtype) in rules.KEYS


def unpacked(array: Array) -> Laned:
    """An array that enters the rules."""
    return Laned(keys.state_of(jax.random.key_data(array)) if is_splitmix(array) else array)


def packed(value: Any, aval: Any, lanes: int) -> Array:
    """A value that leaves the rules, as an array (..., lanes) of its real type."""
    array = spread(value, lanes)
    if is_splitmix(aval) and isinstance(value, Laned):
        return jax.random.wrap_key_data(keys.words_of(array), impl=keys.SPLITMIX)
    return array


def _stream(equation: JaxprEqn, lanes: int, key: Laned) -> Array:
    state, shape = key.array, equation.params["shape"]
    full, rank = (*state.shape[:-1], *shape, lanes), state.ndim - 1
    positions = lax.broadcast_in_dim(keys.positions(shape), full, tuple(range(rank, len(full) - 1)))
    outputs = keys.output(lax.broadcast_in_dim(state, full, (*range(rank), len(full) - 1)), positions)
    return keys.top_bits(outputs, equation.params.get("bit_width", 64))


def _fold_in(equation: JaxprEqn, lanes: int, key: Laned, data: Any) -> Array:
    output: Any = equation.outvars[0].aval
    return keys.output(spread(key, lanes, output.shape), spread(data, lanes, output.shape).astype(np.uint64))


_STREAM = {"shape": anything, "out_sharding": unset}
_BITS = _STREAM | {"bit_width": one_of(8, 16, 32, 64), "num_streams": one_of(1)}
RULES = {
    "random_bits": Rule(_stream, _BITS, rules.KEYS | rules.INTEGERS, empty=True),
    "random_split": Rule(_stream, _STREAM, rules.KEYS, empty=True),
    "random_fold_in": Rule(_fold_in, {}, rules.KEYS | {"uint32"}),
}
