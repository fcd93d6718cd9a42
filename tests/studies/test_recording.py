"""`record=` in a study: its names, and adding them to a folder without losing a run."""

import importlib
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.engine.blocks import snapshots
from dynopt_jax.studies.folder import recording
from dynopt_jax.studies.plan import study_of
from tests.helpers import Probe
from tests.studies.small import PROBLEM, contents

pytestmark = pytest.mark.usefixtures("plain_backend")
FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = ["first", "missed_peak_error", "peaks_found"]


class Sampler(dj.Algorithm):
    def init(self, key, space):
        return space, jnp.zeros(())

    def ask(self, key, state):
        return dj.Batch.of(state[0].sample(key, 5)), state

    def tell(self, state, feedback):
        return state[0], feedback.points[0, 0]

    def diagnostics(self, state):
        return {"first": state[1]}


class Valleys(bj.PeakedProblem):
    box = bj.Box([0], [1])
    period, environments = 12, 2

    def peaks_in(self, environment):
        return jnp.array([[0.2], [0.7]]), jnp.array([0.0, 0.1])

    def evaluate(self, instance, x, t):
        return jnp.minimum(jnp.abs(x[0] - 0.2), 0.1 + jnp.abs(x[0] - 0.7))

    def optimum(self, instance, t):
        return 0


@pytest.fixture
def run(tmp_path):
    def run(record=(), runs=20, out="out", **options):
        return dj.run(
            Sampler(), Valleys(), runs=runs, curve_points=5, record=record, out=tmp_path / out, **options
        )

    return run


def blocks(folder):
    return {path.name: dict(np.load(path)) for path in sorted(folder.rglob("*.npz"))}


def assert_same_folders(first, second):
    assert (first / "runs.csv").read_text() == (second / "runs.csv").read_text()
    one, other = dj.load(first), dj.load(second)
    np.testing.assert_equal([cell.recorded for cell in one.cells], [cell.recorded for cell in other.cells])
    assert [cell["record"] for cell in one.info["cells"]] == [list(cell.recorded) for cell in other.cells]


def assert_kept(before, folder):
    after = blocks(folder)
    np.testing.assert_equal(
        {file: {name: after[file][name] for name in before[file]} for file in before}, before
    )


def test_a_name_applies_to_the_cells_that_have_it_and_leaves_their_ids_alone():
    given = [Probe(), Sampler()], [Valleys(), "static:dimension=1"]
    study, plain = study_of(*given, record=["FIRST", "peaks-found", "first"]), study_of(*given)
    study.check()
    assert [p.traced.recorded for p in study.cells] == [
        ("peaks_found",),
        ("first", "peaks_found"),
        (),
        ("first",),
    ]
    assert [(p.id, p.digest) for p in study.cells] == [(p.id, p.digest) for p in plain.cells]
    assert study.cells[2].traced.functions == plain.cells[2].traced.functions


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"record": "frist"}, "unknown name to record 'frist'; did you mean 'first'"),
        ({"record": ["first", "peak_found"]}, "did you mean 'peaks_found'"),
        (
            {"record": "peaks_found", "problem": "static:dimension=1"},
            "no problem of the study states its peaks",
        ),
        ({"record": True}, "record must be a name or a list of names"),
        ({"record": ["first", ""]}, "record must be"),
        ({"record": NAMES, "problem": Valleys(period=500), "runs": 500_000}, "GiB.*curve_points=534"),
    ],
)
def test_a_wrong_record_is_refused_before_a_folder_is_made(tmp_path, computed, options, message):
    with pytest.raises(ValueError, match=message):
        dj.run(**{"algorithm": Sampler(), "problem": Valleys()} | options, out=tmp_path / "out")
    assert not computed and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_names_are_added_to_a_finished_study_and_then_kept(run, tmp_path, computed):
    run(runs=10)
    before = blocks(tmp_path / "out")
    assert run("peaks_found", runs=3).cells[0].recorded["peaks_found"].shape == (3, 4)
    assert list(run(NAMES[:2], runs=12).cells[0].recorded) == NAMES
    run(NAMES, runs=12)
    assert list(run().cells[0].recorded) == NAMES
    assert [runs for _, runs in computed] == [[*range(10)]] * 3 + [[10, 11], [*range(12, 20)]]
    assert_kept(before, tmp_path / "out")
    run(NAMES, out="fresh")
    assert_same_folders(tmp_path / "out", tmp_path / "fresh")


