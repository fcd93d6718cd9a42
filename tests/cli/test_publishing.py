"""Folders with parts and outside runs: joining them, reporting them, and running them again."""

import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import dynopt_jax as dj
from dynopt_jax import analysis
from dynopt_jax.analysis.report import pictures
from tests.cli.test_cli import cache, dynopt  # noqa: F401
from tests.studies.small import CURVE_POINTS, PROBLEM

pytestmark = pytest.mark.slow
FIXTURES = Path(__file__).parents[1] / "fixtures"
STUDY = f"""
runs = 8
curve_points = {CURVE_POINTS}
problems = [{{ name = "{PROBLEM}", shift = [1, 5], label = ["slow", "fast"] }}]

[[part]]
name = "rivals"
algorithms = [{{ name = "rpso", label = "ours" }}, "rpso:restart=1"]
outside = "theirs.csv"

[[part]]
name = "sweep"
algorithms = [{{ name = "rpso", restart = [0.1, 0.2, 0.5, 1] }}]
"""


@pytest.fixture
def run(dynopt, monkeypatch):  # noqa: F811
    monkeypatch.setattr(pictures, "_picture", lambda description, *_: pictures.Picture("", description, 1, 1))
    Path("study.toml").write_text(STUDY)
    rows = (f"theirs,{problem},{k},{100 + k}\n" for problem in ("slow", "fast") for k in range(1, 11))
    Path("theirs.csv").write_text("algorithm,problem,run,offline_error\n" + "".join(rows))

    def command(*arguments, status=0):
        done = dynopt(*arguments)
        assert done.exit_code == status, done.output
        return done.output

    return command


def parts(folder):
    return set(analysis.summarize(dj.load(folder)).get("part", ()))


def test_a_part_reports_alike_in_the_whole_folder_and_when_it_ran_alone(run):
    run("run", "study.toml", "--out", "whole")
    for part in "rivals", "sweep":
        run("run", "study.toml", "--part", part, "--out", part)
    Path("theirs.csv").unlink()
    for folder in "whole", "rivals", "sweep":
        run("report", folder, "--baseline", "rpso")
    run("report", "rivals", "sweep", "--baseline", "rpso", "--part", "rivals", "--out", "joined")
    for name in "report.csv", "report-tests.csv", "report-ranks.csv":
        whole = pd.read_csv(f"whole/report/{name}").drop(columns="ranking", errors="ignore")
        for part, folder in ("rivals", "rivals/report"), ("sweep", "sweep/report"), ("rivals", "joined"):
            expected = whole.query(f"part == {part!r}").reset_index(drop=True)
            alone = pd.read_csv(f"{folder}/{name}")[whole.columns]
            pd.testing.assert_frame_equal(alone, expected, check_dtype=False, check_exact=True)
    tests = pd.read_csv("whole/report/report-tests.csv").query("algorithm == 'theirs'")
    assert tests[["part", "test", "verdict"]].values.tolist() == [["rivals", "rank-sum", "worse"]] * 2
    assert "Algorithms: 5<" in Path("whole/report/report.html").read_text("utf-8")

    run(
        "report",
        "whole",
        "--algorithm",
        "ours",
        "--algorithm",
        "theirs",
        "--floor",
        "200",
        "--part",
        "Rivals",
    )
    assert (
        pd.read_csv("whole/report/report.csv")[["algorithm", "mean"]].values.tolist()
        == [["ours", 200], ["theirs", 200]] * 2
    )
    assert "unknown part 'rival'" in run("report", "whole", "--part", "rival", status=1)


def test_a_folder_keeps_its_parts_however_it_is_resumed(run):
    run("run", "study.toml", "--part", "sweep", "--out", "out")
    assert parts("out") == {"sweep"}
    run("run", "study.toml", "--part", "rivals", "--out", "out")
    Path("some.toml").write_text(STUDY.partition("[[part]]")[0] + 'algorithms = "rpso:restart=0.1"')
    before = analysis.compare(dj.load("out"))
    run("run", "some.toml", "--out", "out")
    dj.run("rpso:restart=0.2", {"slow": PROBLEM}, runs=8, curve_points=CURVE_POINTS, out="out")
    pd.testing.assert_frame_equal(analysis.compare(dj.load("out")), before)

    manifest = json.loads(Path("out/study.json").read_text())
    del manifest["parts"], manifest["outside"]  # as version 0.2 wrote it
    Path("out/study.json").write_text(json.dumps(manifest))
    assert parts("out") == set()
    run("run", "study.toml", "--part", "rivals", "--out", "out")
    pd.testing.assert_frame_equal(analysis.compare(dj.load("out")), before)


def test_folders_of_two_seeds_are_pooled_and_no_run_counts_twice(run):
    for folder, seed, runs in ("a", "0", "8"), ("b", "1", "8"), ("c", "0", "5"):
        run("run", "study.toml", "--seed", seed, "--runs", runs, "--part", "rivals", "--out", folder)
    run("report", "c", "a", "b", "a")
    assert pd.read_csv("c/report/report.csv")["runs"].tolist() == [16, 16, 10] * 2
    assert "Seed: 0, 1<" in Path("c/report/report.html").read_text("utf-8")


