"""Which problems and algorithms of two results are the same, whatever their labels."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from dynopt_jax.core.cells import options
from dynopt_jax.core.cells.options import as_text
from dynopt_jax.core.measures import letters
from dynopt_jax.core.results import UNSTATED, CellResult

_log = logging.getLogger(__name__)


def place_of(cell: CellResult) -> tuple[str, ...]:
    """Equal for the cells of one label on one problem, whatever their seeds."""
    return cell.algorithm, cell.problem, cell.changes, cell.upkeep, as_text(cell.problem_config)


def same_algorithm(a: CellResult, b: CellResult) -> bool:
    return a.outside == b.outside and options.agree(a.algorithm_config, b.algorithm_config)


def runs_agree(a: CellResult, b: CellResult) -> bool:
    """In the runs and measures that both have, but for the last digits."""
    _, ours, theirs = np.intersect1d(a.runs, b.runs, return_indices=True)
    tolerance = 1e-9 if a.precision != "float32" else 1e-5
    return all(
        np.allclose(a.metrics[name][ours], b.metrics[name][theirs], tolerance, 0, equal_nan=True)
        for name in a.metrics.keys() & b.metrics.keys()
    )


def with_problems_of(earlier: Sequence[CellResult], later: Sequence[CellResult]) -> list[CellResult]:
    """The later cells, with a problem that the earlier ones have too under their label and options."""
    by_label: dict[str, list[CellResult]] = {}
    by_options: dict[str, str] = {}
    for cell in earlier:
        if not cell.outside:
            by_label.setdefault(cell.problem, []).append(cell)
            by_options.setdefault(as_text(cell.problem_config), cell.problem)
    checked: dict[str, bool] = {}

    def renamed(cell: CellResult) -> CellResult:
        own, is_built_in = cell.problem_config, options.is_built_in(cell.problem_config, "problem")
        alike = [each for each in by_label.get(cell.problem, ()) if options.agree(each.problem_config, own)]
        if alike and options.own_code(own):
            checked[cell.problem] = _shows_same_problem(alike, cell) or checked.get(cell.problem, False)
        if alike:
            return dataclasses.replace(cell, problem_config=alike[0].problem_config)
        label = by_options.get(as_text(own)) if is_built_in else None
        return dataclasses.replace(cell, problem=label) if label else cell

    found = [cell if cell.outside else renamed(cell) for cell in later]
    if unchecked := [label for label in checked if not checked[label]]:
        _log.warning("nothing shows that the code of %s is the same in both results; make sure", unchecked[0])
    return found


def _shows_same_problem(earlier: Sequence[CellResult], cell: CellResult) -> bool:
    """For a user's problem, by its stored values or by a run that both have. Other values are refused."""
    alike = [each for each in earlier if each.precision == cell.precision]
    old, new = (
        next((c._problem_values for c in alike if c._problem_values is not None), None),
        cell._problem_values,
    )
    if old is None or new is None:
        twins = [each for each in alike if (each.algorithm, each.seed) == (cell.algorithm, cell.seed)]
        return any(np.isin(each.runs, cell.runs).any() for each in twins)
    if not same_values(old, new, str(cell.precision)):
        raise ValueError(
            f"the problem {cell.problem} gave other values in the two results; give each its own label"
        )
    return True


def same_values(old: np.ndarray, new: np.ndarray, precision: str) -> bool:
    """Whether a problem's values (environments, points, 2) differ by no more than rounding."""
    tolerance = np.finfo(precision).eps ** (1 / 3)
    floor = tolerance * np.median(np.nan_to_num(np.abs(old), posinf=0), axis=(0, 1))
    return old.shape == new.shape and np.allclose(old, new, tolerance, floor, True)


def with_algorithms_of(earlier: Sequence[CellResult], later: Sequence[CellResult]) -> list[CellResult]:
    """The later cells, with an algorithm that the earlier ones have too under their label.

    If that has two labels on a problem, as in two parts, each gets the later runs.
    """
    held = {(place_of(cell), cell.seed, cell.precision): cell for cell in earlier}
    places = {place for place, *_ in held}
    before, after = _by_label(earlier), _by_label(later)
    by_options: dict[str, list[str]] = {}
    for label, cells in before.items():
        by_options.setdefault(as_text(cells[0].algorithm_config), []).append(label)

    def is_twin(label: str, cells: list[CellResult]) -> bool:
        """Equal options may hide other code, so runs that both have must agree. A user's code needs some."""
        pairs = [(held.get(((label, *place_of(c)[1:]), c.seed, c.precision)), c) for c in cells]
        repeated = [(a, b) for a, b in pairs if a and np.isin(a.runs, b.runs).any()]
        is_built_in = options.is_built_in(cells[0].algorithm_config, "algorithm")
        return bool(repeated or is_built_in) and all(runs_agree(*pair) for pair in repeated)

    twins = {}
    for own, cells in after.items():
        labels = by_options.get(as_text(cells[0].algorithm_config), [])
        evidence = before[own] if own in labels else cells
        twins[own] = [own] * (own in labels) + [n for n in labels if n != own and is_twin(n, evidence)]
    found = []
    for cell in later:
        labels = [] if cell.outside else twins[cell.algorithm]
        first, *others = (
            [n for n in labels if (n, *place_of(cell)[1:]) in places] or labels[:1] or [cell.algorithm]
        )
        found.append(dataclasses.replace(cell, algorithm=first))
        found += [dataclasses.replace(cell, algorithm=label, parts=()) for label in others]
    return found


def _by_label(cells: Sequence[CellResult]) -> dict[str, list[CellResult]]:
    found: dict[str, list[CellResult]] = {}
    for cell in cells:
        if not cell.outside:
            found.setdefault(cell.algorithm, []).append(cell)
    return found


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
        if not found:
            return cell
        if len({as_text(each.problem_config) for each in found}) > 1:
            raise ValueError(f"the outside runs on {cell.problem!r} fit two problems; name one by its spec")
        if cell.problem_config in ({}, found[0].problem_config) and cell.maximize not in (
            None,
            found[0].maximize,
        ):
            raise ValueError(
                f"the outside runs on {cell.problem!r} have maximize={cell.maximize}, unlike that problem"
            )
        names = "problem", "problem_config", "maximize", "changes", "upkeep"
        return dataclasses.replace(cell, **{name: getattr(found[0], name) for name in names} | stated)

    found = [placed(cell) if cell.outside else cell for cell in cells]
    if unlike := next((cell for cell in found if cell.outside and _has_another_budget(cell)), None):
        _log.warning(
            "the outside runs of %s on %s have other evaluations than that problem's budget, so comparisons "
            "with them are not fair",
            *(unlike.algorithm, unlike.problem),
        )
    return found


def _has_another_budget(cell: CellResult) -> bool:
    config, spent = cell.problem_config, cell.metrics.get("evaluations", np.zeros(0))
    budget = config.get("budget") or config.get("period", 0) * config.get("environments", 0)
    return bool(budget and np.any(np.abs(spent - budget) > 0.01 * budget))  # a last generation may overshoot
