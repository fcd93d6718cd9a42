import itertools

import numpy as np
import pytest
from scipy import stats

from dynopt_jax.analysis import compare, friedman_test, rank, summarize
from tests.analysis.synthetic import cell, figure, noisy, study


def best(*cells, **options):
    return summarize(study(*cells), **options).query("best")["algorithm"].tolist()


def test_summary_agrees_with_scipy():
    values = noisy(2, 0)
    row = summarize(study(cell("a", "p", values, extra={"free_evaluations": 7}))).iloc[0]
    interval = stats.t.interval(0.95, 19, values.mean(), stats.sem(values))
    names = ["mean", "standard_error", "ci_low", "ci_high", "median", "free_evaluations"]
    assert row[names].tolist() == pytest.approx(
        [values.mean(), stats.sem(values), *interval, np.median(values), 7]
    )
    assert not row["best"]


def test_best_are_those_not_significantly_worse():
    cells = cell("far", "p", noisy(2, 0)), cell("a", "p", noisy(1, 1)), cell("near", "p", noisy(1, 2))
    assert best(*cells) == ["a", "near"]
    assert best(cell("a", "p", np.zeros(10)), cell("b", "p", np.zeros(10))) == ["a", "b"]


def test_runs_are_paired_by_their_numbers():
    luck = np.random.default_rng(0).uniform(0, 100, 30)
    later = np.arange(29, 9, -1)
    results = study(cell("a", "p", luck), cell("b", "p", luck[later] + 0.01, runs=later))
    row = compare(results, baseline="a").iloc[0]
    assert row[["wins", "losses", "ties", "verdict"]].tolist() == [0, 20, 0, "worse"]
    assert row["p_rank_sum"] > 0.05
    assert compare(results, baseline="b").iloc[0]["verdict"] == "better"


def test_holm_corrects_within_a_problem():
    cells = [cell(name, "p", noisy(1 + level, level, 10)) for level, name in enumerate("abc")]
    tests = compare(study(*cells, cell("a", "q", noisy(1, 0, 10)), cell("b", "q", noisy(2, 1, 10))))
    assert tests["p_signed_rank"].tolist() == [2 / 2**10] * 3
    assert tests["p_holm"].tolist() == [6 / 2**10, 6 / 2**10, 2 / 2**10]
    assert compare(study(*cells), baseline="a")["p_holm"].tolist() == [4 / 2**10] * 2


def test_a_leader_from_the_data_is_corrected_over_all_pairs():
    values = np.random.default_rng(0).normal(np.arange(5)[:, None] * 0.6, 1, (5, 30))
    pairs = {
        (a, b): stats.wilcoxon(values[a], values[b]).pvalue for a, b in itertools.combinations(range(5), 2)
    }
    steps = [(10 - place) * p for place, p in enumerate(sorted(pairs.values()))]
    adjusted = {
        pair: min(max(steps[: place + 1]), 1) for place, pair in enumerate(sorted(pairs, key=pairs.get))
    }
    tests = compare(study(*(cell(str(k), "p", row) for k, row in enumerate(values))))
    assert tests["p_holm"].tolist() == pytest.approx([adjusted[0, int(k)] for k in tests["algorithm"]])


def verdicts_by_chance(studies):
    """Of studies of 20 identical algorithms, those with a verdict by 19 tests, and by `compare`."""
    values = np.random.default_rng(0).normal(size=(studies, 20, 30))
    values = np.take_along_axis(values, values.mean(axis=2).argsort(axis=1)[..., None], axis=1)
    p_values = stats.wilcoxon(values[:, 1:] - values[:, :1], axis=2).pvalue
    suspects = values[p_values.min(axis=1) < 0.05 / 19]  # to save time, since the rest pass a laxer test
    results = (study(*(cell(str(k), "p", row, samples=0) for k, row in enumerate(each))) for each in suspects)
    return len(suspects), sum((compare(each)["verdict"] != "undecided").any() for each in results)


@pytest.mark.slow
def test_identical_algorithms_get_a_verdict_in_at_most_a_twentieth_of_studies():
    studies = 40
    suspects, verdicts = verdicts_by_chance(studies)
    assert suspects / studies > 0.05 + 2 * np.sqrt(0.05 * 0.95 / studies)
    assert verdicts / studies < 0.05 + 2 * np.sqrt(0.05 * 0.95 / studies)


def test_the_first_of_a_ranking_is_corrected_over_all_pairs():
    cells = [cell(name, f"p{problem}", [k]) for problem in range(9) for k, name in enumerate("abcd")]
    assert rank(study(*cells))["p_holm"].tolist()[1:] == pytest.approx([6 * 2 / 2**9] * 3)


@pytest.mark.parametrize(
    ("algorithms", "runs", "expected"),
    [(2, 1, []), (2, 5, []), (2, 6, ["0"]), (5, 8, []), (5, 9, ["0"]), (25, 13, []), (25, 14, ["0"])],
)
def test_nothing_is_best_until_a_test_can_tell(algorithms, runs, expected):
    assert best(*(cell(str(k), "p", noisy(2**k, k, runs)) for k in range(algorithms))) == expected


def test_too_few_shared_runs_make_nothing_best():
    a, b = cell("a", "p", noisy(1, 0)), cell("b", "p", noisy(2, 1))
    assert best(a, b, cell("lucky", "p", [0.1])) == ["a"]
    assert best(a, cell("b", "p", noisy(2, 1), runs=np.arange(20, 40))) == ["a"]  # by rank sums
    assert best(cell("a", "p", [1, 2, 3]), cell("b", "p", [4, 5, 6], runs=np.arange(3, 6))) == []


