"""Breaking a constraint wins nothing, and the tables show it."""

import numpy as np
import pandas
import pytest
from scipy import stats

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.analysis import compare, plot_boxes, plot_ranks, plot_sweep, rank, summarize, write_report
from dynopt_jax.cli.terminal import show_results
from tests.analysis.synthetic import cell, figure, noisy, study

TIMING = {"title": "", "timing": {"compile_seconds": 0, "run_seconds": 0}}


def entrant(name, problem, values, share, measure="online_error", extra=None, **fields):
    extra = {"violation_share": share, **(extra or {})}
    return cell(name, f"{problem}:period=1", values, measure=measure, extra=extra, samples=0, **fields)


def winners(results, measure=None):
    summary, ranks = summarize(results, measure=measure), rank(results, measure=measure)
    return set(summary.query("best")["algorithm"]), ranks["algorithm"][0]


@pytest.mark.parametrize("problems", ["p", "pq"])
@pytest.mark.parametrize("shares", [(0.86, 0.2), (0.01, 0.009)])
@pytest.mark.parametrize(
    ("measure", "maximize", "level"),
    [("online_error", True, 0.5), ("online_performance", False, 0.5), ("online_performance", True, 2)],
)
def test_the_better_online_value_loses_to_fewer_violations(problems, shares, measure, maximize, level):
    entrants = [("breaks", noisy(level, 0), shares[0]), ("keeps", noisy(1, 1), shares[1])]
    results = study(
        *(entrant(n, p, v, s, measure, maximize=maximize) for p in problems for n, v, s in entrants)
    )
    assert winners(results) == ({"keeps"}, "keeps")
    test = compare(results, baseline="keeps").iloc[0]
    assert test[["losses", "effect_size", "verdict"]].tolist() == [20, 0, "worse"]
    assert test["p_signed_rank"] == pytest.approx(stats.binomtest(0, 20).pvalue)
    assert test[["violation_share", "baseline_violation_share"]].tolist() == pytest.approx(shares)
    assert rank(results)["violation_share"].tolist() == pytest.approx(shares[::-1])
    assert summarize(results)["mean"][0] == pytest.approx(noisy(level, 0).mean())


def test_runs_are_won_as_tuples_are_ordered():
    generator = np.random.default_rng(0)
    shares, errors = generator.choice([0, 0.1, 0.2], (2, 40)), generator.integers(0, 3, (2, 40))
    results = study(*(entrant(name, "p", errors[k], shares[k]) for k, name in enumerate("ab")))
    a, b = (list(zip(shares[k], errors[k], strict=True)) for k in range(2))
    test = compare(results, baseline="b").iloc[0]
    assert test["wins"] == sum(x < y for x, y in zip(a, b, strict=True))
    assert test["ties"] == sum(x == y for x, y in zip(a, b, strict=True))
    assert test["effect_size"] == pytest.approx(np.mean([(x < y) + (x == y) / 2 for x in a for y in b]))


@pytest.mark.parametrize("measure", ["offline_error", "recommended_error", "recommended_performance"])
@pytest.mark.parametrize(("extra", "winner"), [({}, "bold"), ({"penalized_evaluations": 0}, "shy")])
def test_other_measures_decide_alone_if_the_problem_states_its_worst_value(measure, extra, winner):
    entrants = [("bold", noisy(1, 0), 0.7), ("shy", noisy(2, 1), 0)]
    results = study(*(entrant(n, "p", v, s, measure, extra, maximize=False) for n, v, s in entrants))
    assert winners(results, measure) == ({winner}, winner)


def test_a_rare_violation_does_not_lose_to_standing_still():
    rare = np.resize([0, 0.002, 0, 0.001], 20)
    results = study(entrant("still", "p", noisy(143, 0), 0), entrant("tracks", "p", noisy(3, 1), rare))
    assert winners(results) == ({"tracks"}, "tracks")
    assert compare(results)[["baseline", "losses"]].values.tolist() == [["tracks", 20]]


def test_a_rare_violation_gains_nothing_by_its_small_error():
    errors = noisy(1, 0)
    results = study(entrant("breaks", "p", 0.996 * errors, 0.005), entrant("keeps", "p", errors, 0))
    assert winners(results) == ({"keeps"}, "keeps")


