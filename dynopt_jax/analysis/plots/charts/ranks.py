"""Mean ranks: in rows, and as the diagram of critical differences (Demšar, 2006)."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation, Text

from dynopt_jax.analysis.grouping import words
from dynopt_jax.analysis.plots import labels, scales, style
from dynopt_jax.analysis.plots.charts.names import Rows, at_large, in_rows, violations
from dynopt_jax.analysis.plots.frame import LABEL_WIDTH, LARGE, Frame, Names, Sizes
from dynopt_jax.analysis.plots.looks import GREY, Look, Looks
from dynopt_jax.analysis.report import tables
from dynopt_jax.analysis.stats.comparison import SIGNIFICANCE
from dynopt_jax.analysis.stats.rankings import Ranking

_BETWEEN_BARS = 0.3  # of the distance between two names
_BEFORE_NAME = 5  # points


def _names(ranking: Ranking) -> list[str]:
    shares = zip(ranking.algorithms, ranking.violations, strict=True)
    return [name + violations([share]) for name, share in shares]


def _what_was_ranked(ranking: Ranking) -> str:
    measures = ", ".join(dict.fromkeys(words(group.measure) for group in ranking.groups))
    floors = "".join({f", floor {group.floor:g}" for group in ranking.groups if group.has_floor})
    note = f"\n{measures}{floors}; {ranking.groups[0].protocol}."
    note += f"\n{tables.shared_runs_of(ranking)}" * ranking.left_out
    return note + "\nFewer violations come first." * any(each.violations_first for each in ranking.groups)


def _set_ticks(ax: Axes, count: int) -> None:
    ax.set_xticks([1, *(tick for tick in range(2, count + 1) if count < 13 or tick % 5 == 0)])
    ax.xaxis.set_major_formatter(scales.in_full)
    scales.space_ticks(ax.xaxis)


def draw_ranks(ax: Axes, ranking: Ranking, algorithms: Looks | None = None) -> None:
    means, rows = ranking.ranks.mean(axis=0), np.arange(len(ranking.algorithms))
    ax.hlines(rows, ranking.ranks.min(axis=0), ranking.ranks.max(axis=0), color=GREY, linewidth=2)
    ax.plot(means, rows, "o", color="white", markersize=7)  # sets each marker off from its line
    for mean, row, look in zip(means, rows, (algorithms or Looks()).of(ranking.algorithms), strict=True):
        ax.plot([mean], [row], **look | {"markersize": 1.25 * look["markersize"]})
    _set_ticks(ax, len(rows))
    ax.set_xlim(0.7, len(rows) + 0.3)
    style.quieten(ax, "x")
    note = "Marker: mean rank. Line: best to worst." + _what_was_ranked(ranking)
    title = f"Ranks over {ranking.scope}"
    Frame(ax, title=title, note=note, x="Rank (1 is best)", names=Rows(ax, _names(ranking)))


def _bars(means: np.ndarray, alike: np.ndarray) -> list[tuple[int, int]]:
    """The first and last of each longest stretch of algorithms in which every two are `alike`.

    A bar touches all that have the mean rank at its end, so it takes all of them or none.
    """
    cuts = [0, *np.flatnonzero(np.diff(means) > 0) + 1, len(means)]
    found: list[tuple[int, int]] = []
    for start in cuts[:-1]:
        stop = max(stop for stop in cuts if alike[start:stop, start:stop].all())
        if stop - start > 1 and not (found and stop - 1 <= found[-1][1]):
            found.append((start, stop - 1))
    return found


def _levels(bars: list[tuple[int, int]]) -> list[int]:
    """For each bar, the highest level at which it meets no other, with an algorithm in between."""
    ends: dict[int, int] = {}
    levels = []
    for first, last in bars:
        levels.append(next(level for level in itertools.count() if ends.get(level, -2) + 1 < first))
        ends[levels[-1]] = last
    return levels


class _Sides(Names):
    """The names on both sides of the diagram. They lie within the axes, whose limits make room for them."""

    def __init__(self, names: list[str], artists: list[Text], ends: tuple[float, float], rows: float) -> None:
        self._names, self._artists, self._ends, self._rows = names, artists, ends, rows
        self._widths = [0.0, 0.0]

    def wanted(self) -> tuple[float, float]:
        width, pitch = at_large(self._names)
        return max(2 * width - 0.8, 0), 0.8 + self._rows * pitch

    def arrange(self, ax: Axes, width: float, height: float, sizes: Sizes) -> float:
        shares = (0.3,) if sizes is LARGE else (0.18, 0.22, 0.26, 0.3)
        widths = [min(share * width, LABEL_WIDTH * sizes.name) for share in shares] + [0.35 * width]
        texts = in_rows(self._names, widths, height / self._rows, sizes.name)
        for artist, text in zip(self._artists, texts, strict=True):
            artist.set(text=text, fontsize=sizes.name)
        sides = np.array_split([labels.width(text, sizes.name) for text in texts], 2)
        self._widths = [side.max() + _BEFORE_NAME + 1 for side in sides]
        return 0

    def follow(self, ax: Axes) -> None:
        (left, right), (low, high) = self._widths, self._ends
        points = ax.bbox.width * 72 / ax.figure.dpi
        per_point = (high - low) / max(points - left - right, 0.1 * points)
        ax.set_xlim(low - left * per_point, high + right * per_point)
        ax.xaxis.label.set_x((left + (high - low) / per_point / 2) / points)


def draw_critical_difference(ax: Axes, ranking: Ranking, algorithms: Looks | None = None) -> None:
    means, count = ranking.ranks.mean(axis=0), len(ranking.algorithms)
    alike = ranking.p_values() >= SIGNIFICANCE
    bars = _bars(means, alike)
    levels, joined = _levels(bars), np.eye(count, dtype=bool)
    for (first, last), level in zip(bars, levels, strict=True):
        members = means[first : last + 1]
        heights = np.full(len(members), 0.35 + _BETWEEN_BARS * level)
        ax.plot(members, heights, "o-", color="black", linewidth=2.2, markersize=3, zorder=3, gid="bar")
        joined[first : last + 1, first : last + 1] = True
    start, half = 0.95 + _BETWEEN_BARS * max(levels, default=-1), (count + 1) // 2
    ends = 1 - 0.05 * (count - 1), count + 0.05 * (count - 1)
    depths = start + np.array([place if place < half else count - 1 - place for place in range(count)])
    note = (
        f"No two on a bar differ at {SIGNIFICANCE:.0%} (sign tests, with Holm's correction over all pairs)."
    )
    if apart := np.count_nonzero(alike & ~joined) // 2:
        note += f"\nPairs that do not differ but fit on no bar: {apart}."
    artists: list[Text] = []
    for place, look in enumerate((algorithms or Looks()).of(ranking.algorithms)):
        mean, depth, end = means[place], depths[place], ends[place >= half]
        line: Look = look | {"linestyle": "-", "linewidth": 0.8, "markevery": [2]}
        ax.plot([mean, mean, end], [0, depth, depth], **line)
        side, shift = ("right", -_BEFORE_NAME) if place < half else ("left", _BEFORE_NAME)
        name = Annotation("", (end, depth), (shift, 0), textcoords="offset points", ha=side, va="center")
        artists.append(name)
    rows = start + half - 0.5
    _set_ticks(ax, count)
    ax.set(xlim=ends, ylim=(rows, 0), yticks=[])
    ax.xaxis.tick_top()
    ax.xaxis.set_label_position("top")
    ax.spines[["left", "right", "bottom"]].set_visible(False)
    ax.spines["top"].set(visible=True)
    ax.spines["top"].set_bounds(1, count)
    ax.grid(False)
    title, names = f"Ranks over {ranking.scope}", _Sides(_names(ranking), artists, ends, rows)
    Frame(ax, title=title, note=note + _what_was_ranked(ranking), x="Mean rank (1 is best)", names=names)
    for artist in artists:  # after the frame, whose note is the first of `ax.texts`
        ax.add_artist(artist).set(clip_on=False, in_layout=False, linespacing=1)
