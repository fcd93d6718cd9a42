"""Curves cut into windows: true means where the results hold them, and otherwise samples."""

from typing import NamedTuple

import numpy as np

from benchmarks_jax import notices
from dynopt_jax.core.results import CellResult


class Curve(NamedTuple):
    evaluations: np.ndarray  # (windows,), where each window ends
    quartiles: np.ndarray  # (3, windows), over the runs


def _windowed(ends: np.ndarray, values: np.ndarray, weights: np.ndarray, window: int) -> Curve:
    starts = np.flatnonzero(np.diff((ends - 1) // window, prepend=-1))
    known = np.isfinite(values)
    totals = np.add.reduceat(known * weights, starts, axis=1, dtype=float)
    sums = np.add.reduceat(np.where(known, values, 0) * weights, starts, axis=1, dtype=float)
    means = sums / np.where(totals > 0, totals, np.nan)
    with notices.ignoring("All-NaN slice"):  # an environment with nothing feasible is a gap
        quartiles = (np.quantile if totals.all() else np.nanquantile)(means, [0.25, 0.5, 0.75], axis=0)
    return Curve(np.maximum.reduceat(ends, starts), quartiles)


def _means(cell: CellResult, window: int) -> Curve:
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


def windowed_curves(cells: list[CellResult], window: int) -> tuple[list[Curve], str]:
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
    text = "every evaluation" if stride == "1" else f"samples every {stride} evaluations"
    if any(len(curve.evaluations) < cell.curve.shape[1] for cell, curve in zip(cells, curves, strict=True)):
        text += f",\nsmoothed over {window:,} evaluations"
    return curves, text
