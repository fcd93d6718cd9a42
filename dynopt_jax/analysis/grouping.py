"""Which cells may be compared, by which measure, and in which direction."""

import collections
import dataclasses
import functools
import json
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from benchmarks_jax.options.names import match
from dynopt_jax.analysis.stats.standings import Scores, best_first
from dynopt_jax.analysis.stats.statistics import mean_and_std
from dynopt_jax.core.results import CellResult, Results

# Each error, and what takes its place on a problem without a known optimum.
ERRORS = {
    "offline_error": "offline_performance",
    "best_error_before_change": "best_value_before_change",
    "offline_error_per_generation": "offline_performance_per_generation",
    "online_error": "online_performance",
    "recommended_error": "recommended_performance",
}
_COUNTERPARTS = ERRORS | {value: error for error, value in ERRORS.items()}
_ONLINE = "online_error", "online_performance"
_SIGNS = {"violation_share": 1, "absolute_recovery_rate": -1}


@dataclasses.dataclass(frozen=True, eq=False)
class ProblemGroup:
    """The cells that met one problem under one protocol.

    Attributes:
        problem: its label, extended if unlike problems share it.
    """

    problem: str
    measure: str
    cells: tuple[CellResult, ...]

    @property
    def protocol(self) -> str:
        return f"changes {self.cells[0].changes}, upkeep {self.cells[0].upkeep}"

    @property
    def sign(self) -> int:
        """1 if lower is better, -1 if higher is, and 0 for a count or a diagnostic, which has no best."""
        if self.measure in ERRORS:
            return 1
        if self.measure in _COUNTERPARTS or self.measure.endswith("_value"):
            return -1 if self.cells[0].maximize else 1
        return 1 if self.measure.endswith("_error") else _SIGNS.get(self.measure, 0)

    @property
    def caption(self) -> str:
        """The measure and its direction, in words."""
        return words(self.measure) + ("", " (lower is better)", " (higher is better)")[self.sign]

    @functools.cached_property
    def ranked_cells(self) -> list[CellResult]:
        """The cells that take part in tests and rankings, best first."""
        cells = [cell for cell in self.cells if cell.black_box and self.measure in cell.metrics]
        return self.in_order(cells) if self.sign else []

    @functools.cached_property
    def violations_first(self) -> bool:
        """Whether the measure could reward a point that breaks a constraint, and so must come second.

        The online measures take such a point's value. The others charge the problem's worst value for it.
        A user's problem has only a substitute, which a drift can make better than any feasible value.
        """
        if self.measure in _ONLINE:
            return any("violation_share" in cell.metrics for cell in self.cells)
        drifts_unmeasured = (
            self.measure not in ERRORS and self.cells[0].problem_config.get("environments") != 1
        )
        return self.measure in _COUNTERPARTS and all(
            (cell._is_plant or drifts_unmeasured)
            and {"violation_share", "penalized_evaluations"} <= cell.metrics.keys()
            for cell in self.cells
        )

    @functools.cached_property
    def same_runs(self) -> bool:
        return len({each.runs.tobytes() for each in self.scores.values()}) == 1

    @functools.cached_property
    def scores(self) -> dict[CellResult, Scores]:
        return {cell: self._scores(cell) for cell in self.cells}

    def _scores(self, cell: CellResult) -> Scores:
        values, shares = self.values(cell), np.zeros(len(cell.runs))
        failed = np.isnan(values)
        if self.violations_first:
            shares = np.nan_to_num(self._violation_shares(cell))
            values = self._without_gain(cell, values, shares)
            failed |= np.isnan(values) | (shares == 1)
        order = np.argsort(cell.runs)
        parts = (np.where(failed, np.inf, part)[order] for part in (shares, (self.sign or 1) * values))
        return Scores(np.asarray(cell.runs, np.int64)[order], *parts)

    def _violation_shares(self, cell: CellResult) -> np.ndarray:
        """A search may try infeasible points freely. It is at fault only while it has no feasible one."""
        if self.measure in _ONLINE or cell._is_plant:
            return finite_values(cell, "violation_share")
        return finite_values(cell, "penalized_evaluations") / finite_values(cell, "evaluations")

    def _without_gain(self, cell: CellResult, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """An online measure, such that the infeasible points in it have not improved it."""
        if self.measure == "online_error":  # at worst they had an error of 0
            return values / np.where(shares < 1, 1 - shares, np.nan)
        if self.measure == "online_performance" and "offline_performance" in cell.metrics:
            worse = np.minimum if self.sign < 0 else np.maximum
            return np.where(shares > 0, worse(values, finite_values(cell, "offline_performance")), values)
        return values

    def values(self, cell: CellResult) -> np.ndarray:
        """The measure (runs,); NaN for a run without a finite value."""
        return finite_values(cell, self.measure)

    def in_order(self, cells: Sequence[CellResult]) -> list[CellResult]:
        """Some of its cells, best first."""
        return [cells[index] for index in best_first([self.scores[cell] for cell in cells])]


def violation_share(cell: CellResult, runs: np.ndarray | None = None) -> float:
    """The mean over all its runs, or over those with these numbers; NaN without constraints."""
    shares = finite_values(cell, "violation_share")
    return mean_and_std(shares if runs is None else shares[np.isin(cell.runs, runs)])[0]


def had_context(cell: CellResult) -> bool:
    return "context_readings" in cell.metrics


def words(measure: str) -> str:
    return measure.replace("_", " ").capitalize()


def finite_values(cell: CellResult, measure: str) -> np.ndarray:
    """A measure (runs,), with NaN wherever the cell has no finite value of it."""
    values = np.asarray(cell.metrics.get(measure, np.full(len(cell.runs), np.nan)), float)
    return np.where(np.isfinite(values), values, np.nan)


def measure_named(text: str, known: Collection[str]) -> str:
    """The known measure that `text` spells, whatever the case, spaces, `-` and `_`; otherwise `text`."""

    def letters(name: str) -> str:
        return re.sub(r"[\s_-]", "", name.casefold())

    return text if text in known else next((name for name in known if letters(name) == letters(text)), text)


def _published_measure(results: Results, known: dict[str, Any]) -> str | None:
    figures = results.info.get("published") or ()
    counts = collections.Counter(measure_named(row["measure"], known) for row in figures)
    return next((name for name, _ in counts.most_common() if name in known and name in _COUNTERPARTS), None)


def _measure_for(cells: list[CellResult], wanted: str | None) -> str:
    static, plant = cells[0].problem_config.get("environments") == 1, cells[0]._is_plant
    usual = ["best_error_before_change"] * static + ["online_error"] * plant + list(ERRORS)
    choices = [wanted] if wanted else usual
    names = [name for choice in choices for name in (choice, _COUNTERPARTS.get(choice, choice))]
    return next((name for name in names if any(name in cell.metrics for cell in cells)), names[0])


def problem_groups(results: Results, measure: str | None = None) -> list[ProblemGroup]:
    """The groups of a study, in its order.

    The default measure is the one with the most published figures; without any, the offline error,
    the final error on a problem that never changes, and the online error on one that changes at every
    evaluation.
    """
    if not isinstance(results, Results):
        raise TypeError(f"results must come from dj.run or dj.load, got {type(results).__name__}")
    cells = [cell for cell in results.cells if len(cell.runs)]
    if not cells:
        raise ValueError("the results hold no finished run")
    known = dict.fromkeys(name for cell in cells for name in cell.metrics)
    if measure is None:
        measure = _published_measure(results, known)
    else:
        measure = measure_named(measure, [*known, *_COUNTERPARTS])
        if _COUNTERPARTS.get(measure) not in known:
            measure = match(measure, known, "measure")

    by_problem = collections.defaultdict(list)
    for cell in cells:
        config = json.dumps(cell.problem_config, sort_keys=True, default=str)
        by_problem[cell.problem, cell.changes, cell.upkeep, config].append(cell)
    uses = collections.Counter(label for label, *_ in by_problem)
    seen: collections.Counter[str] = collections.Counter()
    found = []
    for (label, *_), own in by_problem.items():
        algorithm, count = collections.Counter(cell.algorithm for cell in own).most_common(1)[0]
        if count > 1:
            raise ValueError(
                f"{count} cells are labelled {algorithm!r} on {label!r}; give each its own label"
            )
        seen[label] += 1
        title = label if uses[label] == 1 else f"{label} ({seen[label]})"
        found.append(ProblemGroup(title, _measure_for(own, measure), tuple(own)))
    return found


def one_group(results: Results, problem: object, measure: str | None) -> ProblemGroup:
    """The group on `problem`, which may be None if there is only one."""
    found = problem_groups(results, measure)
    chosen = [group for group in found if problem is None or group.problem == str(problem)]
    if len(chosen) != 1:
        labels = "; ".join(group.problem for group in found[:10]) + ("; ..." if len(found) > 10 else "")
        raise ValueError(f"problem must be one of {labels}; got {problem!r}")
    return chosen[0]
