"""float64 logarithm, sine and cosine as plain arithmetic. XLA would call the C library for each element."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from dynopt_jax.engine.lanes import target
from dynopt_jax.engine.lanes.kernels import store
from dynopt_jax.engine.lanes.reductions import fold
from dynopt_jax.engine.lanes.rules import Laned, Rule, unset

# pi in pieces of 26 bits or fewer, so that their products with a count below 2^27 are exact.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467864107189e-16, 1.2736634327021900e-24)
_SMALLEST_NORMAL = 2.0**-1022
_LARGEST_ANGLE = 1e8
_MANY = 10  # elements per run
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)]
_ATANH = [2 / (2 * k + 1) for k in range(1, 10)]


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = lax.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = lax.add(lax.mul(total, x), np.float64(coefficient))
    return total


def _halfway(x: Array) -> Array:
    """Cut a long chain of dependent steps in two, so that a processor overlaps more."""
    return store(x) if x.size >= _MANY * x.shape[-1] else x


def log(x: Array) -> Array:
    """With x = m 2^e and m near 1: log x = e log 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    ratio = _halfway((mantissa - 1) / (mantissa + 1))
    square = ratio * ratio
    value = exponent.astype(np.float64) * math.log(2) + target.rounded(
        ratio * (2 + square * _polynomial(_ATANH, square))
    )
    # A subnormal counts as zero, as it does when XLA's code runs. It may not when LLVM folds constants.
    positive = x >= _SMALLEST_NORMAL
    special = jnp.where(positive, x, jnp.where(x > -_SMALLEST_NORMAL, -jnp.inf, jnp.nan))
    return jnp.where(positive & (x < jnp.inf), value, special)


def _sine_from(x: Array, half_turns: Array, whole: Array) -> Array:
    """`(-1)^whole sin(x - half_turns * pi)`, where that angle is within a quarter turn."""
    for piece in _PI:
        x = x - half_turns * piece
    x = jnp.clip(x, -1.6, 1.6)  # keeps the result bounded when x is so large that its phase is lost
    x = _halfway(x)
    square = x * x
    value = x + x * square * _polynomial(_SINE, square)
    return jnp.where(2 * jnp.floor(0.5 * whole) == whole, value, -value)


def sin(x: Array) -> Array:
    whole = jnp.floor(x * (1 / math.pi) + 0.5)
    return _sine_from(x, whole, whole)


def cos(x: Array) -> Array:
    whole = jnp.floor(x * (1 / math.pi)) + 1
    return _sine_from(x, whole - 0.5, whole)


VECTORIZED: dict[str, Callable[[Array], Array]] = {"log": log, "sin": sin, "cos": cos}


def _any_angle(equation: JaxprEqn, lanes: int, x: Laned) -> Array:
    """The polynomial, with the C library's value in its place where the angle is too large for it."""
    angles, name = x.array, equation.primitive.name
    values = VECTORIZED[name](angles)
    if name == "sin":  # the polynomial loses the sign of zero
        values = lax.select(angles == 0, angles, values)
    values = store(values)

    def large() -> Array:
        return lax.abs(angles) > _LARGEST_ANGLE

    def mended() -> Array:
        return lax.select(large(), equation.primitive.bind(angles, **equation.params), values)

    lanes_with_large = store(fold(lax.bitwise_or, large().reshape(-1, lanes), 0))
    return lax.cond(jnp.any(lanes_with_large), mended, lambda: values)


ANY_ANGLE = dict.fromkeys(("sin", "cos"), Rule(_any_angle, {"accuracy": unset}, frozenset({"float64"})))
