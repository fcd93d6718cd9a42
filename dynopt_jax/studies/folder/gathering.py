"""From blocks, in any order, to the arrays of a cell's result."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dynopt_jax.core.results import CellResult, Trajectories
from dynopt_jax.studies.folder.blocks import (
    METRIC,
    PROBLEM_VALUES,
    RECORDED,
    SHARED,
    Arrays,
    OnDisk,
    Origin,
    Stored,
    first_rows,
)

_DESCRIPTION = (
    "algorithm",
    "problem",
    "algorithm_config",
    "problem_config",
    "changes",
    "upkeep",
    "maximize",
    "black_box",
)


def runs_in(blocks: Iterable[Stored]) -> np.ndarray:
    """Their numbers, in order and each once."""
    return np.unique(np.concatenate([np.zeros(0, np.int64), *(block["run"] for block in blocks)]))


def measures_of(block: Stored) -> Arrays:
    """All of a block that the tables need."""
    return {name: values for name, values in block.items() if name == "run" or name.startswith(METRIC)}


class Gathered:
    """The runs of one cell. Each block is copied into its final place, so that nothing is held twice.

    The arrays are allocated untouched, and take memory only as their rows arrive.

    Args:
        runs: the numbers of the runs to keep, in ascending order.
    """

    def __init__(self, runs: np.ndarray, blocks: Iterable[Stored] = ()) -> None:
        self.runs, self.present = runs, np.zeros(len(runs), bool)
        self.columns: Arrays = {}
        self._curve_evaluations = np.zeros(0, np.int64)
        self._problem_values: np.ndarray | None = None
        for block in blocks:
            self.add(block)

    def add(self, block: Stored) -> None:
        """Take in the runs that are wanted and new. No reference to the block stays."""
        if not len(self.runs):
            return
        places = np.minimum(np.searchsorted(self.runs, block["run"]), len(self.runs) - 1)
        rows = np.flatnonzero((self.runs[places] == block["run"]) & ~self.present[places])
        if not len(rows):
            return
        places = places[rows]
        if self._problem_values is None and PROBLEM_VALUES in block:
            self._problem_values = np.array(first_rows(block[PROBLEM_VALUES], 1)[0])
        if not self.present.any():
            self._curve_evaluations = np.array(block.get("curve_evaluations", ()))
            self.columns = {
                name: np.empty((len(self.runs), *values.shape[1:]), values.dtype)
                for name, values in block.items()
                if name not in (*SHARED, "run", *Origin._fields, PROBLEM_VALUES)
            }
        # An older release stored fewer columns, and a result has those that all its runs have.
        self.columns = {name: column for name, column in self.columns.items() if name in block}
        for name, column in self.columns.items():
            values = block[name]
            if values.shape[1:] != column.shape[1:]:
                raise ValueError(f"the blocks in {block['cell']} differ in the shape of {name}")
            if values.dtype != column.dtype:
                column = self.columns[name] = self._widened(column, values.dtype)
            _copy_rows(values, rows, column, places)
        self.present[places] = True

    def _widened(self, column: np.ndarray, dtype: np.dtype) -> np.ndarray:
        wide = np.empty(column.shape, np.promote_types(column.dtype, dtype))
        wide[self.present] = column[self.present]
        return wide

    def missing(self) -> np.ndarray:
        return self.runs[~self.present]

    def finished(self) -> tuple[np.ndarray, Arrays]:
        """The runs that have come, and their columns."""
        rows = slice(None) if self.present.all() else self.present
        return self.runs[rows].copy(), {name: column[rows] for name, column in self.columns.items()}

    def result(self, record: dict[str, Any]) -> CellResult:
        """Under the labels of this entry of study.json."""
        runs, columns = self.finished()
        kept = (
            Trajectories(*(columns[name] for name in Trajectories._fields)) if "points" in columns else None
        )
        return CellResult(
            **{name: record[name] for name in _DESCRIPTION},
            runs=runs,
            metrics={name.removeprefix(METRIC): columns[name] for name in columns if name.startswith(METRIC)},
            curve_evaluations=self._curve_evaluations,
            curve=columns["curve"],
            interval_means=columns.get("interval_means"),
            recorded={n.removeprefix(RECORDED): columns[n] for n in columns if n.startswith(RECORDED)},
            trajectories=kept,
            is_upkeep=columns.get("is_upkeep"),
            _problem_values=self._problem_values,
        )


def _copy_rows(values: np.ndarray | OnDisk, rows: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    if isinstance(values, OnDisk):
        values.copy_rows(rows, target, places)
    else:
        target[places] = values if len(rows) == len(values) else values[rows]  # indexing would copy them all
