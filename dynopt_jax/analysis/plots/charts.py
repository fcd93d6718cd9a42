"""The four charts, as the plot functions and the report draw them. `algorithms` fixes the colours."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator

from benchmarks_jax.options import notices
from dynopt_jax.analysis.grouping import ProblemGroup, had_context, violation_share
from dynopt_jax.analysis.plots import style
from dynopt_jax.analysis.report import formats, tables
from dynopt_jax.analysis.stats.rankings import Ranking
from dynopt_jax.analysis.stats.standings import shared_runs
from dynopt_jax.analysis.stats.statistics import confidence_interval, mean_and_std
from dynopt_jax.analysis.sweeps import Sweep, is_number, text
from dynopt_jax.core.results import CellResult

_MAX_UNSMOOTHED = 20  # with more environments than this, the rise and fall after each change is a blur
_MAX_COLOURS = 10
_HIGHLIGHTED = 8


def has_curves(group: ProblemGroup) -> bool:
    return any(cell.curve.size for cell in group.cells)


class _Curve(NamedTuple):
    evaluations: np.ndarray  # (windows,), where each window ends
    quartiles: np.ndarray  # (3, windows), over the runs


def _windowed(ends: np.ndarray, values: np.ndarray, weights: np.ndarray, window: int) -> _Curve:
    starts = np.flatnonzero(np.diff((ends - 1) // window, prepend=-1))
    known = np.isfinite(values)
    totals = np.add.reduceat(known * weights, starts, axis=1, dtype=float)
    sums = np.add.reduceat(np.where(known, values, 0) * weights, starts, axis=1, dtype=float)
    means = sums / np.where(totals > 0, totals, np.nan)
    with notices.ignoring("All-NaN slice"):  # an environment with nothing feasible is a gap
        quartiles = (np.quantile if totals.all() else np.nanquantile)(means, [0.25, 0.5, 0.75], axis=0)
    return _Curve(np.maximum.reduceat(ends, starts), quartiles)


def _means(cell: CellResult, window: int) -> _Curve:
    assert cell.interval_means is not None
    sampled = cell.curve_evaluations
    spent = np.asarray(cell.metrics.get("evaluations", sampled[-1:]), np.int64)
    ends = np.minimum(sampled, spent[:, None])
    ends[:, -1] = spent  # the last interval goes on to the end of the run
    curve = _windowed(sampled, cell.interval_means, np.diff(ends, prepend=0).astype(float), window)
    curve.evaluations[-1] = max(sampled[-1], spent.max())
    return curve


def _lengths(ends: list[np.ndarray]) -> str:
    lengths = np.concatenate([np.diff(each, prepend=0) for each in ends])
    low, high = lengths.min(), lengths.max()
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _windowed_curves(cells: list[CellResult], window: int) -> tuple[list[_Curve], str]:
    """A curve for each cell, and what its values are, in words.

    Samples miss the recovery after each change, so beside true means they would flatter their algorithm.
    If one cell has only samples, all are therefore shown as samples.
    """
    if all(cell.interval_means is not None for cell in cells):
        curves = [_means(cell, window) for cell in cells]
        lengths = _lengths([curve.evaluations for curve in curves])
        return curves, "every evaluation" if lengths == "1" else f"means over {lengths} evaluations"
    curves = [_windowed(cell.curve_evaluations, cell.curve, np.ones(1), window) for cell in cells]
    stride = _lengths([cell.curve_evaluations for cell in cells])
    meaning = "every evaluation" if stride == "1" else f"samples every {stride} evaluations"
    if any(len(curve.evaluations) < cell.curve.shape[1] for cell, curve in zip(cells, curves, strict=True)):
        meaning += f",\nsmoothed over {window:,} evaluations"
    return curves, meaning


def _name(label: str, *cells: CellResult) -> str:
    gradients = not all(cell.black_box for cell in cells)
    return label + " (gradients)" * gradients + " (context)" * any(map(had_context, cells))


def _violations(shares: Sequence[float]) -> str:
    """What follows a label whose points broke constraints, in one cell or in several."""
    known = [share for share in shares if not math.isnan(share)]
    if not any(known):
        return ""
    return f" ({' to '.join(dict.fromkeys(formats.percentages([min(known), max(known)])))} violations)"


def _label(group: ProblemGroup, cell: CellResult) -> str:
    runs = "" if group.same_runs else f" ({len(cell.runs):,} run{'s' * (len(cell.runs) > 1)})"
    return _name(cell.algorithm, cell) + runs + _violations([violation_share(cell)])


def _styles(shown: list[str], algorithms: list[str]) -> list[dict]:
    """Each algorithm's own style, unless two of those shown would then share a colour."""
    own = [algorithms.index(name) % _MAX_COLOURS for name in shown if name in algorithms]
    return [style.style(index) for index in (own if len(set(own)) == len(shown) else range(len(shown)))]


