"""A user's own measure, as a further column."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynopt_jax.core.cells.outside import DESCRIPTIONS
from dynopt_jax.core.measures import MEASURES, Better
from dynopt_jax.core.results import CellResult, checked_label


def with_measure(
    cells: Sequence[CellResult], name: str, function: Callable[[CellResult], Any], better: Better
) -> tuple[CellResult, ...]:
    """As `Results.with_measure` says."""
    name = checked_label(name)
    if better not in ("lower", "higher", None):
        raise ValueError(f"better must be 'lower', 'higher' or None, got {better!r}")
    stored = {each for cell in cells if not cell.outside for each in cell.metrics if each not in cell.better}
    if name in (*DESCRIPTIONS, *MEASURES, *stored):
        raise ValueError(f"{name} is a column of the library's; give your measure another name")

    def measured(cell: CellResult) -> CellResult:
        metrics = dict(cell.metrics)
        if (given := function(cell)) is not None:
            values = np.asarray(given)
            if values.shape != cell.runs.shape or values.dtype.kind not in "biuf":
                raise ValueError(
                    f"{name} must give one number for each of the {len(cell.runs)} runs of {cell.algorithm} "
                    f"on {cell.problem}, got {values.dtype} of shape {values.shape}"
                )
            metrics[name] = values.astype(float)
        elif name in cell.better:  # an earlier definition; another program's own column stays
            metrics.pop(name, None)
        return dataclasses.replace(cell, metrics=metrics, better=cell.better | {name: better})

    return tuple(map(measured, cells))
