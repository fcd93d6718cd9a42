"""The CSV files of outside runs that a study file names, with their problems matched to the study's."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace

from benchmarks_jax.options.names import match
from dynopt_jax.core.cells.matching import on_problems, problems_named
from dynopt_jax.core.cells.options import as_stored, as_text, spelled
from dynopt_jax.core.cells.outside import DESCRIPTIONS, REQUIRED, outside_cells
from dynopt_jax.core.results import CellResult
from dynopt_jax.studies.files.spreadsheet import Numbers, read_sheet
from dynopt_jax.studies.folder.outline import Labels, Outline
from dynopt_jax.studies.plan import PlannedCell

_log = logging.getLogger(__name__)


def outline_of(
    cells: Sequence[PlannedCell],
    members: Mapping[str, list[Labels]],
    picked: Sequence[str] | None,
    paths: Mapping[str, Sequence[Path]],
) -> Outline:
    """Each part gets the runs of its files on its problems. `picked` is None for a file without parts."""
    own, parts = (
        {planned.labels for planned in cells},
        {name: list(labels) for name, labels in members.items()},
    )
    outside: dict[Labels, CellResult] = {}
    for path in dict.fromkeys(path for own_paths in paths.values() for path in own_paths):
        problems = {name: {problem for _, problem in members[name]} for name in paths if path in paths[name]}
        wanted = set().union(*problems.values())
        for cell in _read(path, [planned for planned in cells if planned.problem in wanted]):
            if (labels := (cell.algorithm, cell.problem)) in own or labels in outside:
                raise ValueError(
                    f"{path}: the study already has {cell.algorithm} on {cell.problem}; give these runs "
                    f"their own label, such as {cell.algorithm + ' (theirs)'!r}"
                )
            outside[labels] = cell
            try:
                named = [match(name, problems, "part") for name in cell.parts if picked is not None]
            except ValueError as error:
                raise ValueError(f"{path}: among the parts that name this file, {error}") from None
            for name in named or problems:
                parts[name] += [labels] * (cell.problem in problems[name])
    return Outline(list(own), {} if picked is None else parts, picked or (), list(outside.values()))


def _read(path: Path, cells: Sequence[PlannedCell]) -> list[CellResult]:
    """The runs on the problems of these cells."""
    sheet = read_sheet(path, REQUIRED, others=True)
    texts = (text for row in sheet.rows.values() for name, text in row.items() if name not in DESCRIPTIONS)
    numbers = Numbers(texts, sheet.delimiter)
    problems = {planned.problem: planned.cell.problem for planned in cells}
    described = [
        SimpleNamespace(
            problem=label,
            problem_config=as_stored(problem),
            maximize=bool(problem.maximize),
            changes=problem.changes,
            upkeep=problem.upkeep,
        )
        for label, problem in problems.items()
    ]
    labels = {  # first, so that a run is found to be repeated however its problem is written
        text: each.problem
        for text in {row["problem"] for row in sheet.rows.values()}
        for each in problems_named(described, text, as_text(spelled(text, "problem") or {}))[:1]
    }
    rows = [
        (f"line {line}", list((row | {"problem": labels.get(row["problem"], row["problem"])}).values()))
        for line, row in sheet.rows.items()
    ]
    try:
        found = outside_cells(sheet.columns, rows, numbers.read, header_at=f"line {sheet.header_line}")
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    found = on_problems(found, described)
    known = {(each.problem, each.changes, each.upkeep) for each in described}
    kept = [cell for cell in found if (cell.problem, cell.changes, cell.upkeep) in known]
    if absent := [cell for cell in found if (cell.problem, cell.changes, cell.upkeep) not in known]:
        example = f"{absent[0].problem!r} (changes {absent[0].changes}, upkeep {absent[0].upkeep})"
        if not kept:
            raise ValueError(f"{path}: none of its problems is in the study, such as {example}")
        _log.warning(
            "%s: the runs on problems that are not in the study are left out, such as %s", path, example
        )
    return kept
