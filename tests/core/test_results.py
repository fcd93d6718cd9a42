"""Choosing cells, joining results, and adding runs and measures of one's own."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.analysis import compare, summarize
from dynopt_jax.core import registry, specs
from dynopt_jax.core.cells.options import as_stored
from tests.analysis.synthetic import HOSTILE, cell, noisy, study

VALUES = noisy(1, 0)


def built_in(algorithm, problem="mpb", values=VALUES, *, label=None, on=None, **fields):
    configs = {
        "algorithm_config": as_stored(specs.build(algorithm, dj.Algorithm)),
        "problem_config": as_stored(specs.build(problem, bj.Problem)),
    }
    return cell(
        label or algorithm, on or problem, values, **{"seed": 0, "precision": "float64"} | configs | fields
    )


def labels(results):
    return [(each.algorithm, each.problem) for each in results.cells]


@pytest.fixture(scope="module")
def grid():
    algorithms = {"rpso:restart=0.1": None, "mqso": "mQSO", "cde": None}
    problems = "mpb:peaks=5,shift=2", "mpb", "mpb:peaks=20"
    return study(*(built_in(name, p, label=label) for p in problems for name, label in algorithms.items()))


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ({"algorithm": ["cde", "mQSO"], "problem": "mpb"}, [4, 5]),
        ({"algorithm": "RPSO: restart = 1e-1"}, [0, 3, 6]),
        ({"algorithm": dj.MQSO(), "problem": "MPB:shift=2.0,peaks=5"}, [1]),
        ({"algorithm": "mqso", "problem": ("mpb:peaks=10", bj.MovingPeaks(peaks=20))}, [4, 7]),
        ({"options": {"peaks": [5, 10]}, "algorithm": "cde"}, [2, 5]),
        ({"options": {"Restart": 0.1, "problem.peaks": np.int64(20)}}, [6]),
        ({"options": {"shape": "Cone", "shift": "2"}, "part": "main"}, [0, 1, 2]),
    ],
)
def test_select_takes_lists_options_and_any_spelling(grid, choice, expected):
    assert grid.select(**choice).cells == tuple(grid.cells[index] for index in expected)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"algorithm": ["cde", "mQS0"]}, "did you mean 'mQSO'"),
        ({"algorithm": "rpso"}, "no cell has algorithm 'rpso'"),
        ({"options": {"peaks": [5, 50]}}, "no cell has peaks=50; there are 5, 10, 20"),
        ({"options": {"peeks": 5}}, "did you mean 'peaks'"),
        ({"options": {"peaks": 20, "shift": 2}}, "no cell has all"),
        ({"part": "rivals"}, "unknown part"),
    ],
)
def test_select_names_what_fits_nothing(grid, choice, message):
    with pytest.raises(ValueError, match=message):
        grid.select(**choice)


def test_naming_a_users_code_imports_nothing(tmp_path, monkeypatch):
    (tmp_path / "loud.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    results = study(cell("loud.Swarm:a=1,b=2", "p", VALUES), cell("other", "p", VALUES))
    assert labels(results.select(algorithm="loud.Swarm:b=2.0,a=1")) == [("loud.Swarm:a=1,b=2", "p")]
    with pytest.raises(ValueError, match="no cell has"):
        results.select(algorithm="psols:local_search=(loud.Search)")


def test_runs_that_two_results_have_count_once():
    early, late = (built_in("cde", values=VALUES[own], runs=own) for own in (np.arange(12), np.arange(8, 20)))
    for first, second in (early, late), (late, early), (early, built_in("cde")), (built_in("cde"), early):
        (joined,) = (study(first) + study(second) + study(first)).cells
        assert joined.runs.tolist() == list(range(20))
        assert np.array_equal(joined.metrics["offline_error"], VALUES)
        assert np.array_equal(joined.curve, built_in("cde").curve)


def test_a_configuration_keeps_its_first_label():
    second = study(built_in("chpsols"), built_in("cde"), built_in("chpsols", "gmpb"))
    joined = study(built_in("chpsols", label="CHPSOLS", on="Scenario 2")) + second
    assert labels(joined) == [("CHPSOLS", "Scenario 2"), ("cde", "Scenario 2"), ("CHPSOLS", "gmpb")]


def test_equal_options_with_other_numbers_are_other_code(caplog):
    def own(label, values):
        return study(built_in("cde", values=values, label=label, algorithm_config={"name": "mine.Swarm"}))

    assert len((own("v1", VALUES) + own("v2", 2 * VALUES)).cells) == 2
    assert len((own("v1", VALUES) + own("v2", VALUES)).cells) == 1
    with pytest.raises(ValueError, match="other numbers; give each its own label"):
        own("ours", VALUES) + own("ours", 2 * VALUES)
    joined = study(built_in("cde")) + study(built_in("cde", values=2 * VALUES))
    assert (
        np.array_equal(joined.metrics["offline_error"], VALUES) and "those of the first count" in caplog.text
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_one_label_for_two_algorithms_is_refused(seed):
    with pytest.raises(ValueError, match="its own label"):
        study(built_in("cde", label="ours")) + study(built_in("mqso", label="ours", seed=seed))


def test_joined_results_keep_what_both_say():
    info = (study(built_in("cde"), device="cpu") + study(built_in("cde", seed=1), seed=1, device="cpu")).info
    assert info["device"] == "cpu" and "seed" not in info


def test_a_pickle_from_before_cells_had_seeds_gets_them_from_its_study():
    old = cell("a", "p", VALUES)
    for name in "recorded", "is_upkeep", "seed", "precision", "outside", "parts", "better":
        del vars(old)[name]
    (new,) = pickle.loads(pickle.dumps(study(old, seed=7, precision="float32"))).cells
    assert (new.seed, new.precision, new.recorded) == (7, "float32", {})


def frame(**columns):
    given = {"algorithm": "theirs", "problem": "mpb", "run": [3, 1, 2], "offline_error": [3.0, 1.0, np.nan]}
    return pd.DataFrame(given | columns)


def test_a_frame_of_ours_comes_back_whole():
    results = study(*(built_in("cde", label=label, black_box=label != "=1+1") for label in HOSTILE))
    again = dj.Results.from_frame(results.to_frame())
    pd.testing.assert_frame_equal(again.to_frame(), results.to_frame(), check_dtype=False, check_exact=True)


@pytest.mark.parametrize(
    "given",
    [
        frame(),
        frame(problem="MPB: peaks=10"),
        frame(problem="scenario 2", comment="fine", seed=[7, 8, 9]),
        frame().rename(columns={"offline_error": "Offline Error", "run": " Run"}),
        frame().set_index(["algorithm", "run"]),
        frame(offline_error=["3", " 1.0", None]).convert_dtypes(),
    ],
)
def test_outside_runs_take_the_problem_that_they_name(given):
    ours, theirs = study(built_in("cde", on="Scenario 2")), dj.Results.from_frame(given)
    for results in ours + theirs, theirs + ours:
        (outside,) = results.select(algorithm="theirs").cells
        assert (outside.problem, outside.changes, outside.runs.tolist()) == (
            "Scenario 2",
            "hidden",
            [1, 2, 3],
        )
        np.testing.assert_equal(outside.metrics, {"offline_error": [1, np.nan, 3]})
        assert compare(results, baseline="cde")["test"].tolist() == ["rank-sum"]


@pytest.mark.parametrize("columns", [{"upkeep": "free"}, {"problem": "mpb:peaks=5"}])
def test_outside_runs_of_another_problem_or_protocol_are_not_compared(columns, caplog):
    assert compare(study(built_in("cde")) + dj.Results.from_frame(frame(**columns))).empty
    assert "match no problem and protocol" in caplog.text


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (frame().drop(columns="run"), "must name run once"),
        (frame().rename(columns={"offline_error": "ofline"}), "no measure, such as offline_error"),
        (frame(run=[1, 2, 1]), "row 2: run 1 of theirs on mpb is also in row 0"),
        (frame(run=[1, 2, 1], problem=["mpb", "mpb", "mpb:peaks=10"]), "row 2: run 1 .* also in row 0"),
        (frame(run=[1, 2.5, 3]), "row 1: run must be a whole number"),
        (frame(offline_error=[1, "crashed", 2]), "row 1: offline_error must be a number"),
        (frame(seconds=[1, 2, "long"]), "row 2: seconds must be a number"),
        (frame(algorithm=["a", None, "a"]), "row 1: algorithm is empty"),
        (frame(changes="secret"), "row 0: unknown changes"),
        (frame(black_box=[True, True, False]), "row 2: black_box differs"),
        (frame().iloc[:0], "no runs"),
    ],
)
def test_a_bad_frame_is_refused_with_its_row(given, message):
    with pytest.raises(ValueError, match=message):
        dj.Results.from_frame(given)


def test_outside_runs_are_never_pooled_with_ours():
    with pytest.raises(ValueError, match="ours and another program's"):
        study(built_in("cde")) + dj.Results.from_frame(frame(algorithm="cde"))


def test_the_direction_of_a_value_is_never_guessed():
    given = frame(problem="own").rename(columns={"offline_error": "offline_performance"})
    with pytest.raises(ValueError, match="add a column maximize"):
        summarize(dj.Results.from_frame(given))
    assert dj.Results.from_frame(given.assign(maximize=True)).cells[0].maximize
    assert dj.Results.from_frame(given.assign(problem="mpb")).cells[0].maximize


@pytest.mark.parametrize("name", ["distance", "share_error", "last_value"])
@pytest.mark.parametrize(
    ("better", "best"), [("lower", [True, False]), ("higher", [False, True]), (None, [False] * 2)]
)
def test_an_own_measure_has_the_direction_that_it_states(name, better, best):
    results = study(cell("a", "p", VALUES), cell("b", "p", 2 * VALUES))
    found = summarize(
        results.with_measure(name, lambda c: c.metrics["offline_error"] + 1, better=better), measure=name
    )
    assert found["best"].tolist() == best and found["mean"][0] == pytest.approx(VALUES.mean() + 1)
    assert name not in results.metrics


@pytest.mark.parametrize(
    ("name", "values", "better", "message"),
    [
        ("x", 1.0, "lower", "one number for each of the 20 runs"),
        ("x", ["a"] * 20, "lower", "one number for each"),
        ("x", VALUES, "less", "better must be"),
        ("evaluations", VALUES, "lower", "another name"),
    ],
)
def test_a_bad_measure_is_refused(name, values, better, message):
    with pytest.raises(ValueError, match=message):
        study(cell("a", "p", VALUES)).with_measure(name, lambda cell: values, better=better)


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-12), ("float32", 1e-3)])
def test_the_instance_of_a_run_gives_the_values_that_it_read(precision, tolerance, plain_backend):
    problem = bj.MovingPeaks(dimension=2, period=20, environments=2)
    results = dj.run("rpso", {"peaks": problem}, runs=3, seed=5, precision=precision, trajectories=True)
    points, values, _ = results.cells[0].trajectories
    for named in problem, "peaks":
        instance = results.instance(named, run=2)
        with jax.enable_x64(precision == "float64"):
            assert problem.evaluate(instance, points[2, -1], 1).value == pytest.approx(
                values[2, -1], abs=tolerance
            )
    with pytest.raises(ValueError, match="run must be a finished one"):
        results.instance(problem, run=3)
    with pytest.raises(ValueError, match="seed must be one of 5, 6"):
        (results + study(dataclasses.replace(results.cells[0], seed=6))).instance(problem, run=0)


@pytest.mark.parametrize(
    ("kind", "name"),
    [(dj.Algorithm, name) for name in (*registry.ALGORITHMS, "psols:local_search=(nds:step=2)")]
    + [
        (bj.Problem, name)
        for name in (*registry.PROBLEMS, "gmpb:instance=F5", "mpb:period=101,budget=1003,lambda=0.5")
    ],
)
def test_stored_options_build_the_same_configuration(kind, name):
    config = specs.build(name, kind)
    assert specs.rebuild(as_stored(config), kind) == config


def parted(**fields):
    """One configuration, under a label of its own in each of two parts."""
    plan = {
        "rivals": [("cde", "ours", 1), ("mqso", None, 2)],
        "sweep": [("cde", None, 1), ("cde:detectors=2", None, 3)],
    }
    return study(
        *(
            built_in(spec, values=level * VALUES, label=label, parts=(part,), **fields)
            for part, own in plan.items()
            for spec, label, level in own
        )
    )


@pytest.mark.parametrize("label", ["ours", "cde", "third"])
@pytest.mark.parametrize(("seed", "runs"), [(1, 50), (0, 30)])
def test_more_runs_of_a_configuration_reach_each_of_its_labels(label, seed, runs, caplog):
    more = study(built_in("cde", values=np.resize(VALUES, 30), label=label, seed=seed))
    for results in parted() + more, more + parted():
        found = summarize(results).sort_values(["part", "runs"])[["part", "runs"]]
        assert found.values.tolist() == [["rivals", 20], ["rivals", runs], ["sweep", 20], ["sweep", runs]]
    assert not caplog.text


def test_results_without_parts_go_to_the_parts_that_have_their_cells(caplog):
    old = study(*(dataclasses.replace(each, parts=()) for each in parted(seed=1).cells))
    found = summarize(parted() + old)
    assert found["algorithm"].tolist() == ["ours", "mqso", "cde", "cde:detectors=2"] and set(
        found["runs"]
    ) == {40}
    assert not caplog.text
    assert len(summarize(parted() + study(built_in("rpso")))) == 6 and "name no part" in caplog.text


def test_a_label_of_another_part_still_names_the_baseline_after_select():
    assert compare(parted().select(part="sweep"), baseline="ours")["baseline"].tolist() == ["cde"]


def test_the_label_of_a_precision_can_be_selected():
    results = study(built_in("cde")) + study(built_in("cde", precision="float32"))
    assert [each.precision for each in results.select(algorithm="cde (float32)").cells] == ["float32"]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: study(built_in("mqso", "gmpb", label="cde")), "'cde' labels one algorithm on some problems"),
        (
            lambda: study(built_in("cde", seed=1, extra={"peaks_found": 2})),
            "have peaks_found, which is left out",
        ),
        (
            lambda: study(built_in("cde", values=VALUES[:5], extra={"agents": 2})),
            "have agents, which is left out",
        ),
        (
            lambda: dj.Results.from_frame(frame(evaluations=1e6)),
            "other evaluations than that problem's budget",
        ),
        (lambda: dj.Results.from_frame(frame(evaluations=500_020)), ""),
    ],
)
def test_a_doubtful_join_gets_a_warning(other, message, caplog):
    study(built_in("cde")) + other()
    assert message in caplog.text and len(caplog.records) == bool(message)


def test_contradictions_are_refused():
    ours = study(built_in("cde"))
    with pytest.raises(ValueError, match="maximize=False, unlike that problem"):
        ours + dj.Results.from_frame(frame(maximize=False))
    with pytest.raises(ValueError, match="another direction"):
        ours.with_measure("x", lambda c: VALUES, better="lower") + ours.with_measure(
            "x", lambda c: VALUES, better=None
        )
    with pytest.raises(ValueError, match="did you mean 'rivals'"):
        parted() + dj.Results.from_frame(frame(part="rival"))
    assert (parted() + dj.Results.from_frame(frame(part="Rivals"))).cells[-1].parts == ("rivals",)
    with pytest.raises(ValueError, match="has values below 0"):
        summarize(ours.with_measure("x", lambda c: -VALUES, better="lower"), measure="x", floor=1e-8)


def test_outside_runs_that_all_failed_count_as_failed():
    failed = frame(run=[4, 5, 6], offline_error=np.nan)
    (test,) = compare(study(built_in("cde")) + dj.Results.from_frame(failed), baseline="cde").itertuples()
    assert (test.verdict, test.effect_size) == ("worse", 0)
    joined = dj.Results.from_frame(frame()) + dj.Results.from_frame(failed)
    np.testing.assert_equal(joined.metrics["offline_error"], [1, np.nan, 3, np.nan, np.nan, np.nan])


@pytest.mark.slow
def test_an_edited_problem_is_not_joined_with_its_old_self(tmp_path, plain_backend, caplog):
    def run(restart, offset, out):
        options = {"lower": [0], "upper": [1], "period": 20, "environments": 2}
        problem = bj.FunctionProblem(function=lambda x, t: x[0] + offset, **options)
        return dj.run(dj.RPSO(restart=restart), {"mine": problem}, runs=2, seed=offset, out=tmp_path / out)

    first, same, edited = run(0.1, 0, "a"), run(0.2, 0, "b"), run(0.2, 100, "c")
    assert len(compare(first + same)) == 1 and not caplog.text
    with pytest.raises(ValueError, match="mine gave other values in the two results"):
        first + edited
    with pytest.raises(ValueError, match="mine gave other values in the two results"):
        dj.load(tmp_path / "a", tmp_path / "c")
    first + study(dataclasses.replace(edited.cells[0], _problem_values=None))
    assert "nothing shows that the code of mine is the same" in caplog.text
