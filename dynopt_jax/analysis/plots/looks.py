"""One colour, marker and dash for each algorithm of a study."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from dynopt_jax.analysis.sweeps import Sweep
from dynopt_jax.core.cells.options import Options, as_text, flat, is_built_in
from dynopt_jax.core.measures import letters
from dynopt_jax.core.results import Results

Look = dict[str, Any]  # arguments of `Axes.plot`

GREY = "0.72"  # for what is not named
_HUES = "blue", "orange", "green", "red", "purple", "brown", "pink", "cyan", "olive"
_COLOURS = (
    *(*(f"tab:{hue}" for hue in _HUES), "black"),
    *("darkgoldenrod", "teal", "mediumvioletred", "navy", "darkolivegreen", "salmon", "slateblue"),
)
_MARKERS = {
    "o": 4.6,
    "s": 4.2,
    "^": 5.4,
    "v": 5.4,
    "D": 4,
    "P": 5.6,
    "X": 5.6,
    "<": 5.4,
    ">": 5.4,
    "*": 7,
}  # sizes
_FILLS: dict[str, Look] = {
    "full": {"markeredgecolor": "white", "markeredgewidth": 0.4},  # which sets it off from the lines under it
    "none": {"markerfacecolor": "white", "markeredgewidth": 0.7},
    **{
        half: {"fillstyle": half, "markerfacecoloralt": "white", "markeredgewidth": 0.7}
        for half in ("left", "top", "right", "bottom")
    },
}
# No two of the numbers of colours, markers and dashes have a common factor, so few looks share two of them.
_DASHES = (
    *("-", "--", ":", "-."),
    *((0, dashes) for dashes in ((8, 2), (4, 1, 1, 1, 1, 1), (2, 1), (8, 1.5, 2.5, 1.5), (1, 3))),
)


def _look(place: int, variant: int = 0) -> Look:
    """Further lines of one algorithm keep its colour and the shape of its marker."""
    marker = list(_MARKERS)[place % len(_MARKERS)]
    fill = list(_FILLS)[(place // len(_MARKERS) + variant) % len(_FILLS)]
    return {
        "color": _COLOURS[place % len(_COLOURS)],
        "linestyle": _DASHES[(place + variant) % len(_DASHES)],
        "marker": marker,
        "markersize": _MARKERS[marker] * (1 if fill == "full" else 0.85),
        **_FILLS[fill],
    }


def _listed(results: Results) -> Iterator[tuple[str, Options, Sequence[str]]]:
    """Labels with their options and some of their parts, also of the cells that `select` has left out."""
    info = results.info
    for record in info.get("cells") or ():
        yield record["algorithm"], record["algorithm_config"], ()
    for record in info.get("outside") or ():
        yield record["algorithm"], {"name": record["algorithm"]}, ()
    for label, entry in (info.get("algorithms") or {}).items():
        yield label, entry["config"], entry["parts"]
    for cell in results.cells:
        yield cell.algorithm, cell.algorithm_config, cell.parts


class Looks:
    """They follow the order of the study. Without results, that of each plot."""

    def __init__(self, results: Results | None = None) -> None:
        self._options: dict[str, Options] = {}
        parts: dict[str, set[str]] = collections.defaultdict(set)
        for label, options, own in _listed(results) if results else ():
            self._options.setdefault(label, options)
            parts[label].update(own)
        for part, members in (results.info.get("parts") or {}).items() if results else ():
            for label, _ in members:
                parts[label].add(part)
        self._places: dict[str, int] = {}
        twins: dict[str, list[str]] = collections.defaultdict(list)
        fresh = itertools.count()
        for label, options in self._options.items():
            earlier = twins[as_text(options)]
            # Within a part, a user's algorithm under two labels may hide other code.
            apart = all(parts[label].isdisjoint(parts[each]) for each in earlier)
            same = earlier and parts[label] and (apart or is_built_in(options, "algorithm"))
            self._places[label] = self._places[earlier[0]] if same else next(fresh)
            earlier.append(label)
        self._count = next(fresh)

    def of(self, labels: Sequence[str]) -> list[Look]:
        """For the algorithms of one plot, all distinct."""
        return [_look(place) for place in self._distinct([[label] for label in labels])]

    def of_lines(self, sweep: Sweep) -> list[Look]:
        """For the lines of a sweep, all distinct."""
        cells = {line.algorithm: line.points[0].cell for line in sweep.lines}
        if sweep.side == "algorithm":
            choices = [self._unswept(cell.algorithm_config, sweep.option) for cell in cells.values()]
        else:
            choices = [[label] for label in cells]
        places = dict(zip(cells, self._distinct(choices), strict=True))
        variants: dict[str, Iterator[int]] = collections.defaultdict(itertools.count)
        return [_look(places[line.algorithm], next(variants[line.algorithm])) for line in sweep.lines]

    def _distinct(self, choices: list[list[str]]) -> list[int]:
        """For each, the place of the first of its labels that is free; failing that, a new one."""
        taken: list[int] = []
        spare = itertools.count(self._count)
        for labels in choices:
            own = (self._places[label] for label in labels if label in self._places)
            taken.append(next(place for place in itertools.chain(own, spare) if place not in taken))
        return taken

    def _unswept(self, options: Options, swept: str) -> list[str]:
        """The labels whose look suits a line along an option of this algorithm, best first."""
        name, rest = str(options.get("name")), _without(options, swept)

        def unsuited(label: str) -> tuple[bool, bool]:
            is_variant = label.startswith(f"{name}:") and f"{swept.rpartition('.')[2]}=" in label
            fits = not is_variant and _without(self._options[label], swept) == rest
            return not fits, letters(label) != letters(name.rpartition(".")[2])

        return sorted(
            (label for label, own in self._options.items() if own.get("name") == name), key=unsuited
        )


def _without(options: Options, swept: str) -> Options:
    return {name: value for name, value in flat(options) if name != swept}
