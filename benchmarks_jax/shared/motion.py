"""How landscapes move: random walks between limits, the checks of those limits, and rotations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax.options import notices
from benchmarks_jax.options.fields import is_traced
from benchmarks_jax.problem import Problem
from benchmarks_jax.shared.sharding import varying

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


def walk(problem: Problem, quantity: str, value: Array, normal: Array) -> Array:
    """`value + severity * normal`, mirrored, by the problem's severity and limits for this quantity."""
    lower, upper = getattr(problem, f"min_{quantity}"), getattr(problem, f"max_{quantity}")
    return mirror(value + getattr(problem, f"{quantity}_severity") * normal, lower, upper)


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


def all_planes(dimension: int) -> Array:
    """The pairs (i, j) with i < j, in order: (D (D - 1) / 2, 2)."""
    return jnp.asarray(np.stack(np.triu_indices(dimension, 1), axis=1), jnp.int32)


def turn_rows(matrix: Array, plane: Array, cosine: Array, sine: Array) -> Array:
    """`matrix` (D, D), multiplied from the left by the rotation that has `-sine` at `plane` = (i, j)."""
    first, second = matrix[plane]
    turned = jnp.stack([cosine * first - sine * second, sine * first + cosine * second])
    return matrix.at[plane].set(turned, unique_indices=True)


def turn_in_pairs(vector: Array, lots: Array, angles: Array) -> Array:
    """`vector` (D,), rotated by `angles` (D // 2,) in planes that share no coordinate.

    Coordinates pair up in the order of their `lots` (D,). If D is odd, the last stays as it is.
    """
    order = jnp.argsort(lots)[: 2 * len(angles)]
    first, second = vector[order[0::2]], vector[order[1::2]]
    cosine, sine = jnp.cos(angles), jnp.sin(angles)
    turned = jnp.stack([cosine * first - sine * second, sine * first + cosine * second], axis=1)
    return vector.at[order].set(turned.ravel(), unique_indices=True)


def orthogonal_factor(matrices: Array) -> Array:
    """The Q (..., D, D) of their QR factorizations. cuSOLVER would take a batch one matrix at a time."""
    return jax.lax.platform_dependent(
        varying(matrices),
        cpu=lambda given: jnp.linalg.qr(given)[0],
        default=jnp.vectorize(_householder, signature="(n,n)->(n,n)"),
    )


def random_orthogonal(key: Array, dimension: int) -> Array:
    """What `jax.random.orthogonal` gives."""
    normal = jax.random.normal(key, (dimension, dimension))
    q = orthogonal_factor(normal)
    return q * jnp.sign(jnp.sum(q * normal, axis=0, keepdims=True))  # the diagonal of R


def _householder(matrix: Array) -> Array:
    """With LAPACK's signs, so that every device gets the same landscape."""
    rows = jnp.arange(len(matrix))

    def reflect(column: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        q, r = factors
        x = jnp.where(rows >= column, r[:, column], 0)
        v = x + jnp.where(rows == column, jnp.copysign(jnp.linalg.norm(x), x), 0)
        scale = jnp.where(jnp.any((rows > column) & (x != 0)), 2 / jnp.sum(v**2), 0)
        q -= jnp.outer(jnp.sum(q * v[None], axis=1), scale * v)
        return q, r - jnp.outer(scale * v, jnp.sum(v[:, None] * r, axis=0))

    start = varying((jnp.eye(len(matrix), dtype=matrix.dtype), matrix))
    return jax.lax.fori_loop(0, len(matrix) - 1, reflect, start)[0]
