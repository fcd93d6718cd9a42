"""The results of several folders and programs as one, in which no run counts twice."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from dynopt_jax.core.cells import options
from dynopt_jax.core.cells.options import Options, as_text
from dynopt_jax.core.measures import letters
from dynopt_jax.core.results import UNSTATED, CellResult, Results, Trajectories

_log = logging.getLogger(__name__)


def join(first: Results, second: Results) -> Results:
    """As `Results.__add__` says."""
    later = _with_algorithms_of(first.cells, _with_problems_of(first.cells, second.cells))
    given = [*first.cells, *later]
    problems = {(cell.problem, cell.changes, cell.upkeep): cell for cell in given if not cell.outside}
    given = on_problems(given, list(problems.values()))
    if problems and (apart := [c for c in given if (c.problem, c.changes, c.upkeep) not in problems]):
        _log.warning(
            "the outside runs on %r (changes %s, upkeep %s) match no problem and protocol of the other "
            "results, so they are not compared with those",
            *(apart[0].problem, apart[0].changes, apart[0].upkeep),
        )
    cells: dict[Any, CellResult] = {}
    for cell in given:
        key = place_of(cell), cell.seed, cell.precision
        cells[key] = _merged(cells[key], cell) if key in cells else cell
    require_own_labels(list(cells.values()))
    return Results(cells=tuple(cells.values()), info=_info(first.info, second.info))


def place_of(cell: CellResult) -> tuple[str, ...]:
    """Equal for the cells of one label on one problem, whatever their seeds."""
    return cell.algorithm, cell.problem, cell.changes, cell.upkeep, as_text(cell.problem_config)


def require_own_labels(cells: Sequence[CellResult]) -> None:
    """Cells with the same labels must be one algorithm on several seeds."""
    seen: dict[Any, list[CellResult]] = {}
    for cell in cells:
        others = seen.setdefault(place_of(cell), [])
        for other in others:
            same_seed = (other.seed, other.precision) == (cell.seed, cell.precision)
            if same_seed or None in (other.seed, cell.seed) or not _same_algorithm(other, cell):
                raise _two_labelled(other, cell)
        others.append(cell)


def _same_algorithm(a: CellResult, b: CellResult) -> bool:
    return a.outside == b.outside and options.agree(a.algorithm_config, b.algorithm_config)


def _two_labelled(a: CellResult, b: CellResult) -> ValueError:
    which = "a cell of ours and another program's" if a.outside != b.outside else "2 cells"
    return ValueError(f"{which} are labelled {a.algorithm!r} on {a.problem!r}; give each its own label")


def _with_problems_of(earlier: Sequence[CellResult], later: Sequence[CellResult]) -> list[CellResult]:
    """The later cells, with a problem that the earlier ones have too under their label and options."""
    known = {(c.problem, as_text(c.problem_config)): c.problem_config for c in earlier if not c.outside}
    by_label: dict[str, list[Options]] = {}
    by_options: dict[str, str] = {}
    for (label, text), config in known.items():
        by_label.setdefault(label, []).append(config)
        by_options.setdefault(text, label)

    def renamed(cell: CellResult) -> CellResult:
        own = cell.problem_config
        for config in by_label.get(cell.problem, ()):
            if options.agree(config, own):
                return dataclasses.replace(cell, problem_config=config)
        if options.is_built_in(own, "problem") and (label := by_options.get(as_text(own))):
            return dataclasses.replace(cell, problem=label)
        return cell

    return [cell if cell.outside else renamed(cell) for cell in later]


def _with_algorithms_of(earlier: Sequence[CellResult], later: list[CellResult]) -> list[CellResult]:
    """The later cells, with an algorithm that the earlier ones have too under their label.

    Equal options may hide other code, so runs that both have must agree; and with a user's code there must
    be such runs.
    """
    held = {(place_of(cell), cell.seed, cell.precision): cell for cell in earlier}
    labels: dict[str, dict[str, None]] = {}
    for cell in earlier:
        if not cell.outside:
            labels.setdefault(as_text(cell.algorithm_config), {})[cell.algorithm] = None
    by_label: dict[str, list[CellResult]] = {}
    for cell in later:
        if not cell.outside:
            by_label.setdefault(cell.algorithm, []).append(cell)
    renamed = {}
    for own, cells in by_label.items():
        candidates = labels.get(as_text(config := cells[0].algorithm_config), {})
        for label in () if own in candidates else candidates:
            twins = [(held.get(((label, *place_of(c)[1:]), c.seed, c.precision)), c) for c in cells]
            repeated = [(a, b) for a, b in twins if a and np.isin(a.runs, b.runs).any()]
            if (repeated or options.is_built_in(config, "algorithm")) and all(_agree(*p) for p in repeated):
                renamed[own] = label
                break
    return [
        dataclasses.replace(c, algorithm=renamed[c.algorithm]) if c.algorithm in renamed else c for c in later
    ]


def problems_named(problems: Sequence[Any], label: str, config: str) -> list[Any]:
    """Those with this label; or else with another spelling of it; or else with these options, as text."""
    return (
        [each for each in problems if each.problem == label]
        or [each for each in problems if letters(each.problem) == letters(label)]
        or [each for each in problems if as_text(each.problem_config) == config]
    )


def on_problems(cells: Sequence[CellResult], problems: Sequence[Any]) -> list[CellResult]:
    """The cells, with each outside one on the problem that its label or spec names, if there is one.

    Args:
        problems: each has `problem`, `problem_config`, `maximize`, `changes` and `upkeep`, as a cell does.
    """

    named = functools.cache(functools.partial(problems_named, problems))

    def placed(cell: CellResult) -> CellResult:
        found = named(cell.problem, as_text(cell.problem_config))
        stated = {n: getattr(cell, n) for n in ("changes", "upkeep") if getattr(cell, n) != UNSTATED}
        found = [each for each in found if all(getattr(each, n) == stated[n] for n in stated)] or found
        if len({as_text(each.problem_config) for each in found}) > 1:
            raise ValueError(f"the outside runs on {cell.problem!r} fit two problems; name one by its spec")
        names = "problem", "problem_config", "maximize", "changes", "upkeep"
        return (
            dataclasses.replace(cell, **{n: getattr(found[0], n) for n in names} | stated) if found else cell
        )

    return [placed(cell) if cell.outside else cell for cell in cells]


def _agree(a: CellResult, b: CellResult) -> bool:
    """In the runs and measures that both have, but for the last digits."""
    _, ours, theirs = np.intersect1d(a.runs, b.runs, return_indices=True)
    tolerance = 1e-9 if a.precision != "float32" else 1e-5
    return all(
        np.allclose(a.metrics[name][ours], b.metrics[name][theirs], tolerance, 0, equal_nan=True)
        for name in a.metrics.keys() & b.metrics.keys()
    )


def _merged(a: CellResult, b: CellResult) -> CellResult:
    """One cell of one seed, from two sources."""
    if not _same_algorithm(a, b):
        raise _two_labelled(a, b)
    parts = tuple(dict.fromkeys(a.parts + b.parts))
    if not (agreed := _agree(a, b)):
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
