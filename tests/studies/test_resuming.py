import contextlib
import dataclasses
import errno
import json
import os
import shutil

import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.engine.blocks.execute import execute
from dynopt_jax.studies import machine
from dynopt_jax.studies.folder import writer
from dynopt_jax.studies.folder.writer import writing
from dynopt_jax.studies.machine import describe_machine
from dynopt_jax.studies.plan import study_of
from dynopt_jax.studies.run import run_study
from tests.helpers import Probe, block_size, problem_of
from tests.studies.small import CURVE_POINTS, PROBLEM, contents

pytestmark = pytest.mark.slow


@pytest.fixture
def size():
    return block_size("rpso", PROBLEM)


def test_only_what_is_missing_is_computed(small, computed, tmp_path):
    both = ["rpso:c1=1", "rpso"]
    for algorithms, runs in [("rpso", 3), ("rpso", 3), ("rpso", 5), (both, 5)]:
        small(algorithms, runs=runs, out=tmp_path / "grown")
    assert computed == [("rpso", [0, 1, 2]), ("rpso", [3, 4]), ("rpso:c1=1", [0, 1, 2, 3, 4])]
    small(both, runs=5, out=tmp_path / "whole")
    for name in ("runs.csv", "summary.csv"):
        assert (tmp_path / "grown" / name).read_text() == (tmp_path / "whole" / name).read_text()


def test_asking_for_less_returns_less_and_loses_nothing(small, computed, tmp_path):
    whole = small(["rpso", "rpso:c1=1"], runs=5, out=tmp_path)
    table = (tmp_path / "runs.csv").read_text()
    (cell,) = small("rpso:c1=1", runs=2, out=tmp_path).cells
    np.testing.assert_array_equal(cell.curve, whole.cells[1].curve[:2])
    assert (tmp_path / "runs.csv").read_text() == table and len(computed) == 2


def test_a_new_label_keeps_the_runs(small, computed, tmp_path):
    small(out=tmp_path)
    small({"Restarts": "rpso"}, out=tmp_path)
    assert [cell.algorithm for cell in dj.load(tmp_path).cells] == ["Restarts"] and len(computed) == 1


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"precision": "float32"}, "its precision is float64"),
        ({"problem": f"{PROBLEM},shift=2"}, f"it has rpso on {PROBLEM}"),
        ({"algorithm": {"rpso": "rpso:c1=1"}}, "its rpso on .* has c1=1.49618, not 1.0"),
    ],
)
def test_a_different_study_is_refused_and_changes_nothing(small, tmp_path, change, reason):
    small(out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"holds a different study: {reason}"):
        small(out=tmp_path, **change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["runs.csv", "study.json"])
