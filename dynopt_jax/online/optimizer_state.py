"""What an `OnlineOptimizer` has done so far, and the form that this takes in a checkpoint."""

import math
from typing import Any, NamedTuple

import numpy as np

from benchmarks_jax.options.labels import Labels
from dynopt_jax.core.contracts import Algorithm
from dynopt_jax.online import checkpoint
from dynopt_jax.online.best import Measured
from dynopt_jax.online.programs import pack
from dynopt_jax.online.records.clock import Clock
from dynopt_jax.online.records.context import Context
from dynopt_jax.online.records.history import History
from dynopt_jax.online.stepper import Stepper

NO_SLOTS = np.zeros(0, np.int64)
NO_ROWS = np.zeros((0, 1))
_COUNTS = "constraints", "evaluations", "changes_noticed"
# The fields by their names in a checkpoint. Version 0.1 saved none of these.
_LATER_COUNTS = {"offered": "offered", "checking": "checking", "restlessness": "false_alarm_count"}
_LATER_COUNTS |= {name: name for name in ("changed", "observations", "known_time")}
_LATER_ARRAYS = {"strays": "outside_slots", "recommended": "recommended", "told": "told"}
_LATER_ARRAYS |= {name: name for name in ("searching", "unseen", "candidate", "first")}
_TUPLES = "constraint_labels", "chosen_for", "context"


class Request(NamedTuple):
    """What an `ask` was given."""

    measured: Context = ()  # with NaN for a failed sensor
    context: Context = ()  # with what stands in for it
    time: float = math.nan


class OptimizerState(NamedTuple):
    """All that changes. It is replaced in one assignment, so an error or Ctrl-C leaves it whole."""

    history: History
    points: np.ndarray  # (n, D): those of the `slots`, then perhaps the best point, to be measured again
    leaves: list[Any] | None = None  # None before the start. They rest if there are no points
    slots: np.ndarray = NO_SLOTS  # (m,), the algorithm's active slots with points in the box
    outside_slots: np.ndarray = NO_SLOTS  # active slots whose points lie outside it. They count as failed
    searching: np.ndarray = NO_SLOTS  # as in `Asked`
    recommended: np.ndarray = NO_SLOTS  # likewise
    checking: bool = False  # likewise
    told: np.ndarray = NO_ROWS  # (k, 1 + C), for the first k of the points
    changed: bool = False  # a change was announced after those
    offered: int = 0  # the points after those that the last ask gave, until they are told
    best: Measured | None = None
    constraints: int | None = None  # per point; known from the first reading that shows it
    evaluations: int = 0  # that were told
    changes_noticed: int = 0
    false_alarm_count: int = 0  # it stays at its limit, so that there is one warning
    constraint_labels: Labels | None = None

    request: Request = Request()  # the last
    context: Context | None = None  # the latest finite values
    clock: Clock = Clock()
    chosen_for: Context | None = None  # the batch's context. None until the algorithm has had one, or a time
    known_time: float = math.nan  # the time that the algorithm has reached

    observations: int = 0  # readings that were not asked for
    unseen: np.ndarray | None = None  # their rows of the history, until an algorithm that observes has them
    candidate: np.ndarray | None = None  # (D,), the best of them, until it takes the place of a search point
    first: np.ndarray | None = None  # (D,), the best of those from before the start, which serves as `x0`

    @property
    def constraints_are_open(self) -> bool:
        """Whether their number may still change, since a failed reading comes with none or with one NaN."""
        return self.best is None and (self.constraints or 0) <= 1

    @property
    def untold(self) -> np.ndarray:
        return self.points[len(self.told) :]

    @property
    def is_plain(self) -> bool:
        """Whether it has had neither a time nor a log, which version 0.2 would misread."""
        return self.clock.kind is None and not self.observations

    def with_only(self, places: np.ndarray) -> "OptimizerState":
        """Of the points that are not told yet, only those at these ascending places among them."""
        kept = np.append(np.arange(len(self.told)), len(self.told) + places)
        return self._replace(points=self.points[kept], slots=self.slots[kept[kept < len(self.slots)]])

    def stored(self, stepper: Stepper) -> tuple[dict[str, Any], dict[str, Any]]:
        """The entries of a checkpoint's header, and its arrays."""
        header = {name: getattr(self, name) for name in (*_COUNTS, *_TUPLES, "request", "clock")}
        header |= {name: getattr(self, field) for name, field in _LATER_COUNTS.items()}
        header |= {"asked": bool(self.offered), "started": self.leaves is not None}
        arrays = {"slots": self.slots, "points": self.points, "history": self.history.table}
        arrays |= {name: getattr(self, field) for name, field in _LATER_ARRAYS.items()}
        if self.leaves is not None:
            layout = stepper.layout if len(self.points) else stepper.resting_layout
            leaves = zip(layout, stepper.unpacked(self.leaves, layout), strict=True)
            arrays |= {f"run/{name}": leaf for name, leaf in leaves}
        if self.best is not None:
            arrays["best"] = np.append(self.best.x, self.best[1:])
        return header, {name: array for name, array in arrays.items() if array is not None}

    def restored(
        self, header: dict[str, Any], arrays: dict[str, Any], algorithm: Algorithm, stepper: Stepper
    ) -> "OptimizerState":
        """What was stored. This state is that of a new optimizer with the same options."""
        parts = {"slots": arrays["slots"], "points": arrays["points"]}
        parts["offered"] = header["asked"] * len(arrays["points"])
        parts |= {name: header[name] for name in _COUNTS}
        parts |= {field: header[name] for name, field in _LATER_COUNTS.items() if name in header}
        parts |= {field: arrays[name] for name, field in _LATER_ARRAYS.items() if name in arrays}
        parts |= {name: tuple(header[name]) for name in _TUPLES if header.get(name) is not None}
        if "request" in header:
            measured, context, time = header["request"]
            parts |= {
                "request": Request(tuple(measured), tuple(context), time),
                "clock": Clock(*header["clock"]),
            }
        if (row := arrays.get("best")) is not None:
            parts["best"] = Measured(row[:-2].astype(self.points.dtype), *row[-2:].tolist())
        if (table := arrays.get("history")) is not None:
            columns = self.history.buffer.shape[1] + (header["constraints"] or 0)
            if len(table) and table.shape[1:] != (columns,):
                raise ValueError(f"its history has shape {table.shape}, and should have {columns} columns")
            parts["history"] = History.of(table)
        if not header.get("started", True):
            return self._replace(**parts)._replace(slots=NO_SLOTS, points=self.points)
        layout = stepper.layout if len(arrays["points"]) else stepper.resting_layout
        leaves = checkpoint.take(checkpoint.migrated(arrays, algorithm, layout), "run/", layout)
        return self._replace(leaves=pack(np, leaves), **parts)
