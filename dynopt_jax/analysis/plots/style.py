"""What all plots share: labels as plain text, colours, scales and sizes."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

GREY = "0.72"
_HUES = "blue", "orange", "green", "red", "purple", "brown", "pink", "cyan", "olive"
_COLOURS = [*(f"tab:{hue}" for hue in _HUES), "black"]  # grey is kept for what is not named
_DASHES = "-", "--", ":", "-."
_SMALLEST = 1e-280  # leaves room for a tick that stands for 0, above the smallest float

Clip = Callable[[np.ndarray], np.ndarray]


def new_axes(**options: Any) -> Axes:
    """Axes on a figure that `pyplot.show` and notebooks know of."""
    from matplotlib import pyplot  # it chooses a backend, which the report has no use for

    return pyplot.subplots(layout="constrained", **options)[1]


def one_line(label: str) -> str:
    """A label without line breaks and control characters."""
    return "".join(character if character.isprintable() else " " for character in label)


def plain(label: str, width: int = 36) -> str:
    """A label that Matplotlib shows as it is, in at most three lines that break after `:`, `,` or a space."""
    lines = [""]
    for piece in re.findall(rf"[^:, ]{{1,{width}}}[:, ]*|[:, ]+", one_line(label)):
        if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    if len(lines) > 3:
        lines = [lines[0], f"{lines[1]}…", lines[-1]]
    return "\n".join(line.rstrip() for line in lines).replace("$", r"\$")


def style(index: int) -> dict[str, Any]:
    """A colour and a dash pattern; forty are distinct."""
    return {"color": _COLOURS[index % 10], "linestyle": _DASHES[index // 10 % 4]}


def in_full(value: float, _: float) -> str:
    """A tick's label. The default's common offset or factor is easily overlooked."""
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.10g}")


def set_scale(ax: Axes, axis: str, values: Iterable[np.ndarray]) -> Clip:
    """Make an axis logarithmic if the values span a wide range, with a tick of its own for exactly 0.

    Returns:
        The function that takes values to the places where they are drawn.
    """
    marks = ax.xaxis if axis == "x" else ax.yaxis
    data = np.concatenate([np.ravel(part) for part in values])
    data = data[np.isfinite(data)]
    positive = np.maximum(data[data > 0], _SMALLEST)
    if not len(positive) or data.min() < 0 or positive.max() < 30 * positive.min():
        marks.set_major_formatter(in_full)
        if len(data) and not data.any():
            marks.set_ticks([0])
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
    marks.set_ticks(list(ticks), list(ticks.values()))
    marks.set_minor_locator(NullLocator())
    return lambda values: np.where(values <= 0, zero or limits[0], np.maximum(values, _SMALLEST))


def finish(ax: Axes, title: str, subtitle: str, *, x: str, y: str = "") -> None:
    """Titles, axis labels and a quiet frame. The subtitle says what the marks mean."""
    ax.set_title(plain(title, 64), loc="left", fontsize=11, pad=8 + 11 * len(subtitle.splitlines()))
    place: dict[str, Any] = {"xycoords": "axes fraction", "xytext": (0, 5), "textcoords": "offset points"}
    ax.annotate(subtitle, (0, 1), **place, fontsize=8.5, color="0.35", va="bottom")
    ax.set(xlabel=plain(x, 64), ylabel=plain(y, 34))
    quieten(ax, "both" if y else "x")


def quieten(ax: Axes, grid: Literal["both", "x"]) -> None:
    ax.grid(axis=grid, color="0.92")
    ax.set_axisbelow(True)
    ax.tick_params(labelsize=9)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    """A legend beside the plot, where it hides nothing."""
    handles = [handle for handle, _ in entries]
    made = ax.legend(handles, ["-"] * len(handles), loc="upper left", frameon=False, fontsize=9)
    made.set_bbox_to_anchor((1, 1))
    # Set afterwards, since Matplotlib drops an entry whose label starts with an underscore.
    for shown, (_, label) in zip(made.get_texts(), entries, strict=True):
        shown.set_text(plain(label))


def label_rows(ax: Axes, labels: list[str]) -> None:
    """Name the rows at y = 0, 1, ..., from the top."""
    ax.set_yticks(range(len(labels)), [plain(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def fit(ax: Axes) -> None:
    """Size a figure that holds only `ax`, so that long or many labels take no room from the plot."""
    key = ax.get_legend()
    rows = ax.yaxis_inverted()
    labels = [
        shown.get_text() for shown in (key.get_texts() if key else ax.get_yticklabels() if rows else ())
    ]
    lines = [label.split("\n") for label in labels] or [[""]]
    width = 0.075 * max(len(line) for label in lines for line in label) + (1.2 if key else 0.3)
    if rows:
        height = 1.5 + len(lines) * (0.1 + 0.15 * max(map(len, lines)))
    else:
        height = max(3.8, 1.5 + sum(0.07 + 0.15 * len(label) for label in lines))
    height += 0.16 * max(sum(note.get_text().count("\n") for note in ax.texts) - 1, 0)  # a long subtitle
    ax.figure.set(figwidth=5.2 + width, figheight=min(height, 200))
