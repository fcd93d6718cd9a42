"""Study files: TOML with algorithms, problems, grids over their options, and named parts."""

import itertools
import math
import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import pydantic

from benchmarks_jax import fields
from benchmarks_jax.config import Config
from benchmarks_jax.names import match
from benchmarks_jax.problem import Problem
from dynopt_jax.core.contracts import Algorithm
from dynopt_jax.core.disk import read_text
from dynopt_jax.core.keys import Seed
from dynopt_jax.core.specs import build
from dynopt_jax.core.syntax import Spec, parse
from dynopt_jax.engine.cell import CurvePoints, Precision, Runs
from dynopt_jax.studies import plan
from dynopt_jax.studies.plan import Crossing, Labelled, Study
from dynopt_jax.studies.published import read_published
from dynopt_jax.studies.store import SETTINGS

MAIN_PART = "main"  # the name of the crossing at the top of a file


def _checked(name: str, annotation: Any) -> pydantic.BeforeValidator:
    return pydantic.BeforeValidator(lambda value: fields.check(name, annotation, value))


_Entries = Annotated[list[Any], pydantic.BeforeValidator(lambda v: v if isinstance(v, list) else [v])]


class _Table(pydantic.BaseModel):
    algorithms: _Entries = []
    problems: _Entries = []

    @pydantic.model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        spelled = {match(key, cls.model_fields, "key"): value for key, value in table.items()}
        if len(spelled) < len(table):
            raise ValueError("a key is given twice, in two spellings")
        return spelled


class _Part(_Table):
    name: str


class _File(_Table):
    title: str | None = None
    runs: Annotated[int, _checked("runs", Runs)] = plan.DEFAULT_RUNS
    seed: Annotated[int, _checked("seed", Seed)] = 0
    precision: Annotated[str, _checked("precision", Precision)] = "float64"
    curve_points: Annotated[int, _checked("curve_points", CurvePoints)] = 1000
    trajectories: Annotated[bool, _checked("trajectories", bool)] = False
    published: str | None = None
    part: list[_Part] = []


def read_study(
    path: Path,
    *,
    parts: Sequence[str] = (),
    algorithms: Sequence[str] = (),
    problems: Sequence[str] = (),
    **overrides: Any,
) -> Study:
    """The study in a file. All of the file is checked, also the parts that are not picked.

    Args:
        parts: the names of the parts to run; by default all.
        algorithms, problems: specs that take the place of the file's, in every part.
        overrides: `runs`, `seed` and the other settings.
    """
    path = path.expanduser()
    text = read_text(path)
    try:
        file = _validated(text)
        crossings = _crossings(file)
        settings = {name: getattr(file, name) for name in SETTINGS}
        plan.cross(list(crossings.values()), **settings)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    # The exact name comes first, since two parts may differ only in their case.
    names = [name if name in crossings else match(name, crossings, "part") for name in parts]
    picked = [crossings[name] for name in names or crossings]
    if algorithms:
        picked = [part._replace(algorithms=plan.labelled(algorithms, Algorithm)) for part in picked]
    if problems:
        picked = [part._replace(problems=plan.labelled(problems, Problem)) for part in picked]
    runs = overrides.pop("runs", file.runs)
    cells = plan.cross(picked, **settings | overrides)
    related = plan.cross(list(crossings.values()), **settings | overrides)
    published = (
        read_published(path.parent / Path(file.published).expanduser(), (*cells, *related))
        if file.published
        else ()
    )
    return Study(cells=cells, runs=runs, related=related, title=file.title, published=published)


def _validated(text: str) -> _File:
    try:
        return _File.model_validate(tomllib.loads(text))
    except RecursionError:
        raise ValueError("its brackets nest too deep") from None
    except tomllib.TOMLDecodeError as error:
        typeset = re.search("[\u2018\u2019\u201c\u201d\u00a0\u200b\u2212]", text)
        hint = f"; it has the typeset character U+{ord(typeset[0]):04X}" if typeset else ""
        raise ValueError(f"not valid TOML: {error}{hint}") from None
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        where = " ".join(str(step + 1 if isinstance(step, int) else step) for step in first["loc"])
        if first["type"] != "value_error":
            raise ValueError(f"{where}: {first['msg'].lower()}") from None
        cause = first["msg"].removeprefix("Value error, ")
        raise ValueError(cause if cause.startswith(where) else f"{where}: {cause}") from None


def _crossings(file: _File) -> dict[str, Crossing]:
    """By name. A part that lacks algorithms or problems has those at the top of the file."""
    top = Crossing(_entries(file.algorithms, Algorithm, ""), _entries(file.problems, Problem, ""))
    crossings = {MAIN_PART: top} if all(top) or not file.part else {}
    for part in file.part:
        if part.name in crossings:
            raise ValueError(f"two parts are named {part.name!r}")
        where = f"part {part.name!r}, "
        crossings[part.name] = Crossing(
            _entries(part.algorithms, Algorithm, where) or top.algorithms,
            _entries(part.problems, Problem, where) or top.problems,
        )
    for name, crossing in crossings.items():
        for key, entries in crossing._asdict().items():
            if not entries:
                raise ValueError(f"part {name!r} has no {key}" if file.part else f"it has no {key}")
    return crossings


def _entries(entries: list[Any], kind: type[Config], where: str) -> list[Labelled]:
    found: list[Labelled] = []
    for number, entry in enumerate(entries, 1):
        try:
            table = {"name": entry} if isinstance(entry, str) else entry
            if not isinstance(table, dict):
                raise ValueError(
                    f'expected "name:key=value" or {{ name = "...", key = value }}, got {entry!r}'
                )
            label = table.get("label")
            table = {key: value for key, value in table.items() if key != "label"}
            plan.require_few(len(found) + _size(table))
            for spec, point in _grid(table):
                config = build(spec, kind)
                named = f"{label}:{','.join(point)}" if point else label
                found.append(Labelled(str(config) if label is None else plan.checked_label(named), config))
        except ValueError as error:
            raise ValueError(f"{where}{kind.__name__.lower()} {number}: {error}") from None
    return found


def _axis(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _size(table: dict[str, Any]) -> int:
    """The number of points of a grid, without listing them."""
    return math.prod(
        sum(_size(item) if isinstance(item, dict) else 1 for item in _axis(value)) for value in table.values()
    )


def _grid(table: dict[str, Any]) -> Iterator[tuple[Spec, list[str]]]:
    """Each point of the grid, with its place on the axes as `key=value`. The last axis runs fastest."""
    for point in itertools.product(*(_choices(key, value) for key, value in table.items())):
        options = {key: value for key, (value, _) in zip(table, point, strict=True)}
        if not isinstance(name := options.pop("name", None), str):
            raise ValueError('name = "..." is missing')
        spec = parse(name)
        if twice := spec.options.keys() & options.keys():
            raise ValueError(f"{min(twice)} is given twice")
        yield Spec(spec.name, spec.options | options), [step for _, place in point for step in place]


def _choices(key: str, value: Any) -> list[tuple[Any, list[str]]]:
    if value == []:
        raise ValueError(f"{key} is an empty list")
    choices: list[tuple[Any, list[str]]] = []
    for item in _axis(value):
        shown = item.get("name") if isinstance(item, dict) else item
        place = [f"{key}={shown}".replace(" ", "")] if isinstance(value, list) else []
        points = _grid(item) if isinstance(item, dict) else [(item, [])]
        choices += [(choice, place + inner) for choice, inner in points]
    return choices
