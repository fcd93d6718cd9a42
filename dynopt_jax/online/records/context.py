"""The context as users give it, and what stands in for a sensor that has failed."""

import difflib
import logging
import math
import numbers
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Set, ValuesView
from typing import Any

import numpy as np

from benchmarks_jax.options import fields
from benchmarks_jax.options.labels import labels_of, require_same_order

Context = tuple[float, ...]
_PLAIN = frozenset({float, np.float64})
_log = logging.getLogger(__name__)


class Sensors:
    """The K quantities that are measured before each `ask`.

    Attributes:
        declared: their count or their names, for a checkpoint.
        names: those given, or `context0`, `context1` and so on.
    """

    def __init__(self, declared: Any) -> None:
        self.declared: int | list[str]
        if isinstance(declared, Iterable) and getattr(declared, "ndim", None) != 0:
            self.declared = _checked_names(declared)
            self.names = tuple(self.declared)
        else:
            self.declared = fields.check("context", fields.SizeOrZero, 0 if declared is None else declared)
            self.names = tuple(f"context{index}" for index in range(self.declared))
        self._has_warned = False

    def read(self, given: Any, last: Context | None) -> tuple[Context, Context]:
        """One context as it was measured, and with its `last` finite values in place of failed ones."""
        if given is None and not self.names:
            return (), ()
        if type(given) is np.ndarray and given.ndim == 1 and given.dtype == float:
            given = given.tolist()
        if type(given) is list and len(given) == len(self.names) and _PLAIN.issuperset(map(type, given)):
            measured = tuple(map(float, given))
        else:
            measured = tuple(self._rows(given, 1)[0].tolist())
        if all(map(math.isfinite, measured)):
            return measured, measured
        rows = _failed_as_nan(np.array([measured]))
        return tuple(rows[0].tolist()), tuple(self.filled(rows, last)[0].tolist())

    def read_all(self, given: Any, count: int) -> np.ndarray:
        """The contexts (count, K) of a log, with NaN where a sensor failed. One may stand for all."""
        if given is None and not self.names:
            return np.zeros((count, 0))
        return _failed_as_nan(np.broadcast_to(self._rows(given, count), (count, len(self.names))))

    def filled(self, measured: np.ndarray, last: Context | None) -> np.ndarray:
        """The rows (n, K) with each NaN replaced by the last finite value. Before the first, it stays."""
        if not (failed := np.isnan(measured)).any():
            return measured
        rows = np.vstack([np.full(len(self.names), np.nan) if last is None else last, measured])
        sources = np.maximum.accumulate(np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None]), axis=0)
        rows = np.take_along_axis(rows, sources, axis=0)[1:]
        if np.isnan(rows[-1]).any():
            name = self.names[np.isnan(rows[-1]).argmax()]
            raise ValueError(f"context {name!r} is not finite, and has no earlier value that could stand in")
        if not self._has_warned:
            self._has_warned = True
            _log.warning(
                "context %r is not finite. Whenever a sensor fails, its last finite value stands in",
                self.names[failed.any(axis=0).argmax()],
            )
        return rows

    def _rows(self, given: Any, count: int) -> np.ndarray:
        """(count, K), or (1, K)."""
        size = len(self.names)
        if given is None:
            raise ValueError(f"context is missing: pass context= with {self._wanted}")
        if isinstance(given, Iterator | ValuesView):
            given = list(given)
        if not size and (not hasattr(given, "__len__") or np.size(given)):
            raise ValueError("this optimizer has no context: make it with context=, a count or names")
        if self._has_names(given):
            rows = _numbers(self._entries(given)).T
        elif isinstance(given, list | tuple) and given and self._has_names(given[0]):
            rows = _numbers([self._entries(row) if self._has_names(row) else row for row in given])
        else:
            rows = _numbers(given)
        if rows.ndim < 2 and (rows.size == size or (size == 1 and rows.size == count)):
            return rows.reshape(rows.size // size if size else 1, size)
        if rows.shape not in ((count, size), (1, size)):
            each = "" if count == 1 else f", for each of the {count} points"
            got = rows.size if rows.ndim < 2 else f"shape {rows.shape}"
            raise ValueError(f"context must have {self._wanted}{each}, got {got}")
        return rows

    @property
    def _wanted(self) -> str:
        if isinstance(self.declared, list):
            return f"a number for each of {reprlib.repr(self.declared)}"
        return "1 number" if self.declared == 1 else f"{self.declared} numbers"

    def _has_names(self, given: Any) -> bool:
        """pandas objects go by position if there is nothing to match."""
        if not hasattr(given, "iloc"):
            return isinstance(given, Mapping)
        if given.ndim == 1 and len(self.names) == 1 and not all(isinstance(key, str) for key in given.index):
            return False  # the only column
        if all(name in given for name in self.names):
            return True
        is_column = given.ndim == 1 and len(self.names) == 1 and given.name == self.names[0]
        is_numbered = not any(isinstance(key, str) for key in given.keys())  # noqa: SIM118
        return isinstance(self.declared, list) and not (is_column or is_numbered)

    def _entries(self, given: Any) -> list[Any]:
        """The numbers or columns with the names. Others are left out, so that it may be a row of a log."""
        if missing := [name for name in self.names if name not in given]:
            if not isinstance(self.declared, list):
                raise ValueError(
                    f"context has names, but only a count was declared: pass a list of {self._wanted}"
                )
            own = labels_of(given) or ()
            others = {key.lower(): key for key in own if key not in self.names}
            if near := difflib.get_close_matches(missing[0].lower(), others, n=1):
                raise ValueError(f"context has {others[near[0]]!r}; did you mean {missing[0]!r}?")
            raise ValueError(f"context lacks {missing[0]!r}; it has {reprlib.repr(list(own))}")
        entries = [given[name] for name in self.names]
        if hasattr(given, "iloc"):
            if any(getattr(entry, "ndim", 0) == given.ndim for entry in entries):
                raise ValueError("context cannot be read by name, since a name occurs twice")
        elif hasattr(entries[0], "iloc"):
            require_same_order(**{f"context[{name!r}]": given[name] for name in self.names})
        return entries


def _checked_names(declared: Any) -> list[str]:
    if isinstance(declared, Set) and not hasattr(declared, "mapping"):
        raise ValueError("context must list its names in an order, got a set")
    names = [declared] if isinstance(declared, str) else list(declared)
    if not all(isinstance(name, str) and name for name in names):
        raise ValueError(
            f"context must be a count or a list of names, got {reprlib.repr(declared)}; its values go to ask"
        )
    return list(map(str, names))


def _numbers(given: Any) -> np.ndarray:
    if isinstance(given, np.ma.MaskedArray):
        return np.ma.filled(given.astype(float), np.nan)
    try:
        array = np.asarray(given)
    except ValueError:
        raise ValueError("context must hold equally many numbers for every point and name") from None
    if array.dtype.kind in "biuf":
        return array.astype(float)
    entries = np.asarray(given, object).ravel().tolist()
    entries = [math.nan if type(entry).__name__ == "NAType" else entry for entry in entries]
    for entry in entries:
        if array.dtype.kind in "Mmc" or not isinstance(entry, numbers.Number | np.bool_):
            raise ValueError(
                f"context must be real numbers, got {reprlib.repr(entry)}; pass NaN for a failed sensor"
            )
    return np.array(entries, float).reshape(array.shape)


def _failed_as_nan(rows: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(rows), rows, np.nan)
