"""Standard test functions of one point z (D,). Each is non-negative everywhere, with minimum 0.

`1 - cos 2a` is written as `2 sin^2 a`, so that values near the minimum are not lost to cancellation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_SCHWEFEL_MINIMIZER = 420.9687463599821
_SCHWEFEL_DEPTH = 418.9828872724338


def safe_sqrt(value: Array) -> Array:
    """The square root of `max(value, 0)`, with a gradient of 0 and not NaN at 0."""
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))


def _wave(z: Array) -> Array:
    """`sin^2(pi z)`. Whole periods are removed first, which is exact."""
    return jnp.sin(jnp.pi * (z - jnp.round(z))) ** 2


def _excess(z: Array, limit: float) -> Array:
    return jnp.maximum(jnp.abs(z) - limit, 0)


def _valley(z: Array, following: Array) -> Array:
    return 100 * (following - z**2) ** 2 + (z - 1) ** 2


def _rings(squared: Array) -> Array:
    """Schaffer's F6 at a squared distance from its minimum."""
    return 0.5 + (jnp.sin(safe_sqrt(squared)) ** 2 - 0.5) / (1 + 0.001 * squared) ** 2


def sphere(z: Array) -> Array:
    return jnp.sum(z**2)


def schwefel_2_22(z: Array) -> Array:
    return jnp.sum(jnp.abs(z)) + jnp.prod(jnp.abs(z))


def schwefel_1_2(z: Array) -> Array:
    return jnp.sum(jnp.cumsum(z) ** 2)


def rosenbrock(z: Array) -> Array:
    return jnp.sum(_valley(z[:-1], z[1:]))


def schwefel(z: Array) -> Array:
    # The usual formula falls below 0 beyond +-500, which a shift or a rotation would bring into the box.
    inside = jnp.clip(z, -500, 500)
    terms = jnp.maximum(_SCHWEFEL_DEPTH - inside * jnp.sin(safe_sqrt(jnp.abs(inside))), 0)
    return jnp.sum(terms + 0.001 * _excess(z, 500) ** 2)


def rastrigin(z: Array) -> Array:
    return jnp.sum(z**2 + 20 * _wave(z))


def noncontinuous_rastrigin(z: Array) -> Array:
    size = jnp.abs(z)
    return rastrigin(jnp.where(size < 0.5, size, jnp.floor(2 * size + 0.5) / 2))


def ackley(z: Array) -> Array:
    return -20 * jnp.expm1(-0.2 * safe_sqrt(jnp.mean(z**2))) - jnp.e * jnp.expm1(-2 * jnp.mean(_wave(z)))


def griewank(z: Array) -> Array:
    scales = jnp.asarray(np.arange(1, len(z) + 1) ** -0.5, z.dtype)
    return jnp.sum(z**2) / 4000 + (1 - jnp.prod(jnp.cos(z * scales)))


def weierstrass(z: Array) -> Array:
    k = np.arange(21)[:, None]
    return jnp.sum(jnp.asarray(2 * 0.5**k, z.dtype) * _wave(jnp.asarray(3.0**k, z.dtype) * z[None]))


def penalized_1(z: Array) -> Array:
    y = (z + 1) / 4
    waves = 10 * _wave(y)
    inner = waves[0] + jnp.sum(y[:-1] ** 2 * (1 + waves[1:])) + y[-1] ** 2
    return jnp.pi / len(z) * inner + 100 * jnp.sum(_excess(z, 10) ** 4)


def penalized_2(z: Array) -> Array:
    y = z - 1
    waves = _wave(3 * y)
    inner = waves[0] + jnp.sum(y[:-1] ** 2 * (1 + waves[1:])) + y[-1] ** 2 * (1 + _wave(2 * y[-1]))
    return 0.1 * inner + 100 * jnp.sum(_excess(z, 5) ** 4)


def schaffer_f6(z: Array) -> Array:
    return _rings(jnp.sum(z**2))


def expanded_schaffer(z: Array) -> Array:
    return jnp.sum(_rings(z**2 + jnp.roll(z, -1) ** 2))


def griewank_rosenbrock(z: Array) -> Array:
    valley = _valley(z, jnp.roll(z, -1))
    return jnp.sum(valley**2 / 4000 + 2 * _wave(valley / (2 * jnp.pi)))


class Formula(NamedTuple):
    """A function with its usual range `[-limit, limit]`."""

    function: Callable[[Array], Array]
    limit: float
    minimizer: float = 0.0  # in every coordinate
    min_dimension: int = 1


FORMULAS = {
    "sphere": Formula(sphere, 100),
    "schwefel-2.22": Formula(schwefel_2_22, 10),
    "schwefel-1.2": Formula(schwefel_1_2, 100),
    "rosenbrock": Formula(rosenbrock, 30, 1.0, min_dimension=2),
    "schwefel": Formula(schwefel, 500, _SCHWEFEL_MINIMIZER),
    "rastrigin": Formula(rastrigin, 5.12),
    "noncontinuous-rastrigin": Formula(noncontinuous_rastrigin, 5.12),
    "ackley": Formula(ackley, 32.768),
    "griewank": Formula(griewank, 600),
    "weierstrass": Formula(weierstrass, 0.5),
    "penalized-1": Formula(penalized_1, 50, -1.0),
    "penalized-2": Formula(penalized_2, 50, 1.0),
    "schaffer-f6": Formula(schaffer_f6, 100),
    "expanded-schaffer": Formula(expanded_schaffer, 100),
    "griewank-rosenbrock": Formula(griewank_rosenbrock, 5, 1.0, min_dimension=2),
}


def require_dimension(function: str, dimension: int) -> None:
    """Raise unless the function is defined in this dimension."""
    if dimension < (least := FORMULAS[function].min_dimension):
        raise ValueError(f"dimension must be at least {least} for {function}, got {dimension}")
