"""What the charts call an algorithm, and rows with such names."""

import itertools
import math
from collections.abc import Sequence

from matplotlib.axes import Axes

from dynopt_jax.analysis.grouping import ProblemGroup, had_context, violation_share
from dynopt_jax.analysis.plots import labels
from dynopt_jax.analysis.plots.frame import LABEL_WIDTH, LARGE, Names, Sizes
from dynopt_jax.analysis.report import formats
from dynopt_jax.core.results import CellResult


def with_aids(label: str, *cells: CellResult) -> str:
    gradients = not all(cell.black_box for cell in cells)
    return label + " (gradients)" * gradients + " (context)" * any(map(had_context, cells))


def violations(shares: Sequence[float]) -> str:
    """What follows a label whose points broke constraints, in one cell or in several."""
    known = [share for share in shares if not math.isnan(share)]
    if not any(known):
        return ""
    return f" ({' to '.join(dict.fromkeys(formats.percentages([min(known), max(known)])))} violations)"


def name_of(group: ProblemGroup, cell: CellResult) -> str:
    runs = "" if group.same_runs else f" ({len(cell.runs):,} run{'s' * (len(cell.runs) > 1)})"
    return with_aids(cell.algorithm, cell) + runs + violations([violation_share(cell)])


def in_rows(names: Sequence[str], widths: Sequence[float], pitch: float, size: float) -> list[str]:
    """The names for rows that are `pitch` apart, in the least of the widths that holds them whole."""
    most = int(min(max(pitch / (1.1 * size), 1), 3))
    word = max(labels.longest_word(name, size) for name in names)
    widths = sorted([*widths, min(max(word, widths[0]), widths[-1])])
    for texts, width in itertools.product([names, labels.briefer(names)], widths):
        if all(
            labels.longest_word(text, size) <= width and len(labels.lines(text, width, size)) <= most
            for text in texts
        ):
            break
    return [labels.wrapped(text, width, size, most) for text in texts]


def at_large(names: Sequence[str]) -> tuple[float, float]:
    """The width of the names and the height of a row, in inches, where there is room."""
    texts = [labels.wrapped(name, LABEL_WIDTH * LARGE.name, LARGE.name) for name in names]
    width = max(labels.width(text, LARGE.name) for text in texts) / 72
    return width, 0.25 + 0.15 * max(text.count("\n") for text in texts)


class Rows(Names):
    """The names of the rows at y = 0, 1, ..., from the top."""

    def __init__(self, ax: Axes, names: list[str]) -> None:
        self._names, self._formatter = names, ax.yaxis.get_major_formatter()
        ax.set_ylim(len(names) - 0.4, -0.6)
        ax.tick_params(axis="y", length=0)

    def wanted(self) -> tuple[float, float]:
        width, pitch = at_large(self._names)
        return width + 0.3, 0.7 + len(self._names) * pitch

    def arrange(self, ax: Axes, width: float, height: float, sizes: Sizes) -> float:
        shares = (0.38, 0.5) if sizes is LARGE else (0.25, 0.3, 0.35, 0.4, 0.45, 0.5)
        widths = [min(share * width, LABEL_WIDTH * sizes.name) for share in shares] + [0.5 * width]
        texts = in_rows(self._names, widths, height / (len(self._names) + 0.2), sizes.name)
        if ax.yaxis.get_major_formatter() is self._formatter:  # or the user has set other labels
            ax.set_yticks(range(len(texts)), texts, linespacing=1)
            self._formatter = ax.yaxis.get_major_formatter()
        return max(labels.width(text, sizes.name) for text in texts) + 2 * sizes.gap
