"""A DataFrame of another program's runs."""

import dataclasses
from typing import Any

import pandas

from benchmarks_jax.options import fields
from dynopt_jax.core.cells.outside import outside_cells
from dynopt_jax.core.results import CellResult


def cells_of(frame: pandas.DataFrame, seed: int | None) -> tuple[CellResult, ...]:
    """As `Results.from_frame` says."""
    if not isinstance(frame, pandas.DataFrame):
        raise TypeError(f"frame must be a pandas DataFrame, got {type(frame).__name__}")
    places = [f"row {label}" for label in frame.index.tolist()]
    if not frame.index.is_unique or any(frame.index.names):  # as after `concat` or `set_index`
        places = [f"row {number}" for number in range(len(frame))]
        frame = frame.reset_index([n for n in frame.index.names if n and n not in frame.columns])
    values = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [
        (place, list(map(_stripped, row)))
        for place, row in zip(places, values, strict=True)
        if any(_stripped(field) != "" for field in row)
    ]
    cells = outside_cells(frame.columns.tolist(), rows)
    if seed is None:
        return tuple(cells)
    from dynopt_jax.core.keys import Seed

    seed = fields.check("seed", Seed, seed)
    for name, wanted in ("seed", seed), ("precision", "float64"):
        if name in frame and not frame[name].eq(wanted).all():
            raise ValueError(f"with seed={seed}, the column {name} must be {wanted} in every row")
    return tuple(dataclasses.replace(cell, seed=seed, precision="float64") for cell in cells)


def _stripped(field: Any) -> Any:
    return field.strip() if isinstance(field, str) else field
