"""Times as users give them: numbers, or datetimes with or without a time zone."""

import contextlib
import datetime
import math
import numbers
import reprlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_NUMBER, _NAIVE, _AWARE = "a number", "a datetime without a time zone", "a datetime with a time zone"
_EPOCHS = {_NAIVE: datetime.datetime(1970, 1, 1), _AWARE: datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)}
_MICROSECOND = datetime.timedelta(microseconds=1)


class Clock(NamedTuple):
    """The kind of time that an optimizer was given, and the latest one.

    A time is kept as a float: the number itself, or the microseconds since 1970. NaN stands for no time.
    """

    kind: str | None = None
    zone: str | None = None  # of the first datetime, to show the history in
    latest: float = -math.inf

    def read(self, given: Any, *, again: float = math.nan) -> tuple["Clock", float]:
        """The clock after one time, and that time. Only `again` may lie before the latest."""
        if given is None:
            return self, math.nan
        kind, time = _one(given)
        self._require(kind)
        if time < self.latest and time != again:
            raise ValueError(
                f"time must not run backwards, but got {self._shown(time)} after {self._shown(self.latest)}"
            )
        return Clock(kind, self.zone if self.kind else _zone_of(given), max(time, self.latest)), time

    def read_all(self, given: Any, count: int) -> tuple["Clock", np.ndarray]:
        """The same for the times (count,) of a log, in any order. One may stand for all."""
        if given is None:
            return self, np.full(count, np.nan)
        kind, times, zone = _many(list(given) if isinstance(given, Iterator) else given)
        if times.ndim and times.shape != (count,):
            raise ValueError(
                f"time must have one entry for each of the {count} points, got shape {times.shape}"
            )
        self._require(kind)
        if not np.isfinite(times).all():
            row = np.flatnonzero(~np.isfinite(times))[0]
            raise ValueError(f"time is missing in row {row}: drop such rows, or pass no time")
        clock = Clock(kind, self.zone if self.kind else zone, max(float(times.max()), self.latest))
        return clock, np.broadcast_to(times, count)

    def elapsed(self, difference: Any) -> Any:
        """A difference of times in the user's unit, which for datetimes is the second."""
        return difference if self.kind == _NUMBER else difference / 1e6

    def column(self, times: np.ndarray) -> Any:
        """The times (n,) as the user gave them."""
        import pandas as pd

        if self.kind == _NUMBER:
            return times
        dates = pd.DatetimeIndex(times.astype("datetime64[us]"))
        if self.kind == _AWARE:
            dates = dates.tz_localize("UTC")
            with contextlib.suppress(KeyError, ValueError):  # a zone that this machine does not know
                dates = dates.tz_convert(self.zone or "UTC")
        return dates

    def _require(self, kind: str) -> None:
        if self.kind not in (None, kind):
            raise ValueError(f"time must be {self.kind} as at first, got {kind}")

    def _shown(self, time: float) -> Any:
        return time if self.kind == _NUMBER else self.column(np.array([time]))[0]


def _one(given: Any) -> tuple[str, float]:
    """Its kind, and the time. A duration counts as its number of seconds."""
    if getattr(given, "shape", None) == () and not isinstance(given, np.generic):
        given = np.asarray(given)[()]
    if isinstance(given, np.datetime64 | np.timedelta64):
        kind, times, _ = _many(np.asarray(given))
        time = float(times)
    elif isinstance(given, datetime.datetime):
        is_missing = given != given
        kind = _NAIVE if is_missing or given.utcoffset() is None else _AWARE
        time = math.nan if is_missing else float((given - _EPOCHS[kind]) // _MICROSECOND)
    elif isinstance(given, datetime.date):
        return _one(datetime.datetime.combine(given, datetime.time()))
    elif isinstance(given, datetime.timedelta):
        kind, time = _NUMBER, given.total_seconds()
    elif isinstance(given, numbers.Real) and not isinstance(given, bool):
        kind, time = _NUMBER, float(given)
    else:
        advice = "; read text with pandas.to_datetime" if isinstance(given, str) else ""
        raise ValueError(f"time must be a number or a datetime, got {reprlib.repr(given)}{advice}")
    if not math.isfinite(time):
        raise ValueError(f"time must be finite, got {given}; leave it out if it is not known")
    return kind, time


def _many(given: Any) -> tuple[str, np.ndarray, str | None]:
    """Their kind, the times in the shape that they have, and their zone."""
    is_zoned = getattr(getattr(given, "dtype", None), "tz", None) is not None
    array = np.asarray(given, "datetime64[us]" if is_zoned else object if isinstance(given, list) else None)
    if array.dtype.kind == "M":
        times = np.where(np.isnat(array), np.nan, array.astype("datetime64[us]").astype(np.int64))
        return (_AWARE, times, _zone_of(next(iter(given)))) if is_zoned else (_NAIVE, times, None)
    if array.dtype.kind == "m":
        return _NUMBER, np.asarray(array / np.timedelta64(1, "s")), None
    if array.dtype.kind in "iuf" or not array.size:
        return _NUMBER, array.astype(float), None
    entries = array.ravel().tolist()
    kinds, found = zip(*map(_one, entries), strict=True)
    if len(distinct := list(dict.fromkeys(kinds))) > 1:
        raise ValueError(f"time must be of one kind, but has {distinct[0]} and {distinct[1]}")
    return kinds[0], np.reshape(found, array.shape), _zone_of(entries[0])


def _zone_of(time: Any) -> str | None:
    """Its name in zoneinfo or pytz, or else its offset."""
    if (zone := getattr(time, "tzinfo", None)) is None:
        return None
    return (
        getattr(zone, "key", None) or getattr(zone, "zone", None) or str(datetime.timezone(time.utcoffset()))
    )
