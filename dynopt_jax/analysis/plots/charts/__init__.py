"""The charts, as the plot functions and the report draw them."""

from dynopt_jax.analysis.plots.charts.boxes import draw_boxes
from dynopt_jax.analysis.plots.charts.curves import draw_curves, has_curves, recorded_names
from dynopt_jax.analysis.plots.charts.ranks import draw_critical_difference, draw_ranks
from dynopt_jax.analysis.plots.charts.sweep import draw_sweep

__all__ = [
    "draw_boxes",
    "draw_critical_difference",
    "draw_curves",
    "draw_ranks",
    "draw_sweep",
    "has_curves",
    "recorded_names",
]
