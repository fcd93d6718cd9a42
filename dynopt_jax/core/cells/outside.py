"""Another program's runs, from the rows of a DataFrame or a CSV file."""

import difflib
import math
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from benchmarks_jax.options.names import match
from dynopt_jax.core.cells import options
from dynopt_jax.core.measures import ERRORS, MEASURES, measure_named
from dynopt_jax.core.results import UNSTATED, CellResult, checked_label

REQUIRED = "algorithm", "problem", "run"
_TRUTHS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}
# What holds for a whole cell, with the words for it.
_STATED: dict[str, dict[str, Any]] = {
    "changes": {"hidden": "hidden", "announced": "announced", UNSTATED: UNSTATED},
    "upkeep": {"charged": "charged", "free": "free", UNSTATED: UNSTATED},
    "black_box": _TRUTHS,
    "maximize": _TRUTHS,
}
DESCRIPTIONS = *REQUIRED, *_STATED, "seed", "precision", "part"  # the columns that are no measures
_OUTCOMES = {*ERRORS, *ERRORS.values()}
_FAILED = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_MAX_RUN = 2**63 - 1

Row = tuple[str, Sequence[Any]]  # where it stands, such as "line 7", and its fields; "" for an empty one
Reader = Callable[[str, str], float]  # from a column's name and a text to a number, or a ValueError


def plain_number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{name} must be a number such as 1234.5, got {text!r}") from None


def _columns(header: Sequence[Any]) -> dict[str, int]:
    """The places of the columns that have a name, which is spelled as we spell it."""
    names = [measure_named(str(name).strip(), (*DESCRIPTIONS, *MEASURES)) for name in header]
    for name in dict.fromkeys((*REQUIRED, *filter(None, names))):
        if names.count(name) != 1:
            raise ValueError(f"the header must name {name} once; expected algorithm,problem,run and measures")
    if not set(names) & set(MEASURES):
        near = [each for name in names for each in difflib.get_close_matches(name.lower(), MEASURES, 1)]
        raise ValueError(f"the header names no measure, such as {(near or MEASURES)[0]}")
    return {name: place for place, name in enumerate(names) if name and not name.startswith("Unnamed: ")}


def _number(name: str, field: Any, read: Reader) -> float:
    if isinstance(field, str):
        return math.nan if not field else float(field) if _FAILED.fullmatch(field) else read(name, field)
    if not isinstance(field, numbers.Real):
        raise ValueError(f"{name} must be a number such as 1234.5, got {field!r}")
    return float(field)


def _has_a_number(name: str, fields: Iterable[Any], read: Reader) -> bool:
    for field in fields:
        try:
            if not math.isnan(_number(name, field, read)):
                return True
        except ValueError:
            continue
    return False


def _label(name: str, field: Any) -> str:
    if field == "":
        raise ValueError(f"{name} is empty")
    return checked_label(re.sub(r"^'(?=\s*[=+\-@])", "", str(field)))  # as our own CSV files keep it text


def _run(field: Any, read: Reader) -> int:
    number = int(field) if str(field).isdecimal() else _number("run", field, read)
    if not (0 <= number <= _MAX_RUN and number == int(number)):
        raise ValueError(f"run must be a whole number from 0, got {field!r}")
    return int(number)


