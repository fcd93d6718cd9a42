"""The scale of an axis, and ticks whose labels do not overlap."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import Locator, NullLocator

from dynopt_jax.analysis.plots import labels

_SMALLEST = 1e-280  # leaves room for a tick that stands for 0, above the smallest float

Clip = Callable[[np.ndarray], np.ndarray]


def in_full(value: float, _: float) -> str:
    """A tick's label. The default's common offset or factor is easily overlooked."""
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.10g}")


class _Spaced(Locator):
    """The ticks of another locator, less those for which the axis has no room as it is drawn."""

    axis: Any

    def __init__(self, every: Locator) -> None:
        self._every = every

    def __call__(self) -> list[float]:
        ax, across = self.axis.axes, self.axis.axis_name == "x"
        low, high = sorted(self.axis.get_view_interval())
        ticks = [tick for tick in self._every() if low - 1e-9 * abs(low) <= tick <= high + 1e-9 * abs(high)]
        if not ticks:
            return []
        size = self.axis.majorTicks[0].label1.get_fontsize()
        texts = self.axis.get_major_formatter().format_ticks(ticks)
        # One gap for all, so that evenly spaced ticks stay so.
        gap = max(labels.width(text, size) for text in texts) + 0.6 * size if across else 1.1 * size
        start, end, *places = self.axis.get_transform().transform(np.array([low, high, *ticks]))
        scale = (ax.bbox.width if across else ax.bbox.height) * 72 / ax.figure.dpi / (end - start)
        kept = [0]
        for index in range(1, len(ticks)):
            if (places[index] - places[kept[-1]]) * scale >= gap:
                kept.append(index)
        return [ticks[index] for index in kept]


def space_ticks(axis: Axis) -> None:
    axis.set_major_locator(_Spaced(axis.get_major_locator()))


def set_scale(ax: Axes, axis: str, values: Iterable[np.ndarray], *, wide: float = 30) -> Clip:
    """Make an axis logarithmic if the values span a factor of `wide`, with a tick of its own for exactly 0.

    Returns:
        The function that takes values to the places where they are drawn.
    """
    marks = ax.xaxis if axis == "x" else ax.yaxis
    data = np.concatenate([np.ravel(part) for part in values])
    data = data[np.isfinite(data)]
    positive = np.maximum(data[data > 0], _SMALLEST)
    if not len(positive) or data.min() < 0 or positive.max() < wide * positive.min():
        marks.set_major_formatter(in_full)
        if len(data) and not data.any():
            marks.set_ticks([0])
        space_ticks(marks)
        return lambda values: values
    low, high = math.log10(positive.min()), math.log10(positive.max())
    step = next(step for step in (1, 2, 3, 5, 10, 20, 25, 50, 100) if high - low <= 7 * step)
    powers = range(math.ceil(low / step) * step, math.floor(high) + 1, step)
    ticks = {10.0**power: f"{10.0**power:g}" if abs(power) < 4 else f"1e{power}" for power in powers}
    if high - low < 2.5:
        ticks |= {3 * 10.0**power: f"{3 * 10.0**power:g}" for power in range(powers[0] - 1, powers[-1] + 1)}
    margin, zero = min(0.04 * (high - low), 4), 0.0
    limits = 10 ** (low - margin), 10 ** min(high + margin, 308)
    ticks = {place: label for place, label in ticks.items() if limits[0] <= place <= limits[1]}
    if data.min() == 0:
        zero = 10 ** (low - 4 * margin)
        ticks[zero], limits = "0", (10 ** (low - 5 * margin), limits[1])
        (ax.axvline if axis == "x" else ax.axhline)(10 ** (low - 2 * margin), color="0.5", ls=":", lw=0.8)
    ax.set(**{f"{axis}scale": "log"})
    ax.set(**{f"{axis}lim": limits})
    marks.set_ticks(sorted(ticks), [ticks[place] for place in sorted(ticks)])
    marks.set_minor_locator(NullLocator())
    space_ticks(marks)
    return lambda values: np.where(values <= 0, zero or limits[0], np.maximum(values, _SMALLEST))


def interval_extent(mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
    """The values that set the scale. An interval may reach below 0, which no error does."""
    return [mean, high, np.where(mean > 0, np.maximum(low, mean / 2), mean)]
