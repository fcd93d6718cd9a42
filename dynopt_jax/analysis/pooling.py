"""From the stored cells to those that are compared: one for each configuration, with all its seeds."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from dynopt_jax.analysis.stats import pairing
from dynopt_jax.core.cells.joining import require_own_labels, stacked
from dynopt_jax.core.cells.matching import place_of
from dynopt_jax.core.cells.options import as_text
from dynopt_jax.core.cells.selection import FLOAT32
from dynopt_jax.core.results import CellResult


def pooled(cells: Sequence[CellResult], *, paired: bool) -> list[CellResult]:
    """Their `runs` number the landscapes, as `pairing` does. Unless `paired`, no two cells share any."""
    cells = _with_precisions(_each_once(cells))
    require_own_labels(cells)
    seeds = collections.defaultdict(list)
    for cell, runs in zip(cells, pairing.landscapes(cells), strict=True):
        seeds[place_of(cell)].append(dataclasses.replace(cell, runs=runs))
    found = [own[0] if len(own) == 1 else _stacked(own) for own in seeds.values()]
    return (
        found
        if paired
        else [dataclasses.replace(c, runs=pairing.unknown_landscapes(len(c.runs))) for c in found]
    )


def _stacked(cells: list[CellResult]) -> CellResult:
    return stacked([dataclasses.replace(cell, trajectories=None, is_upkeep=None) for cell in cells])


def _each_once(cells: Sequence[CellResult]) -> list[CellResult]:
    """Without the cells that repeat another under other labels. A study without parts keeps those."""
    firsts: dict[tuple[object, ...], list[CellResult]] = collections.defaultdict(list)
    kept = []
    for cell in cells:
        if cell.parts and not cell.outside:
            twins = firsts[as_text(cell.algorithm_config), as_text(cell.problem_config), cell.seed]
            # Equal options may hide other code, as with two lambdas.
            if any(_same_numbers(cell, twin) for twin in twins):
                continue
            twins.append(cell)
        kept.append(cell)
    return kept


def _same_numbers(a: CellResult, b: CellResult) -> bool:
    return a.metrics.keys() == b.metrics.keys() and all(
        np.array_equal(a.metrics[name], b.metrics[name], equal_nan=True) for name in a.metrics
    )


def _with_precisions(cells: list[CellResult]) -> list[CellResult]:
    """An algorithm that ran in both precisions is two, since its errors stop at other levels."""
    precise = {cell.algorithm for cell in cells if cell.precision == "float64"}
    return [
        dataclasses.replace(cell, algorithm=cell.algorithm + FLOAT32)
        if cell.precision == "float32" and cell.algorithm in precise
        else cell
        for cell in cells
    ]
