"""The options of a cell's algorithm and problem, as results store them. No user's module is imported."""

import json
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

from benchmarks_jax.options import notices
from benchmarks_jax.options.names import match
from dynopt_jax.core import registry

if TYPE_CHECKING:
    from dynopt_jax.core.results import CellResult

Side = Literal["algorithm", "problem"]
Options = dict[str, Any]  # as `to_dict` gives them
SIDES: tuple[Side, Side] = "algorithm", "problem"
_NUMBER = re.compile(r"[+-]?[\d_.]+([eE][+-]?\d+)?")
_BUILT_IN = {"algorithm": registry.ALGORITHMS, "problem": registry.PROBLEMS}


def options_of(cell: "CellResult", side: Side) -> Options:
    return cell.algorithm_config if side == "algorithm" else cell.problem_config


def as_text(options: Options) -> str:
    """Equal for equal options."""
    return json.dumps(options, sort_keys=True, default=str)


def flat(options: Options, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Names with numbers or texts. The option of a nested configuration reads `outer.option`."""
    for name, value in options.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, setting(value)


def setting(value: Any) -> Any:
    """An option's value as a number or a text."""
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, int | float) else str(value)


def agree(a: Options, b: Options) -> bool:
    """In all options that both have, since a later version may have more."""
    return all(
        agree(a[key], b[key]) if isinstance(a[key], dict) and isinstance(b[key], dict) else a[key] == b[key]
        for key in a.keys() & b.keys()
    )


def own_code(options: Options) -> list[str]:
    """The import paths among them: classes that are not built in, and functions."""
    paths = []
    for value in options.values():
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, dict):
                paths += own_code(item)
            elif isinstance(item, str) and "." in item and not _NUMBER.fullmatch(item):
                paths.append(item)
    return paths


def is_built_in(options: Options, side: Side) -> bool:
    """Whether the options say all there is to say about it."""
    return options.get("name") in _BUILT_IN[side] and not own_code(options)


def spelled(text: str, side: Side) -> Options | None:
    """The options of the built-in algorithm or problem that `text` is a spec of; None for any other text."""
    try:
        match(text.partition(":")[0], _BUILT_IN[side], side)
        from dynopt_jax.core import specs  # it loads JAX

        spec = specs.parse(text)
        if own_code(_written(spec)):
            return None
        with notices.muted():
            return as_stored(specs.build(spec, specs.KINDS[side]))
    except ValueError:
        return None


def _written(value: Any) -> Any:
    if isinstance(value, tuple):
        name, options = value
        return {"name": name} | {key: _written(item) for key, item in options.items()}
    return [_written(item) for item in value] if isinstance(value, list) else value


def as_stored(config: Any) -> Options:
    return json.loads(json.dumps(config.to_dict(), default=str))
