"""Resuming goes on with the same code, whichever version stored its runs, and never with edited code."""

import importlib
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.cli import main
from dynopt_jax.studies import machine
from dynopt_jax.studies.files.study_file import read_study
from dynopt_jax.studies.folder import replay
from dynopt_jax.studies.folder.identity import match_cells
from dynopt_jax.studies.plan import PlannedCell, study_of
from dynopt_jax.studies.run import run_study
from tests.helpers import Probe, problem_of
from tests.studies.small import PROBLEM, contents

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("plain_backend")]
FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED = sorted(str(path.parent.relative_to(FIXTURES)) for path in FIXTURES.rglob("study.json"))


def copied(name, tmp_path):
    return shutil.copytree(FIXTURES / name, tmp_path / "out")


def edit_manifest(folder, edit):
    manifest = json.loads((folder / "study.json").read_text())
    edit(manifest["cells"][0])
    (folder / "study.json").write_text(json.dumps(manifest))


def assert_refused(folder, resume, reason="other code or data"):
    def kept():
        return {path: data for path, data in contents(folder).items() if path.name != ".lock"}

    before = kept()
    with pytest.raises(ValueError, match=reason):
        resume()
    assert kept() == before


@pytest.fixture
def users_code(monkeypatch):
    monkeypatch.syspath_prepend(FIXTURES / "version-0.2")
    return importlib.import_module("users_code")


@pytest.fixture
def pretend(monkeypatch):
    """Makes this process seem to have other `software` or `hardware` from now on."""

    def pretend(**digests):
        for name, digest in digests.items():
            monkeypatch.setattr(machine, name, lambda digest=digest: digest)

    return pretend


@pytest.fixture
def repeated(monkeypatch):
    """The run numbers that are computed only to be compared."""
    calls, execute = [], replay.execute

    def spy(jobs, *arguments):
        calls.extend(list(runs) for _, runs in jobs)
        return execute(jobs, *arguments)

    monkeypatch.setattr(replay, "execute", spy)
    return calls


@pytest.fixture
def probe(tmp_path):
    """Runs an own function of one coordinate in the test's folder."""

    def run(function, runs=2, curve_points=0, environments=20):
        problem = {"own": problem_of(lambda x, t: function(x[0], t), environments=environments)}
        return dj.run(Probe(), problem, runs=runs, curve_points=curve_points, out=tmp_path)

    return run


def through_python(function):
    def call(x, t):
        return jax.pure_callback(function, x, x, t, vmap_method="broadcast_all")

    return call


@pytest.mark.parametrize("name", RELEASED)
def test_every_released_folder_loads_as_its_table_has_it(name, caplog):
    recorded = pd.read_csv(FIXTURES / name / "runs.csv")
    results = dj.load(FIXTURES / name)
    own = results.select(algorithm=[cell.algorithm for cell in results.cells if not cell.outside])
    pd.testing.assert_frame_equal(own.to_frame(), recorded, rtol=1e-12)
    assert not caplog.text


@pytest.mark.parametrize("name", RELEASED)
def test_every_released_folder_reports(name, tmp_path):
    outcome = CliRunner().invoke(main, ["report", str(FIXTURES / name), "--out", str(tmp_path)])
    assert outcome.exit_code == 0, outcome.output
    assert any(tmp_path.iterdir())


def test_a_study_of_version_0_2_repeats_a_block_only_for_new_runs(tmp_path, computed, repeated, caplog):
    folder, file = copied("version-0.2/results", tmp_path), FIXTURES / "version-0.2/study.toml"
    results = run_study(read_study(file), out=folder)
    assert computed == repeated == []
    assert [(cell.curve.shape, cell.interval_means.shape) for cell in results.cells] == [((2, 4), (2, 4))] * 2
    for runs in 3, 4:
        run_study(read_study(file, runs=runs), out=folder)
    assert repeated == [[0, 1], [0, 1]]
    assert [len(cell.runs) for cell in dj.load(folder).cells] == [4, 4] and not caplog.text


def test_the_first_format_resumes(tmp_path, computed, caplog):
    folder = copied("format-1", tmp_path)
    dj.run(["rpso", "rpso:restart=0.1"], PROBLEM, runs=4, curve_points=4, out=folder)
    assert [runs for _, runs in computed] == [[3], [3]] and not caplog.text


def test_built_in_cells_of_version_0_1_resume_with_their_fixed_pool(tmp_path, computed):
    folder = copied("version-0.1/built-in", tmp_path)
    before = dj.load(folder)
    for algorithms, runs in (["chpsols", "rpso"], 2), ("chpsols", 3), ("chpsols", 4):
        dj.run(algorithms, PROBLEM, runs=runs, curve_points=4, out=folder)
    assert computed == [("chpsols:max_agents=64", [2]), ("chpsols:max_agents=64", [3])]
    after = dj.load(folder)
    assert [len(cell.runs) for cell in after.cells] == [4, 2]
    for old, new in zip(before.cells, after.cells, strict=True):
        np.testing.assert_array_equal(new.curve[:2], old.curve)
        assert (new.algorithm, new.interval_means) == (old.algorithm, None)


