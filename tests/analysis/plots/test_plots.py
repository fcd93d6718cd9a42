import dataclasses
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from dynopt_jax.analysis import plot_boxes, plot_critical_difference, plot_curves, plot_ranks, plot_sweep
from tests.analysis.synthetic import HOSTILE, cell, noisy, study


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ticks(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def grid():
    cells = [
        cell(f"a:swarm_size={size}", f"mpb:peaks={peaks}", noisy(size * peaks, size))
        for size in (5, 3)
        for peaks in (100, 1, 10)
    ]
    return study(*cells)


def test_curve_is_the_median_in_a_band_of_quartiles():
    one = cell("a", "p:environments=5", noisy(1, 0))
    ax = Figure().add_subplot()
    assert plot_curves(study(one), ax=ax) is ax
    assert ax.lines[0].get_xdata() == pytest.approx(one.curve_evaluations)
    assert ax.lines[0].get_ydata() == pytest.approx(np.median(one.curve, axis=0))
    band = ax.collections[0].get_paths()[0].vertices
    first = band[band[:, 0] == one.curve_evaluations[0], 1]
    assert np.unique(first) == pytest.approx(np.quantile(one.curve[:, 0], [0.25, 0.75]))


def test_many_environments_are_averaged_unless_asked_otherwise():
    one = cell("a", "p:environments=50", noisy(1, 0))
    expected = np.median(one.curve.reshape(20, 50, 4).mean(axis=2), axis=0)
    assert plot_curves(study(one)).lines[0].get_ydata() == pytest.approx(expected)
    assert len(plot_curves(study(one), window=1).lines[0].get_ydata()) == 200


def recorded(label, errors, stride, *, means=True):
    """A cell of one run, with these errors at its evaluations."""
    ends = np.arange(stride, len(errors) + 1, stride)
    intervals = np.array([[part.mean() for part in np.split(errors, ends[:-1])]]) if means else None
    fields = {"curve_evaluations": ends, "curve": errors[None, ends - 1], "interval_means": intervals}
    return cell(label, f"p:period=100,environments={len(errors) // 100}", [errors.mean()], **fields)


def subtitle(ax):
    return ax.texts[0].get_text()


SAWTOOTH = np.tile(np.exp(-np.arange(100) / 10), 30) * np.random.default_rng(0).uniform(1, 2, 3000)


@pytest.mark.parametrize(
    ("stride", "window"), [(1, 1), (50, None), (70, None), (70, 250), (70, 10**6), (1700, 1)]
)
def test_curves_are_true_means_that_average_to_the_offline_error(stride, window):
    x, y = plot_curves(study(recorded("a", SAWTOOTH, stride)), window=window).lines[0].get_data()
    assert x[-1] == 3000
    assert y == pytest.approx([part.mean() for part in np.split(SAWTOOTH, x[:-1])])
    assert np.average(y, weights=np.diff(x, prepend=0)) == pytest.approx(SAWTOOTH.mean())


def test_the_subtitle_gives_the_lengths_that_were_averaged():
    assert subtitle(plot_curves(study(recorded("a", SAWTOOTH, 50)))).endswith("means over 100 evaluations")
    assert "over 70 to 130 evaluations" in subtitle(plot_curves(study(recorded("a", SAWTOOTH, 70)), window=1))


@pytest.mark.parametrize(("window", "other_has_means"), [(None, True), (1, False)])
def test_samples_are_not_called_means_nor_set_beside_them(window, other_has_means):
    cells = recorded("a", SAWTOOTH, 50, means=False), recorded("b", SAWTOOTH, 50, means=other_has_means)
    ax = plot_curves(study(*cells), window=window)
    assert "samples every 50 evaluations" in subtitle(ax) and "mean" not in subtitle(ax)
    assert ax.lines[0].get_ydata() == pytest.approx(ax.lines[1].get_ydata())


def test_intervals_without_values_have_no_weight():
    one = recorded("a", SAWTOOTH, 50)
    one.interval_means[:, :3] = np.nan
    y = plot_curves(study(one)).lines[0].get_ydata()
    assert np.isnan(y[0]) and y[1] == pytest.approx(SAWTOOTH[150:200].mean())


def test_an_environment_without_values_is_a_gap():
    one = cell("a", "p:environments=2", noisy(1, 0))
    one.curve[:, 100:] = np.nan
    assert np.isnan(plot_curves(study(one)).lines[0].get_ydata()).tolist() == [False] * 100 + [True] * 100


@pytest.mark.parametrize(("stride", "window"), [(50, None), (70, None), (70, 250)])
@pytest.mark.parametrize("column", ["offline_error", "offline_performance"])
def test_the_offline_error_so_far_is_the_mean_of_all_errors_up_to_there(stride, window, column):
    one = recorded("a", SAWTOOTH, stride)
    one.metrics[column] = one.metrics.pop("offline_error")
    ax = plot_curves(study(one), measure="offline_error", window=window)
    x, y = ax.lines[0].get_data()
    assert y == pytest.approx([SAWTOOTH[:end].mean() for end in x])
    assert (x[-1], y[-1]) == (3000, one.metrics[column][0])
    assert ax.get_ylabel().lower() == f"{column.replace('_', ' ')} so far"


def test_the_offline_error_ends_at_the_column_though_part_of_an_interval_was_not_measured():
    one = recorded("a", SAWTOOTH, 300)
    one.interval_means[0, 0], one.metrics["offline_error"][0] = (
        SAWTOOTH[250:300].mean(),
        SAWTOOTH[250:].mean(),
    )
    assert plot_curves(study(one), measure="offline_error").lines[0].get_ydata()[-1] == SAWTOOTH[250:].mean()


@pytest.mark.parametrize("level", [1, 1e-200])
def test_the_mean_comes_with_students_interval_of_the_runs_that_have_a_value(level):
    one = cell("a", "p:environments=5", noisy(level, 0))
    one.curve[:5, 0] = np.nan
    ax = plot_curves(study(one), statistic="mean")
    assert ax.lines[0].get_ydata() / level == pytest.approx(np.nanmean(one.curve / level, axis=0))
    band, values = ax.collections[0].get_paths()[0].vertices, one.curve[5:, 0] / level
    expected = stats.t.interval(0.95, 14, values.mean(), stats.sem(values))
    assert np.unique(band[band[:, 0] == one.curve_evaluations[0], 1]) / level == pytest.approx(expected)


def test_a_recorded_curve_is_drawn_and_those_without_it_are_named():
    agents = np.random.default_rng(0).uniform(1, 9, (20, 200))
    cells = [
        cell("a", "p", noisy(1, 0), recorded={"agents": agents}),
        cell("plain", "p", noisy(1, 1)),
        cell("theirs", "p", noisy(1, 2), samples=0, outside=True),
    ]
    ax = plot_curves(study(*cells), measure="Agents")
    assert ax.lines[0].get_ydata() == pytest.approx(np.median(agents.reshape(20, 100, 2).mean(2), axis=0))
    assert legend(ax) == ["a"] and "Without this curve: plain, theirs." in subtitle(ax)
    assert "Without this curve: theirs." in subtitle(plot_curves(study(*cells)))


def test_errors_below_the_floor_are_drawn_at_it():
    results = study(*(cell(f"a:u={k}", "p", noisy(10.0**-k, k)) for k in (12, 15)))
    for ax, axis in (
        (plot_curves(results, floor=1e-8), 1),
        (plot_boxes(results, floor=1e-8), 0),
        (plot_sweep(results, "u", floor=1e-8), 1),
    ):
        assert {value for line in ax.lines for value in line.get_xydata()[:, axis]} == {1e-8}
        assert "floor 1e-08" in (ax.get_xlabel(), ax.get_ylabel())[axis]
    assert plot_ranks(results).lines[0].get_xdata().tolist() == [1, 2]
    assert plot_ranks(results, floor=1e-8).lines[0].get_xdata().tolist() == [1.5, 1.5]


@pytest.mark.parametrize("far", [1e-13, 1e6])
def test_the_others_do_not_stretch_the_axis(far):
    best = [cell(f"a{k}", "p", noisy(1 + k / 10, k)) for k in range(8)]
    others = [cell(f"b{k}", "p", noisy(9, k)) for k in range(3)]
    others[0].curve[:, 100:] = far
    ax, alone = plot_curves(study(*best, *others)), plot_curves(study(*best))
    assert (ax.get_yscale(), ax.get_ylim()) == (alone.get_yscale(), alone.get_ylim())
    assert len(ax.lines) == 11 and "beyond the axis" in subtitle(ax)


def test_of_many_algorithms_the_best_are_named():
    ax = plot_curves(study(*(cell(f"a{k}", "p", noisy(25 - k, k) * 2.0**-k) for k in range(25))))
    assert legend(ax) == [*(f"a{k}" for k in range(24, 16, -1)), "17 others"]
    assert len({line.get_color() for line in ax.get_legend().get_lines()}) == 9


@pytest.mark.slow
@pytest.mark.parametrize("levels", [(1e7, 1e-150, 0), (50, 1, 0), (1e300, 1e-320, 0), (0, 0, 0), (1, 0, -1)])
def test_every_value_is_in_view(levels):
    results = study(*(cell(f"a:u={k}", "p", noisy(level, k)) for k, level in enumerate(levels)))
    for ax, axis in ((plot_boxes(results), 0), (plot_curves(results), 1), (plot_sweep(results, "u"), 1)):
        ax.figure.draw_without_rendering()
        drawn = np.concatenate([line.get_xydata()[:, axis] for line in ax.lines])
        low, high = (ax.get_xlim(), ax.get_ylim())[axis]
        assert low <= drawn.min() and drawn.max() <= high
        assert "0" in ticks((ax.xaxis, ax.yaxis)[axis])


def test_boxes_are_best_first_and_span_the_quartiles():
    low = noisy(1, 0)
    ax = plot_boxes(study(cell("high", "p", noisy(2, 1), black_box=False), cell("low", "p", low)))
    assert ticks(ax.yaxis) == ["low", "high (gradients)"]
    box = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert np.unique(box) == pytest.approx(np.quantile(low, [0.25, 0.75]))


def test_sweeps_over_either_side_show_means_and_intervals():
    ax = plot_sweep(grid(), "peaks")
    assert legend(ax) == ["a:swarm_size=5", "a:swarm_size=3"]
    assert ax.lines[0].get_xydata() == pytest.approx(
        np.array([[k, noisy(5 * k, 5).mean()] for k in (1, 10, 100)])
    )
    values = noisy(5, 5)
    interval = stats.t.interval(0.95, 19, values.mean(), stats.sem(values))
    assert ax.collections[0].get_segments()[0][:, 1] == pytest.approx(interval)
    assert legend(plot_sweep(grid(), "Swarm-Size")) == ["peaks=100", "peaks=1", "peaks=10"]


def test_sweep_ignores_an_option_that_follows_from_the_swept_one():
    configs = [{"name": "s", "dimension": d, "period": 1000 * d} for d in (2, 5)]
    cells = [cell("a", f"s:dimension={c['dimension']}", [1], problem_config=c) for c in configs]
    assert plot_sweep(study(*cells), "dimension").lines[0].get_xdata().tolist() == [2, 5]


@pytest.mark.parametrize(
    ("option", "other"), [("period", "online_error"), ("environments", "best_error_before_change")]
)
def test_sweep_keeps_to_one_measure_where_a_setting_has_another_default(option, other):
    ax = plot_sweep(study(*(cell("a", f"p:{option}={k}", [k], extra={other: 9}) for k in (1, 2, 3))), option)
    assert ax.lines[0].get_ydata().tolist() == [1, 2, 3] and ax.get_ylabel().startswith("Offline error")


def test_sweep_reads_nested_options_under_own_labels():
    configs = [{"name": "a", "search": {"name": "es", "step": step}} for step in (0.1, 0.2)]
    cells = [cell(label, "p", [1], algorithm_config=c) for label, c in zip("XY", configs, strict=True)]
    assert plot_sweep(study(*cells), "search.step").lines[0].get_xdata().tolist() == [0.1, 0.2]


def test_sweep_over_names_and_unlike_protocols_says_so():
    cells = [
        cell(f"a:search={search}", upkeep, [1], upkeep=upkeep)
        for upkeep in ("free", "charged")
        for search in ("es", "walk")
    ]
    ax = plot_sweep(study(*cells), "search")
    assert ticks(ax.xaxis) == ["es", "walk"]
    assert "upkeep free" in legend(ax)[0] and "upkeep charged" in legend(ax)[1].replace("\n", " ")


def test_a_sweep_cuts_only_paired_points_to_their_common_runs():
    runs = np.arange(1.0, 11)
    cells = [
        cell("a:u=1", "p", runs, seed=0),
        cell("a:u=2", "p", runs[:6], seed=0),
        cell("a:u=3", "p", runs, seed=1),
    ]
    ax = plot_sweep(study(*cells), "u")
    assert ax.lines[0].get_ydata().tolist() == [3.5, 3.5, 5.5]
    assert "6 to 10 runs" in subtitle(ax) and "Not all points met the same landscapes" in subtitle(ax)


def test_rankings_go_part_by_part_and_take_the_test():
    cells = [
        dataclasses.replace(cell(name, "p", noisy(level, level)), parts=(part,))
        for part, name, level in [("one", "a", 2), ("one", "b", 1), ("two", "c", 3), ("two", "d", 4)]
    ]
    assert [ticks(plot_ranks(study(*cells), ranking=k).yaxis) for k in (0, 1)] == [["b", "a"], ["c", "d"]]
    with pytest.raises(ValueError, match="nothing to rank"):  # runs that are not paired have no ranks
        plot_ranks(study(*cells), test="rank-sum")


def test_ranks_are_best_first():
    ax = plot_ranks(grid())
    assert ticks(ax.yaxis) == ["a:swarm_size=3", "a:swarm_size=5"]
    assert ax.lines[0].get_xdata().tolist() == [1, 2]


@pytest.mark.parametrize("plot", [plot_curves, plot_boxes, plot_ranks, plot_critical_difference])
def test_labels_are_drawn_as_text(plot, tmp_path):
    labels = [*HOSTILE, r"$\nonsense{$"]
    results = study(*(cell(label, r"$\bad$", noisy(k + 1, k)) for k, label in enumerate(labels)))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot(results).figure.savefig(tmp_path / "plot.svg")
    shown = [text.text for text in ElementTree.parse(tmp_path / "plot.svg").iterfind(".//{*}text")]
    assert set(labels) <= set(shown)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot_curves(grid()), "problem must be one of mpb:peaks=100; "),
        (lambda: plot_curves(grid(), problem="mpb:peaks=1", window=0), "window"),
        (lambda: plot_curves(study(cell("a", "p", [1], samples=0))), "curve_points"),
        (lambda: plot_curves(study(cell("a", "p", [1])), measure="agents"), r"record=\['agents'\]"),
        (lambda: plot_curves(study(cell("a", "p", [1])), measure="offline_error"), "only samples"),
        (lambda: plot_curves(study(cell("a", "p", [1])), statistic="mode"), "statistic"),
        (lambda: plot_curves(study(cell("a", "p", [1])), floor=-1), "floor"),
        (lambda: plot_sweep(grid(), "peeks"), "did you mean 'peaks'"),
        (lambda: plot_sweep(study(cell("a", "p", [1])), "peaks"), "no sweep"),
        (lambda: plot_ranks(grid(), ranking=1), "ranking must be"),
        (lambda: plot_ranks(study(cell("a", "p", [1]))), "nothing to rank"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_lines_of_a_sweep_name_the_options_that_differ_and_their_defaults_too():
    problems = "mpb:period=100", "mpb:period=100,peaks=5"
    ax = plot_sweep(study(*(cell(f"a:u={u}", p, noisy(u, u)) for p in problems for u in (1, 2))), "u")
    assert [each.get_text() for each in ax.get_legend().get_texts()] == ["peaks=10", "peaks=5"]
    assert ax.get_title() == "a on mpb:period=100, by u"
