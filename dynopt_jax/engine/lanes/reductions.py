"""Rules for reductions, running reductions, small matrix products and Cholesky factors."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from dynopt_jax.engine.lanes import rules
from dynopt_jax.engine.lanes.kernels import store
from dynopt_jax.engine.lanes.rules import Laned, Rule, anything, one_of, spread, unset
from dynopt_jax.engine.lanes.target import rounded

Operator = Callable[[Array, Array], Array]
UNROLLED = 13  # XLA fuses a producer into at most 15 places
_LARGE_MATRIX = 256
_LONGEST_SUM = 64
_OPERATORS: dict[str, Operator] = {
    "sum": lax.add,
    "prod": lax.mul,
    "min": lax.min,
    "max": lax.max,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}


def fold(operator: Operator, x: Array, axis: int) -> Array:
    """Reduce one axis by combining its slices. XLA's own reduction does not vectorize over the lanes."""
    size = x.shape[axis]
    if size <= UNROLLED:
        slices = [lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(size)]
        return lax.squeeze(_combined(operator, slices), (axis,))
    rounds = math.ceil(math.log(size, UNROLLED) - 1e-9)
    width = size // math.ceil(size ** (1 / rounds) - 1e-9)
    whole = size // width * width
    pieces = [lax.slice_in_dim(x, start, start + width, axis=axis) for start in range(0, whole, width)]
    total = fold(operator, store(_combined(operator, pieces)), axis)
    if whole == size:
        return total
    return operator(total, fold(operator, lax.slice_in_dim(x, whole, size, axis=axis), axis))


def _combined(operator: Operator, parts: list[Array]) -> Array:
    if operator is lax.add and len(parts) > 1:  # all may be products
        parts = [parts[0], rounded(parts[1]), *parts[2:]]
    return functools.reduce(operator, parts)


def _reduce(equation: JaxprEqn, lanes: int, x: Laned) -> Array:
    array, unrolled = x.array, 1
    for axis in sorted(equation.params["axes"], reverse=True):
        if unrolled > 1 and unrolled * array.shape[axis] > UNROLLED:
            array, unrolled = store(array), 1
        unrolled *= array.shape[axis]
        array = fold(_OPERATORS[equation.primitive.name.removeprefix("reduce_")], array, axis)
    return array


def _arg_extreme(equation: JaxprEqn, lanes: int, x: Laned) -> Array:
    (axis,), array = equation.params["axes"], x.array
    extreme = fold(lax.min if equation.primitive.name == "argmin" else lax.max, array, axis)
    if array.shape[axis] > UNROLLED:
        extreme = store(extreme)
    found = (array == jnp.expand_dims(extreme, axis)) | (array != array)  # NaN wins, as in JAX
    index = lax.broadcasted_iota(equation.params["index_dtype"], array.shape, axis)
    return fold(lax.min, lax.select(found, index, lax.full_like(index, array.shape[axis] - 1)), axis)


