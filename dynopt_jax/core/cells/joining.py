"""The results of several folders and programs as one, in which no run counts twice."""

import collections
import dataclasses
import functools
import logging
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks_jax.options.names import match
from dynopt_jax.core.cells import options
from dynopt_jax.core.cells.matching import (
    on_problems,
    place_of,
    runs_agree,
    same_algorithm,
    with_algorithms_of,
    with_problems_of,
)
from dynopt_jax.core.cells.options import as_text
from dynopt_jax.core.cells.parts import parts_of
from dynopt_jax.core.results import CellResult, Results, Trajectories

_log = logging.getLogger(__name__)


def join(first: Results, second: Results) -> Results:
    """As `Results.__add__` says."""
    given = [*first.cells, *with_algorithms_of(first.cells, with_problems_of(first.cells, second.cells))]
    problems = {(cell.problem, cell.changes, cell.upkeep): cell for cell in given if not cell.outside}
    given = _with_known_parts(on_problems(given, list(problems.values())))
    _require_one_direction(given)
    merged: dict[Any, CellResult] = {}
    for cell in given:
        key = place_of(cell), cell.seed, cell.precision
        merged[key] = _merged(merged[key], cell) if key in merged else cell
    joined = Results(cells=tuple(merged.values()), info=_info(first.info, second.info))
    require_own_labels(joined.cells)
    for doubt in _doubts(given, joined, problems):
        _log.warning("%s", doubt)
    return joined


def _with_known_parts(cells: list[CellResult]) -> list[CellResult]:
    """A part that outside runs name is spelled as our cells spell it."""
    known = dict.fromkeys(name for cell in cells if not cell.outside for name in cell.parts)
    return [
        dataclasses.replace(cell, parts=tuple(match(name, known, "part") for name in cell.parts))
        if cell.outside and known
        else cell
        for cell in cells
    ]


def _require_one_direction(cells: list[CellResult]) -> None:
    stated: dict[str, Any] = {}
    for name, better in {pair for cell in cells for pair in cell.better.items()}:
        if stated.setdefault(name, better) != better:
            raise ValueError(f"the measure {name} has another direction in each of the two results")


def _doubts(given: list[CellResult], joined: Results, problems: Collection[Any]) -> Iterator[str]:
    """What may give another comparison than the user means, each kind once."""
    for cell in [c for c in given if problems and (c.problem, c.changes, c.upkeep) not in problems][:1]:
        yield (
            f"the outside runs on {cell.problem!r} (changes {cell.changes}, upkeep {cell.upkeep}) match no "
            "problem and protocol of the other results, so they are not compared with those"
        )
    firsts = {cell.algorithm: cell for cell in given}
    for cell in [c for c in given if not same_algorithm(firsts[c.algorithm], c)][:1]:
        yield f"{cell.algorithm!r} labels one algorithm on some problems and another on others, as if one"
    kept: dict[Any, set[str]] = {}
    for cell in joined.cells:
        kept[place_of(cell)] = kept.get(place_of(cell), _held(cell)) & _held(cell)
    for cell in [c for c in given if _held(c) - kept[place_of(c)]][:1]:
        lost = ", ".join(sorted(_held(cell) - kept[place_of(cell)]))
        yield f"only some runs of {cell.algorithm} on {cell.problem} have {lost}, which is left out"
    counts = collections.Counter(c for cells in parts_of(joined).values() for c in cells if not c.parts)
    placed = {(cell.algorithm, cell.problem) for cell in joined.cells if cell.parts}
    for cell in [c for c in counts if counts[c] > 1 and (c.algorithm, c.problem) not in placed][:1]:
        yield (
            f"cells such as {cell.algorithm} on {cell.problem} name no part, so they are tested in each part "
            "that has their problem; to avoid that, choose one with select(part=...) before joining"
        )


def _held(cell: CellResult) -> set[str]:
    return {*cell.metrics, *cell.recorded}


def require_own_labels(cells: Sequence[CellResult]) -> None:
    """Cells with the same labels must be one algorithm on several seeds."""
    seen: dict[Any, list[CellResult]] = {}
    for cell in cells:
        others = seen.setdefault(place_of(cell), [])
        for other in others:
            same_seed = (other.seed, other.precision) == (cell.seed, cell.precision)
            if same_seed or None in (other.seed, cell.seed) or not same_algorithm(other, cell):
                raise _two_labelled(other, cell)
        others.append(cell)


