"""Callbacks into Python: telling them in a trace, sparing them spare lanes, and keeping 64-bit numbers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

_WIDE = ("float64", "int64", "uint64")
_VECTORIZED = ("expand_dims", "broadcast_all", "legacy_vectorized")


def calls_python(equation: JaxprEqn) -> bool:
    """Equinox's checks do not count, such as those in Diffrax: they call back only to raise an error."""
    if not (equation.primitive.name.endswith("_callback") or equation.primitive.name == "debug_print"):
        return False
    callback = equation.params.get("callback")
    if isinstance(callback, functools.partial) and callback.func is _call:
        callback = callback.args[0]
    return getattr(getattr(callback, "callback_func", None), "__module__", None) != "equinox._errors"


def takes_all_runs(equation: JaxprEqn) -> bool:
    """Whether it is a callback that gets the runs of a block in one call, along a first axis."""
    return equation.params.get("vmap_method") in _VECTORIZED and calls_python(equation)


def for_first_runs(equation: JaxprEqn, runs: int, size: int) -> JaxprEqn:
    """Such a callback, for a block of this `size` whose spare lanes copy the last of these `runs`."""
    if not takes_all_runs(equation):
        return equation
    callback, ranks = equation.params["callback"], [len(v.aval.shape) for v in equation.invars]  # type: ignore[attr-defined]
    rows = np.minimum(np.arange(size), runs - 1)

    def call(*arguments: Any) -> list[Any]:
        batched = [x.ndim > rank for x, rank in zip(arguments, ranks, strict=True)]
        if not any(batched):
            return callback(*arguments)
        pairs = zip(arguments, batched, strict=True)
        own = [jnp.asarray(np.asarray(x)[:runs]) if has_runs else x for x, has_runs in pairs]
        return [np.asarray(result)[rows] for result in callback(*own)]

    return equation.replace(params=equation.params | {"callback": call})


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

    (replacement,) = jax.make_jaxpr(jax.jit(call))(*(variable.aval for variable in equation.invars)).eqns
    return replacement.replace(invars=equation.invars, outvars=equation.outvars)


def _cast(array: jax.Array, to: str, real: str) -> jax.Array:
    return jax.lax.bitcast_convert_type(array, to) if real in _WIDE else array


def _call(callback: Any, given: tuple[str, ...], returned: tuple[str, ...], *packed: Any) -> list[Any]:
    def unpack(words: Any, dtype: str) -> Any:
        return jnp.asarray(np.ascontiguousarray(words).view(dtype)[..., 0]) if dtype in _WIDE else words

    def pack(result: Any, dtype: str) -> Any:
        if dtype not in _WIDE:
            return result
        return np.asarray(result).astype(dtype, order="C", casting="safe")[..., None].view(np.uint32)

    with jax.enable_x64(True):
        results = callback(*map(unpack, packed, given))
        return [pack(result, dtype) for result, dtype in zip(results, returned, strict=True)]