def test_a_built_in_cell_with_other_rules_is_named_whenever_it_grows_or_is_loaded(tmp_path, caplog):
    folder, cell = copied("version-0.1/other-rules", tmp_path), "peak-tracker on g24:environments=2"
    for runs in 1, 2, 3:
        caplog.clear()
        dj.run("peak-tracker", "g24:environments=2", runs=runs, curve_points=4, out=folder)
        assert (f"{cell} from other code, so with new runs it mixes two codes" in caplog.text) == (runs > 1)
        caplog.clear()
        assert len(dj.load(folder).cells[2].runs) == runs
        assert caplog.text.endswith(f"not shown to agree, in {cell}\n") == (runs > 1)


def test_own_code_of_version_0_1_resumes_until_it_is_edited(tmp_path, computed, monkeypatch, caplog):
    def resume():
        return dj.run(*own_code.study(), runs=runs, curve_points=4, out=folder)

    monkeypatch.syspath_prepend(FIXTURES / "version-0.1")
    own_code, folder = importlib.import_module("own_code"), copied("version-0.1/python-3.11.7", tmp_path)
    for runs in 3, 4:
        with monkeypatch.context() as patch:
            patch.setattr(own_code, "LEVEL", [2.0])
            assert_refused(folder, resume)
        assert len(resume().cells[0].runs) == runs
    assert [runs for _, runs in computed] == [[2], [3]] and not caplog.text


EDITS = {"level": 1000.0, "late": 0.01, "drift": lambda t: 4 * jnp.sin(t / 2), "share": 0.6}


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("function", "late"),
        ("function-no-curve", "level"),
        ("function-newer-jax", "drift"),
        ("algorithm-no-curve", "share"),
        ("callback-no-curve", "late"),
    ],
)
def test_own_code_of_version_0_2_resumes_in_silence_until_it_is_edited(
    users_code, tmp_path, monkeypatch, computed, caplog, name, edit
):
    def resume():
        return dj.run(*users_code.study(name.split("-")[0]), runs=3, curve_points=points, out=folder)

    folder = copied(f"version-0.2/own-{name}", tmp_path)
    (before,) = dj.load(folder).cells
    points = before.curve.shape[1]
    # As version 0.2 left the folder, and once it has runs of both versions. Callbacks are slow to repeat.
    for _ in range(1 if "callback" in name else 2):
        with monkeypatch.context() as patch:
            patch.setitem(users_code.EDITS, edit, EDITS[edit])
            assert_refused(folder, resume)
        resume()
    (after,) = dj.load(folder).cells
    np.testing.assert_array_equal(after.metrics["offline_error"][:2], before.metrics["offline_error"])
    assert [runs for _, runs in computed] == [[2]] and not caplog.text


@pytest.mark.parametrize(("name", "edit"), [("long-no-curve", "drift"), ("long-newer-jax", "late")])
def test_long_runs_on_other_hardware_are_refused_only_after_an_edit(
    users_code, tmp_path, monkeypatch, pretend, name, edit
):
    def resume():
        return dj.run(*users_code.study("long"), runs=2, curve_points=points, out=folder)

    folder = copied(f"version-0.2/own-{name}", tmp_path)
    points = dj.load(folder).info["curve_points"]
    pretend(hardware="another")
    with monkeypatch.context() as patch:
        patch.setitem(users_code.EDITS, edit, EDITS[edit] if edit == "drift" else 10.0)
        assert_refused(folder, resume)
    resume()


def test_a_function_of_version_0_2_that_calls_another_problem_resumes(
    users_code, tmp_path, monkeypatch, pretend, caplog
):
    inner = problem_of(lambda x, t: jnp.sin(t / 7), environments=12)
    monkeypatch.setitem(users_code.EDITS, "drift", lambda t: inner.evaluate(None, [0], t).value)
    folder = copied("version-0.2/own-function-no-curve", tmp_path)
    pretend(hardware=dj.load(folder).info["cells"][0]["trace"]["hardware"])  # so that float32 would show
    dj.run(*users_code.study("function"), runs=2, curve_points=0, out=folder)
    assert not caplog.text


def test_a_refusal_names_the_library_unless_the_problem_has_other_values(
    probe, tmp_path, monkeypatch, pretend
):
    probe(lambda x, t: x)
    pretend(software="newer")
    monkeypatch.setattr(Probe, "ask", lambda self, key, state: (dj.Batch.of(jnp.full((4, 1), 0.5)), state))
    assert_refused(tmp_path, lambda: probe(lambda x, t: x), "a mended algorithm. dj.load still reads")
    assert_refused(tmp_path, lambda: probe(lambda x, t: x + 1), "problem gives other values now; use .* one$")