def draw_curves(ax: Axes, group: ProblemGroup, algorithms: list[str], window: int | None = None) -> None:
    cells = group.in_order([cell for cell in group.cells if cell.curve.size])
    period, environments = (cells[0].problem_config.get(name, 1) for name in ("period", "environments"))
    if window is None:
        window = period * math.ceil(environments / 100) if environments > _MAX_UNSMOOTHED else 1
    curves, meaning = _windowed_curves(cells, window)
    clip = style.set_scale(ax, "y", [quartiles for _, quartiles in curves])
    count = len(cells) if len(cells) <= _MAX_COLOURS else _HIGHLIGHTED
    styles = _styles([cell.algorithm for cell in cells[:count]], algorithms)
    entries = []
    for cell, (x, quartiles), look in zip(cells, curves, styles, strict=False):
        low, median, high = clip(quartiles)
        ax.fill_between(x, low, high, color=look["color"], alpha=0.2 if count < 5 else 0.1, linewidth=0)
        (line,) = ax.plot(x, median, linewidth=1.3, marker="o" if len(x) == 1 else "", **look)
        entries.append((line, _label(group, cell)))
    others = [ax.plot(x, clip(y[1]), color=style.GREY, lw=0.7, zorder=0.9)[0] for x, y in curves[count:]]
    style.legend(ax, entries + [(line, f"{len(others)} others") for line in others[:1]])
    ax.set_xlim(left=0)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    subtitle = f"Median and quartiles of the runs; {meaning}"
    y = "Current error" if "offline_error" in cells[0].metrics else "Best value since the last change"
    style.finish(ax, group.problem, subtitle, x="Evaluations", y=y)


def draw_boxes(ax: Axes, group: ProblemGroup, algorithms: list[str]) -> None:
    cells = group.in_order(group.cells)
    samples = [values[~np.isnan(values)] for values in map(group.values, cells)]
    clip = style.set_scale(ax, "x", samples)
    styles = _styles([cell.algorithm for cell in cells], algorithms)
    labels = []
    for row, (cell, sample) in enumerate(zip(cells, samples, strict=True)):
        missing = len(cell.runs) - len(sample)
        labels.append(_label(group, cell) + (f" ({missing} without a value)" if missing else ""))
        if len(sample):
            least, low, median, high, most = clip(np.quantile(sample, [0, 0.25, 0.5, 0.75, 1]))
            colour = styles[row]["color"] if len(cells) <= _MAX_COLOURS else "tab:blue"
            ax.plot([least, most], [row, row], "|-", color="0.3", linewidth=0.8, markersize=5, zorder=1)
            ax.fill_between([low, high], row - 0.3, row + 0.3, color=colour, alpha=0.6, zorder=2)
            ax.plot([median, median], [row - 0.3, row + 0.3], color="black", linewidth=1.5)
            mean = clip(np.array([mean_and_std(sample)[0]]))
            ax.plot(mean, [row], "D", color="black", markerfacecolor="white", markersize=4)
    style.label_rows(ax, labels)
    subtitle = "Box: quartiles and median. Line: all runs. Diamond: mean."
    subtitle += "\nIn order of the runs that both sides have." * (not group.same_runs)
    subtitle += "\nFewer violations come first." * group.violations_first
    style.finish(ax, group.problem, subtitle, x=group.caption)


def _place_settings(ax: Axes, settings: list) -> dict:
    """Set up the x axis, and return where each setting lies on it."""
    numeric = all(map(is_number, settings))
    places = np.array(settings, float) if numeric else np.arange(len(settings))
    spread = places
    if numeric and places[0] > 0 and places[-1] >= 10 * places[0] and len(np.unique(np.diff(places))) > 1:
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(NullLocator())
        spread = np.log(places)
    ticks = [0]
    for index in range(1, len(places)):
        room = 0.016 * (2 + max(len(text(settings[index])), len(text(settings[ticks[-1]]))))
        if not numeric or spread[index] - spread[ticks[-1]] >= room * np.ptp(spread):
            ticks.append(index)
    ax.set_xticks(places[ticks], [style.plain(text(settings[index]), 14) for index in ticks])
    return dict(zip(settings, places, strict=True))


