"""Rules for gathers and scatters. Both index the flattened array, so that nothing is transposed."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from dynopt_jax.engine.lanes import target
from dynopt_jax.engine.lanes.kernels import store
from dynopt_jax.engine.lanes.rules import KEYS, NUMBERS, Laned, Rule, Test, anything, one_of, spread, unset

_MODES = lax.GatherScatterMode
_FEW_ROWS, _SMALL = 8, 100  # up to which selections beat a kernel that scatters


def _flat_index(
    operand: tuple[int, ...], shape: tuple[int, ...], starts: dict[int, Array], offsets: dict[int, int]
) -> Array:
    """Where each element of `shape` (lanes last) lies in the flattened `operand`.

    Along an operand axis that is `starts[axis]` plus the element's position on its own axis `offsets[axis]`.
    """
    shared = operand[-1] == 1
    index = (
        lax.full(shape, 0, jnp.int32) if shared else lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1)
    )
    for axis in range(len(operand) - 1):
        stride = jnp.int32(math.prod(operand[axis + 1 :]))
        if axis in starts:
            index += stride * starts[axis]
        if axis in offsets and shape[offsets[axis]] > 1:
            index += stride * lax.broadcasted_iota(jnp.int32, shape, offsets[axis])
    return index


def _wide(indices: Array) -> Array:
    return indices if indices.dtype.itemsize >= 4 else indices.astype(jnp.int32)


def _table(operand: Any) -> Array:
    """An array to read from. A shared one, which may be large, gets one lane that all runs read."""
    return operand.array if isinstance(operand, Laned) else spread(operand, 1)


def _read(operand: Array, index: Array) -> Array:
    numbers = lax.GatherDimensionNumbers((1,), (), (0,))
    # Fused with the reshapes, each read would take several divisions.
    table, places = (store(view, computed=False) for view in (operand.reshape(-1), index.reshape(-1, 1)))
    flat = lax.gather(table, places, numbers, (1,), mode=_MODES.PROMISE_IN_BOUNDS)
    return flat.reshape(index.shape)


def _gather(equation: JaxprEqn, lanes: int, operand: Any, indices: Any) -> Array | None:
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    operand, indices = _table(operand), _wide(spread(indices, lanes))
    output: Any = equation.outvars[0].aval
    shape, fills = (*output.shape, lanes), equation.params["mode"] == _MODES.FILL_OR_DROP
    if operand.size >= 2**31 or (fills and operand.dtype != output.dtype):  # keys have no fill value
        return None
    batch_axes = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    offsets = dict(zip([a for a in range(len(sizes)) if a not in dropped], numbers.offset_dims, strict=True))
    for axis, index_axis in zip(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
    ):
        offsets[axis] = batch_axes[index_axis]
    starts, inside = {}, []
    for component, axis in enumerate(numbers.start_index_map):
        start = lax.broadcast_in_dim(indices[..., component, :], shape, batch_axes)
        clipped = jnp.clip(start, 0, operand.shape[axis] - sizes[axis])
        starts[axis] = clipped.astype(jnp.int32)
        if fills:
            inside.append(clipped == start)
    result = _read(operand, store(_flat_index(operand.shape, shape, starts, offsets)))
    if fills:
        fill = lax.full_like(result, equation.params["fill_value"])
        return lax.select(functools.reduce(lax.bitwise_and, inside), result, fill)
    return result


def _dynamic_slice(equation: JaxprEqn, lanes: int, operand: Any, *indices: Any) -> Array | None:
    operand, sizes = _table(operand), equation.params["slice_sizes"]
    if operand.size >= 2**31:
        return None
    starts = {
        axis: jnp.clip(_wide(spread(index, lanes, sizes)), 0, operand.shape[axis] - size).astype(jnp.int32)
        for axis, (index, size) in enumerate(zip(indices, sizes, strict=True))
        if size < operand.shape[axis]
    }
    offsets = {axis: axis for axis in range(len(sizes))}
    return _read(operand, store(_flat_index(operand.shape, (*sizes, lanes), starts, offsets)))


def _scatter(equation: JaxprEqn, lanes: int, operand: Any, indices: Any, updates: Any) -> Array | None:
    """Only the setting of whole rows, with those out of range dropped."""
    numbers = equation.params["dimension_numbers"]
    operand, indices, updates = (spread(value, lanes) for value in (operand, indices, updates))
    by_rows = (
        tuple(numbers.inserted_window_dims) == tuple(numbers.scatter_dims_to_operand_dims) == (0,)
        and tuple(numbers.update_window_dims) == tuple(range(1, operand.ndim - 1))
        and updates.shape[1:] == operand.shape[1:]
        and not numbers.operand_batching_dims
    )
    if not by_rows or operand.size >= 2**30:
        return None
    rows = jnp.clip(indices[:, 0].astype(jnp.int64), -1, len(operand)).astype(jnp.int32)
    if target.current().one_function:
        return _row_by_row(operand, rows, updates)
    if len(rows) <= _FEW_ROWS and operand.size <= _SMALL * lanes:
        return _by_selection(operand, rows, updates)
    starts = {0: lax.broadcast_in_dim(rows, updates.shape, (0, updates.ndim - 1))}
    index = _flat_index(
        operand.shape, updates.shape, starts, {axis: axis for axis in range(1, operand.ndim - 1)}
    )
    flat = operand.reshape(-1).at[store(index.reshape(-1))]
    return flat.set(updates.reshape(-1), mode="drop", wrap_negative_indices=False).reshape(operand.shape)


def _by_selection(operand: Array, rows: Array, updates: Array) -> Array:
    """The scatter as one kernel that vectorizes."""
    places = lax.broadcasted_iota(jnp.int32, operand.shape, 0)
    rows, updates = store(rows), store(updates, computed=False)
    for row, new in zip(rows, updates, strict=True):
        here = places == jnp.broadcast_to(row, operand.shape)
        operand = lax.select(here, jnp.broadcast_to(new, operand.shape), operand)
    return store(operand)


def _row_by_row(operand: Array, rows: Array, updates: Array) -> Array:
    """The scatter as a loop over its `rows` (K, lanes), since one function cannot hold XLA's own."""
    lanes, sizes = np.uint32(rows.shape[1]), (1, *operand.shape[1:-1], 1)
    rows, whole = store(rows.astype(np.uint32)), (np.uint32(0),) * (operand.ndim - 2)

    def write(turn: Array, array: Array) -> Array:
        slot, lane = lax.div(turn, lanes), lax.rem(turn, lanes)
        row = lax.dynamic_slice(rows, (slot, lane), (1, 1)).reshape(())
        new = lax.dynamic_slice(updates, (slot, *whole, lane), sizes)
        old = lax.dynamic_slice(array, (row, *whole, lane), sizes)
        return lax.dynamic_update_slice(array, lax.select(row < len(array), new, old), (row, *whole, lane))

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(rows.size), write, operand)


