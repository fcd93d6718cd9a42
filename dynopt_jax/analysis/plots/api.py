"""Plots of results. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from collections.abc import Callable

from matplotlib.axes import Axes

from benchmarks_jax.options.names import match
from dynopt_jax.analysis.grouping import one_group, problem_groups
from dynopt_jax.analysis.plots import style
from dynopt_jax.analysis.plots.charts import draw_boxes, draw_curves, draw_ranks, draw_sweep, has_curves
from dynopt_jax.analysis.stats.rankings import rankings
from dynopt_jax.analysis.sweeps import sweeps
from dynopt_jax.core.results import Results


def plot_curves(
    results: Results, *, problem: object = None, window: int | None = None, ax: Axes | None = None
) -> Axes:
    """The current error against evaluations, as the median of the runs in a band between their quartiles.

    Each run gives its mean over each window. If a cell lacks `interval_means`, all give samples instead,
    and the plot says so. Of more than ten algorithms, all but the best eight are grey. A problem without
    a known optimum shows the best value since the last change.

    Args:
        results: from `dj.run` or `dj.load`.
        problem: a problem or its label; needed if the results hold several.
        window: evaluations over which each run is averaged first; 1 shows every stored interval. By
            default whole environments are averaged if there are more than 20.
        ax: the axes to draw on; by default those of a new pyplot figure.

    Returns:
        The Matplotlib axes.
    """
    group = one_group(results, problem, None)
    if window is not None and not window >= 1:
        raise ValueError(f"window must be at least 1, got {window}")
    if not has_curves(group):
        raise ValueError("the results hold no curves; run with curve_points of 1 or more")
    return _on(ax, lambda ax: draw_curves(ax, group, algorithms_of(results), window))


def plot_boxes(
    results: Results, *, problem: object = None, measure: str | None = None, ax: Axes | None = None
) -> Axes:
    """A box plot of the runs of each algorithm on one problem, best first.

    The box has the quartiles and the median, the line spans all runs, and the diamond is the mean.

    Args:
        results: from `dj.run` or `dj.load`.
        problem: a problem or its label; needed if the results hold several.
        measure: a column of the results, with the same default as in `summarize`.
        ax: the axes to draw on; by default those of a new pyplot figure.

    Returns:
        The Matplotlib axes.
    """
    group = one_group(results, problem, measure)
    return _on(ax, lambda ax: draw_boxes(ax, group, algorithms_of(results)))


def plot_sweep(results: Results, option: str, *, measure: str | None = None, ax: Axes | None = None) -> Axes:
    """The mean and its 95% confidence interval against an option, with a line for each setting of the rest.

    All points use the runs that they have in common, if there are any.

    Args:
        results: from `dj.run` or `dj.load`.
        option: such as "peaks" or "swarm_size"; "problem.x" or "algorithm.x" if both vary an `x`.
        measure: a column of the results, with the same default as in `summarize`.
            Where that differs along a line, the line takes the one that most of its points have.
        ax: the axes to draw on; by default those of a new pyplot figure.

    Returns:
        The Matplotlib axes.
    """
    found = sweeps(problem_groups(results, measure))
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
    return _on(ax, lambda ax: draw_sweep(ax, sweep, algorithms_of(results)))


def plot_ranks(
    results: Results, *, measure: str | None = None, ranking: int = 0, ax: Axes | None = None
) -> Axes:
    """The Friedman mean ranks, best first, each on a line from the algorithm's best rank to its worst.

    Args:
        results: from `dj.run` or `dj.load`.
        measure: a column of the results, with the same default as in `summarize`.
        ranking: which one, as `rank` numbers them.
        ax: the axes to draw on; by default those of a new pyplot figure.

    Returns:
        The Matplotlib axes.
    """
    found = rankings(problem_groups(results, measure))
    if not found:
        raise ValueError("nothing to rank: it takes two black-box algorithms on shared problems or runs")
    if ranking not in range(len(found)):
        raise ValueError(f"ranking must be between 0 and {len(found) - 1}, got {ranking!r}")
    return _on(ax, lambda ax: draw_ranks(ax, found[ranking]))


def _on(ax: Axes | None, draw: Callable[[Axes], None]) -> Axes:
    axes = style.new_axes() if ax is None else ax
    draw(axes)
    if ax is None:
        style.fit(axes)
    return axes


def algorithms_of(results: Results) -> list[str]:
    """The study's algorithms. A place in this list is a colour, the same in every plot."""
    return list(dict.fromkeys(cell.algorithm for cell in results.cells))
