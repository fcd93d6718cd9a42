"""The check of a box that a user gives."""

import itertools
import reprlib
from collections.abc import Iterator, KeysView, ValuesView
from typing import Any

import numpy as np

from benchmarks_jax.options import fields
from benchmarks_jax.options.labels import require_same_order

_EPSILON = float(np.finfo(np.float32).eps)


def _limits(name: str, given: Any) -> np.ndarray:
    """One number () or one per coordinate (D,)."""
    if isinstance(given, Iterator | KeysView | ValuesView | range):
        given = list(itertools.islice(given, fields.MAX_DIMENSION + 1))
        if len(given) > fields.MAX_DIMENSION:
            raise ValueError(f"{name} must have 1 to {fields.MAX_DIMENSION:,} entries, got more")
    try:
        if given is None or np.asarray(given).dtype.kind in "bc":
            raise TypeError
        limits = np.asarray(given, float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be a number or a list of numbers, got {reprlib.repr(given)}") from None
    if limits.ndim > 1:
        raise ValueError(f"{name} must be a number or a flat list of numbers, got shape {limits.shape}")
    if not 1 <= limits.size <= fields.MAX_DIMENSION:
        raise ValueError(f"{name} must have 1 to {fields.MAX_DIMENSION:,} entries, got {limits.size:,}")
    if not np.all(finite := np.isfinite(limits)):
        raise ValueError(f"{name} must be finite, got {limits[~finite][0]}")
    return limits


def check_bounds(
    lower: Any, upper: Any, dimension: int | None = None
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The limits of a box, with one float per coordinate.

    Each of `lower` and `upper` is a number, a sequence or an array. A number holds for all coordinates; if
    both are numbers, `dimension` says how many there are. Equal limits fix a coordinate.

    Raises:
        ValueError: with one line that names the argument at fault.

    >>> check_bounds(0, [1, 2])
    ((0.0, 0.0), (1.0, 2.0))
    """
    require_same_order(lower=lower, upper=upper)
    limits = {"lower": _limits("lower", lower), "upper": _limits("upper", upper)}
    lengths = {name: len(values) for name, values in limits.items() if values.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"lower and upper must have the same length, got {lengths['lower']} and {lengths['upper']}"
        )
    if dimension is None and not lengths:
        raise ValueError("dimension is required when lower and upper are both single numbers")
    size = (
        max(lengths.values()) if dimension is None else fields.check("dimension", fields.Dimension, dimension)
    )
    for name, length in lengths.items():
        if length != size:
            raise ValueError(f"{name} has {length} entries, but dimension is {size}")
    lows, highs = (tuple(np.broadcast_to(values, size).tolist()) for values in limits.values())
    for index, (low, high) in enumerate(zip(lows, highs, strict=True)):
        if low > high:
            raise ValueError(f"lower ({low}) must not exceed upper ({high}), in coordinate {index}")
        if high - low == np.inf:
            raise ValueError(f"upper - lower must be finite, but overflows in coordinate {index}")
    return lows, highs


def within_rounding(x: float, lower: float, upper: float) -> bool:
    """Whether `x` lies between the limits, or beyond one by no more than float32's rounding explains."""
    nearest, width = min(max(x, lower), upper), upper - lower
    # In a narrow box far from 0, a few units in the last place are a real distance.
    slack = min(_EPSILON * (4 * abs(nearest) + width), max(width / 1000, _EPSILON / 2 * abs(nearest)))
    return abs(x - nearest) <= slack


def check_point(name: str, given: Any, lower: Any, upper: Any) -> tuple[float, ...]:
    """A point in the box, with one float per coordinate. A single number holds for all of them.

    A coordinate that is outside only by rounding is moved onto the limit.
    """
    point = _limits(name, given)
    if point.ndim and len(point) != len(lower):
        raise ValueError(f"{name} has {len(point)} entries, but the box has {len(lower)} coordinates")
    coordinates = tuple(np.broadcast_to(point, len(lower)).tolist())
    for index, (x, low, high) in enumerate(zip(coordinates, lower, upper, strict=True)):
        if not within_rounding(x, low, high):
            raise ValueError(
                f"{name} must lie in the box, but has {x} in coordinate {index}, not {low} to {high}"
            )
    return tuple(np.clip(coordinates, lower, upper).tolist())
