"""New figures, their size, and the quiet look that all plots share."""

from typing import Any, Literal

import matplotlib
from matplotlib.axes import Axes

from dynopt_jax.analysis.plots.frame import Frame

_MAX_HEIGHT = 200  # inches


def new_axes(**options: Any) -> Axes:
    """Axes on a figure that `pyplot.show` and notebooks know of."""
    from matplotlib import pyplot  # it chooses a backend, which the report has no use for

    return pyplot.subplots(layout="constrained", **options)[1]


def size_is_set() -> bool:
    """Whether the user has chosen a size for new figures."""
    return list(matplotlib.rcParams["figure.figsize"]) != list(matplotlib.rcParamsDefault["figure.figsize"])


def quieten(ax: Axes, grid: Literal["both", "x"]) -> None:
    ax.grid(axis=grid, color="0.92")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def fit(ax: Axes) -> None:
    """Size a figure that holds only this plot, so that long or many labels take no room from it."""
    frame = ax.get_axes_locator()
    assert isinstance(frame, Frame)
    width, height = frame.wanted()
    ax.figure.set(figwidth=width, figheight=min(height, _MAX_HEIGHT))
    frame.arrange(None)