@pytest.mark.parametrize(("penalized", "winner"), [(5, "explores"), (350, "shy")])
def test_a_search_is_at_fault_only_while_it_has_no_feasible_point(penalized, winner):
    def searching(name, values, share, penalized):
        extra = {"violation_share": share, "penalized_evaluations": penalized, "evaluations": 1000}
        return cell(name, "p:period=50", values, measure="offline_performance", extra=extra, maximize=True)

    results = study(searching("explores", noisy(2, 0), 0.7, penalized), searching("shy", noisy(1, 1), 0, 0))
    assert winners(results) == ({winner}, winner)


def test_going_further_out_gains_nothing():
    cells = [
        entrant(name, "p", noisy(online, 0), 0.5, "online_performance", {"offline_performance": offline})
        for name, online, offline in [("far", 9, 0.4), ("near", 1, 0.5)]
    ]
    assert winners(study(*cells)) == ({"near"}, "near")


def test_of_those_that_are_never_feasible_none_is_best():
    results = study(entrant("a", "p", noisy(1, 0), 1), entrant("b", "p", noisy(2, 1), 1))
    assert not summarize(results)["best"].any() and rank(results)["mean_rank"].tolist() == [1.5, 1.5]


def test_plots_name_the_violations():
    results = study(entrant("a:u=1", "p", noisy(1, 0), 0.86), entrant("a:u=2", "p", noisy(2, 1), 0))
    for plot in plot_boxes, plot_ranks:
        assert [text.get_text() for text in plot(results).get_yticklabels()] == [
            "a:u=2",
            "a:u=1 (86% violations)",
        ]
    ax = plot_sweep(results, "u")
    assert "0% to 86% violations" in ax.get_legend().get_texts()[0].get_text()
    assert [text.xy[0] for text in ax.texts if text.get_text() == "86%"] == [1]


@pytest.mark.slow
def test_every_table_shows_the_violations(tmp_path, blank_pictures):
    entrants = [("breaks", noisy(1, 0), 0.86), ("keeps", noisy(2, 1), 3e-5)]
    cells = [entrant(name, p, values, share) for p in "pq" for name, values, share in entrants]
    figures = [figure(name, "p:period=1", 1, measure="online_error") for name in ("breaks", "Rival")]
    write_report(study(*cells, published=figures), tmp_path)
    for kind, start, count in ("html", "<table>", 8), ("md", "\n## ", 6), ("tex", r"\begin{tabular}", 6):
        tables = (tmp_path / f"report.{kind}").read_text("utf-8").replace("\\%", "%").split(start)[1:]
        assert len(tables) == count and all("86%" in table or "0.003%" in table for table in tables)
    for name in "report", "report-tests", "report-ranks":
        assert pandas.read_csv(tmp_path / f"{name}.csv")["violation_share"].max() == pytest.approx(0.86)


def test_the_terminal_shows_violations_on_any_problem(capsys):
    show_results(study(cell("a", "g24", [1, 2], extra={"violation_share": 0.35}), **TIMING))
    assert "0.35" in (text := capsys.readouterr().out) and "violation_share" in text


@pytest.mark.slow
@pytest.mark.usefixtures("plain_backend")
@pytest.mark.parametrize(
    ("drift", "period", "fooled"),
    [(0, 1, "online_performance"), (0.02, 1, "offline_performance"), (0.2, 10, "offline_performance")],
)
def test_ignoring_the_constraint_of_a_plant_wins_by_no_measure(drift, period, fooled, tmp_path):
    problem = bj.FunctionProblem(
        lambda x, t: x.sum() - drift * t,
        constraints=lambda x, t: x.sum() - 1 - t / 1e4,
        lower=0,
        upper=1,
        dimension=2,
        x0=[0.3, 0.3],
        maximize=True,
        period=period,
        environments=400 // period,
    )
    dj.run(["spsa:penalty=0", "spsa:penalty=5"], problem, runs=8, out=tmp_path)
    results = dj.load(tmp_path)
    for measure in None, "offline_performance", "recommended_performance":
        assert winners(results, measure) == ({"spsa:penalty=5"}, "spsa:penalty=5")
    violator, other = summarize(results, measure=fooled)["mean"]
    assert violator > other  # so by value alone it would win