def _has_fields(*names: str) -> Test:
    """Dimension numbers are parameters too, and have gained fields before."""
    return lambda numbers: numbers._fields == names


_HINTS = {"indices_are_sorted": anything, "unique_indices": anything, "out_sharding": unset}
_GATHER = _HINTS | {
    "dimension_numbers": _has_fields(
        "offset_dims",
        "collapsed_slice_dims",
        "start_index_map",
        "operand_batching_dims",
        "start_indices_batching_dims",
    ),
    "slice_sizes": anything,
    "mode": one_of(_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS),
    "fill_value": anything,
}
_SCATTER = _HINTS | {
    "dimension_numbers": _has_fields(
        "update_window_dims",
        "inserted_window_dims",
        "scatter_dims_to_operand_dims",
        "operand_batching_dims",
        "scatter_indices_batching_dims",
    ),
    "mode": one_of(_MODES.FILL_OR_DROP),
    "update_jaxpr": unset,  # `.at[].apply` sets it
    "update_consts": one_of(()),
}
RULES = {
    "gather": Rule(_gather, _GATHER, NUMBERS | KEYS),
    "dynamic_slice": Rule(_dynamic_slice, {"slice_sizes": anything}, NUMBERS | KEYS),
    "scatter": Rule(_scatter, _SCATTER, NUMBERS | KEYS),
}
