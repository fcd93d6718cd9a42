"""What `tell` and `observe` are given, as arrays with a row for each point."""

import contextlib
import itertools
import numbers
import reprlib
from collections.abc import Iterator, KeysView, Mapping, ValuesView
from typing import Any

import numpy as np

from benchmarks_jax.options import notices
from benchmarks_jax.options.labels import Labels, labels_of, points_in_order, require_same_order

_UNLABELLED = frozenset({list, tuple, np.ndarray, float, np.float64})


def require_same_rows(values: Any, constraints: Any, points: Any, **others: Any) -> None:
    """Raise if pandas objects, also as the columns in a dict, have the same rows in another order."""
    given = {"values": values, "constraints": constraints, "points": points, **others}
    columns = {
        f"{name}[{key!r}]": column
        for name, table in given.items()
        if isinstance(table, Mapping)
        for key, column in table.items()
    }
    require_same_order(values=values, constraints=constraints, **columns)
    try:
        require_same_order(**given, **columns)
    except ValueError as error:
        tables = (table for table in given.values() if hasattr(table, "iloc"))
        if not any(list(table.index) == list(range(len(table))) for table in tables):
            raise
        notices.warn(f"{error}. They are read by position, as is right after reset_index")


def applied_points(points: Any, count: int, box: np.ndarray, labels: Labels | None) -> np.ndarray:
    """The points (count, D) at which values were measured. Any outside the box are moved onto it."""
    rows, dimension = _rows("points", points_in_order("points", _listed(points), labels)), box.shape[1]
    if rows.size != count * dimension or (count > 1 and len(rows) != count):
        raise ValueError(
            f"points must have shape ({count}, {dimension}), a row for each value, got {rows.shape}"
        )
    if not np.isfinite(rows).all():
        raise ValueError("points must be finite; leave them out to mean those that were asked for")
    return np.clip(rows.reshape(count, dimension), *box[:2]).astype(box.dtype)


def point_rows(points: Any, dimension: int, labels: Labels | None) -> np.ndarray:
    """Any number of points as (n, D), just as they are."""
    rows = _rows("points", points_in_order("points", _listed(points), labels))
    if rows.shape[1] != dimension and rows.size and rows.shape != (dimension, 1):
        raise ValueError(f"points must have shape (n, {dimension}), a row for each value, got {rows.shape}")
    return rows.reshape(-1, dimension)


def measurements_of(
    values: Any, constraints: Any, points: int, *, all_needed: bool, expected: int | None
) -> np.ndarray:
    """The value and the constraints (n, 1 + C) of the first n of the `points` that were asked for.

    Points that have failed need no constraints, or a single NaN. C is then `expected`, if that is known.
    """
    rows = _rows("values", _listed(values, points))
    if len(rows) > points or (all_needed and len(rows) < points):
        raise ValueError(f"values must have one number for each of the {points} points, got {len(rows)}")
    if len(rows) and rows.shape[1] != 1:
        raise ValueError(f"values must have one number for each point, got {rows.shape[1]} for each")
    if not len(rows) or (constraints is None and not expected):
        return rows.reshape(len(rows), 1)
    if constraints is None:
        limits = np.zeros((len(rows), 0))
    else:
        limits = _rows("constraints", _with_failed_rows(_listed(constraints)))
    if len(rows) == 1 and limits.shape[1] <= 1 and (points == 1 or limits.size == expected):
        limits = limits.reshape(1, limits.size)
    if len(limits) != len(rows):
        raise ValueError(
            f"constraints must have one row for each of the {len(rows)} values, got {len(limits)}"
        )
    if expected is not None and limits.shape[1] != expected and np.isnan(limits).all():
        stands_for_all = (expected and limits.shape[1] == 1) or not np.isfinite(rows).any()
        limits = np.full((len(rows), expected), np.nan) if stands_for_all else limits
    return np.hstack([rows, limits])


def constraints_by_label(constraints: Any, known: Labels | None, points: int) -> tuple[Any, Labels | None]:
    """The constraints of these many points, in the order of the first labels that they had; and those."""
    constraints = _listed(constraints)
    if isinstance(constraints, list | tuple):
        own = next(filter(None, map(labels_of, constraints)), None)
    else:  # with several points, the labels of a Series are those of its rows
        is_column = getattr(constraints, "ndim", 2) == 1 and (points > 1 or constraints.size == 1)
        own = None if is_column or _is_series_of_rows(constraints) else labels_of(constraints)
    # Columns that are only numbered, as in a slice of a larger table, need not keep their numbers.
    if not own or (hasattr(constraints, "iloc") and "".join(own).isdigit() and set(own) != set(known or own)):
        return constraints, known
    if known and len(own) != len(known):  # the count is refused later, if it is settled
        known = None
    return points_in_order("constraints", constraints, known or own), known or own


def _is_series_of_rows(given: Any) -> bool:
    return getattr(given, "ndim", 0) == 1 and given.dtype == object and not all(map(np.isscalar, given))


def _listed(given: Any, most: int | None = None) -> Any:
    """A list in place of an iterator or a view of a dict, also where these are its rows.

    Plain rows become an array at once, which spares the common case every later look at each row.
    """
    if most is None and type(given) is list and _UNLABELLED.issuperset(map(type, given)):
        with contextlib.suppress(ValueError):  # rows of failed points may be shorter
            if (rows := np.asarray(given)).dtype.kind in "iuf":
                return rows
    if isinstance(given, Iterator | KeysView | ValuesView):
        given = list(itertools.islice(given, None if most is None else most + 1))
    if most is None and isinstance(given, list | tuple):
        return [list(row) if isinstance(row, Iterator | KeysView | ValuesView) else row for row in given]
    return given


def _with_failed_rows(constraints: Any) -> Any:
    """Rows of constraints, with each single NaN among them as long as the others."""
    is_objects = getattr(constraints, "dtype", None) == np.dtype(object)
    if not (is_objects or isinstance(constraints, list | tuple)):
        return constraints
    rows = list(constraints)
    failed = [_is_one_nan(row) for row in rows]
    model = next((row for row, lost in zip(rows, failed, strict=True) if not lost), np.nan)
    shape = np.shape(model) if hasattr(model, "__len__") else ()
    return [np.full(shape, np.nan) if lost else row for row, lost in zip(rows, failed, strict=True)]


def _is_one_nan(row: Any) -> bool:
    if isinstance(row, list | tuple):
        return len(row) == 1 and _is_one_nan(row[0])
    is_single = isinstance(row, numbers.Real) or getattr(row, "size", None) == 1
    return is_single and bool(np.any(row != row))


def _rows(name: str, given: Any) -> np.ndarray:
    """Measurements as float64 (n, k), one row per point."""
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    try:
        rows = np.asarray(given)
    except ValueError:
        raise ValueError(f"{name} must hold equally many numbers for every point") from None
    if rows.dtype.kind not in "iuf":
        if rows.dtype.kind == "b" and name == "constraints":
            raise ValueError("constraints holds true or false: pass numbers that are <= 0 if met")
        if isinstance(given, Mapping):
            raise ValueError(f"{name} must be a list of numbers, got a dict; pass its .values()")
        for entry in rows.ravel().tolist():
            if not isinstance(entry, numbers.Number) or isinstance(entry, complex):
                got = reprlib.repr(entry)
                advice = "" if name == "points" else "; pass NaN for a failed evaluation"
                raise ValueError(f"{name} must be real numbers, got {got}{advice}")
    rows = np.atleast_1d(rows).astype(float)
    return rows.reshape(len(rows), rows.size // max(len(rows), 1))