@pytest.mark.slow
def test_an_interruption_while_a_block_is_replaced_loses_nothing(run, tmp_path, monkeypatch, computed):
    def second_fails(path, arrays):
        if replaced:
            arrays = arrays | {"unwritable": None}
        replaced.append(path)
        extend(path, arrays)

    run()
    before, table = blocks(tmp_path / "out"), (tmp_path / "out/runs.csv").read_text()
    replaced, extend = [], recording.extend_block
    with monkeypatch.context() as patch, pytest.raises(AttributeError):
        patch.setattr(recording, "extend_block", second_fails)
        run(NAMES)
    assert_kept(before, tmp_path / "out")
    assert (tmp_path / "out/runs.csv").read_text() == table and dj.load(tmp_path / "out").info["complete"]
    computed.clear()
    assert not run().cells[0].recorded and not computed
    run(NAMES)
    assert [len(runs) for _, runs in computed] == [20 - len(before[replaced[0].name]["run"])]
    run(NAMES, out="fresh")
    assert_same_folders(tmp_path / "out", tmp_path / "fresh")


@pytest.mark.slow
def test_runs_that_come_out_otherwise_are_kept_and_get_no_curves(run, tmp_path):
    run(runs=5)
    ((name, block),) = blocks(tmp_path / "out").items()
    block["curve"][-1, -1] *= 1.0001
    np.savez(path := next(tmp_path.rglob(name)), **block)
    before = contents(path.parent)
    with pytest.raises(ValueError, match=r"cannot record more of .* come out otherwise now"):
        run(NAMES, runs=5)
    assert contents(path.parent) == before
    assert run(runs=7).info["cells"][0]["record"] == [] and dj.load(tmp_path / "out").info["complete"]


@pytest.mark.slow
def test_other_peaks_behind_the_same_name_are_refused_once_they_are_recorded(run, monkeypatch):
    run(NAMES)
    monkeypatch.setattr(Valleys, "peak_of", lambda self, environment, x: 1)
    with pytest.raises(ValueError, match="other code or data"):
        run(runs=21)


@pytest.mark.slow
def test_a_folder_of_version_0_1_gains_a_name(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1", tmp_path / "old")
    before = blocks(folder)
    old, new = (
        dj.run(
            ["rpso", "rpso:restart=0.1"], PROBLEM, runs=3, curve_points=4, record="missed_peak_error", out=out
        )
        for out in (folder, None)
    )
    np.testing.assert_equal([cell.recorded for cell in old.cells], [cell.recorded for cell in new.cells])
    assert_kept(before, folder)
    assert "missed_peak_error" in (folder / "runs.csv").read_text()


@pytest.mark.slow
def test_own_code_of_version_0_2_gains_a_name(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FIXTURES / "version-0.2")
    study = importlib.import_module("users_code").study("algorithm")
    folder = shutil.copytree(FIXTURES / "version-0.2/own-algorithm-no-curve", tmp_path / "old")
    before = blocks(folder)
    old, new = (
        dj.run(*study, runs=3, curve_points=0, record="missed_peak_error", out=out) for out in (folder, None)
    )
    np.testing.assert_array_equal(old.metrics["missed_peak_error"], new.metrics["missed_peak_error"])
    assert_kept(before, folder)


@pytest.mark.slow
def test_trajectories_without_the_upkeep_flag_resume_and_gain_names(run, tmp_path):
    first = run(runs=2, trajectories=True).cells[0]
    assert dj.load(tmp_path / "out").cells[0].is_upkeep.shape == (2, 24)
    ((name, block),) = blocks(tmp_path / "out").items()
    del block["is_upkeep"]
    np.savez(next(tmp_path.rglob(name)), **block)
    cell = run("first", runs=3, trajectories=True).cells[0]
    assert cell.is_upkeep is None and cell.recorded["first"].shape == (3, 4)
    np.testing.assert_array_equal(cell.trajectories.points[:2], first.trajectories.points)


@pytest.mark.slow
def test_a_run_carries_its_records_into_a_larger_pool(monkeypatch):
    monkeypatch.setattr(dj.DynPopDE, "pool_sizes", (4, 64))
    monkeypatch.setattr(snapshots, "_LEAST_GAP", 3)
    algorithm = dj.DynPopDE(population_size=5, brownian_members=0)
    problem = bj.MovingPeaks(dimension=2, peaks=60, period=300, environments=4)
    record = ["populations", *NAMES[1:]]
    grown, large = dj.run(
        [algorithm, algorithm._with_places(64)],
        problem,
        runs=3,
        curve_points=10,
        record=record,
        trajectories=True,
    ).cells
    assert grown.recorded["populations"].max() > 4
    jax.tree.map(np.testing.assert_allclose, grown.recorded, large.recorded)
    np.testing.assert_array_equal(grown.is_upkeep, large.is_upkeep)
