"""An algorithm that was told the context is marked, and compared like any other."""

from matplotlib.figure import Figure

from dynopt_jax import analysis
from dynopt_jax.analysis.grouping import problem_groups
from dynopt_jax.analysis.report import tables
from dynopt_jax.analysis.stats.comparison import against_leader, summary_rows
from tests.analysis.synthetic import cell, noisy, study


def test_it_is_marked_in_tables_and_plots():
    told = cell("told", "p", noisy(1, 0), extra={"context_readings": 100})
    results = study(told, cell("blind", "p", noisy(2, 1)))
    (group,) = problem_groups(results)
    (table,) = tables.mean_tables({group: summary_rows(group, against_leader(group))})
    assert [(entry.bold, entry.marks) for _, entry in table.rows] == [(True, "‖"), (False, "")]
    assert any(note.startswith("‖ Was told") for note in table.notes)
    ax = analysis.plot_boxes(results, ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["told (context)", "blind"]
