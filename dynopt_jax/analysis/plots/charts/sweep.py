"""The means along a sweep."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from dynopt_jax.analysis.grouping import violation_share
from dynopt_jax.analysis.plots import labels, scales, style
from dynopt_jax.analysis.plots.charts.names import violations, with_aids
from dynopt_jax.analysis.plots.frame import Frame, Names, Sizes
from dynopt_jax.analysis.plots.looks import Looks
from dynopt_jax.analysis.report import formats
from dynopt_jax.analysis.report.grid import short_problems
from dynopt_jax.analysis.stats import pairing
from dynopt_jax.analysis.stats.statistics import confidence_interval, mean_and_std
from dynopt_jax.analysis.sweeps import Sweep, is_number, text
from dynopt_jax.core.results import CellResult


class _Settings(Names):
    """Settings that are names, at x = 0, 1, .... Unlike a number, none can be left out."""

    def __init__(self, ax: Axes, names: list[str]) -> None:
        self._names, self._formatter = names, ax.xaxis.get_major_formatter()
        ax.set_xlim(-0.5, len(names) - 0.5)

    def arrange(self, ax: Axes, width: float, height: float, sizes: Sizes) -> float:
        left = super().arrange(ax, width, height, sizes)
        each = (width - left) / len(self._names) - sizes.gap
        upright = any(labels.longest_word(name, sizes.tick) > each for name in self._names)
        limits = (0.3 * height, 2 if each > 2.4 * sizes.tick else 1) if upright else (each, 3)
        if ax.xaxis.get_major_formatter() is self._formatter:  # or the user has set other labels
            texts = [labels.wrapped(name, limits[0], sizes.tick, limits[1]) for name in self._names]
            ax.set_xticks(range(len(texts)), texts, rotation=90 * upright)
            self._formatter = ax.xaxis.get_major_formatter()
        return left


def _place_settings(ax: Axes, settings: list) -> tuple[dict, Names | None]:
    """Set up the x axis, and return where each setting lies on it."""
    texts = list(map(text, settings))
    if not all(map(is_number, settings)):
        return dict(zip(settings, itertools.count())), _Settings(ax, texts)
    places = np.array(settings, float)
    if places[0] > 0 and places[-1] >= 10 * places[0] and len(np.unique(np.diff(places))) > 1:
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xticks(places, texts)
    scales.space_ticks(ax.xaxis)
    return dict(zip(settings, places, strict=True)), None


def _runs_to_show(cells: list[CellResult]) -> tuple[dict[CellResult, np.ndarray], str]:
    """Each point's runs, and what they are. Other landscapes would pass for an effect of the option."""
    every = [cell.runs for cell in cells]
    used = pairing.common_runs(every)
    low, high = min(map(len, used)), max(map(len, used))
    count = f"{low:,}" if low == high else f"{low:,} to {high:,}"
    note = f"Mean of {count} run{'s' * (high > 1)} and its 95% confidence interval."
    left_out = sum(map(len, used)) < sum(map(len, every))
    if pairing.are_paired(every):
        note += f"\nOnly the runs that all points have: {count}." * left_out
    else:
        note += "\nNot all points met the same landscapes."
        note += " Those that did show only the runs that they share." * left_out
    return dict(zip(cells, used, strict=True)), note


def _mark_violations(ax: Axes, x: np.ndarray, y: np.ndarray, shares: list[float], colour: str) -> None:
    """Or a point would look best that owes its value to a broken constraint."""
    for across, up, share, label in zip(x, y, shares, formats.percentages(shares), strict=True):
        if share > 0:
            side, shift = ("right", -3) if across == x[-1] else ("left", 3)
            place = {"xytext": (shift, 3), "textcoords": "offset points", "ha": side}
            ax.annotate(label, (across, up), fontsize=7, color=colour, **place)  # type: ignore[arg-type]


def _problems(sweep: Sweep) -> tuple[str, list[str]]:
    """For the title and for each line. A label would leave out an option that has its default."""
    whole = [line.problem for line in sweep.lines]
    if len(set(whole)) == 1:
        return whole[0], whole
    members = [(line.points[0].group, line.points[0].cell) for line in sweep.lines]
    shared, short = short_problems(members, sweep.option * (sweep.side == "problem"))
    return (shared, short) if len(set(short)) == len(set(whole)) else ("", whole)


def draw_sweep(ax: Axes, sweep: Sweep, algorithms: Looks) -> None:
    places, settings = _place_settings(ax, sweep.settings)
    runs, note = _runs_to_show([point.cell for line in sweep.lines for point in line.points])
    series: list[tuple[np.ndarray, ...]] = []
    broken, failed = [], 0
    for line in sweep.lines:
        points = sorted(line.points, key=lambda point: places[point.setting])
        samples = [group.values(cell)[np.isin(cell.runs, runs[cell])] for _, group, cell in points]
        broken.append([violation_share(point.cell, runs[point.cell]) for point in points])
        failed += sum(int(np.isnan(sample).sum()) for sample in samples)
        rows = [(mean_and_std(sample)[0], *confidence_interval(sample)) for sample in samples]
        series.append((np.array([places[point.setting] for point in points]), *np.array(rows).T))
    clip = scales.set_scale(ax, "y", [part for _, *own in series for part in scales.interval_extent(*own)])
    names = [with_aids(line.algorithm, *(point.cell for point in line.points)) for line in sweep.lines]
    shared, problems = _problems(sweep)
    protocols = [", ".join(dict.fromkeys(p.group.protocol for p in line.points)) for line in sweep.lines]
    differing = [each for each in (names, problems, protocols) if len(set(each)) > 1] or [names]
    looks, entries = algorithms.of_lines(sweep), []
    for index, ((x, mean, low, high), look) in enumerate(zip(series, looks, strict=True)):
        ax.vlines(x, clip(low), clip(high), color=look["color"], linewidth=0.8)
        # No setting lies between two names, so there the line only leads from one marker to the next.
        (drawn,) = ax.plot(x, clip(mean), linewidth=0.5 if settings else 1.2, **look)
        entries.append((drawn, ", ".join(each[index] for each in differing) + violations(broken[index])))
    title = " on ".join(filter(None, [names[0] * (len(set(names)) == 1), shared]))
    title = f"{title}, by {sweep.option}" if title else f"By {sweep.option}"
    note += f"\nRuns without a value are left out: {failed:,}." * bool(failed)
    style.quieten(ax, "both")
    caption = sweep.lines[0].points[0].group.caption
    Frame(ax, title=title, note=note, x=sweep.option, y=caption, entries=entries, names=settings)
    for line, (x, mean, *_), shares, look in zip(sweep.lines, series, broken, looks, strict=True):
        if line.points[0].group.violations_first:  # after the frame, whose note is the first of `ax.texts`
            _mark_violations(ax, x, clip(mean), shares, look["color"])
