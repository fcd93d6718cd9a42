"""The box plot of the runs on one problem."""

import numpy as np
from matplotlib.axes import Axes

from dynopt_jax.analysis.grouping import ProblemGroup
from dynopt_jax.analysis.plots import scales, style
from dynopt_jax.analysis.plots.charts.names import Rows, name_of
from dynopt_jax.analysis.plots.frame import Frame
from dynopt_jax.analysis.plots.looks import Looks
from dynopt_jax.analysis.stats.statistics import mean_and_std


def draw_boxes(ax: Axes, group: ProblemGroup, algorithms: Looks) -> None:
    cells = group.in_order(group.cells)
    samples = [values[~np.isnan(values)] for values in map(group.values, cells)]
    clip = scales.set_scale(ax, "x", samples)
    looks = algorithms.of([cell.algorithm for cell in cells])
    names = []
    for row, (cell, sample, look) in enumerate(zip(cells, samples, looks, strict=True)):
        missing = len(cell.runs) - len(sample)
        names.append(name_of(group, cell) + (f" ({missing} without a value)" if missing else ""))
        if len(sample):
            least, low, median, high, most = clip(np.quantile(sample, [0, 0.25, 0.5, 0.75, 1]))
            ax.plot([least, most], [row, row], "|-", color="0.3", linewidth=0.8, markersize=5, zorder=1)
            ax.fill_between([low, high], row - 0.3, row + 0.3, color=look["color"], alpha=0.6, zorder=2)
            ax.plot([median, median], [row - 0.3, row + 0.3], color="black", lw=1.3, solid_capstyle="butt")
            mean = clip(np.array([mean_and_std(sample)[0]]))
            ax.plot(mean, [row], "D", color="black", markerfacecolor="white", markersize=3.5, mew=0.7)
    note = "Box: quartiles and median. Line: all runs. Diamond: mean."
    note += "\nIn order of the runs that both sides have." * (not group.same_runs)
    note += "\nFewer violations come first." * group.violations_first
    style.quieten(ax, "x")
    Frame(ax, title=group.problem, note=note, x=group.caption, names=Rows(ax, names))
