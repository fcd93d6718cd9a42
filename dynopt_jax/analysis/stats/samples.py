"""A user's numbers as arrays of floats, with NaN for whatever marks a value as missing."""

from collections.abc import Iterator, ValuesView
from typing import Any

import numpy as np
import pandas

_NESTED = list, tuple, Iterator, ValuesView


def _floats(values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return _floats(np.where(np.ma.getmaskarray(values), np.nan, np.asarray(values, object)))
    if isinstance(values, _NESTED):  # NumPy would drop the masks of what a list holds
        return np.array([each if isinstance(each, float | int) else _floats(each) for each in values], float)
    array = np.asarray(values)
    if array.dtype.kind in "cMm":
        raise TypeError(f"got {array.dtype}")
    if array.dtype == object:
        masked = np.reshape([each is np.ma.masked for each in array.flat], array.shape).astype(bool)
        array = np.where(masked, np.nan, array)
        array = np.where(pandas.isna(array), np.nan, array)
    return np.asarray(array, float)


def floats(values: Any, name: str) -> np.ndarray:
    """NaN stands for None, `pandas.NA` and masked entries."""
    try:
        return _floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers, in rows of equal length ({error})") from None


def vector(values: Any, name: str) -> np.ndarray:
    array = floats(values, name)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a sequence of numbers, got shape {array.shape}")
    return array


def known(values: Any, name: str) -> np.ndarray:
    """The values that are not missing."""
    array = vector(values, name)
    return array[~np.isnan(array)]


def aligned(values: Any, first: Any) -> Any:
    """`values` in the order of `first`, if both are Series that have labels in common."""
    if not (isinstance(values, pandas.Series) and isinstance(first, pandas.Series)):
        return values
    labels, wanted = set(values.index), set(first.index)
    # Two slices of one frame share no label, and pair by position.
    if values.index.equals(first.index) or labels.isdisjoint(wanted):
        return values
    if labels != wanted or not (values.index.is_unique and first.index.is_unique):
        raise ValueError(
            "paired Series must have the same labels, each once; align them, or pass .to_numpy() "
            "to pair them by position"
        )
    return values.reindex(first.index)
