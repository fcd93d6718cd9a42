"""Which test two cells get, and that the marks of a table are those of SciPy and Holm's rule."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dynopt_jax.analysis import compare, rank, summarize, table
from dynopt_jax.analysis.stats.statistics import rank_sum_tests
from dynopt_jax.core.results import Results
from tests.analysis.synthetic import cell, noisy, study


def ours(name, values, problem="p", seed=0, precision="float64", **fields):
    return cell(name, problem, values, samples=0, seed=seed, precision=precision, **fields)


def theirs(name, values, problem="p", measure="offline_error", **options):
    rows = {"algorithm": name, "problem": problem, "run": range(len(values)), measure: values}
    return Results.from_frame(pd.DataFrame(rows), **options)


A, B = noisy(1, 0), noisy(1.1, 1)  # only paired runs tell them apart


@pytest.mark.parametrize(
    ("other", "paired"),
    [
        (lambda: study(ours("b", B)), True),
        (lambda: study(ours("b", B[:10])), True),
        (lambda: theirs("b", B, seed=0), True),
        (lambda: theirs("b", B), False),
        (lambda: study(ours("b", B, seed=1)), False),
        (lambda: study(ours("b", B, precision="float32")), False),
        (lambda: study(cell("b", "p", B, samples=0)), False),
        (lambda: study(ours("b", B, runs=np.arange(19, 39))), False),
    ],
    ids=["same", "fewer", "stated seed", "outside", "seed", "precision", "by hand", "one shared run"],
)
def test_only_runs_on_the_same_landscapes_are_paired(other, paired):
    other = other()
    (values,) = (each.metrics["offline_error"] for each in other.cells)
    expected = stats.wilcoxon(A[: len(values)], values) if paired else stats.mannwhitneyu(A, values)
    for results in study(ours("a", A)) + other, study(ours("a", A), *other.cells):
        if results.cells[-1].problem_config:  # outside runs take their problem's options when they are added
            for baseline in "a", None:
                (test,) = compare(results, baseline=baseline).itertuples()
                assert test.test == ("signed-rank" if paired else "rank-sum")
                assert test.p_holm == pytest.approx(expected.pvalue)
                assert test.verdict == ("worse" if paired else "undecided")


def test_two_other_programs_are_not_paired_with_each_other():
    assert compare(theirs("a", A) + theirs("b", B))["test"].tolist() == ["rank-sum"]


def test_the_rank_sum_test_can_be_asked_for_throughout():
    results = study(ours("a", A), ours("b", B))
    assert compare(results, test="rank-sum")["p_holm"].tolist() == [
        pytest.approx(stats.mannwhitneyu(A, B)[1])
    ]
    assert summarize(results)["best"].tolist() == [True, False]
    assert summarize(results, test="rank-sum")["best"].tolist() == [True, True]
    text = table(results, baseline="a", test="rank-sum").to_markdown()
    assert "rank-sum test" in text and "signed-rank" not in text
    with pytest.raises(ValueError, match="rank-sum"):
        compare(results, test="ranksum")


def test_the_seeds_of_a_cell_are_pooled_and_paired_seed_by_seed():
    later = 5 * A[::-1]
    results = study(ours("a", A), ours("b", B)) + study(
        ours("b", 1.1 * later, seed=1), ours("a", later, seed=1)
    )
    assert summarize(results)["runs"].tolist() == [40, 40]
    expected = stats.wilcoxon([*A, *later], [*B, *(1.1 * later)]).pvalue
    assert compare(results)[["shared_runs", "p_holm"]].values.tolist() == [[40, pytest.approx(expected)]]
    assert not results.to_frame().duplicated(["algorithm", "seed", "run"]).any()


def test_one_algorithm_in_two_precisions_is_not_pooled():
    results = study(ours("a", A)) + study(ours("a", B, precision="float32"))
    assert summarize(results)[["algorithm", "runs"]].values.tolist() == [["a", 20], ["a (float32)", 20]]


def test_an_outside_rival_is_ranked_over_problems_but_not_run_by_run():
    results = study(*(ours(name, values, p) for p in "pq" for name, values in [("a", A), ("b", B)]))
    results += theirs("c", 0.5 * A) + theirs("c", 0.5 * A, "q")
    assert rank(results)[["algorithm", "mean_rank"]].values.tolist() == [["c", 1], ["a", 2], ["b", 3]]
    assert rank(results.select(problem="p"))["algorithm"].tolist() == ["a", "b"]


def test_errors_below_the_floor_tie():
    results = study(*(ours(name, level * A, p) for p in "pq" for name, level in [("a", 1e-15), ("b", 1e-12)]))
    assert set(compare(results)["verdict"]) == {"worse"}
    assert compare(results, floor=1e-8)[["ties", "p_holm"]].values.tolist() == [[20, 1]] * 2
    assert summarize(results, floor="1e-8")[["mean", "best"]].values.tolist() == [[1e-8, True]] * 4
    assert rank(results, floor=1e-8)["mean_rank"].tolist() == [1.5, 1.5]
    assert "floor 1e-08" in table(results, floor=1e-8).to_latex()
    assert set(compare(results, floor=1e-13)["verdict"]) == {"worse"}
    with pytest.raises(ValueError, match="floor must be"):
        compare(results, floor=-1)
    with pytest.raises(ValueError, match="floor is for errors"):
        compare(study(ours("a", A, measure="offline_performance")), floor=1)


def holm(p_values):
    adjusted, running = {}, 0
    for place, name in enumerate(sorted(p_values, key=p_values.get)):
        running = adjusted[name] = min(1, max(running, (len(p_values) - place) * p_values[name]))
    return adjusted


def scipy_test(a, b, paired):
    """The p-value, and whether `a` is lower. Failed runs are infinite."""
    if not paired:
        result = stats.mannwhitneyu(a, b)
        return result.pvalue, result.statistic < len(a) * len(b) / 2
    with np.errstate(invalid="ignore"):
        gaps = np.clip(np.where(a == b, 0, a - b), -1e9, 1e9)
    gaps = gaps[gaps != 0]
    ranks = stats.rankdata(abs(gaps))
    if len(gaps) > 50:
        p_value = stats.wilcoxon(gaps, method="approx").pvalue
    else:  # SciPy's own exact method is not for ties
        null = stats.permutation_test(
            [np.sign(gaps) * ranks], np.sum, permutation_type="samples", vectorized=True, n_resamples=np.inf
        )
        p_value = null.pvalue
    return p_value, ranks[gaps < 0].sum() > ranks[gaps > 0].sum()


@pytest.mark.parametrize("runs", [12, 90])
@pytest.mark.parametrize("maximize", [False, True])
def test_every_mark_agrees_with_scipy_and_holms_rule(maximize, runs):
    generator, sign = np.random.default_rng(runs + maximize), -1 if maximize else 1
    paired = {"base": True, "near": True, "far": True, "seed": False, "outside": False, "few": False}
    results, losses = study(), {}
    for problem in map(str, range(10)):
        luck = generator.normal(0, 1, runs)
        for name in paired:
            own = luck if paired[name] else generator.normal(0, 1, 7 if name == "few" else runs)
            shift = generator.normal(0, 8 / runs**0.5) * (name != "base")
            values = (own + shift + generator.normal(0, 1, len(own))).round(1 if int(problem) % 2 else 9)
            values[generator.random(len(own)) < 0.05] = np.nan
            losses[problem, name] = np.where(np.isnan(values), np.inf, values)
            given = name, sign * values, problem
            if name in ("outside", "few"):
                results += theirs(*given, measure="offline_performance")
            else:
                fields = {"measure": "offline_performance", "maximize": maximize}
                results += study(ours(*given, seed=int(name == "seed"), **fields))
    made = table(results, baseline="base")
    found = made.to_frame().set_index(["problem", "algorithm"])
    marks = {name: [] for name in list(paired)[1:]}
    for problem in map(str, range(10)):
        tests = {n: scipy_test(losses[problem, n], losses[problem, "base"], paired[n]) for n in marks}
        for name, p_value in holm({name: test[0] for name, test in tests.items()}).items():
            marks[name].append("≈" if p_value >= 0.05 else "+" if tests[name][1] else "\N{MINUS SIGN}")
            expected = [
                marks[name][-1],
                pytest.approx(p_value),
                "signed-rank" if paired[name] else "rank-sum",
            ]
            assert found.loc[problem, name][["mark", "p_holm", "test"]].tolist() == expected
    assert all(
        len({mark for name in names for mark in marks[name]}) == 3
        for names in (["near", "far"], ["seed", "outside"])
    )
    counts = (" / ".join(str(own.count(mark)) for mark in "+≈\N{MINUS SIGN}") for own in marks.values())
    assert f"|  | {' | '.join(counts)} |" in made.to_markdown()


def test_holm_over_all_pairs_of_partly_paired_cells_agrees_with_a_plain_loop():
    generator, seeds = np.random.default_rng(0), [0, 0, 1, 1, 2, 3]
    sizes = [60, 60, 70, 70, 5, 30]
    values = [generator.normal(0.7 * k, 1, size) for k, size in enumerate(sizes)]
    pairs = {
        (a, b): scipy_test(values[a], values[b], seeds[a] == seeds[b])[0] for b in range(6) for a in range(b)
    }
    tests = compare(study(*(ours(str(k), values[k], seed=seeds[k]) for k in range(6))))
    assert len(tests) == 5
    assert tests["p_holm"].tolist() == pytest.approx(
        [holm(pairs)[0, int(k)] for k in tests["algorithm"]], abs=0
    )


@pytest.mark.slow
def test_identical_algorithms_that_are_partly_paired_differ_in_at_most_one_study_of_twenty():
    generator, studies, cells = np.random.default_rng(0), 2000, []
    for problem in map(str, range(studies)):
        luck = generator.normal(0, 1, (2, 30))
        for name, seed, runs in ("a", 0, 30), ("b", 0, 20), ("c", 1, 30):
            cells.append(ours(name, np.exp(luck[seed] + generator.normal(0, 0.5, 30))[:runs], problem, seed))
    tests = compare(study(*cells), baseline="a")
    assert set(tests["test"]) == {"signed-rank", "rank-sum"}
    share = tests.query("verdict != 'undecided'")["problem"].nunique() / studies
    assert abs(share - 0.05) < 3 * (0.05 * 0.95 / studies) ** 0.5


@pytest.mark.parametrize("sizes", [(1, 1), (3, 8), (8, 30), (9, 9), (40, 25)])
def test_rank_sum_tests_of_many_rows_are_scipys(sizes):
    generator = np.random.default_rng(0)
    for levels in 1, 3, 50, 10**6:
        a, rows = generator.integers(levels, size=sizes[0]), generator.integers(levels, size=(10, sizes[1]))
        found = rank_sum_tests(a, rows)
        assert found == pytest.approx(
            [1 if np.ptp([*a, *b]) == 0 else stats.mannwhitneyu(a, b)[1] for b in rows]
        )
        assert found.tolist() == [rank_sum_tests(b, a[None])[0] for b in rows]