def test_files_of_other_programs_are_not_overwritten(small, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(ValueError, match="would be overwritten"):
        small(out=tmp_path)
    assert (tmp_path / name).read_text() == "{}"


def test_a_second_writer_is_refused(small, tmp_path):
    first = writing(study_of("rpso", PROBLEM), describe_machine(), tmp_path)
    with first, pytest.raises(ValueError, match="another study is writing"):
        small(out=tmp_path)
    assert small(out=tmp_path).info["complete"]


def flip(data):
    at = data.index(b"NUMPY", data.index(b"curve.npy")) + 130  # just past the array's header
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize("damage", [flip, lambda data: data[:-100], lambda data: b""])
def test_a_damaged_block_is_named_and_computed_again(small, computed, size, tmp_path, caplog, damage):
    small(runs=size + 2, out=tmp_path)
    table, block = (tmp_path / "runs.csv").read_text(), max(tmp_path.glob("blocks/*/*.npz"))
    block.write_bytes(damage(block.read_bytes()))
    loaded = dj.load(tmp_path)
    assert len(loaded.cells[0].runs) == size and not loaded.info["complete"]
    assert f"{block} is damaged" in caplog.text
    caplog.clear()
    small(runs=size + 2, out=tmp_path)
    assert f"{block} is damaged" in caplog.text
    assert computed[1:] == [("rpso", [size, size + 1])]
    assert (tmp_path / "runs.csv").read_text() == table


def test_a_damaged_manifest_is_written_again_by_its_own_study_only(small, computed, tmp_path):
    small(out=tmp_path)
    (tmp_path / "study.json").write_text('{"form')
    with pytest.raises(ValueError, match=r"study\.json is damaged"):
        small(out=tmp_path, seed=1)
    small(out=tmp_path)
    assert dj.load(tmp_path).info["complete"] and len(computed) == 1


def test_a_full_disk_is_named_and_finished_blocks_survive(small, computed, size, tmp_path, monkeypatch):
    def fill_up(descriptor):
        if list(tmp_path.glob("blocks/*/*.npz")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        patch.setattr(writer, "_SAVE_SECONDS", np.inf)  # or study.json may fail first
        with pytest.raises(OSError, match=r"cannot write .*\.npz: No space left"):
            small(runs=3 * size, out=tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    assert len(dj.load(tmp_path).cells[0].runs) == size
    resumed = small(runs=3 * size, out=tmp_path)
    assert len(computed[1][1]) == 2 * size
    np.testing.assert_array_equal(resumed.cells[0].curve, small(runs=3 * size).cells[0].curve)


def test_going_on_with_another_device_is_recorded(small, tmp_path, monkeypatch, caplog):
    small(runs=2, out=tmp_path)
    monkeypatch.setattr(
        "dynopt_jax.studies.run.describe_machine", lambda: describe_machine() | {"device": "other"}
    )
    small(runs=3, out=tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    assert manifest["device"] == describe_machine()["device"]
    assert [machine["device"] for machine in manifest["resumed_on"]] == ["other"]
    assert "another device" in caplog.text


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_disk_without_locks_gets_a_warning_and_resumes(small, tmp_path, monkeypatch, caplog, code):
    def refuse(descriptor, operation):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    (tmp_path / ".lock").write_text("4711\nanother-node\n")  # as a killed study may leave it
    assert small(out=tmp_path).info["complete"]
    assert "without locks" in caplog.text


BOTH = ["rpso", "rpso:c1=1"]


def tables(folder):
    return {path.name: path.read_text() for path in folder.glob("*.csv")}


@contextlib.contextmanager
def interrupted(monkeypatch, only=lambda traced, runs: runs[:0]):
    """Ctrl-C comes once the runs that `only` picks are stored."""

    def partly(jobs, *arguments, **options):
        execute([(traced, only(traced, runs)) for traced, runs in jobs], *arguments, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("dynopt_jax.studies.run.execute", partly)
        yield


@pytest.mark.parametrize("copied", [["runs.csv", "summary.csv"], ["runs.csv"], ["summary.csv"]], ids=str)
def test_a_copy_without_blocks_loses_no_row(small, tmp_path, monkeypatch, caplog, copied):
    small(BOTH, out=tmp_path)
    whole = tables(tmp_path)
    shutil.rmtree(tmp_path / "blocks")
    for name in whole.keys() - copied:
        (tmp_path / name).unlink()

    def assert_nothing_is_lost():
        with pytest.raises(ValueError, match="its seed is 0"):
            small(BOTH, out=tmp_path, seed=1)
        assert all(tables(tmp_path)[name] == whole[name] for name in copied)

    with interrupted(monkeypatch):
        small(BOTH, out=tmp_path)
    assert_nothing_is_lost()
    for runs in 2, 5:
        small("rpso", runs=runs, out=tmp_path)
        assert_nothing_is_lost()
    assert "lacks blocks" in caplog.text and not dj.load(tmp_path).info["complete"]
    small(BOTH, out=tmp_path)
    assert tables(tmp_path) == whole and dj.load(tmp_path).info["complete"]


def test_a_damaged_block_of_another_cell_costs_no_row(small, tmp_path):
    other = small(BOTH, out=tmp_path).info["cells"][1]["id"]
    whole = tables(tmp_path)
    min((tmp_path / "blocks" / other).iterdir()).write_bytes(b"")
    for _ in range(2):
        small("rpso", out=tmp_path)
        assert tables(tmp_path) == whole


@pytest.mark.parametrize(
    "edit",
    [lambda text: text.replace(",0,300,", ",0,301,"), lambda text: text.replace(",", ";")],
    ids=["other numbers", "unreadable"],
)
def test_tables_that_cannot_be_carried_over_are_kept_beside_the_new(small, tmp_path, caplog, edit):
    small(out=tmp_path)
    old = edit((tmp_path / "runs.csv").read_text())
    (tmp_path / "runs.csv").write_text(old)
    shutil.rmtree(tmp_path / "blocks")
    small(runs=2, out=tmp_path)
    assert (tmp_path / "runs.earlier-1.csv").read_text() == old and "runs.earlier-1.csv" in caplog.text
    assert (tmp_path / "runs.csv").read_text().count("\n") == 1 + 2


def test_a_lost_manifest_hides_no_stored_run(small, tmp_path):
    small(out=tmp_path)
    whole = tables(tmp_path)
    (tmp_path / "study.json").unlink()
    small(runs=2, out=tmp_path)
    assert tables(tmp_path) == whole and len(dj.load(tmp_path).cells[0].runs) == 5


def test_code_that_stored_no_run_may_be_mended(plain_backend, tmp_path, monkeypatch):
    def run(level):
        problems = {"sound": problem_of(lambda x, t: x[0]), "mended": problem_of(lambda x, t: x[0] + level)}
        with monkeypatch.context() as patch:
            patch.setattr(machine, "software", lambda: f"upgraded for {level}" if level == 2 else "first")
            return dj.run(Probe(), problems, runs=1, curve_points=2, out=tmp_path)

    def the_first(traced, runs):
        return (
            runs
            if not list(tmp_path.rglob("*.npz")) and traced.cell.problem.function([0], 0) == 0
            else runs[:0]
        )

    for level in 4, 3, 2:
        with interrupted(monkeypatch, the_first):
            run(level)
    assert run(1).metrics["offline_error"].tolist() == [0, 1]
    assert dj.load(tmp_path).info["complete"]
    with pytest.raises(ValueError, match="other code or data"):
        run(4)


def test_a_cell_without_runs_need_not_be_named_again(small, tmp_path, monkeypatch):
    small(out=tmp_path)
    with interrupted(monkeypatch):
        small(BOTH, out=tmp_path)
    small(["rpso", "rpso:c1=2"], out=tmp_path)
    assert dj.load(tmp_path).info["complete"]


def test_another_part_of_the_file_stays_wanted(small, tmp_path, monkeypatch):
    whole = study_of(BOTH, PROBLEM, runs=2, curve_points=CURVE_POINTS)
    small(runs=2, out=tmp_path)
    with interrupted(monkeypatch):
        run_study(whole, out=tmp_path)
    run_study(dataclasses.replace(whole, cells=whole.cells[:1], related=whole.cells), out=tmp_path)
    assert not dj.load(tmp_path).info["complete"]


@pytest.mark.parametrize("stored", [[], [0, 1, 2, 3, 4, 5], [0, 1, 4, 7, 9]], ids=str)
def test_too_many_runs_by_mistake_can_be_taken_back(small, tmp_path, monkeypatch, caplog, stored):
    with interrupted(monkeypatch, lambda traced, runs: runs[stored]):
        small(runs=400_000, out=tmp_path)
    assert small(runs=4, out=tmp_path).cells[0].runs.tolist() == [0, 1, 2, 3]
    loaded, expected = dj.load(tmp_path), sorted({0, 1, 2, 3, *stored})
    assert loaded.info["complete"] and json.loads((tmp_path / "study.json").read_text())["complete"]
    np.testing.assert_array_equal(loaded.cells[0].curve, small(runs=10).cells[0].curve[expected])
    assert (tmp_path / "runs.csv").read_text().count("\n") == 1 + len(expected)
    assert ("with gaps" in caplog.text) == (9 in stored)
