"""Statistics, plots and the report. They read results and run nothing; only the animation needs JAX."""

from dynopt_jax.analysis.plots.animation import animate_landscape
from dynopt_jax.analysis.plots.api import plot_boxes, plot_curves, plot_ranks, plot_sweep
from dynopt_jax.analysis.report.writer import write_report
from dynopt_jax.analysis.stats.comparison import compare, summarize
from dynopt_jax.analysis.stats.rankings import rank
from dynopt_jax.analysis.stats.statistics import (
    confidence_interval,
    effect_size,
    friedman_test,
    holm,
    rank_sum_test,
    sign_test,
    signed_rank_test,
    t_test,
)

__all__ = [
    "animate_landscape",
    "compare",
    "confidence_interval",
    "effect_size",
    "friedman_test",
    "holm",
    "plot_boxes",
    "plot_curves",
    "plot_ranks",
    "plot_sweep",
    "rank",
    "rank_sum_test",
    "sign_test",
    "signed_rank_test",
    "summarize",
    "t_test",
    "write_report",
]