def _two_labelled(a: CellResult, b: CellResult) -> ValueError:
    which = "a cell of ours and another program's" if a.outside != b.outside else "2 cells"
    return ValueError(f"{which} are labelled {a.algorithm!r} on {a.problem!r}; give each its own label")


def _merged(a: CellResult, b: CellResult) -> CellResult:
    """One cell of one seed, from two sources."""
    if not same_algorithm(a, b):
        raise _two_labelled(a, b)
    parts = tuple(dict.fromkeys(a.parts + b.parts))
    if not (agreed := runs_agree(a, b)):
        repeated = f"both results have runs of {a.algorithm} on {a.problem}, with other numbers"
        if a.outside or not all(options.is_built_in(options.options_of(a, s), s) for s in options.SIDES):
            raise ValueError(f"{repeated}; give each its own label, or leave one out with select")
        _log.warning("%s, as from another version or machine; those of the first count", repeated)
    new = ~np.isin(b.runs, a.runs)
    if agreed and np.array_equal(a.runs, b.runs):  # one may have recorded more
        fuller = max(a, b, key=lambda cell: (cell.trajectories is not None, len(cell.recorded)))
        return dataclasses.replace(
            fuller, metrics=b.metrics | a.metrics, better=b.better | a.better, parts=parts
        )
    if not new.any() or (agreed and np.isin(a.runs, b.runs).all()):
        return dataclasses.replace(b if new.any() else a, parts=parts)
    runs = np.concatenate([a.runs, b.runs])
    kept = np.flatnonzero(np.concatenate([np.ones(len(a.runs), bool), new]))
    return dataclasses.replace(stacked([a, b], kept[np.argsort(runs[kept])]), parts=parts)


def stacked(cells: Sequence[CellResult], rows: np.ndarray | slice = slice(None)) -> CellResult:
    """These rows of the cells' runs, one cell after the other, with the measures and curves that all have."""

    def together(arrays: Sequence[Any]) -> Any:
        return None if any(each is None for each in arrays) else np.concatenate(arrays)[rows]

    def by_name(tables: Sequence[Any]) -> dict[str, np.ndarray]:
        return {n: together([t[n] for t in tables]) for n in tables[0] if all(n in t for t in tables)}

    sampled = functools.reduce(np.intersect1d, [cell.curve_evaluations for cell in cells])
    same_intervals = all(len(cell.curve_evaluations) == len(sampled) for cell in cells)
    paths = [cell.trajectories for cell in cells if cell.trajectories]
    return dataclasses.replace(
        cells[0],
        runs=together([cell.runs for cell in cells]),
        metrics=by_name([cell.metrics for cell in cells]),
        curve_evaluations=sampled,
        curve=together([cell.curve[:, np.isin(cell.curve_evaluations, sampled)] for cell in cells]),
        interval_means=together([cell.interval_means for cell in cells]) if same_intervals else None,
        recorded=by_name([cell.recorded for cell in cells]) if same_intervals else {},
        trajectories=Trajectories(*map(together, zip(*paths, strict=True)))
        if len(paths) == len(cells)
        else None,
        is_upkeep=together([cell.is_upkeep for cell in cells]),
    )


def _info(a: dict[str, Any], b: dict[str, Any]) -> dict[str, Any]:
    """What holds for both. Each cell has its own seed and precision."""
    info = {name: value for name, value in (b | a).items() if b.get(name, value) == value}
    published = [*(a.get("published") or ()), *(b.get("published") or ())]
    parts = dict(a.get("parts") or {})
    for name, labels in (b.get("parts") or {}).items():
        parts[name] = [list(pair) for pair in dict.fromkeys(map(tuple, [*parts.get(name, ()), *labels]))]
    return info | {
        "title": a.get("title") or b.get("title"),
        "complete": a.get("complete", True) and b.get("complete", True),
        "published": list({as_text(row): row for row in published}.values()),
        "parts": parts,
        "sources": [*_sources(a), *_sources(b)],
    }


def _sources(info: dict[str, Any]) -> list[dict[str, Any]]:
    """The versions and device of each folder."""
    own = {name: info[name] for name in ("versions", "device") if name in info}
    return info.get("sources") or ([own] if own else [])
