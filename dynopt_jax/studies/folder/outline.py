"""A study's parts and its outside runs, which study.json keeps as `parts` and `outside`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dynopt_jax.core.cells.outside import outside_cell
from dynopt_jax.core.results import CellResult, Results

Labels = tuple[str, str]  # of an algorithm and a problem
_DESCRIPTION = "algorithm", "problem", "changes", "upkeep", "maximize", "black_box", "problem_config"


class Outline(NamedTuple):
    """What a study file says of its cells, beside how to compute them.

    Attributes:
        cells: all that the file names.
        parts: the cells of every part, also the outside ones; empty for a file without parts.
        picked: the parts to run.
    """

    cells: Sequence[Labels]
    parts: Mapping[str, Sequence[Labels]]
    picked: Sequence[str]
    outside: Sequence[CellResult]


def entries(outline: Outline | None, names: Sequence[str] | None = None) -> dict[str, Any]:
    """For study.json, with the parts of these names; by default the picked ones."""
    if outline is None:
        return {"parts": {}, "outside": []}
    names = outline.picked if names is None else names
    parts = {name: list(map(list, cells)) for name, cells in outline.parts.items() if name in names}
    held = {labels for name in parts for labels in outline.parts[name]}
    outside = [cell for cell in outline.outside if not parts or (cell.algorithm, cell.problem) in held]
    return {"parts": parts, "outside": list(map(_stored, outside))}


def folder_entries(
    outline: Outline | None, earlier: dict[str, Any], records: Sequence[dict[str, Any]]
) -> dict[str, Any]:
    """For a folder that has these cells from now on. A file decides the parts of the cells that it names."""
    before = {name: list(map(tuple, cells)) for name, cells in earlier.get("parts", {}).items()}
    if outline is None:
        return {name: earlier.get(name, empty) for name, empty in entries(None).items()}
    # A part that was never asked for is left out, though it may share a cell with one that was.
    names = [name for name in outline.parts if name in outline.picked or name in before]
    ids = {(record["algorithm"], record["problem"]): record["id"] for record in records}
    held = {ids.get(labels) for name in names for labels in outline.parts[name]}
    unplaced = {labels for labels in ids if ids[labels] not in held}
    names += [name for name, cells in outline.parts.items() if not unplaced.isdisjoint(cells)]
    found = entries(outline, names)
    # A cell that only such a part labels so goes with its twin, beside which it does not count.
    twins = ids.keys() & set(outline.cells) - {labels for name in names for labels in outline.parts[name]}
    for name, cells in found["parts"].items():
        own = {ids.get(labels) for labels in outline.parts[name]}
        cells += [list(labels) for labels in ids if labels in twins and ids[labels] in own]
    rest = ids.keys() - outline.cells
    outside = {(cell["algorithm"], cell["problem"]): cell for cell in earlier.get("outside", ())}
    # Of a part that it names, or of a problem that is in none, the file has all the outside runs.
    problems = {problem for _, problem in outline.cells}
    kept = {labels for labels in outside if not before and labels[1] not in problems}
    for name, cells in before.items():
        if rest.isdisjoint(cells):
            continue
        if name in outline.parts:
            cells = [*(labels for labels in cells if labels not in outside), *outline.parts[name]]
        else:
            kept.update(cells)
        found["parts"][name] = list(map(list, dict.fromkeys(cells)))
    kept -= {(cell["algorithm"], cell["problem"]) for cell in found["outside"]}
    found["outside"] += [cell for labels, cell in outside.items() if labels in kept and rest]
    return found


def _stored(cell: CellResult) -> dict[str, Any]:
    metrics = {n: [v if math.isfinite(v) else None for v in row.tolist()] for n, row in cell.metrics.items()}
    return {name: getattr(cell, name) for name in _DESCRIPTION} | {
        "runs": cell.runs.tolist(),
        "metrics": metrics,
    }


def stored_outside(manifest: dict[str, Any]) -> list[CellResult]:
    return [
        outside_cell(
            **{name: stored[name] for name in _DESCRIPTION},
            runs=np.array(stored["runs"], np.int64),
            metrics={name: np.array(values, float) for name, values in stored["metrics"].items()},
        )
        for stored in manifest.get("outside", ())
    ]


def results_of(cells: Sequence[CellResult], manifest: dict[str, Any]) -> Results:
    """The cells with their seed, precision and parts, and the outside runs on their problems."""
    settings = {name: manifest[name] for name in ("seed", "precision")}
    problems = {cell.problem for cell in cells}
    parts: dict[Labels, list[str]] = {}
    for name, members in manifest.get("parts", {}).items():
        for algorithm, problem in members:
            parts.setdefault((algorithm, problem), []).append(name)
    every = [dataclasses.replace(cell, **settings) for cell in cells]
    every += [cell for cell in stored_outside(manifest) if cell.problem in problems]
    every = [dataclasses.replace(c, parts=tuple(parts.get((c.algorithm, c.problem), ()))) for c in every]
    return Results(cells=tuple(every), info=manifest)
