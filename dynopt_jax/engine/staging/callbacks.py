"""Callbacks into Python: telling them in a trace, sparing them spare lanes, and keeping 64-bit numbers."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

_WIDE = ("float64", "int64", "uint64")
_SEQUENTIAL = ("sequential", "sequential_unrolled")
_VECTORIZED = ("expand_dims", "broadcast_all", "legacy_vectorized")


def calls_python(equation: JaxprEqn) -> bool:
    """Equinox's checks do not count, such as those in Diffrax: they call back only to raise an error."""
    if not (equation.primitive.name.endswith("_callback") or equation.primitive.name == "debug_print"):
        return False
    callback = _unwrapped(equation.params.get("callback"))
    return getattr(getattr(callback, "callback_func", None), "__module__", None) != "equinox._errors"


def _unwrapped(callback: Any) -> Any:
    return (
        callback.args[0] if isinstance(callback, functools.partial) and callback.func is _call else callback
    )


def for_first_runs(equation: JaxprEqn, runs: int) -> JaxprEqn:
    """An operation for a block whose spare lanes copy the last of these `runs`, and must call nothing.

    Each run gets a call of its own. NumPy rounds by the shape, so one call for all would make a run's
    numbers depend on how full its block is.
    """
    if not calls_python(equation):
        return equation
    if equation.params.get("vmap_method") in (*_SEQUENTIAL, *_VECTORIZED):
        return _looping_in_python(equation, runs)
    return _looping_in_xla(equation, runs)


def _looping_in_python(equation: JaxprEqn, runs: int) -> JaxprEqn:
    """For a pure callback. It leaves XLA once for the block, which is quicker than once per run."""
    callback, method = equation.params["callback"], equation.params["vmap_method"]
    ranks = [variable.aval.ndim for variable in equation.invars]  # type: ignore[attr-defined]

    def given(arrays: Iterable[np.ndarray]) -> list[Any]:
        """A callback may count on JAX arrays. `_call` makes them itself."""
        return list(arrays) if _unwrapped(callback) is not callback else jax.device_put(list(arrays))

    def call(*arguments: Any) -> list[Any]:
        if all(x.ndim == rank for x, rank in zip(arguments, ranks, strict=True)):
            return callback(*arguments)
        arrays = [np.asarray(x) for x in arguments]
        if method in _SEQUENTIAL:
            rows = [callback(*given(x[run, ...] for x in arrays)) for run in range(runs)]
        else:  # as for a block of one
            ones = [callback(*given(x[run : run + 1] for x in arrays)) for run in range(runs)]
            rows = [[np.asarray(result)[0] for result in one] for one in ones]
        return [np.stack(column)[_copies(runs, len(arrays[0]))] for column in zip(*rows, strict=True)]

    return equation.replace(params=equation.params | {"callback": call, "vmap_method": "broadcast_all"})


def _looping_in_xla(equation: JaxprEqn, runs: int) -> JaxprEqn:
    def call(*arguments: jax.Array) -> list[jax.Array]:
        return equation.primitive.bind(*arguments, **equation.params)

    batchable = jax.custom_batching.custom_vmap(call)

    @batchable.def_vmap
    def each(size: int, batched: Sequence[bool], *arguments: jax.Array) -> tuple[Any, Any]:
        def one(run: jax.Array) -> list[jax.Array]:
            return call(*(x[run] if has_runs else x for x, has_runs in zip(arguments, batched, strict=True)))

        results = jax.lax.map(one, jnp.arange(runs))
        return [result[_copies(runs, size)] for result in results], [True] * len(results)

    return _replaced(equation, batchable)


def _copies(runs: int, size: int) -> np.ndarray:
    """The run that each lane of a block takes its result from."""
    return np.minimum(np.arange(size), runs - 1)


def _replaced(equation: JaxprEqn, function: Callable[..., Any]) -> JaxprEqn:
    (replacement,) = jax.make_jaxpr(jax.jit(function))(*(variable.aval for variable in equation.invars)).eqns
    return replacement.replace(invars=equation.invars, outvars=equation.outvars)


def keeping_precision(equation: JaxprEqn) -> JaxprEqn:
    """An operation that does the same; itself unless it is a callback with 64-bit numbers.

    XLA may call back on a thread of its own, where our precision does not hold. JAX would round the arguments
    to 32 bits there, and refuse the results. So they travel as pairs of 32-bit words.
    """
    if equation.primitive.name not in ("pure_callback", "io_callback"):
        return equation
    given, returned = (
        tuple(variable.aval.dtype.name for variable in variables)  # type: ignore[attr-defined]
        for variables in (equation.invars, equation.outvars)
    )
    if not set(_WIDE) & {*given, *returned}:
        return equation
    words = [
        aval.update(shape=(*aval.shape, 2), dtype=np.dtype("uint32")) if aval.dtype.name in _WIDE else aval
        for aval in equation.params["result_avals"]
    ]
    callback = functools.partial(_call, equation.params["callback"], given, returned)

    def call(*arguments: jax.Array) -> list[jax.Array]:
        packed = [_cast(x, "uint32", dtype) for x, dtype in zip(arguments, given, strict=True)]
        parameters = equation.params | {"callback": callback, "result_avals": tuple(words)}
        results = equation.primitive.bind(*packed, **parameters)
        return [_cast(x, dtype, dtype) for x, dtype in zip(results, returned, strict=True)]

    return _replaced(equation, call)


def _cast(array: jax.Array, to: str, real: str) -> jax.Array:
    return jax.lax.bitcast_convert_type(array, to) if real in _WIDE else array


def _call(callback: Any, given: tuple[str, ...], returned: tuple[str, ...], *packed: Any) -> list[Any]:
    def unpack(words: Any, dtype: str) -> Any:
        return np.ascontiguousarray(words).view(dtype)[..., 0] if dtype in _WIDE else words

    def pack(result: Any, dtype: str) -> Any:
        if dtype not in _WIDE:
            return result
        return np.asarray(result).astype(dtype, order="C", casting="safe")[..., None].view(np.uint32)

    with jax.enable_x64(True):
        results = callback(*jax.device_put(list(map(unpack, packed, given))))
        return [pack(result, dtype) for result, dtype in zip(results, returned, strict=True)]