def _prefixes(operator: Operator, neutral: Array, x: Array) -> Array:
    """The running reduction along axis 0: directly if it is short, or else within and then across groups."""
    size = len(x)
    if size <= UNROLLED:
        index, blank = lax.broadcasted_iota(jnp.int32, x.shape, 0), lax.full_like(x, neutral)
        terms = [lax.select(index >= i, jnp.broadcast_to(x[i], x.shape), blank) for i in range(size)]
        return store(functools.reduce(operator, terms))
    members = min(math.ceil(math.sqrt(size)), UNROLLED)
    groups = -(-size // members)
    if spare := groups * members - size:
        x = store(jnp.concatenate([x, jnp.full((spare, *x.shape[1:]), neutral)]), computed=False)
    within = _prefixes(operator, neutral, jnp.swapaxes(x.reshape(groups, members, *x.shape[1:]), 0, 1))
    earlier = store(
        jnp.concatenate([jnp.full((1, *x.shape[1:]), neutral), store(within[-1, :-1])]), computed=False
    )
    total = operator(within, jnp.broadcast_to(_prefixes(operator, neutral, earlier), within.shape))
    return store(jnp.swapaxes(total, 0, 1)).reshape(x.shape)[:size]


def _running(equation: JaxprEqn, lanes: int, x: Laned) -> Array:
    name, array, axis = equation.primitive.name.removeprefix("cum"), x.array, equation.params["axis"]
    neutral = jnp.asarray({"sum": 0, "min": jnp.inf, "max": -jnp.inf}[name], array.dtype)
    return jnp.moveaxis(_prefixes(_OPERATORS[name], neutral, jnp.moveaxis(array, axis, 0)), 0, axis)


def _dot(equation: JaxprEqn, lanes: int, left: Any, right: Any) -> Array | None:
    """A product with one summed axis, as a multiplication and a fold."""
    (left_sum, right_sum), (left_batch, right_batch) = equation.params["dimension_numbers"]
    output: Any = equation.outvars[0].aval
    shared = [value for value in (left, right) if not isinstance(value, Laned)]
    if any(jnp.size(value) > _LARGE_MATRIX for value in shared):
        return None  # data, say: one matrix product does all runs
    left, right = spread(left, lanes), spread(right, lanes)
    if (
        len(left_sum) != 1
        or left.shape[left_sum[0]] > _LONGEST_SUM
        or {left.dtype, right.dtype} != {output.dtype}
    ):
        return None
    shape, placed = (left.shape[left_sum[0]], *output.shape, lanes), 1 + len(left_batch)
    factors = []
    for array, summed, batch in ((left, left_sum, left_batch), (right, right_sum, right_batch)):
        free = [axis for axis in range(array.ndim - 1) if axis not in (*summed, *batch)]
        ordered = lax.transpose(array, (*summed, *batch, *free, array.ndim - 1))
        axes = (*range(1 + len(batch)), *range(placed, placed + len(free)), len(shape) - 1)
        factors.append(lax.broadcast_in_dim(ordered, shape, axes))
        placed += len(free)
    return fold(lax.add, lax.mul(*factors), 0)


def _cholesky(equation: JaxprEqn, lanes: int, x: Laned) -> Array:
    """One run after the other. Given all, LAPACK would wait for XLA's threads, which may be waiting too."""
    return jnp.moveaxis(lax.map(equation.primitive.bind, jnp.moveaxis(x.array, -1, 0)), 0, -1)


def _is_plain_precision(precision: Any) -> bool:
    """A CPU multiplies in full whichever `Precision` is asked for, but a named algorithm may round."""
    return precision is None or (
        isinstance(precision, tuple) and all(isinstance(side, lax.Precision) for side in precision)
    )


_REDUCE = Rule(_reduce, {"axes": anything, "out_sharding": unset}, rules.NUMBERS)
_ARG_EXTREME = Rule(
    _arg_extreme, {"axes": anything, "index_dtype": one_of(jnp.int32, jnp.int64)}, rules.NUMBERS
)
_RUNNING = {"axis": anything, "reverse": one_of(False)}
_DOT = {
    "dimension_numbers": anything,
    "precision": _is_plain_precision,
    "preferred_element_type": anything,  # it shows in the output's type
    "out_sharding": unset,
}
RULES = {
    **{f"reduce_{name}": _REDUCE for name in _OPERATORS},
    **dict.fromkeys(("argmin", "argmax"), _ARG_EXTREME),
    **dict.fromkeys(("cummin", "cummax"), Rule(_running, _RUNNING, rules.FLOATS)),
    "cumsum": Rule(_running, _RUNNING, rules.FLOATS | rules.INTEGERS),
    "cholesky": Rule(_cholesky, {}, rules.FLOATS),
    "dot_general": Rule(_dot, _DOT, rules.FLOATS | rules.INTEGERS),
}
SINGLE_PASS = {f"reduce_{name}" for name in _OPERATORS}  # these read each element once