def test_a_copy_of_a_folder_runs_again_to_the_same_tables(run):
    run("run", "study.toml", "--out", "first", "--runs", "3")
    run("run", "study.toml", "--out", "first", "--runs", "5", "--part", "rivals")
    Path("study.toml").unlink(), Path("theirs.csv").unlink()
    assert "All 42 runs that first has too came out the same" in run("run", "first", "--out", "again")
    for name in "runs.csv", "summary.csv", "requirements.txt":
        assert Path("again", name).read_bytes() == Path("first", name).read_bytes()
    pd.testing.assert_frame_equal(*(analysis.compare(dj.load(folder)) for folder in ("again", "first")))
    assert f"\njax=={sys.modules['jax'].__version__}\n" in Path("first/requirements.txt").read_text()

    manifest = json.loads(Path("first/study.json").read_text())
    manifest["cells"][0]["algorithm_config"]["restart"] = 0.3
    manifest["versions"]["jax"] = "0.1"
    Path("first/study.json").write_text(json.dumps(manifest))
    output = run("run", "first")
    assert (
        "runs came out otherwise than in first, such as of ours on slow" in output
        and "jax 0.1, not" in output
    )
    assert "--part is not for a result folder" in run("run", "first", "--part", "rivals", status=1)


def test_own_code_is_named_and_imported_only_on_request(run, monkeypatch, plain_backend):
    Path("my_valley.py").write_text(
        "open('imported', 'w').close()\ndef f(x, t): return ((x - t / 9) ** 2).sum()"
    )
    problem = (
        "benchmarks_jax.FunctionProblem:function=my_valley.f,lower=[0,0],upper=[1,1],period=20,environments=2"
    )
    run("run", "--algorithm", "rpso", "--problem", problem, "--runs", "2", "--out", "first")
    Path("imported").unlink()
    monkeypatch.delitem(sys.modules, "my_valley")
    assert "my_valley.f" in Path("first/requirements.txt").read_text()
    for flags in ["--out", "again"], ["--dry-run"]:
        assert "not built in: my_valley.f." in run("run", "first", *flags, status=1)
    assert not Path("imported").exists() and not Path("again").exists()
    run("run", "first", "--import-code", "--out", "again")
    assert Path("again/runs.csv").read_bytes() == Path("first/runs.csv").read_bytes()

    Path("first/study.json").write_text(
        Path("first/study.json").read_text().replace("my_valley.f", "__main__.f")
    )
    assert "Run that script again" in run("run", "first", "--import-code", status=1)


def test_own_and_built_in_cells_keep_the_order_of_their_file(run, monkeypatch):
    Path("my_swarm.py").write_text("import dynopt_jax as dj\nclass Swarm(dj.RPSO): pass")
    Path("mixed.toml").write_text(
        f'runs = 1\nalgorithms = ["my_swarm.Swarm", "rpso"]\nproblems = "{PROBLEM}"'
    )
    monkeypatch.setattr("dynopt_jax.studies.run.execute", lambda *arguments, **options: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("run", "mixed.toml", "--out", "out")
    cells = json.loads(Path("out/study.json").read_text())["cells"]
    assert [cell["algorithm"] for cell in cells] == ["my_swarm.Swarm", "rpso"]


def test_a_users_own_requirements_are_left_alone(run):
    Path("requirements.txt").write_text("mine\n")
    run("run", "study.toml", "--part", "sweep", "--out", ".")
    assert Path("requirements.txt").read_text() == "mine\n"


@pytest.mark.parametrize("folder", ["version-0.1/built-in", "version-0.2/results"])
def test_the_study_of_a_released_folder_can_be_built_again(run, folder):
    shutil.copytree(FIXTURES / folder, "old")
    listed = run("run", "old", "--dry-run")
    assert all(cell.algorithm in listed and cell.parts == () for cell in dj.load("old").cells)


@pytest.mark.parametrize("has_parts", [True, False])
def test_outside_runs_are_replaced_also_when_the_file_names_fewer_cells(run, has_parts):
    study = STUDY if has_parts else STUDY.rpartition("[[part]]")[0].replace('[[part]]\nname = "rivals"', "")
    Path("study.toml").write_text(study)
    run("run", "study.toml", "--out", "out")
    Path("theirs.csv").write_text(Path("theirs.csv").read_text().replace("theirs", "renamed"))
    fewer = study.replace('{ name = "rpso", label = "ours" }, ', "")
    for text, expected in (fewer, {"renamed"}), (fewer.replace('outside = "theirs.csv"', ""), set()):
        Path("study.toml").write_text(text)
        run("run", "study.toml", "--out", "out")
        assert {cell.algorithm for cell in dj.load("out").cells if cell.outside} == expected
