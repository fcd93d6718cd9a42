"""The plot of an `OnlineOptimizer`'s readings: a panel for each quantity, over one axis of time."""

from typing import Any, NamedTuple

import numpy as np
import pandas
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.gridspec import SubplotSpec
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from dynopt_jax.analysis.plots import labels, scales, style
from dynopt_jax.analysis.plots.frame import LARGE, Frame, Names, Sizes

_MOST_OF_A_KIND = 24
# A frame without `attrs` does not tell variables from contexts.
_KINDS = {
    "value": ("Value", "tab:blue"),
    "variables": ("Variable", "tab:green"),
    "context": ("Context", "tab:purple"),
    "inputs": ("Variable or context", "tab:green"),
    "constraints": ("Constraint", "tab:orange"),
}
_DOTS: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 2.5, "markeredgewidth": 0}
_OBSERVED = _DOTS | {"color": "0.5", "markerfacecolor": "white", "markeredgewidth": 0.5}
_BREACH = _DOTS | {"color": "tab:red", "marker": "x", "markersize": 4.5, "markeredgewidth": 1}
_FAILED: dict[str, Any] = _DOTS | {"color": "black", "marker": "^", "markersize": 6}
_LIMIT: dict[str, Any] = {"color": "tab:red", "linestyle": "--", "linewidth": 0.9}


class _Panel(NamedTuple):
    name: str
    kind: str
    values: np.ndarray
    breaches: np.ndarray
    log: bool = False