def test_a_cell_of_version_0_1_with_a_fixed_pool_is_found_under_a_new_label(tmp_path, computed):
    folder = copied("version-0.1/built-in", tmp_path)
    dj.run({"new": "chpsols", "rpso": "rpso"}, PROBLEM, runs=2, curve_points=4, out=folder)
    assert not computed and dj.load(folder).cells[0].algorithm == "new"


class Chaotic(dj.Algorithm):
    """Follows the logistic map, which doubles any rounding in each step."""

    def init(self, key, space):
        return space.lower + jax.random.uniform(key, (1,)) * (space.upper - space.lower)

    def ask(self, key, state):
        return dj.Batch.of(state[None]), self.moved(state)

    def moved(self, x):
        return 3.99 * x * (1 - x)

    def tell(self, state, feedback):
        return state


@pytest.mark.parametrize("curve_points", [0, 100])
def test_runs_that_rounding_drives_apart_resume_with_a_warning_each_time(
    tmp_path, monkeypatch, pretend, caplog, curve_points
):
    def resume(runs=5, late=0):
        problem = {"own": problem_of(lambda x, t: x[0] + late * (t == 19), period=50, environments=20)}
        return dj.run(Chaotic(), problem, runs=runs, curve_points=curve_points, out=tmp_path)

    stored = resume(4).metrics["offline_error"]
    monkeypatch.setattr(Chaotic, "moved", lambda self, x: 3.99 * (x - x * x))
    problem = problem_of(lambda x, t: x[0], period=50, environments=20)
    assert (
        np.abs(dj.run(Chaotic(), problem, runs=4, curve_points=0).metrics["offline_error"] / stored - 1).max()
        > 0.01
    )
    pretend(software="newer")
    assert_refused(tmp_path, resume)  # on the same hardware, the same code rounds the same
    pretend(hardware="another")
    assert_refused(tmp_path, lambda: resume(late=0.001))
    for _ in range(2):
        caplog.clear()
        assert len(resume().cells[0].runs) == 5
        assert "cannot be repeated exactly" in caplog.text
    dj.load(tmp_path)
    assert "mixes two codes" in caplog.text


def test_a_digest_that_version_0_2_only_doubted_vouches_for_nothing(users_code, tmp_path, monkeypatch):
    def resume(out):
        return dj.run(*users_code.study("function"), runs=2, curve_points=0, out=out)

    folder = copied("version-0.2/own-function-no-curve", tmp_path)
    monkeypatch.setitem(users_code.EDITS, "level", 1000.0)
    edited = resume(None).info["cells"][0]["id"]
    edit_manifest(folder, lambda cell: cell["trace"].update(ids=[edited]))
    assert_refused(folder, lambda: resume(folder))


def test_runs_in_which_t_wrapped_are_refused_and_can_still_be_read(users_code, tmp_path):
    folder = copied("version-0.2/own-wrapped", tmp_path)
    study = users_code.study("wrapped")
    assert_refused(folder, lambda: dj.run(*study, runs=3, curve_points=0, out=folder), "t had 32 bits")
    assert dj.load(folder).info["complete"]


@pytest.mark.parametrize("hardware", [{}, {"hardware": "another"}], ids=["here", "elsewhere"])
@pytest.mark.parametrize(
    "edited",
    [
        lambda x, t: x + 1 + 4 * jnp.sin(t / 2),
        lambda x, t: x + 1 + jnp.sin(t / 7) + (t == 19) * jnp.sin(3 * jnp.pi * x) ** 2,
    ],
    ids=["drift", "last environment, between the points that the runs met"],
)
def test_an_edit_is_refused_after_an_upgrade(probe, tmp_path, pretend, hardware, edited):
    probe(lambda x, t: x + 1 + jnp.sin(t / 7))
    pretend(software="newer", **hardware)
    assert_refused(tmp_path, lambda: probe(edited, 4))


def test_another_trace_is_an_edit_unless_the_software_is_new(probe, tmp_path, pretend, repeated, caplog):
    probe(lambda x, t: 1 + x)
    assert_refused(tmp_path, lambda: probe(lambda x, t: x + 1))
    pretend(software="newer")
    for runs in 2, 3, 4:
        probe(lambda x, t: x + 1, runs)
    assert repeated == [[0, 1]]
    assert len(dj.load(tmp_path).cells[0].runs) == 4 and not caplog.text


