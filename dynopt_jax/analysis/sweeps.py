"""Sweeps: cells whose configurations differ in a single option."""

import collections
import dataclasses
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from dynopt_jax.analysis.grouping import ProblemGroup
from dynopt_jax.core.cells.options import flat
from dynopt_jax.core.results import CellResult

MAX_LINES = 8


class SweepPoint(NamedTuple):
    setting: Any
    group: ProblemGroup
    cell: CellResult


class Line(NamedTuple):
    """The labels say what stays fixed along it."""

    algorithm: str
    problem: str
    points: list[SweepPoint]


class Sweep(NamedTuple):
    side: str  # "algorithm" or "problem"
    option: str  # the option of a nested part reads `part.option`
    lines: list[Line]

    @property
    def settings(self) -> list[Any]:
        """The option's values: numbers in order, then the others."""
        found = dict.fromkeys(point.setting for line in self.lines for point in line.points)
        return sorted(found, key=lambda setting: (0, setting) if is_number(setting) else (1, 0))


def is_number(setting: Any) -> bool:
    return isinstance(setting, int | float)


def text(setting: Any) -> str:
    return repr(setting).removesuffix(".0") if isinstance(setting, float) else str(setting)


def written_options(cell: CellResult, side: str) -> set[str] | None:
    """The options that a label of the form `name:key=value` sets; None for any other label."""
    label, name = getattr(cell, side), getattr(cell, f"{side}_config").get("name")
    return set(re.findall(r"[:,](\w+)=", label)) if label == name or label.startswith(f"{name}:") else None


def _in_one_measure(points: list[SweepPoint]) -> list[SweepPoint]:
    """The default measure follows the problem, so it may change along a line, as at a period of 1."""
    own = [point.group.measure for point in points]
    measure = max(own, key=lambda name: (sum(name in p.cell.metrics for p in points), own.count(name)))
    return [
        point._replace(group=dataclasses.replace(point.group, measure=measure))
        for point in points
        if measure in point.cell.metrics
    ]


def _sweeps_of(side: str, name: str, members: list[tuple[ProblemGroup, CellResult]]) -> Iterator[Sweep]:
    """The sweeps among cells whose algorithm, or problem, has this name."""
    configs = [dict(flat(getattr(cell, f"{side}_config"))) for _, cell in members]
    written = [written_options(cell, side) for _, cell in members]
    options = list(dict.fromkeys(option for config in configs for option in config if option != "name"))
    varied = [option for option in options if len({config.get(option) for config in configs}) > 1]
    mentioned = set().union(*filter(None, written))
    if None not in written:
        # An option that no label sets follows from those that one does, as a budget from the dimension.
        varied = [option for option in varied if mentioned.intersection(option.split("."))]
    for option in varied:
        others = [other for other in varied if other != option]
        by_line = collections.defaultdict(list)
        for (group, cell), config in zip(members, configs, strict=True):
            if option in config:
                partner = group.problem if side == "algorithm" else cell.algorithm
                fixed = tuple((other, config[other]) for other in others if other in config)
                by_line[partner, fixed].append(SweepPoint(config[option], group, cell))
        alike = {key: _in_one_measure(points) for key, points in by_line.items()}
        kept = {key: points for key, points in alike.items() if len({p.setting for p in points}) > 1}
        telling = {other for other in others if len({dict(fixed).get(other) for _, fixed in kept}) > 1}
        lines = []
        for (partner, fixed), points in kept.items():
            cell = points[0].cell
            config = dict(flat(getattr(cell, f"{side}_config")))
            shown = (telling & dict(fixed).keys()) | (written_options(cell, side) or set()) - {option}
            rest = ",".join(f"{key}={text(value)}" for key, value in config.items() if key in shown)
            own = f"{name}:{rest}" if rest else name
            lines.append(Line(own, partner, points) if side == "algorithm" else Line(partner, own, points))
        if lines:
            yield Sweep(side, option, lines)


def sweeps(found: list[ProblemGroup]) -> list[Sweep]:
    """Every sweep of a study, one for each option of each named algorithm or problem."""
    families = collections.defaultdict(list)
    for side in ("algorithm", "problem"):
        for group in found:
            for cell in group.cells:
                if group.measure in cell.metrics:
                    families[side, str(getattr(cell, f"{side}_config").get("name"))].append((group, cell))
    return [sweep for (side, name), members in families.items() for sweep in _sweeps_of(side, name, members)]


def panels(sweep: Sweep) -> list[Sweep]:
    """A sweep cut into readable plots, each with one measure and one protocol."""
    alike = collections.defaultdict(list)
    for line in sweep.lines:
        group = line.points[0].group
        alike[group.caption, group.protocol].append(line)
    parts = []
    for lines in alike.values():
        problems = dict.fromkeys(line.problem for line in lines)
        if len(lines) > MAX_LINES and len(lines) >= 2 * len(problems):
            parts += [[line for line in lines if line.problem == problem] for problem in problems]
        else:
            parts.append(lines)
    return [sweep._replace(lines=lines) for part in parts for lines in even_parts(part, MAX_LINES)]


def even_parts(items: list[Any], most: int) -> list[list[Any]]:
    """The fewest consecutive parts of at most `most` items, of nearly equal length."""
    count = -(-len(items) // most)
    return [items[len(items) * part // count : len(items) * (part + 1) // count] for part in range(count)]