def _runs_to_show(cells: list[CellResult]) -> tuple[np.ndarray, str]:
    """Those that all points have, since another set of landscapes would pass for an effect of the option."""
    runs = shared_runs(cell.runs for cell in cells)
    if not len(runs):
        return np.concatenate([cell.runs for cell in cells]), "\nThe points share no run: each shows its own."
    left_out = any(len(cell.runs) > len(runs) for cell in cells)
    return runs, f"\nOnly the runs that all points have: {len(runs):,}." * left_out


def _mark_violations(ax: Axes, x: np.ndarray, y: np.ndarray, shares: list[float], colour: str) -> None:
    """Or a point would look best that owes its value to a broken constraint."""
    for across, up, share, label in zip(x, y, shares, formats.percentages(shares), strict=True):
        if share > 0:
            ax.annotate(label, (across, up), (4, 4), textcoords="offset points", fontsize=8, color=colour)


def draw_sweep(ax: Axes, sweep: Sweep, algorithms: list[str]) -> None:
    places = _place_settings(ax, sweep.settings)
    runs, remark = _runs_to_show([point.cell for line in sweep.lines for point in line.points])
    series: list[tuple[np.ndarray, ...]] = []
    broken, failed = [], 0
    for line in sweep.lines:
        points = sorted(line.points, key=lambda point: places[point.setting])
        samples = [point.group.values(point.cell)[np.isin(point.cell.runs, runs)] for point in points]
        broken.append([violation_share(point.cell, runs) for point in points])
        failed += sum(int(np.isnan(sample).sum()) for sample in samples)
        rows = [(mean_and_std(sample)[0], *confidence_interval(sample)) for sample in samples]
        series.append((np.array([places[point.setting] for point in points]), *np.array(rows).T))
    clip = style.set_scale(ax, "y", [part for _, mean, _, high in series for part in (mean, high)])
    names = [_name(line.algorithm, *(point.cell for point in line.points)) for line in sweep.lines]
    problems = [line.problem for line in sweep.lines]
    protocols = [", ".join(dict.fromkeys(p.group.protocol for p in line.points)) for line in sweep.lines]
    differing = [labels for labels in (names, problems, protocols) if len(set(labels)) > 1] or [names]
    styles = _styles([line.algorithm for line in sweep.lines], algorithms)
    entries = []
    for index, (x, mean, low, high) in enumerate(series):
        ax.vlines(x, clip(low), clip(high), color=styles[index]["color"], linewidth=1)
        (drawn,) = ax.plot(x, clip(mean), marker="os^vDPX<"[index % 8], markersize=4, **styles[index])
        if sweep.lines[index].points[0].group.violations_first:
            _mark_violations(ax, x, clip(mean), broken[index], styles[index]["color"])
        if not all(map(is_number, places)):
            drawn.set_linestyle(":")  # no setting lies between two names
        entries.append((drawn, ", ".join(labels[index] for labels in differing) + _violations(broken[index])))
    style.legend(ax, entries)
    title = " on ".join(labels[0] for labels in (names, problems) if len(set(labels)) == 1)
    title = f"{title}, by {sweep.option}" if title else f"By {sweep.option}"
    caption = sweep.lines[0].points[0].group.caption
    remark += f"\nRuns without a value are left out: {failed:,}." * bool(failed)
    style.finish(ax, title, f"Mean and its 95% confidence interval{remark}", x=sweep.option, y=caption)


def draw_ranks(ax: Axes, ranking: Ranking) -> None:
    means, rows = ranking.ranks.mean(axis=0), np.arange(len(ranking.algorithms))
    ax.hlines(rows, ranking.ranks.min(axis=0), ranking.ranks.max(axis=0), color=style.GREY, linewidth=2)
    ax.plot(means, rows, "o", color="tab:blue")
    shares = zip(ranking.algorithms, ranking.violations, strict=True)
    style.label_rows(ax, [name + _violations([share]) for name, share in shares])
    ax.set_xticks([1, *(tick for tick in range(2, len(rows) + 1) if len(rows) < 13 or tick % 5 == 0)])
    ax.set_xlim(0.7, len(rows) + 0.3)
    subtitle = f"Dot: mean rank. Line: best to worst.\nProtocol: {ranking.groups[0].protocol}."
    subtitle += f"\n{tables.shared_runs_of(ranking)}" * ranking.left_out
    subtitle += "\nFewer violations come first." * any(each.violations_first for each in ranking.groups)
    style.finish(ax, f"Ranks over {ranking.scope}", subtitle, x="Rank (1 is best)")
