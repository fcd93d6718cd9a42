"""Random walks between limits, as the peak benchmarks take them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax import notices
from benchmarks_jax.fields import is_traced
from benchmarks_jax.problem import Problem

# A Gaussian step with a third of the range as its deviation outruns one reflection once in 4,000 times.
DEVIATIONS = 3


def cut(draws: Array, *lengths: int) -> list[Array]:
    """Blocks of columns with these lengths, and the rest. One draw compiles much faster than several."""
    return jnp.split(draws, np.cumsum(lengths), axis=1)


def mirror(value: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Reflect once at the limits. A step so long that it is still outside ends on the limit."""
    value = jnp.where(value > upper, 2 * upper - value, jnp.where(value < lower, 2 * lower - value, value))
    return jnp.clip(value, lower, upper)


def mirror_fully(value: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Reflect at the limits, which must differ, as often as it takes."""
    round_trip = 2 * jnp.subtract(upper, lower)
    return mirror(value - round_trip * jnp.floor((value - lower) / round_trip), lower, upper)


def gaussian_step(key: Array, value: Array, severity: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """`value + severity * N(0, 1)`, mirrored at the limits."""
    return mirror(value + severity * jax.random.normal(key, value.shape), lower, upper)


def with_length(vectors: Array, length: ArrayLike) -> Array:
    """Scale each of the vectors (..., D) to `length`. A zero vector stays zero."""
    norm = jnp.sqrt(jnp.sum(vectors**2, axis=-1, keepdims=True))
    return vectors * (length / jnp.where(norm > 0, norm, 1))


def require_ordered(config: object, *pairs: tuple[str, str]) -> None:
    """Raise unless the first field of each pair is at most the second."""
    for low, high in pairs:
        first, second = getattr(config, low), getattr(config, high)
        if not is_traced(first, second) and first > second:
            raise ValueError(f"{low} ({first:g}) must not exceed {high} ({second:g})")


def warn_of_long_steps(problem: Problem, *quantities: str) -> None:
    """Warn if the centres, or these quantities with Gaussian steps, would often outrun `mirror`."""
    walks = [("shift", 1, "lower", "upper")]
    walks += [(f"{name}_severity", DEVIATIONS, f"min_{name}", f"max_{name}") for name in quantities]
    for option, reach, low, high in walks:
        step, lower, upper = (getattr(problem, name) for name in (option, low, high))
        # Equal limits are meant to fix the quantity.
        if not is_traced(step, lower, upper) and 0 < upper - lower < reach * step:
            warn_of_clipping(problem, f"{option}={step:g} is large for {low}={lower:g} and {high}={upper:g}")


def warn_of_clipping(problem: Problem, cause: str) -> None:
    notices.warn(
        f"{problem.name}: {cause}; a step that is still outside after one reflection ends on a limit"
    )