def outside_cells(
    header: Sequence[Any], rows: Sequence[Row], read: Reader = plain_number, *, header_at: str = ""
) -> list[CellResult]:
    """One cell for each algorithm, problem and protocol. An error starts with the place of its row."""
    try:
        columns = _columns(header)
    except ValueError as error:
        raise ValueError(f"{header_at}: {error}" if header_at else str(error)) from None
    # A further column without any number is a remark.
    measures = [
        name
        for name, place in columns.items()
        if name in MEASURES
        or (name not in DESCRIPTIONS and _has_a_number(name, (row[place] for _, row in rows), read))
    ]
    problems: dict[str, tuple[str, options.Options]] = {}
    spellings: dict[str, str] = {}
    cells: dict[Any, dict[Any, tuple[str, list[float]]]] = {}
    parts: dict[Any, dict[str, None]] = {}
    for where, fields in rows:
        row = {name: fields[place] for name, place in columns.items()}
        try:
            algorithm, problem = (_label(name, row[name]) for name in REQUIRED[:2])
            if problem not in problems:
                config = options.spelled(problem, "problem") or {}
                first = spellings.setdefault(options.as_text(config), problem) if config else problem
                problems[problem] = first, config
            stated = tuple(
                (name, words[match(str(row[name]), words, name)])
                for name, words in _STATED.items()
                if row.get(name, "") != ""
            )
            key = algorithm, problems[problem][0], stated
            run = (
                str(row.get("seed", "")).removesuffix(".0"),
                str(row.get("precision", "")),
                _run(row["run"], read),
            )
            runs = cells.setdefault(key, {})
            if run in runs:
                raise ValueError(f"run {run[-1]} of {algorithm} on {problem} is also in {runs[run][0]}")
            runs[run] = where, [_number(name, row[name], read) for name in measures]
            if row.get("part", "") != "":
                parts.setdefault(key, {})[_label("part", row["part"])] = None
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    if not cells:
        raise ValueError(f"{header_at}: no run follows the header" if header_at else "the frame has no runs")
    _require_one_description(cells)
    return [
        _cell(key, problems[key[1]][1], runs, measures, tuple(parts.get(key, ())))
        for key, runs in cells.items()
    ]


def _require_one_description(cells: dict[Any, dict[Any, tuple[str, list[float]]]]) -> None:
    """Only protocols that are both stated may tell two cells of the same labels apart."""
    seen: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for (algorithm, problem, pairs), runs in cells.items():
        stated, others = dict(pairs), seen.setdefault((algorithm, problem), [])
        for other in others:
            if all(stated.get(n, other.get(n)) == other.get(n, stated.get(n)) for n in ("changes", "upkeep")):
                name = next(name for name in _STATED if stated.get(name) != other.get(name))
                where, _ = next(iter(runs.values()))
                raise ValueError(f"{where}: {name} differs from an earlier run of {algorithm} on {problem}")
        others.append(stated)


def _cell(
    key: Any, config: options.Options, runs: dict[Any, Any], measures: list[str], parts: tuple[str, ...]
) -> CellResult:
    algorithm, problem, stated = key
    numbers = np.array([run for *_, run in runs], np.int64)
    if len(np.unique(numbers)) < len(numbers):  # they are of several seeds
        numbers = np.arange(len(numbers))
    order = np.argsort(numbers)
    values = np.array([row for _, row in runs.values()])[order].T
    columns = dict(zip(measures, values, strict=True))
    # An empty column is a measure that the cell lacks, unless that would leave it none: then all runs failed.
    kept = [name for name in columns if not np.isnan(columns[name]).all()]
    if _OUTCOMES.isdisjoint(kept):
        kept = [name for name in columns if name in kept or name in _OUTCOMES]
    described = {"changes": UNSTATED, "upkeep": UNSTATED, "black_box": True, "maximize": _maximizes(config)}
    return outside_cell(
        algorithm=algorithm,
        problem=problem,
        problem_config=config,
        runs=numbers[order],
        metrics={name: columns[name] for name in kept},
        parts=parts,
        **described | dict(stated),
    )


def _maximizes(config: options.Options) -> bool | None:
    if not config:
        return None
    from dynopt_jax.core import specs

    return bool(specs.rebuild(config, specs.KINDS["problem"]).maximize)


def outside_cell(*, algorithm: str, runs: np.ndarray, **fields: Any) -> CellResult:
    """It has no curves, and nothing is known of its algorithm but the label."""
    return CellResult(
        algorithm=algorithm,
        algorithm_config={"name": algorithm},
        runs=runs,
        curve_evaluations=np.zeros(0, np.int64),
        curve=np.zeros((len(runs), 0)),
        outside=True,
        **fields,
    )
