"""Plots of results. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

import dataclasses
from collections.abc import Callable

from matplotlib.axes import Axes

from benchmarks_jax.options import fields
from benchmarks_jax.options.names import match
from dynopt_jax.analysis.grouping import Test, one_group, part_groups, problem_groups
from dynopt_jax.analysis.plots import charts, style
from dynopt_jax.analysis.plots.charts.curves import Statistic, checked_measure
from dynopt_jax.analysis.plots.looks import Looks
from dynopt_jax.analysis.stats.rankings import Ranking, part_rankings
from dynopt_jax.analysis.sweeps import sweeps
from dynopt_jax.core.results import Results


def plot_curves(
    results: Results,
    *,
    problem: object = None,
    measure: str | None = None,
    statistic: Statistic = "median",
    floor: float | None = None,
    window: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The current error, or another curve, against evaluations.

    Each run gives its mean over each window. If a cell lacks `interval_means`, all give samples instead,
    and the plot says so. It also names the algorithms that lack the curve. Of more than ten, all but the
    best eight are grey. A problem without a known optimum shows values in place of errors.

    Args:
        results: from `dj.run` or `dj.load`.
        problem: a problem or its label; needed if the results hold several.
        measure: None for the current error, "offline_error" for the offline error so far, or a name that
            the study had in `record=`.
        statistic: "median" for the median of the runs, in a band between their quartiles; "mean" for their
            mean, in its 95% confidence interval.
        floor: a run's error over a window counts as at least this.
        window: evaluations over which each run is averaged first; 1 shows every stored interval. By
            default whole environments are averaged if there are more than 20.
        ax: the axes to draw on; by default those of a new pyplot figure.

    Returns:
        The Matplotlib axes.
    """
    group = one_group(results, problem, None)
    if window is not None and not window >= 1:
        raise ValueError(f"window must be at least 1, got {window}")
    statistic, measure = fields.check("statistic", Statistic, statistic), checked_measure(group, measure)
    if floor is not None:
        checked = one_group(results, problem, measure or "offline_error", floor)
        group = dataclasses.replace(group, floor=checked.floor)
    looks = algorithms_of(results)
    return _on(
        ax, lambda ax: charts.draw_curves(ax, group, looks, window, measure=measure, statistic=statistic)
    )


def plot_boxes(
    results: Results,
    *,
    problem: object = None,
    measure: str | None = None,
    floor: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A box plot of the runs of each algorithm on one problem, best first.

    The box has the quartiles and the median, the line spans all runs, and the diamond is the mean.

    Args:
        results: from `dj.run` or `dj.load`.
        problem: a problem or its label; needed if the results hold several.
        measure, floor: as in `summarize`.
        ax: the axes to draw on; by default those of a new pyplot figure.

    Returns:
        The Matplotlib axes.
    """
    group = one_group(results, problem, measure, floor)
    return _on(ax, lambda ax: charts.draw_boxes(ax, group, algorithms_of(results)))


def plot_sweep(
    results: Results,
    option: str,
    *,
    measure: str | None = None,
    floor: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean and its 95% confidence interval against an option, with a line for each setting of the rest.

    Points that met the same landscapes use the runs that all of them have, and the plot says how many.

    Args:
        results: from `dj.run` or `dj.load`.
        option: such as "peaks" or "swarm_size"; "problem.x" or "algorithm.x" if both vary an `x`.
        measure: a column of the results, with the same default as in `summarize`.
            Where that differs along a line, the line takes the one that most of its points have.
        floor: as in `summarize`.
        ax: the axes to draw on; by default those of a new pyplot figure.

    Returns:
        The Matplotlib axes.
    """
    found = sweeps(problem_groups(results, measure, floor=floor))
    if not found:
        raise ValueError("the results hold no sweep: no two cells differ in just one option")
    names = [(sweep, (sweep.option, f"{sweep.side}.{sweep.option}")) for sweep in found]
    option = match(option, [name for _, both in names for name in both], "swept option")
    chosen = [sweep for sweep, both in names if option in both]
    if len({sweep.side for sweep in chosen}) > 1:
        raise ValueError(f"option must be 'algorithm.{option}' or 'problem.{option}', since both vary")
    sweep = chosen[0]._replace(lines=[line for each in chosen for line in each.lines])
    if len({line.points[0].group.caption for line in sweep.lines}) > 1:
        raise ValueError(f"the sweeps over {option} have unlike measures; narrow them with results.select")
    return _on(ax, lambda ax: charts.draw_sweep(ax, sweep, algorithms_of(results)))


def plot_ranks(
    results: Results,
    *,
    measure: str | None = None,
    floor: float | None = None,
    test: Test = None,
    ranking: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The Friedman mean ranks, best first, each on a line from the algorithm's best rank to its worst.

    Args:
        results: from `dj.run` or `dj.load`.
        measure, floor, test: as in `rank`.
        ranking: which one, as `rank` numbers them.
        ax: the axes to draw on; by default those of a new pyplot figure.

    Returns:
        The Matplotlib axes.
    """
    chosen = _ranking(results, measure, floor, test, ranking)
    return _on(ax, lambda ax: charts.draw_ranks(ax, chosen, algorithms_of(results)))


def plot_critical_difference(
    results: Results,
    *,
    measure: str | None = None,
    floor: float | None = None,
    test: Test = None,
    ranking: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Demšar's diagram: the mean ranks on one axis, with bars that join algorithms that do not differ.

    The tests are those of `rank`: sign tests at 5%, with Holm's correction over all pairs. Each pair has its
    own test, so there is no one critical length. No bar joins two algorithms that differ.

    Args:
        results: from `dj.run` or `dj.load`.
        measure, floor, test: as in `rank`.
        ranking: which one, as `rank` numbers them.
        ax: the axes to draw on; by default those of a new pyplot figure.

    Returns:
        The Matplotlib axes.
    """
    chosen = _ranking(results, measure, floor, test, ranking)
    return _on(ax, lambda ax: charts.draw_critical_difference(ax, chosen, algorithms_of(results)))


def _ranking(results: Results, measure: str | None, floor: float | None, test: Test, number: int) -> Ranking:
    parts = part_rankings(part_groups(results, measure, floor=floor, test=test))
    found = [ranking for own in parts.values() for ranking in own]
    if not found:
        raise ValueError("nothing to rank: it takes two black-box algorithms on shared problems or runs")
    if number not in range(len(found)):
        raise ValueError(f"ranking must be between 0 and {len(found) - 1}, got {number!r}")
    return found[int(number)]


def _on(ax: Axes | None, draw: Callable[[Axes], None]) -> Axes:
    axes = style.new_axes() if ax is None else ax
    draw(axes)
    if ax is None and not style.size_is_set():
        style.fit(axes)
    return axes


def algorithms_of(results: Results) -> Looks:
    """The look of each algorithm, the same in every plot of the study."""
    return Looks(results)
