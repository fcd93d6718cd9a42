"""What an `OnlineOptimizer` has done so far, and the form that this takes in a checkpoint."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks_jax.options.labels import Labels
from dynopt_jax.online import checkpoint
from dynopt_jax.online.best import Measured
from dynopt_jax.online.stepper import Stepper, pack

NO_SLOTS = np.zeros(0, np.int64)
_NO_ROWS = np.zeros((0, 1))
_COUNTS = "constraints", "evaluations", "changes_noticed"
# The fields by their names in a checkpoint. Version 0.1 saved none of these.
_LATER_COUNTS = {"offered": "offered", "checking": "checking", "restlessness": "false_alarm_count"}
_LATER_ARRAYS = {"strays": "outside_slots", "recommended": "recommended", "told": "told"}


class OptimizerState(NamedTuple):
    """All that changes. It is replaced in one assignment, so an error or Ctrl-C leaves it whole."""

    leaves: list[Any]
    slots: np.ndarray  # (m,), the algorithm's active slots with points in the box
    points: np.ndarray  # (n, D): their points, then perhaps the best point, to be measured again
    outside_slots: np.ndarray  # its active slots whose points lie outside the box. They count as failed
    recommended: np.ndarray = NO_SLOTS  # as in `Asked`
    checking: bool = False  # likewise
    told: np.ndarray = _NO_ROWS  # (k, 1 + C), for the first k of the points
    offered: int = 0  # the points after those that the last ask gave, until they are told
    best: Measured | None = None
    constraints: int | None = None  # per point; known from the first tell that shows it
    evaluations: int = 0
    changes_noticed: int = 0
    false_alarm_count: int = 0  # it stays at its limit, so that there is one warning
    constraint_labels: Labels | None = None

    @property
    def constraints_are_open(self) -> bool:
        """Whether their number may still change, since a failed reading comes with none or with one NaN."""
        return self.best is None and (self.constraints or 0) <= 1

    def with_only(self, places: np.ndarray) -> "OptimizerState":
        """Of the points that are not told yet, only those at these ascending places among them."""
        kept = np.append(np.arange(len(self.told)), len(self.told) + places)
        return self._replace(points=self.points[kept], slots=self.slots[kept[kept < len(self.slots)]])

    def stored(self, stepper: Stepper) -> tuple[dict[str, Any], dict[str, Any]]:
        """The entries of a checkpoint's header, and its arrays."""
        counts = {name: getattr(self, name) for name in _COUNTS}
        counts |= {name: getattr(self, field) for name, field in _LATER_COUNTS.items()}
        leaves = zip(stepper.layout, stepper.unpacked(self.leaves), strict=True)
        arrays = {f"run/{name}": leaf for name, leaf in leaves}
        arrays |= {"slots": self.slots, "points": self.points}
        arrays |= {name: getattr(self, field) for name, field in _LATER_ARRAYS.items()}
        if self.best is not None:
            arrays["best"] = np.append(self.best.x, self.best[1:])
        return counts | {"asked": bool(self.offered), "constraint_labels": self.constraint_labels}, arrays

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, Any], stepper: Stepper) -> "OptimizerState":
        leaves, row = pack(np, checkpoint.take(arrays, "run/", stepper.layout)), arrays.get("best")
        precision = header["options"]["precision"]
        best = None if row is None else Measured(row[:-2].astype(precision), *row[-2:].tolist())
        parts = {"outside_slots": NO_SLOTS, "offered": header["asked"] * len(arrays["points"])}
        parts |= {name: header[name] for name in _COUNTS}
        parts |= {field: header[name] for name, field in _LATER_COUNTS.items() if name in header}
        parts |= {field: arrays[name] for name, field in _LATER_ARRAYS.items() if name in arrays}
        parts["constraint_labels"] = tuple(header.get("constraint_labels") or ()) or None
        return cls(leaves, arrays["slots"], arrays["points"], best=best, **parts)
