"""Readings that were not asked for: from a user's log to rows of the history, and on to an algorithm."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from benchmarks_jax.options.labels import Labels, labels_of
from dynopt_jax.core.context import LOG_ROWS
from dynopt_jax.online.readings import constraints_by_label, measurements_of, require_same_rows
from dynopt_jax.online.records.clock import Clock
from dynopt_jax.online.records.context import Context, Sensors
from dynopt_jax.online.records.coordinates import Coordinates
from dynopt_jax.online.records.history import Columns

_log = logging.getLogger(__name__)


class Piece(NamedTuple):
    """At most `LOG_ROWS` readings, oldest first, of which the last are `new` to the algorithm."""

    points: np.ndarray
    rows: np.ndarray
    context: np.ndarray
    elapsed: np.ndarray
    new: int


class Logs(NamedTuple):
    """How one optimizer reads logs."""

    coordinates: Coordinates
    sensors: Sensors
    columns: Columns

    def readings(
        self, given: Mapping[str, Any], expected: int | None, labels: Labels | None
    ) -> tuple[np.ndarray, np.ndarray, Labels | None]:
        """For the arguments of `observe`: values (n, D), readings (n, 1 + C), and the constraints' labels.

        Args:
            expected, labels: the number and the labels of the constraints, as far as they are known.
        """
        points, constraints = given["points"], given["constraints"]
        values = self.coordinates.logged(
            list(points) if isinstance(points, Iterator) else points, self.columns.variable_names
        )
        if len(values) > 1:
            require_same_rows(**given)
        if constraints is not None and not isinstance(constraints, np.ndarray):
            constraints, labels = self._constraints(constraints, labels, len(values))
        rows = measurements_of(given["values"], constraints, len(values), all_needed=True, expected=expected)
        return values, rows, labels

    def _constraints(self, given: Any, labels: Labels | None, count: int) -> tuple[Any, Labels | None]:
        """Out of a whole log, if it is plain which of its columns they are."""
        if hasattr(given, "iloc") or isinstance(given, Mapping):
            own = set(labels_of(given) or ())
            marked = tuple(getattr(given, "attrs", {}).get("constraints", ()))
            numbered = self.columns.constraint_names(None, len(own))
            numbered = numbered[: next((i for i, name in enumerate(numbered) if name not in own), len(own))]
            shown = self.columns.constraint_names(labels, len(labels or ()))
            for names in labels, shown, marked, numbered:
                if names and own.issuperset(names):
                    chosen = {name: given[name] for name in names}
                    return constraints_by_label(chosen, None, count)[0], labels or (
                        None if names == numbered else names
                    )
            if "constraints" in getattr(given, "attrs", {}) and own >= {"value", "feasible"}:
                return None, labels  # a history that has none
        return constraints_by_label(given, labels, count)

    def table(
        self, values: np.ndarray, rows: np.ndarray, context: Any, times: np.ndarray, last: Context | None
    ) -> np.ndarray:
        """The rows for the history, by time. `last` is the context from before the log, if there is one.

        A reading from outside the box is left out: on the box, its value would be false.
        """
        order = np.argsort(times, kind="stable")
        measured = self.sensors.read_all(context, len(values))[order]
        filled, values = self.sensors.filled(measured, last), values[order]
        is_known = np.isfinite(values).all(axis=1) & np.isfinite(filled).all(axis=1)
        is_inside = self.coordinates.are_inside(np.where(is_known[:, None], values, 0))
        for reason, left_out in {
            "lack a number in the point, or a context with no earlier value": ~is_known,
            "lie outside the limits": is_known & ~is_inside,
        }.items():
            if left_out.any():
                _log.warning(
                    "observe left out %d of %d readings, which %s", left_out.sum(), len(rows), reason
                )
        values = self.coordinates.clipped(values)
        table = self.columns.table(times[order], values, measured, filled, rows[order], observed=True)
        return table[is_known & is_inside]

    def pieces(self, history: np.ndarray, new: np.ndarray, clock: Clock) -> Iterator[Piece]:
        """The `new` rows, after the others of the `history`. There they are the last that were observed."""
        columns = self.columns
        old = np.delete(history, np.flatnonzero(history[:, columns.observed])[-len(new) :], axis=0)[
            -LOG_ROWS:
        ]
        table = np.vstack([old, new])
        elapsed = clock.elapsed(np.diff(table[:, columns.time], prepend=np.nan))
        elapsed[elapsed < 0] = np.nan  # a log that is older than the readings before it
        for start in range(len(old), len(table), LOG_ROWS):
            stop = min(start + LOG_ROWS, len(table))
            part = slice(max(stop - LOG_ROWS, 0), stop)
            points = self.coordinates.points(table[part, columns.values])
            yield Piece(
                points,
                table[part, columns.readings],
                table[part, columns.context],
                elapsed[part],
                stop - start,
            )
