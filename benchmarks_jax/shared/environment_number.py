"""The environment's number `t` as a user's function gets it: an integer whose polynomials do not wrap."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, subjaxprs

# Set while tracing, to repeat the runs of versions 0.1 and 0.2: they passed a plain int32.
PLAIN_INT32 = contextvars.ContextVar("plain_int32", default=False)
# Operations that mean the same for integers and for floats.
_POLYNOMIAL = {"add", "sub", "neg", "mul", "square", "integer_pow"}
_POLYNOMIAL |= {"broadcast_in_dim", "concatenate", "stack"}
_CONVERTING = ("convert_element_type", "dot_general")  # those that may turn integers into floats


def call_with(function: Callable[[Any], Array], t: Any, *, can_wrap: bool) -> Array:
    """`function(t)`, with the bits of the precision in `t` unless the function needs an int32."""
    # A subclass may have environments that are not just their number.
    if PLAIN_INT32.get() or getattr(t, "dtype", None) != jnp.int32:
        return function(t)
    with contextlib.suppress(Exception):  # as where one branch gives `t` and another an int32
        wide = jnp.asarray(t, int)
        if not can_wrap:
            return function(wide)
        traced = jax.make_jaxpr(function)(wide)
        if wide.dtype == t.dtype or not _expects_32_bits(traced.jaxpr):
            return _without_wrapping(traced, [wide], [wide])[0][0]
    return _without_wrapping(jax.make_jaxpr(function)(t), [t], [t])[0][0]


def _expects_32_bits(jaxpr: Jaxpr) -> bool:
    """Whether a callback promises such a result. If it made one of `t`, only the run would show the error."""
    promised = (result for equation in jaxpr.eqns for result in equation.params.get("result_avals", ()))
    return any(result.dtype.itemsize == 4 for result in promised) or any(
        map(_expects_32_bits, subjaxprs(jaxpr))
    )


def _unwrapped(integer: Any, as_float: Array | None) -> Any:
    """The integer as a float. It has more digits than `as_float`, unless it has wrapped."""
    if as_float is None or as_float is integer:
        return integer
    exact = jnp.asarray(integer, float)
    return jnp.where(jnp.abs(as_float - exact) > float(jnp.iinfo(integer.dtype).max), as_float, exact)


def _without_wrapping(
    traced: ClosedJaxpr, arguments: list[Any], floats: list[Any]
) -> tuple[list[Any], list[Any]]:
    """The results of a trace, in which a polynomial in `t` is right once it becomes a float.

    `t` must stay an integer to serve as an index, and float32 studies have only 32 bits for it. So each such
    polynomial is also computed in floats, which stand in where the integer has wrapped.

    Args:
        floats: for each argument that is such a polynomial, its value as a float; otherwise None. `t` stands
            for itself, and so do other integers that are made of it, such as `t // 2`.
    """
    jaxpr = traced.jaxpr
    known = dict(zip(jaxpr.invars, zip(arguments, floats, strict=True), strict=True))
    known |= {variable: (value, None) for variable, value in zip(jaxpr.constvars, traced.consts, strict=True)}

    def read(atoms: list[Any]) -> tuple[list[Any], list[Any]]:
        pairs = [(atom.val, None) if isinstance(atom, Literal) else known[atom] for atom in atoms]
        return [value for value, _ in pairs], [as_float for _, as_float in pairs]

    for equation in jaxpr.eqns:
        primitive, (inputs, floats) = equation.primitive, read(equation.invars)
        name = primitive.name if any(part is not None for part in floats) else None
        bind = functools.partial(primitive.bind, **primitive.get_bind_params(equation.params))
        if name in _CONVERTING and equation.outvars[0].aval.dtype.kind == "f":  # type: ignore[attr-defined]
            inputs = list(map(_unwrapped, inputs, floats))
        if name == "jit":
            outputs, results = _without_wrapping(equation.params["jaxpr"], inputs, floats)
        else:
            with equation.ctx.manager:
                outputs = bind(*inputs) if primitive.multiple_results else [bind(*inputs)]
            results = [out if name and out.dtype == jnp.result_type(int) else None for out in outputs]
        if name in _POLYNOMIAL:
            parts = (jnp.asarray(x if f is None else f, float) for x, f in zip(inputs, floats, strict=True))
            results = [bind(*parts)]
        known.update(zip(equation.outvars, zip(outputs, results, strict=True), strict=True))
    return read(jaxpr.outvars)
