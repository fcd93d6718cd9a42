"""The parts of a study. Each has its own tests and rankings."""

from dynopt_jax.core.results import CellResult, Results

MAIN_PART = "main"  # of the cells at the top of a study file, and of those that belong nowhere else


def has_parts(results: Results) -> bool:
    return any(cell.parts for cell in results.cells)


def parts_of(results: Results) -> dict[str, list[CellResult]]:
    """The cells of each part, in the order that the part alone would have.

    A cell that names no part, as after joining, is in those that have its labels. Failing that, it is in
    those that have its problem.
    """
    stored = results.info.get("parts") or {}
    parts: dict[str, list[CellResult]] = {name: [] for name in stored}
    named: dict[object, dict[str, None]] = {}
    for cell in results.cells:
        for key in (cell.algorithm, cell.problem), cell.problem:
            named.setdefault(key, {}).update(dict.fromkeys(cell.parts))
    for cell in results.cells:
        for name in cell.parts or named[cell.algorithm, cell.problem] or named[cell.problem] or [MAIN_PART]:
            parts.setdefault(name, []).append(cell)
    for name, labels in stored.items():
        places = {tuple(pair): place for place, pair in enumerate(labels)}
        parts[name].sort(key=lambda cell: places.get((cell.algorithm, cell.problem), len(places)))
    return {name: cells for name, cells in parts.items() if cells}
