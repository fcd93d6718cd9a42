"""What surrounds a plot: its title, note, legend and labels, which follow the size that it is drawn at."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import Bbox, ScaledTranslation

from dynopt_jax.analysis.plots import labels, room

LABEL_WIDTH = 23  # the most for a line of an algorithm's label, in sizes of its type
_SMALL_BELOW = 340, 215  # points
_TIGHT_PAD = 11  # points, as `tight_layout` leaves
_HANDLE, _AFTER_HANDLE, _BETWEEN_COLUMNS = 2.6, 0.4, 0.9  # in sizes of the type


class Sizes(NamedTuple):
    """In points."""

    title: float
    note: float
    axis: float
    tick: float
    name: float
    gap: float


LARGE = Sizes(title=11, note=8.5, axis=10, tick=9, name=9, gap=4)
SMALL = Sizes(title=7.5, note=6.5, axis=7, tick=6.5, name=6.5, gap=2)


class Names:
    """The labels that only some plots have, such as those of rows. This one is for a plot without any."""

    def wanted(self) -> tuple[float, float]:
        """The width that they add to a figure, and the height that it needs below its title, in inches."""
        return 0.3, 3.0

    def arrange(self, ax: Axes, width: float, height: float, sizes: Sizes) -> float:
        """Fit them to axes that have this room, in points. Returns the width that they take at the left."""
        return 5 * sizes.tick

    def follow(self, ax: Axes) -> None:
        """Called whenever the axes may have moved."""


class _Wrapped:
    """A text that is wrapped anew for each size, until the user sets another."""

    def __init__(self, artist: Text, source: str) -> None:
        self.artist, self.source, self._shown = artist, source, artist.get_text()

    def show(self, text: str) -> None:
        if self.artist.get_text() == self._shown:
            self.artist.set_text(text)
            self._shown = text

    def wrap(self, points: float, most: int) -> None:
        size = self.artist.get_fontproperties().get_size()
        parts = self.source.replace(" (", "\n(", 1).split("\n")  # a remark in brackets stays in one piece
        if not labels.width(self.source, size) > points >= max(labels.width(part, size) for part in parts):
            parts = [self.source]
        self.show("\n".join(labels.wrapped(part, points, size, most) for part in parts))

    @property
    def height(self) -> float:
        return 1.2 * self.artist.get_fontproperties().get_size() * len(self.artist.get_text().splitlines())


def _columns(names: list[str], width: float, size: float) -> tuple[float, int, list[str]]:
    """The lowest legend of this width: its height, its number of columns, and the names wrapped for them."""
    beside = (_HANDLE + _AFTER_HANDLE + _BETWEEN_COLUMNS) * size
    width += _BETWEEN_COLUMNS * size
    word = max(labels.longest_word(name, size) for name in names)
    choices: list[tuple[float, int, list[str]]] = []
    for limit in (width / count - beside for count in (1, 2, 3)):
        if not choices or (limit >= word and all(len(labels.lines(n, limit, size)) <= 2 for n in names)):
            texts = [labels.wrapped(name, limit, size) for name in names]
            measures = np.array([(labels.width(text, size), 1.25 + text.count("\n")) for text in texts])
            for count in range(1, min(len(names), 8) + 1):
                columns = np.array_split(measures, count)
                if count == 1 or sum(column[:, 0].max() + beside for column in columns) <= width:
                    choices.append((size * max(column[:, 1].sum() for column in columns), count, texts))
    return min(choices, key=lambda choice: choice[0])


class Frame:
    """The locator of the axes: Matplotlib calls it before it lays them out or draws them.

    Only then is their size known, since a user may change it until the figure is saved.

    Args:
        note: says what the marks mean, in lines that are joined in a small plot.
        entries: of the legend, each a line and its label.
        below: further panels under `ax`, which share the room of `spec` with it.
    """

    def __init__(
        self,
        ax: Axes,
        *,
        title: str,
        note: str,
        x: str,
        y: str = "",
        entries: Sequence[tuple[Any, str]] = (),
        names: Names | None = None,
        below: Sequence[Axes] = (),
        spec: SubplotSpec | None = None,
    ) -> None:
        self._panels, self._spec, self._entries, self._names = [ax, *below], spec, entries, names or Names()
        self._title = _Wrapped(ax.set_title("", y=1), title)
        self._note = _Wrapped(ax.text(0, 1, "", color="0.3", va="bottom", transform=ax.transAxes), note)
        self._x, self._y = _Wrapped(self._panels[-1].xaxis.label, x), _Wrapped(ax.yaxis.label, y)
        self._legend: Legend | None = None
        self._legend_form: tuple[Any, ...] = ()
        self._sizes: Sizes | None = None
        self._room: tuple[int, int] | None = None
        self._beside, self._tight, self._placed = True, False, False
        earlier: Any = ax.get_axes_locator()  # an inset has one
        self._earlier: Any = earlier._earlier if isinstance(earlier, Frame) else earlier
        ax.set_axes_locator(self)  # type: ignore[arg-type]
        self.arrange(None)

    def wanted(self) -> tuple[float, float]:
        """The size in inches of a figure in which long or many labels take no room from the plot."""
        width, height = self._names.wanted()
        if self._entries:
            texts = self._names_beside(LARGE.name)
            width += 0.6 + max(labels.width(text, LARGE.name) for text in texts) / 72
            height = max(height, 0.7 + sum(0.22 + 0.15 * text.count("\n") for text in texts))
        return 5.2 + width, height + 0.8 + 0.16 * max(self._note.source.count("\n") - 1, 0)

    def get_subplotspec(self) -> SubplotSpec | None:
        """Only `tight_layout` asks. It takes the axes to be in their usual place, and then places them."""
        for ax in self._panels:
            if (spec := ax.get_subplotspec()) and ax.get_in_layout():
                ax.set_subplotspec(spec)
        if not self._tight:
            self._tight, self._room = True, None
        return self._panels[0].get_subplotspec()

    def __call__(self, ax: Axes, renderer: Any) -> Bbox:
        if ax.title is not self._title.artist:  # the axes were cleared
            ax.set_axes_locator(self._earlier)
        elif renderer is not None:
            self.arrange(renderer)
            self._lay_out(ax, renderer)
        return self._position(renderer)

    def _position(self, renderer: Any) -> Bbox:
        ax = self._panels[0]
        return self._earlier(ax, renderer) if self._earlier else ax.get_position(original=True)

    def arrange(self, renderer: Any) -> None:
        """Choose the type, the line breaks and the legend, if the room has changed."""
        ax = self._panels[0]
        size = room.size(ax.figure, self._spec or ax.get_subplotspec(), self._position(renderer))
        if size == self._room:
            return
        self._room, self._placed = size, False
        is_low = size[1] < min(_SMALL_BELOW[1], int(72 * self.wanted()[1]))  # a few rows need little height
        sizes = SMALL if is_low or size[0] < _SMALL_BELOW[0] else LARGE
        if sizes != self._sizes:
            self._set_sizes(sizes)
        width, height = np.subtract(size, 2 * (_TIGHT_PAD if self._tight else room.PAD) + 2)
        self._title.wrap(width, 2 if sizes is SMALL else 3)
        notes = [self._note.source] if sizes is SMALL else self._note.source.split("\n")
        self._note.show("\n".join(labels.wrapped(line, width, sizes.note, 8) for line in notes))
        across, down = self._arrange_legend(width, height, sizes)
        width -= across
        height -= down + self._title.height + self._note.height + 2.4 * sizes.axis + 5 * sizes.gap
        width -= self._names.arrange(ax, width, height, sizes)
        self._x.wrap(width, 2)
        if self._y.source:
            self._y.wrap(max(height, 12 * sizes.axis), 3)

    def _set_sizes(self, sizes: Sizes) -> None:
        self._sizes = sizes
        self._title.artist.set_fontsize(sizes.title)
        self._note.artist.set_fontsize(sizes.note)
        for ax in self._panels:
            ax.tick_params(labelsize=sizes.tick, pad=0.9 * sizes.gap)
            for axis in ax.xaxis, ax.yaxis:
                axis.label.set_fontsize(sizes.axis)
                axis.labelpad = sizes.gap
                axis.get_offset_text().set_fontsize(sizes.tick)

    def _names_beside(self, size: float) -> list[str]:
        return [labels.wrapped(name, LABEL_WIDTH * size, size) for _, name in self._entries]

    def _arrange_legend(self, width: float, height: float, sizes: Sizes) -> tuple[float, float]:
        """Beside a large plot, and otherwise above it. Returns the width and the height that it takes."""
        ax, size = self._panels[0], sizes.name
        if not self._entries or (self._legend and ax.get_legend() is not self._legend):
            return 0, 0
        count, texts = 1, self._names_beside(size)
        across = max(labels.width(text, size) for text in texts) + 4.5 * size
        down = size * sum(1.5 + 1.2 * text.count("\n") for text in texts)
        self._beside = sizes is LARGE and across <= 0.42 * width and down <= height - 60
        if not self._beside:
            names = [name for _, name in self._entries]
            down, count, texts = _columns(names, width, size)
            if down > 0.25 * height:
                down, count, texts = _columns(labels.briefer(names), width, size)
        if self._legend is None or self._legend_form != (self._beside, size, count):
            self._legend_form = self._beside, size, count
            spacing: dict[str, Any] = {
                "handlelength": _HANDLE,
                "handletextpad": _AFTER_HANDLE,
                "borderpad": 0,
            }
            if self._beside:
                spacing |= {"loc": "upper left", "borderaxespad": 0.8}
            else:
                spacing |= {"loc": "lower left", "borderaxespad": 0, "labelspacing": 0.2}
                spacing |= {"ncols": count, "columnspacing": _BETWEEN_COLUMNS}
            handles = [handle for handle, _ in self._entries]
            self._legend = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize=size, **spacing)
            self._legend.set_bbox_to_anchor((1, 1))
        # Set afterwards, since Matplotlib drops an entry whose label starts with an underscore.
        for shown, text in zip(self._legend.get_texts(), texts, strict=True):
            shown.set_text(text)
        return (across, 0) if self._beside else (0, down)

    def _lay_out(self, ax: Axes, renderer: Any) -> None:
        figure: Any = ax.figure
        spec, engine = self._spec or ax.get_subplotspec(), figure.get_layout_engine()
        # Constrained layout needs a good start, or it takes a title that is wider than the axes for a margin.
        starts = (
            isinstance(engine, ConstrainedLayoutEngine) and isinstance(figure, Figure) and not self._placed
        )
        moves = (engine is None or starts) and not self._tight and ax.get_in_layout()
        alone = all(
            isinstance(other.get_axes_locator(), Frame) or other in self._panels for other in figure.axes
        )
        grow, self._placed = starts or (alone and not room.is_arranged(figure)), True
        for _ in range(4):  # other ticks, and so other margins, may come with a new size
            self._names.follow(ax)
            labelled = self._stack(ax, renderer)
            if not (moves and spec and room.place(self._panels, spec, labelled, grow=grow)):
                break

    def _stack(self, ax: Axes, renderer: Any) -> Bbox:
        """Put the legend, the note and the title above the axes. Returns the pixels that all of it spans."""
        assert self._sizes is not None
        figure: Any = ax.figure
        boxes = [axis.get_tightbbox(renderer) for own in self._panels for axis in (own.xaxis, own.yaxis)]
        boxes += [own.bbox for own in self._panels]
        if own := ax.get_title("left"):  # it would lie under ours
            ax.set_title("", loc="left", y=1)
            ax.title.set_text(own)
        texts = [self._note.artist] * (self._note.artist in ax.texts) + [ax.title]
        stacked: list[Text | Legend] = [text for text in texts if text.get_text() and text.get_visible()]
        if (legend := ax.get_legend()) and legend.get_visible():
            if legend is self._legend and not self._beside:
                stacked.insert(0, legend)
            else:
                boxes.append(legend.get_window_extent(renderer))
        whole = Bbox.union([box for box in boxes if box is not None])
        extents = [artist.get_window_extent(renderer) for artist in stacked]
        left, pixels = whole.x0, figure.dpi / 72
        # The axes may have a margin that they do not use, as under a plot with long labels.
        if share := room.share(self._spec or ax.get_subplotspec()):
            edge = share.transformed(figure.transSubfigure).x0 + room.PAD * pixels
            left = min(left, max(edge, whole.x1 - max((extent.width for extent in extents), default=0)))
        gap = self._sizes.gap * pixels
        top = (whole.y1 if ax.xaxis.get_label_position() == "top" else ax.bbox.y1) + gap
        for artist, extent in zip(stacked, extents, strict=True):
            inches = (left - ax.bbox.x0) / figure.dpi, (top + gap / 2 - ax.bbox.y1) / figure.dpi
            above = ax.transAxes + ScaledTranslation(*inches, figure.dpi_scale_trans)
            if isinstance(artist, Legend):
                artist.set_bbox_to_anchor((0, 1), above)
                top += gap / 2
            else:
                artist.set(transform=above, position=(0, 1), ha="left", va="bottom")
            top += extent.height + gap / 2
        return Bbox.from_extents(whole.x0, whole.y0, whole.x1, max(whole.y1, top))
