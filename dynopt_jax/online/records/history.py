"""The latest readings, in bounded memory, and the DataFrame that shows them."""

import collections
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from benchmarks_jax.options.labels import Labels
from dynopt_jax.online.records.clock import Clock
from dynopt_jax.online.records.coordinates import Coordinates

if TYPE_CHECKING:
    import pandas as pd

MOST_READINGS = 10_000
_MOST_NUMBERS = 2**21  # in all, which keeps fewer readings from about 200 dimensions on
_FEWEST_READINGS = 128
_OWN_NAMES = "evaluation", "time", "value", "feasible", "observed"


class History(NamedTuple):
    """The last rows of `buffer[:stop]`, which has the layout of `Columns`.

    A longer history writes only beyond `stop`, or into a new buffer. So this one always stays whole.
    """

    buffer: np.ndarray
    stop: int

    @classmethod
    def of(cls, table: np.ndarray) -> "History":
        return cls(table, len(table))

    @property
    def capacity(self) -> int:
        return min(max(_MOST_NUMBERS // self.buffer.shape[1], _FEWEST_READINGS), MOST_READINGS)

    @property
    def table(self) -> np.ndarray:
        return self.buffer[max(self.stop - self.capacity, 0) : self.stop]

    def extended(self, table: np.ndarray) -> "History":
        """With these rows. If they have another number of constraints, all earlier readings had failed."""
        stop, width = self.stop + len(table), table.shape[1]
        if stop <= len(self.buffer) and width == self.buffer.shape[1]:
            self.buffer[self.stop : stop] = table
            return History(self.buffer, stop)
        capacity = History.of(table).capacity
        new, buffer = table[-capacity:], np.empty((capacity + capacity // 4, width))
        old = self.table[max(len(self.table) + len(new) - capacity, 0) :, :width]
        buffer[: len(old), : old.shape[1]], buffer[: len(old), old.shape[1] :] = old, np.nan
        return History(buffer, len(old)).extended(new)


class Columns:
    """Where each part of a reading is in a row of floats, and what it is called.

    Attributes:
        values: the point, in the user's units.
        measured, context: the context as it was given, and with stand-ins for failed sensors.
        readings: the minimized value and the constraints. Their number may not be known yet.
    """

    time, observed = 0, 1

    def __init__(self, coordinates: Coordinates, context_names: Labels) -> None:
        self._variables, dimension, size = coordinates.variables, coordinates.box.shape[1], len(context_names)
        self.values = slice(2, 2 + dimension)
        self.measured = slice(self.values.stop, self.values.stop + size)
        self.context = slice(self.measured.stop, self.measured.stop + size)
        self.readings = slice(self.context.stop, None)
        names = coordinates.labels or ()
        # Limits may have any labels, such as "time" or pandas' own 0, 1, ...
        if not self._variables and (
            len(set(names) - set(_OWN_NAMES)) < dimension or "".join(names).isdigit()
        ):
            names = tuple(f"x{index}" for index in range(dimension))
        self.variable_names, self.context_names = names, context_names
        name, uses = collections.Counter([*_OWN_NAMES, *names, *context_names]).most_common(1)[0]
        if name in _OWN_NAMES and uses > 1:
            raise ValueError(f"a variable or context cannot be named {name!r}: history() has such a column")
        if uses > 1:
            raise ValueError(
                f"variables and context must all have different names, but {name!r} occurs twice"
            )

    def empty(self) -> np.ndarray:
        return np.zeros((0, self.readings.start + 1))

    def table(
        self, time: Any, values: np.ndarray, measured: Any, context: Any, rows: np.ndarray, *, observed: bool
    ) -> np.ndarray:
        """The rows for n readings (n, 1 + C). One time or context may stand for all."""
        table = np.empty((len(rows), self.readings.start + rows.shape[1]))
        table[:, self.time], table[:, self.observed] = time, observed
        table[:, self.values], table[:, self.readings] = values, rows
        if self.context_names:
            table[:, self.measured], table[:, self.context] = measured, context
        return table

    def constraint_names(self, labels: Labels | None, count: int) -> Labels:
        """Labels come with a `tell`, too late to refuse one that is taken."""
        taken, names = {*_OWN_NAMES, *self.variable_names, *self.context_names}, []
        is_labelled = labels and len(labels) == count and not "".join(labels).isdigit()
        for index in range(count):
            name = labels[index] if labels and is_labelled else f"constraint{index}"
            while name in taken:
                name += "_"
            taken.add(name)
            names.append(name)
        return tuple(names)

    def frame(
        self, table: np.ndarray, *, last: int, clock: Clock, sign: int, constraint_labels: Labels | None
    ) -> "pd.DataFrame":
        """The `table` for users. Its last row is evaluation number `last`."""
        import pandas as pd

        readings, variables = table[:, self.readings], self._variables
        constraints = self.constraint_names(constraint_labels, readings.shape[1] - 1)
        columns: dict[str, Any] = {"evaluation": np.arange(last - len(table), last) + 1}
        if clock.kind:
            columns["time"] = clock.column(table[:, self.time])
        columns |= zip(self.variable_names, table[:, self.values].T, strict=True)
        for name in variables.whole if variables else ():
            if (columns[name] % 1 == 0).all():
                columns[name] = columns[name].astype(np.int64)
        columns |= zip(self.context_names, table[:, self.measured].T, strict=True)
        columns["value"] = sign * readings[:, 0]
        columns |= zip(constraints, readings[:, 1:].T, strict=True)
        columns |= {"feasible": (readings[:, 1:] <= 0).all(axis=1), "observed": table[:, self.observed] > 0}
        frame = pd.DataFrame(columns, copy=True)
        frame.attrs = {
            "variables": list(self.variable_names),
            "context": list(self.context_names),
            "constraints": list(constraints),
            "log": list(variables.logarithmic if variables else ()),
        }
        return frame
