"""The part of a figure that a plot may use, and its place in it where no layout engine gives one."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import SubplotSpec
from matplotlib.transforms import Bbox

PAD = 3  # points, as constrained layout leaves
_AROUND = 45, 50  # points, for the labels of axes that the user has placed


def share(spec: Any) -> Bbox | None:
    """A subplot's part of the figure, with the room for its labels; None unless its grid fills the figure."""
    if spec is None or spec.get_topmost_subplotspec() != spec:
        return None
    grid = spec.get_gridspec()
    if {"left", "right", "bottom", "top"} & set(grid.locally_modified_subplot_params()):
        return None
    x, y = (np.cumsum([0, *each]) / sum(each) for each in (grid.get_width_ratios(), grid.get_height_ratios()))
    columns, rows = spec.colspan, spec.rowspan
    return Bbox.from_extents(x[columns.start], 1 - y[rows.stop], x[columns.stop], 1 - y[rows.start])


def size(figure: Any, spec: SubplotSpec | None, position: Bbox) -> tuple[int, int]:
    """The width and height in points of the room for axes, and their labels, at `spec` or else `position`."""
    points, box = figure.bbox.size * 72 / figure.dpi, share(spec)
    if box is None:
        own = spec.get_position(figure) if spec else position
        width, height = np.minimum(own.size * points + _AROUND, points)
    else:
        width, height = box.size * points
    return round(width), round(height)


def is_arranged(figure: Any) -> bool:
    """Whether the user has set the figure's margins, or written in them."""
    sides = "left", "right", "bottom", "top", "wspace", "hspace"
    defaults: Any = matplotlib.rcParams
    moved = any(getattr(figure.subplotpars, side) != defaults[f"figure.subplot.{side}"] for side in sides)
    return moved or bool(figure.texts or figure.legends)


def place(panels: Sequence[Axes], spec: SubplotSpec, labelled: Bbox, *, grow: bool) -> bool:
    """Move a column of panels so that their labels, which now span the pixels `labelled`, are in the room.

    Args:
        grow: whether they may also go beyond the place that the figure's margins give them.

    Returns:
        Whether they have moved.
    """
    figure: Any = panels[0].figure
    room, usual, pixels = share(spec), spec.get_position(figure), figure.transSubfigure
    if room is None:
        return False
    now: Any = Bbox.union([ax.get_position(original=True) for ax in panels]).transformed(pixels)
    limit: Any = room.transformed(pixels).padded(-PAD * figure.dpi / 72)
    low, high = limit.min + now.min - labelled.min, limit.max + now.max - labelled.max
    if not grow:
        low, high = (
            np.maximum(low, pixels.transform(usual.min)),
            np.minimum(high, pixels.transform(usual.max)),
        )
    new = Bbox([low, np.maximum(high, low + 0.1 * limit.size)])
    if np.allclose(new.extents, now.extents, rtol=0, atol=0.5):
        return False
    for ax in panels:
        corners = (pixels.transform(ax.get_position(original=True).get_points()) - now.min) / now.size
        ax.set_position(Bbox(pixels.inverted().transform(new.min + corners * new.size)))
        ax.set_in_layout(True)  # which `set_position` ends
    return True
