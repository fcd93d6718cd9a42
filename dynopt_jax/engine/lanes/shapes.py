"""Rules for elementwise operations and for those that only rearrange."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from dynopt_jax.engine.lanes import functions
from dynopt_jax.engine.lanes.rules import KEYS, NUMBERS, Laned, Rule, Test, anything, spread, unset

_PLAIN = """
    abs add and atan2 ceil clamp div eq erf erf_inv floor ge gt is_finite le lt max min ne neg not or pow rem
    select_n shift_left shift_right_arithmetic shift_right_logical sign square sub xor
"""
_APPROXIMATE = "cos exp exp2 expm1 log log1p logistic rsqrt sin sqrt tan tanh"
ELEMENTWISE: dict[str, dict[str, Test]] = {
    **{name: {} for name in _PLAIN.split()},
    **{name: {"accuracy": unset} for name in _APPROXIMATE.split()},
    "bitcast_convert_type": {"new_dtype": anything},
    "convert_element_type": {"new_dtype": anything, "weak_type": anything, "sharding": unset},
    "integer_pow": {"y": anything},
    "mul": {"out_dtype": unset},
    "round": {"rounding_method": anything},
}


def _elementwise(equation: JaxprEqn, lanes: int, *inputs: Any) -> Array | None:
    output: Any = equation.outvars[0].aval
    if equation.primitive.name == "bitcast_convert_type" and inputs[0].array.shape[:-1] != output.shape:
        return None
    arrays = [spread(value, lanes, output.shape) for value in inputs]
    if equation.primitive.name in functions.VECTORIZED and output.dtype == jnp.float64:
        return functions.VECTORIZED[equation.primitive.name](*arrays)
    return equation.primitive.bind(*arrays, **equation.params)


def _same_axes(equation: JaxprEqn, lanes: int, *inputs: Any) -> Array:
    """For parameters that name only axes that stay where they are."""
    return equation.primitive.bind(*(spread(value, lanes) for value in inputs), **equation.params)


def _broadcast(equation: JaxprEqn, lanes: int, x: Laned) -> Array:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(x.array, (*shape, lanes), (*axes, len(shape)))


def _reshape(equation: JaxprEqn, lanes: int, x: Laned) -> Array:
    return lax.reshape(x.array, (*equation.params["new_sizes"], lanes))


def _slice(equation: JaxprEqn, lanes: int, x: Laned) -> Array:
    start, limit, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return lax.slice(x.array, (*start, 0), (*limit, lanes), strides and (*strides, 1))


def _transpose(equation: JaxprEqn, lanes: int, x: Laned) -> Array:
    return lax.transpose(x.array, (*equation.params["permutation"], x.array.ndim - 1))


def _tile(equation: JaxprEqn, lanes: int, x: Laned) -> Array:
    return lax.tile(x.array, (*equation.params["reps"], 1))


def _moving(apply: Callable[..., Array | None], **parameters: Test) -> Rule:
    """A rule that only moves elements, and so serves keys too."""
    return Rule(apply, parameters, NUMBERS | KEYS, empty=True)


RULES = {name: Rule(_elementwise, known, NUMBERS, empty=True) for name, known in ELEMENTWISE.items()} | {
    "select_n": _moving(_elementwise),
    "broadcast_in_dim": _moving(_broadcast, shape=anything, broadcast_dimensions=anything, sharding=unset),
    "reshape": _moving(_reshape, new_sizes=anything, dimensions=unset, sharding=unset),
    "slice": _moving(_slice, start_indices=anything, limit_indices=anything, strides=anything),
    "transpose": _moving(_transpose, permutation=anything),
    "tile": _moving(_tile, reps=anything),
    "concatenate": _moving(_same_axes, dimension=anything),
    "rev": _moving(_same_axes, dimensions=anything),
    "squeeze": _moving(_same_axes, dimensions=anything),
    "stack": _moving(_same_axes, axis=lambda axis: axis >= 0),
}
