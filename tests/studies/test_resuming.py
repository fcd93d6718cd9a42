import errno
import json
import os

import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.studies import runner
from dynopt_jax.studies.machine import describe_machine
from dynopt_jax.studies.plan import study_of
from dynopt_jax.studies.writer import writing
from tests.helpers import block_size
from tests.studies.small import PROBLEM

pytestmark = pytest.mark.slow


@pytest.fixture
def size():
    return block_size("rpso", PROBLEM)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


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
        with pytest.raises(OSError, match=r"cannot write .*\.npz: No space left"):
            small(runs=3 * size, out=tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    assert len(dj.load(tmp_path).cells[0].runs) == size
    resumed = small(runs=3 * size, out=tmp_path)
    assert len(computed[1][1]) == 2 * size
    np.testing.assert_array_equal(resumed.cells[0].curve, small(runs=3 * size).cells[0].curve)


def test_going_on_with_another_device_is_recorded(small, tmp_path, monkeypatch, caplog):
    small(runs=2, out=tmp_path)
    monkeypatch.setattr(runner, "describe_machine", lambda: describe_machine() | {"device": "other"})
    small(runs=3, out=tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    assert manifest["device"] == describe_machine()["device"]
    assert [machine["device"] for machine in manifest["resumed_on"]] == ["other"]
    assert "another device" in caplog.text


def test_a_disk_without_locks_gets_a_warning(small, tmp_path, monkeypatch, caplog):
    def refuse(descriptor, operation):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert small(out=tmp_path).info["complete"]
    assert "without locks" in caplog.text
