"""The answer to a user's own problem, and how it is kept current while the objective changes."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

_FEW = 12  # numbers, which plain Python compares sooner than NumPy


@dataclasses.dataclass(frozen=True, eq=False)
class Best:
    """The best point so far: feasible before infeasible, then by value or by summed violation.

    An algorithm with a model, such as `DriftTracker`, gives `OnlineOptimizer` its estimates instead.

    Attributes:
        x: the point (D,), or a dict if the variables have names.
        value: its value, in the objective's own sign. NaN if it was not measured since the last change.
        feasible: whether it is known to meet all constraints.
        evaluations: how many the optimizer has had in all.
        message: the same in words.
    """

    x: Any
    value: float
    feasible: bool
    evaluations: int
    message: str


def found(x: Any, value: float, feasible: bool, evaluations: int) -> Best:
    """A `Best` with its message and its own copy of `x`."""
    if math.isnan(value):
        message = "no usable value since the last change; x is the best point from before it"
    elif feasible:
        message = "the best feasible point found"
    else:
        message = "no feasible point found; x violates the constraints least"
    return Best(_own(x), value, feasible, evaluations, message)


def estimated(x: Any, value: float, feasible: bool, evaluations: int) -> Best:
    """The `Best` of an algorithm that states its own point. `feasible` tells of the latest readings."""
    doubt = "" if feasible else "; the latest readings do not show it to be feasible"
    return Best(_own(x), value, feasible, evaluations, f"the point that the algorithm recommends{doubt}")


def _own(x: Any) -> Any:
    return dict(x) if isinstance(x, dict) else np.array(x)


class Measured(NamedTuple):
    """A point (D,) and what is known of it in the current environment, with the value minimized."""

    x: np.ndarray
    violation: float = math.inf
    value: float = math.nan


def best_of(points: np.ndarray, rows: np.ndarray, incumbent: Measured | None = None) -> Measured | None:
    """The best usable one of `incumbent` and the points (n, D), with value and constraints (n, 1 + C)."""
    if rows.size <= _FEW:
        for index, (value, *constraints) in enumerate(rows.tolist()):
            excess = sum([each for each in constraints if not each <= 0], 0.0)
            is_usable = math.isfinite(value) and math.isfinite(excess)
            if is_usable and (incumbent is None or (excess, value) < incumbent[1:]):
                incumbent = Measured(points[index], excess, value)
        return incumbent
    with np.errstate(over="ignore"):
        violation = np.maximum(rows[:, 1:], 0).sum(axis=1)
    usable = np.flatnonzero(np.isfinite(rows[:, 0]) & np.isfinite(violation))
    if not len(usable):
        return incumbent
    index = usable[np.lexsort((rows[usable, 0], violation[usable]))[0]]
    winner = Measured(points[index], float(violation[index]), float(rows[index, 0]))
    return winner if incumbent is None or winner[1:] < incumbent[1:] else incumbent
