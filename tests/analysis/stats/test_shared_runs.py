"""Cells with unequal, disjoint or failed runs."""

import itertools

import numpy as np
import pytest
from scipy import stats

from dynopt_jax.analysis import compare, plot_boxes, plot_ranks, plot_sweep, rank, summarize, write_report
from tests.analysis.synthetic import cell, study

LUCK = np.arange(1.0, 31)  # the first landscapes are the easiest
NAN = np.nan


def part(name, problem, values, runs):
    runs = np.array(runs)
    return cell(name, problem, values[runs], runs=runs, samples=0)


def twins():
    counts = {"all": 30, "few": 6}
    return study(*(part(name, f"p{k}", LUCK + k, range(counts[name])) for k in range(8) for name in counts))


def test_one_algorithm_under_two_labels_ties_with_itself():
    ranks = rank(twins())[["mean_rank", "p_friedman", "ties", "shared_runs"]]
    assert ranks.to_numpy().tolist() == [[1.5, 1, 8, 6]] * 2
    tests = compare(twins())[["ties", "shared_runs", "effect_size", "p_rank_sum", "p_t", "p_holm"]]
    assert tests.to_numpy().tolist() == [[6, 6, 0.5, 1, 1, 1]] * 8
    summary = summarize(twins())
    assert summary["best"].all() and set(summary["shared_runs"]) == {6}
    assert summary["mean"].tolist()[:2] == [15.5, 3.5]


def test_easy_landscapes_do_not_make_a_leader():
    results = study(part("worse", "p", LUCK + 1, range(10)), part("better", "p", LUCK, range(30)))
    assert compare(results)["baseline"].tolist() == ["better"]
    assert summarize(results)["best"].tolist() == [False, True]
    labels = [label.get_text() for label in plot_boxes(results).get_yticklabels()]
    assert labels == ["better (30 runs)", "worse (10 runs)"]


def test_a_short_cell_does_not_decide_between_long_ones():
    sprinter = np.where(LUCK <= 10, LUCK - 0.1, LUCK + 1)
    cells = part("sprinter", "p", sprinter, range(30)), part("steady", "p", LUCK, range(30))
    summary = summarize(study(*cells, part("short", "p", LUCK + 5, range(10))))
    assert summary["best"].tolist() == [False, True, False]


def test_a_cell_that_has_barely_begun_leaves_the_others_their_ranking():
    values = np.random.default_rng(0).normal(size=(8, 30))
    lengths = {"a": 30, "b": 30, "late": 1}
    cells = [
        cell(name, f"p{k}", (values[k] + (name == "b"))[:runs], samples=0)
        for k in range(8)
        for name, runs in lengths.items()
    ]
    whole = rank(study(*cells)).query("ranking == 1")
    assert whole[["algorithm", "mean_rank", "shared_runs"]].values.tolist() == [["a", 1, 30], ["b", 2, 30]]


def test_an_algorithm_that_shares_no_run_is_tested_and_ranked_on_its_own():
    plan = [("apart", 0, range(10)), ("a", 0, range(10, 30)), ("b", 1, range(10, 30))]
    results = study(*(part(name, p, LUCK + handicap, runs) for p in "pq" for name, handicap, runs in plan))
    assert rank(results)[["algorithm", "shared_runs"]].values.tolist() == [["apart", 0], ["a", 0], ["b", 0]]
    test = compare(results, baseline="a").query("algorithm == 'apart'").iloc[0]
    assert test[["shared_runs", "test", "effect_size"]].tolist() == [0, "rank-sum", 1]
    assert test["p_rank_sum"] == pytest.approx(stats.mannwhitneyu(LUCK[:10], LUCK[10:]).pvalue)


def test_failing_on_a_hard_landscape_is_no_better_than_on_an_easy_one():
    runs = {"hard": [1, 2.5, NAN], "easy": [NAN, 2, 100]}
    ranks = rank(study(*(cell(name, problem, runs[name]) for problem in "pq" for name in runs)))
    assert ranks[["algorithm", "mean_rank"]].to_numpy().tolist() == [["easy", 1], ["hard", 2]]


@pytest.mark.parametrize("digits", [0, 9])
def test_holm_over_all_pairs_of_unequal_cells_agrees_with_a_plain_loop(digits):
    generator = np.random.default_rng(0)
    values = generator.normal(np.arange(6)[:, None] * 0.8, 1, (6, 120)).round(digits)
    runs = [generator.permutation(count) for count in (120, 100, 120, 110, 100, 115)]
    pairs = {}
    for a, b in itertools.combinations(range(6), 2):
        count = min(len(runs[a]), len(runs[b]))
        gaps = values[a, :count] - values[b, :count]
        assert np.count_nonzero(gaps) > 50  # so that the normal approximation applies
        pairs[a, b] = stats.wilcoxon(gaps, method="approx").pvalue
    steps = np.maximum.accumulate(np.sort(list(pairs.values())) * np.arange(15, 0, -1))
    adjusted = dict(zip(sorted(pairs, key=pairs.get), np.minimum(steps, 1), strict=True))
    tests = compare(study(*(part(str(k), "p", values[k], runs[k]) for k in range(6))))
    expected = [adjusted[0, int(name)] for name in tests["algorithm"]]
    assert tests["p_holm"].tolist() == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_sweep_over_an_idle_option_is_flat():
    ax = plot_sweep(study(part("a:u=1", "p", LUCK, range(30)), part("a:u=2", "p", LUCK, range(6))), "u")
    assert ax.lines[0].get_ydata().tolist() == [3.5, 3.5]
    assert "runs that all points have: 6" in ax.texts[0].get_text()


def test_the_plot_of_ranks_says_which_runs_it_uses():
    ax = plot_ranks(twins())
    assert ax.lines[0].get_xdata().tolist() == [1.5, 1.5]
    assert "6 per problem" in ax.texts[0].get_text()


@pytest.mark.slow
@pytest.mark.parametrize("unequal", [True, False])
def test_every_format_of_the_report_says_so(unequal, tmp_path, blank_pictures):
    counts = {"a": 30, "b": 6 if unequal else 30}
    write_report(
        study(*(part(name, p, LUCK, range(counts[name])) for p in "pq" for name in counts)), tmp_path
    )
    for kind in "html", "md", "tex":
        text = (tmp_path / f"report.{kind}").read_text("utf-8")
        assert ("only the runs that both sides have" in text) == unequal
        assert ("all these algorithms have: 6 per problem" in text) == unequal
