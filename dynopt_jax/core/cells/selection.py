"""Finding cells by their labels, specs, options and parts."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from benchmarks_jax.options.names import match
from dynopt_jax.core.cells import options
from dynopt_jax.core.cells.options import SIDES, Side, options_of
from dynopt_jax.core.cells.parts import has_parts, parts_of
from dynopt_jax.core.measures import letters
from dynopt_jax.core.results import CellResult, Results

FLOAT32 = " (float32)"  # ends the label of an algorithm that also ran in float64


def listed(given: Any) -> list[Any]:
    """One value or several."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def labels_for(wanted: Any, side: Side, cells: Sequence[CellResult], results: Results) -> list[str]:
    """The labels among `cells` that a label, a spec or a configuration stands for; perhaps none.

    The exact label comes first. One that only another part of the study has stands for its configuration.
    """
    text = str(wanted)
    known = {getattr(cell, side): options_of(cell, side) for cell in cells}
    if text in known:
        return [text]
    elsewhere = {record[side]: record[f"{side}_config"] for record in results.info.get("cells", ())}
    if side == "algorithm":
        elsewhere |= {label: entry["config"] for label, entry in results.info.get("algorithms", {}).items()}
    elsewhere |= {getattr(cell, side): options_of(cell, side) for cell in results.cells}
    alike = [text] if text in elsewhere else [each for each in elsewhere if letters(each) == letters(text)]
    if isinstance(wanted, str) and len(alike) == 1:
        meant = elsewhere[alike[0]]
        return alike if alike[0] in known else [label for label in known if meant and known[label] == meant]
    config = options.as_stored(wanted) if hasattr(wanted, "to_dict") else options.spelled(text, side)
    if config is None:
        return [label for label in known if _same_spec(text, label)]
    # Another program's algorithm has only a name, which says nothing of its options.
    outside = {cell.algorithm for cell in cells if cell.outside and side == "algorithm"}
    fitting = [
        label for label, own in known.items() if own.get("name") == config["name"] and label not in outside
    ]
    return [label for label in fitting if options.agree(known[label], config)]


def _same_spec(text: str, label: str) -> bool:
    """For a user's class, which is never imported: the same options in any order, and numbers in any form."""
    if ":" not in text or ":" not in label:
        return False
    from dynopt_jax.core.specs import parse

    try:
        specs = parse(text), parse(label)
    except ValueError:
        return False
    a, b = ({letters(key): _comparable(value) for key, value in spec.options.items()} for spec in specs)
    return specs[0].name == specs[1].name and a == b


def _comparable(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_comparable(item) for item in value]
    if hasattr(value, "tolist"):
        return _comparable(value.tolist())
    try:
        return float(options.setting(value))
    except ValueError:
        return letters(str(value))


def unknown(wanted: Any, side: Side, cells: Sequence[CellResult]) -> ValueError:
    labels = list(dict.fromkeys(getattr(cell, side) for cell in cells))
    near = difflib.get_close_matches(str(wanted), labels, 1)
    known = f"did you mean {near[0]!r}?" if near else f"there are {'; '.join(labels[:10])}"
    return ValueError(f"no cell has {side} {str(wanted)!r}; {known}")


def option_named(spelling: str, cells: Sequence[CellResult]) -> tuple[Side, str]:
    """Whose option it is, and its name. `problem.x` and `algorithm.x` tell two of one name apart."""
    found: dict[str, set[tuple[Side, str]]] = {}
    for side in SIDES:
        for config in {getattr(cell, side): options_of(cell, side) for cell in cells}.values():
            for name, _ in options.flat(config):
                for key in name, name.removesuffix(".name"):
                    found.setdefault(key, set()).add((side, name))
                    found[f"{side}.{key}"] = {(side, name)}
    key = match(str(spelling), found, "option")
    if len({side for side, _ in found[key]}) > 1:
        raise ValueError(f"both have an option {key}: write 'algorithm.{key}' or 'problem.{key}'")
    return min(found[key])


def _with_option(cells: list[CellResult], spelling: str, values: Any) -> list[CellResult]:
    side, name = option_named(spelling, cells)
    held = {cell: _value(options_of(cell, side), name) for cell in cells}
    held = {cell: value for cell, value in held.items() if value is not dataclasses.MISSING}
    compared, wanted = {cell: _comparable(value) for cell, value in held.items()}, listed(values)
    for value in wanted:
        if _comparable(value) not in compared.values():
            known = ", ".join(list(dict.fromkeys(map(str, held.values())))[:10])
            raise ValueError(f"no cell has {name}={value}; there are {known}")
    wanted = _comparable(wanted)
    return [cell for cell in held if compared[cell] in wanted]


def _value(config: Any, name: str) -> Any:
    for key in name.split("."):
        config = config.get(key, dataclasses.MISSING) if isinstance(config, dict) else dataclasses.MISSING
    return config


def _fitting(wanted: Any, side: Side, cells: list[CellResult], results: Results) -> list[CellResult]:
    labels = labels_for(wanted, side, cells, results)
    found = [cell for cell in cells if getattr(cell, side) in labels]
    if not found and side == "algorithm":
        found = [cell for cell in cells if cell.precision == "float32" and cell.algorithm + FLOAT32 == wanted]
    if not found:
        raise unknown(wanted, side, cells)
    return found


def select(
    results: Results, part: Any, sides: dict[Side, Any], settings: Mapping[str, Any] | None
) -> Results:
    """As `Results.select` says."""
    cells = list(results.cells)
    if part is not None:
        parts = parts_of(results)
        names = dict.fromkeys(match(str(name), parts, "part") for name in listed(part))
        held = {name: set(parts[name]) for name in names}
        cells = list(dict.fromkeys(cell for name in names for cell in parts[name]))
        if has_parts(results):
            cells = [dataclasses.replace(c, parts=tuple(n for n in names if c in held[n])) for c in cells]
    within = cells
    for side, given in sides.items():
        if given is not None:
            chosen = {cell for wanted in listed(given) for cell in _fitting(wanted, side, within, results)}
            cells = [cell for cell in cells if cell in chosen]
    if not isinstance(settings, Mapping | None):
        raise TypeError(f"options must be a dict such as {{'peaks': [5, 10]}}, got {settings!r}")
    for name, values in (settings or {}).items():
        chosen = set(_with_option(within, name, values))
        cells = [cell for cell in cells if cell in chosen]
    if not cells:
        known = "; ".join(f"{cell.algorithm} on {cell.problem}" for cell in within[:10])
        raise ValueError(f"no cell has all that was asked for; there are {known}")
    return Results(cells=tuple(cells), info=_with_algorithms(results))


def _with_algorithms(results: Results) -> dict[str, Any]:
    """The `info`, such that it lists every algorithm. Plots then keep their colours in a selection."""
    info = results.info
    listed = {record["algorithm"] for record in info.get("cells", ())}
    if "algorithms" not in info and listed >= {cell.algorithm for cell in results.cells}:
        return info
    known = {label: dict(entry) for label, entry in info.get("algorithms", {}).items()}
    for cell in results.cells:
        entry = known.setdefault(cell.algorithm, {"config": cell.algorithm_config, "parts": []})
        entry["parts"] = list(dict.fromkeys([*entry["parts"], *cell.parts]))
    return info | {"algorithms": known}
