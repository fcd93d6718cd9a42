from .plots.animation import animate_landscape as animate_landscape
from .plots.api import (
    plot_boxes as plot_boxes,
    plot_critical_difference as plot_critical_difference,
    plot_curves as plot_curves,
    plot_ranks as plot_ranks,
    plot_sweep as plot_sweep,
)
from .plots.history import plot_history as plot_history
from .report.field_table import table as table
from .report.writer import write_report as write_report
from .stats.comparison import compare as compare, summarize as summarize
from .stats.rankings import rank as rank
from .stats.statistics import (
    confidence_interval as confidence_interval,
    effect_size as effect_size,
    friedman_test as friedman_test,
    holm as holm,
    rank_sum_test as rank_sum_test,
    sign_test as sign_test,
    signed_rank_test as signed_rank_test,
    t_test as t_test,
)