def plot_history(history: pandas.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The value, variables, context and constraints of each reading, in panels over one axis of time.

    That axis counts evaluations, unless every reading has a time. Readings that broke a constraint, that
    failed, or that came from `observe` are marked. Of each kind, the first 24 columns are shown.

    Args:
        history: from `OnlineOptimizer.history`; also some of its rows or columns, or read back from CSV.
        ax: the axes whose room the panels share; by default those of a new pyplot figure.

    Returns:
        The Matplotlib axes of the values. The other panels are in its `figure`.
    """
    if not isinstance(history, pandas.DataFrame):
        raise TypeError(f"history must be what optimizer.history() returns, got {type(history).__name__}")
    if "value" not in history or not history.columns.is_unique:
        raise ValueError("history must have the column 'value', and no column twice")
    columns = _columns(history)
    panels, observed = _panels(history, columns), _flags(history, "observed", False)
    x, x_label, zone = _abscissa(history)
    heights = [2.2] + [0.85 if len(panels) <= 9 else 0.6] * (len(panels) - 1)  # inches
    axes, whole = _divided(style.new_axes() if ax is None else ax, heights)
    entries: dict[str, dict[str, Any]] = {}
    for own, panel in zip(axes, panels, strict=True):
        entries |= _draw(own, panel, x, observed)
    notes = [f"{len(history):,} reading{'s' * (len(history) != 1)}"]
    if left_out := sum(map(len, columns.values())) + 1 - len(panels):
        notes.append(f"{left_out:,} more columns are not shown")
    _tick_time(axes[-1], x_label, zone)
    kinds = [label for label, _ in _KINDS.values()]
    marks = [
        (Line2D([], [], **entries[name]), name) for name in sorted(entries, key=lambda n: n not in kinds)
    ]
    if ax is None and not style.size_is_set():
        axes[0].figure.set(figwidth=9, figheight=max(3.8, 1.5 + sum(heights)))
    names, note = _PanelNames(axes, [panel.name for panel in panels]), "; ".join(notes)
    Frame(
        axes[0], title="History", note=note, x=x_label, entries=marks, names=names, below=axes[1:], spec=whole
    )
    return axes[0]


def _columns(history: pandas.DataFrame) -> dict[str, list[Any]]:
    """The names by kind: as `attrs` lists them, or else by their place before or after the value."""
    if "variables" in history.attrs:
        kinds = "variables", "context", "constraints"
        return {kind: [name for name in history.attrs.get(kind, ()) if name in history] for kind in kinds}
    names = list(history.columns)
    first = names.index("evaluation") if "evaluation" in names else 0  # CSV puts the index before it
    value, end = names.index("value"), names.index("feasible") if "feasible" in names else len(names)
    found = {"inputs": names[first:value], "constraints": names[value + 1 : end]}
    fixed = "evaluation", "time", "feasible", "observed", "Unnamed: 0"
    return {kind: [name for name in own if name not in fixed] for kind, own in found.items()}


def _numbers(history: pandas.DataFrame, name: Any) -> np.ndarray:
    try:
        return pandas.to_numeric(history[name]).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"history must have numbers in the column {name!r}") from None


def _flags(history: pandas.DataFrame, name: str, default: bool) -> np.ndarray:
    return _numbers(history, name) == 1 if name in history else np.full(len(history), default)


def _panels(history: pandas.DataFrame, columns: dict[str, list[Any]]) -> list[_Panel]:
    value, none = _numbers(history, "value"), np.zeros(len(history), bool)
    limits = np.array([np.zeros(len(history)), *(_numbers(history, name) for name in columns["constraints"])])
    # A reading is also not feasible if it has failed, and that is no breach.
    complete = np.isfinite(value) & ~np.isnan(limits).any(axis=0)
    breaches = (complete & ~_flags(history, "feasible", True)) | (limits > 0).any(axis=0)
    panels = [_Panel("Value", "value", value, breaches)]
    for kind, names in columns.items():
        for name in names[:_MOST_OF_A_KIND]:
            values, log = _numbers(history, name), name in history.attrs.get("log", ())
            panels.append(_Panel(str(name), kind, values, values > 0 if kind == "constraints" else none, log))
    return panels


def _abscissa(history: pandas.DataFrame) -> tuple[np.ndarray, str, Any]:
    """Numbers or datetimes (n,), their label, and the zone in which to show times that are in UTC."""
    if "time" in history and len(history) and history["time"].notna().all():
        if pandas.api.types.is_numeric_dtype(times := history["time"]):
            return _numbers(history, "time"), "Time", None
        if pandas.api.types.is_timedelta64_dtype(times):
            return times.dt.total_seconds().to_numpy(), "Time (s)", None
        if not pandas.api.types.is_datetime64_any_dtype(times):
            times = _parsed(times)
        if (zone := times.dt.tz) is None:
            return times.to_numpy(), "Time", "UTC"  # so that Matplotlib shows them as they are
        return times.dt.tz_convert(None).to_numpy(), f"Time ({zone})", zone
    if "evaluation" in history and history["evaluation"].notna().all():
        return _numbers(history, "evaluation"), "Evaluation", None
    return np.arange(1.0, len(history) + 1), "Reading", None


def _parsed(texts: pandas.Series) -> pandas.Series:
    """Times as CSV gives them. Those with an offset come in UTC, since summer time changes the offset."""
    try:
        has_zone = pandas.Timestamp(texts.iloc[0]).tzinfo is not None
        return pandas.to_datetime(texts, utc=has_zone, format="mixed")
    except (TypeError, ValueError):
        raise ValueError("history must have numbers or datetimes in the column 'time'") from None


def _divided(ax: Axes, heights: list[float]) -> tuple[list[Axes], SubplotSpec]:
    """`ax`, made smaller, with the panels that take the rest of its room; and that room."""
    figure: Any = ax.figure
    whole, count = ax.get_subplotspec(), len(heights)
    if whole is None:
        left, bottom, right, top = ax.get_position().extents
        whole = figure.add_gridspec(1, 1, left=left, bottom=bottom, right=right, top=top)[0]
    grid = whole.subgridspec(count, 1, height_ratios=heights)
    ax.set_subplotspec(grid[0])
    return [ax, *(figure.add_subplot(grid[row], sharex=ax) for row in range(1, count))], whole


def _draw(ax: Axes, panel: _Panel, x: np.ndarray, observed: np.ndarray) -> dict[str, dict[str, Any]]:
    """Returns the marks that it has used, by their meaning."""
    (label, colour), known = _KINDS[panel.kind], np.isfinite(panel.values)
    y, used = _set_scale(ax, panel), {}
    for meaning, rows, look in (
        (label, known & ~observed, _DOTS | {"color": colour}),
        ("Observed", known & observed, _OBSERVED),
        ("Breach", known & panel.breaches, _BREACH),
    ):
        if rows.any():
            ax.plot(x[rows], y[rows], **look)
            used[meaning] = look
    # These have no height, so they stand at the lower edge. A constraint at -inf is switched off, not failed.
    failed = ~known & (panel.values != -np.inf) if panel.kind == "constraints" else ~known
    if failed.any():
        ax.plot(
            x[failed], np.zeros(failed.sum()), transform=ax.get_xaxis_transform(), clip_on=False, **_FAILED
        )
        used["Failed"] = _FAILED
    if panel.kind == "constraints":
        ax.axhline(0, **_LIMIT)
        used["Limit"] = _LIMIT
    return used


def _set_scale(ax: Axes, panel: _Panel) -> np.ndarray:
    """Returns the heights at which the values are drawn."""
    if panel.kind == "value":
        return scales.set_scale(ax, "y", [panel.values])(panel.values)
    known = panel.values[np.isfinite(panel.values)]
    log = panel.log and len(known) > 0 and known.min() > 0
    if log:
        ax.set_yscale("log")
        ax.yaxis.set_minor_locator(NullLocator())
    wide = log and known.max() >= 100 * known.min()
    whole = panel.kind != "constraints" and bool(np.all(known % 1 == 0))
    ax.yaxis.set_major_locator(
        LogLocator(numticks=3) if wide else MaxNLocator(3, integer=whole, min_n_ticks=1 if whole else 3)
    )
    ax.yaxis.set_major_formatter(scales.in_full)
    scales.space_ticks(ax.yaxis)
    ax.set_ymargin(0.12)
    return panel.values


class _PanelNames(Names):
    """They are level, since a panel is too low for a name to stand on its side."""

    def __init__(self, axes: list[Axes], names: list[str]) -> None:
        self._axes, self._names = axes, names
        for ax in axes:
            style.quieten(ax, "both")
            ax.yaxis.label.set(rotation=0, ha="right", va="center")
            ax.tick_params(labelbottom=ax is axes[-1])
        axes[0].figure.align_ylabels(axes)

    def arrange(self, ax: Axes, width: float, height: float, sizes: Sizes) -> float:
        limit, most = (13 * sizes.name, 3) if sizes is LARGE else (0.2 * width, 2)
        for own, name in zip(self._axes, self._names, strict=True):
            own.yaxis.label.set(text=labels.wrapped(name, limit, sizes.name, most), fontsize=sizes.name)
        return limit + super().arrange(ax, width, height, sizes)


def _tick_time(ax: Axes, label: str, zone: Any) -> None:
    if zone is not None:
        locator = dates.AutoDateLocator(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=label != "Time", steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(scales.in_full)
    scales.space_ticks(ax.xaxis)
