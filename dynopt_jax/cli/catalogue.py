"""What `dynopt list` prints."""

import dataclasses
import inspect
import textwrap
from typing import Annotated, Any, Literal, get_args, get_origin

from benchmarks_jax.options.names import match
from dynopt_jax.cli import shipped
from dynopt_jax.cli.columns import aligned
from dynopt_jax.core.registry import ALGORITHMS, PROBLEMS
from dynopt_jax.studies.files.shipped import STUDIES

_KINDS = {int: "integer", float: "number", bool: "true | false", str: "text", type(None): "none"}
_LIMITS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}


def names() -> str:
    """The built-in names. It imports none of them."""
    algorithms, problems = (
        textwrap.indent(textwrap.fill(" ".join(known), 76, break_on_hyphens=False), "  ")
        for known in (ALGORITHMS, PROBLEMS)
    )
    return (
        f"Algorithms:\n{algorithms}\n\nProblems:\n{problems}\n\nStudies:\n{shipped.overview()}\n\n"
        "`dynopt list NAME` gives the options of an algorithm or a problem, or the parts of a study.\n"
        "`dynopt run NAME` runs a study."
    )


def entry(spec: str) -> str:
    """All about a built-in study, an algorithm or a problem."""
    name, _, given = spec.partition(":")
    if "." in name or (name := match(name, [*ALGORITHMS, *PROBLEMS, *STUDIES], "name")) not in STUDIES:
        return options(spec)
    if given:
        raise ValueError(
            f"{name} is a study, and has no options; `dynopt copy {name}` gives its file to edit"
        )
    return shipped.description(name)


def options(spec: str) -> str:
    """The description of an algorithm or problem, and a table of its options."""
    made, described_options = described(spec)
    ranges = ranges_for_tuning(made)
    rows = [("option", "value", "allowed", "range for tuning" if any(ranges) else "")]
    rows += [(*row, tuning) for row, tuning in zip(described_options, ranges, strict=True)]
    table = aligned(rows, "<<<<")
    description = inspect.cleandoc(made.__doc__ or "").split(">>>")[0].strip()
    if description.startswith(f"{made.__name__}("):  # a dataclass without a docstring is given a signature
        return f"{made.name}\n\n{table}"
    return f"{made.name}: {description}\n\n{table}"


def described(spec: str) -> tuple[Any, list[tuple[str, str, str]]]:
    """The class of an algorithm or problem, and each option with its value and what it may be."""
    from benchmarks_jax.options.config import _text
    from benchmarks_jax.problem import Problem
    from dynopt_jax.core.contracts import Algorithm
    from dynopt_jax.core.specs import build, find, parse

    name, given = parse(spec)
    kinds: tuple[Any, ...] = (Algorithm, Problem)
    if "." not in name:
        kinds = (Problem,) if match(name, ALGORITHMS | PROBLEMS, "name") in PROBLEMS else (Algorithm,)
    found = find(name, *kinds)
    made: Any = found if isinstance(found, type) else type(found)
    try:
        values = vars(build(spec, *kinds))
    except ValueError:  # some option has no default
        if given:
            raise
        values = {field.name: field.default for field in dataclasses.fields(made)}
    rows = []
    for key, field in made._options().items():
        value = "(required)" if values[field.name] is dataclasses.MISSING else _text(values[field.name])
        rows.append((key.rstrip("_"), value, allowed_values(made._types()[field.name])))
    return made, rows


def ranges_for_tuning(made: Any) -> list[str]:
    """For each option of a class, the values that tuning tries; empty if it states none."""
    from benchmarks_jax.options.config import _text
    from dynopt_jax.core.ranges import stated_ranges

    texts = dict.fromkeys(map(made._shown, made._options()), "")
    for name, stated in stated_ranges(made).items():
        if isinstance(stated, list):
            texts[name] = " | ".join(map(_text, stated))
        else:
            step = "" if stated.step is None else f" in steps of {_text(stated.step)}"
            texts[name] = f"{_text(stated.lower)} to {_text(stated.upper)}{step}{', log' * stated.log}"
    return list(texts.values())


def allowed_values(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        limits = [
            f"{sign} {getattr(limit, name):,}"
            for limit in arguments[1:]
            for name, sign in _LIMITS.items()
            if getattr(limit, name, None) is not None
        ]
        return f"{allowed_values(arguments[0])} {' and '.join(limits)}".strip()
    if origin is Literal:
        return " | ".join(map(str, arguments))
    if origin is tuple:
        return f"[{', '.join('...' if item is ... else allowed_values(item) for item in arguments)}]"
    if getattr(origin, "__name__", "") in ("Union", "UnionType"):
        return " | ".join(dict.fromkeys(map(allowed_values, arguments)))
    return _KINDS.get(annotation) or getattr(annotation, "__name__", str(annotation))