@pytest.mark.parametrize(("maximize", "expected"), [(True, "high"), (False, "low")])
@pytest.mark.parametrize("measure", [None, "offline_error", "offline_performance"])
def test_performance_follows_the_direction_and_errors_do_not(maximize, expected, measure):
    cells = [
        cell(name, problem, noisy(level, level), measure=kind, maximize=maximize)
        for problem, kind in (("own", "offline_performance"), ("known", "offline_error"))
        for level, name in ((1, "low"), (2, "high"))
    ]
    assert best(*cells, measure=measure) == [expected, "low"]


def test_a_run_without_a_value_is_a_loss():
    failing = cell("failing", "p", [0.001] + [np.nan] * 19)
    results = study(failing, cell("steady", "p", noisy(1, 0)))
    assert best(*results.cells) == ["steady"]
    assert summarize(results)["missing"].tolist() == [19, 0]
    assert compare(results).iloc[0][["wins", "losses"]].tolist() == [1, 19]
    assert best(cell("a", "p", [np.nan] * 9), cell("b", "p", [np.inf] * 9)) == []


def test_gradients_stay_out():
    cells = [
        cell(name, problem, noisy(level, level), black_box=name != "gradient")
        for problem in "pq"
        for level, name in enumerate(["gradient", "a", "b"], 1)
    ]
    assert best(*cells) == ["a", "a"]
    assert set(compare(study(*cells))["algorithm"]) == {"b"}
    assert rank(study(*cells))["algorithm"].tolist() == ["a", "b"]


@pytest.mark.parametrize(
    "unlike", [{"upkeep": "free"}, {"changes": "announced"}, {"problem_config": {"x": 1}}]
)
def test_unlike_problems_are_not_compared_even_under_one_label(unlike):
    results = study(cell("a", "p", noisy(1, 0)), cell("b", "p", noisy(2, 1), **unlike))
    assert summarize(results)["problem"].tolist() == ["p (1)", "p (2)"]
    assert compare(results).empty and rank(results).empty


def test_default_measure():
    final = {"best_error_before_change": 0.5}
    dynamic, static = cell("a", "p", [1], extra=final), cell("a", "s:environments=1", [1], extra=final)
    assert summarize(study(dynamic, static))["mean"].tolist() == [1, 0.5]
    published = [figure("a", "p", 1, measure="best_error_before_change")]
    assert summarize(study(dynamic, published=published))["mean"].tolist() == [0.5]


def test_a_diagnostic_has_no_best():
    cells = [cell(name, "p", noisy(1, 0), extra={"agents": noisy(k, k)}) for k, name in enumerate("ab", 1)]
    assert best(*cells, measure="agents") == []
    with pytest.raises(ValueError, match="no better and worse"):
        compare(study(*cells), measure="agents")


def test_ranks_agree_with_scipy():
    means = np.random.default_rng(1).uniform(1, 2, (9, 4))
    cells = [cell("abcd"[k], f"p{row}", [means[row, k]]) for row, k in np.ndindex(means.shape)]
    ranks = rank(study(*cells))
    assert ranks["mean_rank"].is_monotonic_increasing
    ranks = ranks.sort_values("algorithm")
    assert ranks["mean_rank"].tolist() == pytest.approx(stats.rankdata(means, axis=1).mean(axis=0))
    assert ranks["p_friedman"].iloc[0] == friedman_test(means).p_value
    assert ranks["wins"].tolist() == (means < means[:, [ranks["mean_rank"].argmin()]]).sum(axis=0).tolist()


def test_rankings_cover_complete_crossings_of_one_protocol():
    met = {"p": "abc", "q": "abc", "r": "ab", "s": "ab", "t": "az", "free1": "ab", "free2": "ab"}
    cells = [
        cell(name, problem, noisy(k + 1, k), upkeep="free" if "free" in problem else "charged")
        for problem, names in met.items()
        for k, name in enumerate(names)
    ]
    found = [
        ("".join(part["algorithm"]), part["problems"].iloc[0], part["upkeep"].iloc[0])
        for _, part in rank(study(*cells)).groupby("ranking")
    ]
    assert found == [("ab", 4, "charged"), ("abc", 2, "charged"), ("az", 1, "charged"), ("ab", 2, "free")]


def test_the_largest_crossing_may_be_one_that_no_two_problems_single_out():
    names = "abcdefghij"
    cells = [cell(name, f"p{gap}", [k]) for gap in range(4) for k, name in enumerate(names) if k != gap]
    first = rank(study(*cells)).query("ranking == 0")
    assert "".join(first["algorithm"]) == "efghij" and set(first["problems"]) == {4}


def test_bad_input_is_named():
    one = cell("a", "p", [1])
    with pytest.raises(ValueError, match="did you mean 'offline_error'"):
        summarize(study(one), measure="ofline_error")
    with pytest.raises(ValueError, match="baseline must be"):
        compare(study(one), baseline="b")
    with pytest.raises(ValueError, match="its own label"):
        summarize(study(one, one))
    with pytest.raises(ValueError, match="no finished run"):
        summarize(study())
    with pytest.raises(TypeError, match="load"):
        summarize("folder")