def test_labels_tell_two_lambdas_apart_and_options_find_a_relabelled_cell(tmp_path, pretend, computed):
    def run(**functions):
        problems = {label: problem_of(function) for label, function in functions.items()}
        return dj.run(Probe(), problems, runs=1, curve_points=0, out=tmp_path).metrics["offline_error"]

    run(low=lambda x, t: 1 + x[0], high=lambda x, t: 2 + x[0])
    pretend(software="newer")
    errors = run(new=lambda x, t: x[0] + 3, high=lambda x, t: x[0] + 2, low=lambda x, t: x[0] + 1)
    assert errors.tolist() == [3, 2, 1] and len(computed) == 3
    pretend(software="newest")
    errors = run(new=lambda x, t: x[0] + 3, renamed=lambda x, t: x[0] + 4 - 2, low=lambda x, t: x[0] + 1)
    assert errors.tolist() == [3, 2, 1] and len(computed) == 3


@pytest.mark.parametrize("count", [20, 40])
def test_the_folder_of_another_sweep_is_refused_without_comparing_every_pair(monkeypatch, count):
    def sweep(shifts):
        return study_of("rpso", [f"mpb:shift={shift}" for shift in shifts], runs=1)

    records, compared = [planned.record(1) for planned in sweep(np.arange(30) / 64).cells], []
    monkeypatch.setattr(PlannedCell, "differs_from", lambda self, record: compared.append(record) or "shift")
    study = match_cells(records, sweep(1 + np.arange(count) / 64))
    assert len(compared) <= 40 and not any(planned.stored_id for planned in study.cells)


def test_an_option_that_a_record_lacks_has_its_default(tmp_path):
    def run(algorithm):
        return dj.run({"rpso": algorithm}, PROBLEM, runs=3, curve_points=4, out=folder)

    def as_before_the_option(cell):
        shutil.rmtree(folder / "blocks" / cell["id"])
        del cell["algorithm_config"]["restart"]
        cell["id"] = "0" * 16

    folder = copied("format-1", tmp_path)
    edit_manifest(folder, as_before_the_option)
    assert_refused(folder, lambda: run("rpso:restart=0.2"), "restart=None, not 0.2")
    assert run("rpso").info["cells"][0]["id"] == "0" * 16


@pytest.mark.parametrize(
    "lose", [Path.unlink, lambda path: path.write_text('{"form')], ids=["deleted", "cut"]
)
def test_an_edit_behind_a_callback_is_refused_whatever_became_of_the_manifest(
    probe, tmp_path, computed, lose
):
    levels = {"early": 1, "late": 1}
    function = through_python(lambda x, t: 0 * x + np.where(t < 19, levels["early"], levels["late"]))
    probe(function)
    lose(tmp_path / "study.json")
    for name in levels:
        levels[name] = 2
        assert_refused(tmp_path, lambda: probe(function, 4))
        levels[name] = 1
    probe(function, 4)
    assert [runs for _, runs in computed] == [[0, 1], [2, 3]] and dj.load(tmp_path).info["complete"]


def test_blocks_find_and_protect_a_resumed_cell_of_version_0_2(users_code, tmp_path, monkeypatch):
    def resume():
        return dj.run(*users_code.study("function"), runs=3, curve_points=12, out=folder)

    folder = copied("version-0.2/own-function", tmp_path)
    resume()
    table = (folder / "runs.csv").read_text()
    (folder / "study.json").unlink()
    with monkeypatch.context() as patch:
        patch.setitem(users_code.EDITS, "late", 0.01)
        assert_refused(folder, resume, "use another folder")
    resume()
    assert (folder / "runs.csv").read_text() == table


def test_a_noisy_callback_gets_a_warning_each_time_and_a_large_edit_is_refused(probe, tmp_path, caplog):
    level, generator = [1], np.random.default_rng(0)
    function = through_python(lambda x, t: level[0] + generator.random(np.shape(x)))
    probe(function)
    for runs in 3, 4:
        caplog.clear()
        probe(function, runs)
        assert "a callback gives other values each time" in caplog.text
    level[0] = 1000
    assert_refused(tmp_path, lambda: probe(function, 5))


def test_a_refusal_sets_no_damaged_block_aside(probe, tmp_path, pretend):
    probe(lambda x, t: x, 1)
    probe(lambda x, t: x, 2)
    min(tmp_path.rglob("*.npz")).write_bytes(b"")
    pretend(software="newer")
    assert_refused(tmp_path, lambda: probe(lambda x, t: x + 1))


def test_a_problem_class_is_vouched_for_in_its_late_environments(tmp_path, pretend):
    def run(late):
        class Walk(bj.MovingPeaks):
            name = "walk"

            def next_environment(self, instance, environment, t):
                moved = super().next_environment(instance, environment, t)
                return jax.tree.map(lambda new, old: jnp.where(t > late, old, new), moved, environment)

        return dj.run(Probe(), Walk(period=4, environments=200), runs=1, curve_points=0, out=tmp_path)

    run(200)
    pretend(software="newer", hardware="another")
    assert_refused(tmp_path, lambda: run(190))
    run(300)
