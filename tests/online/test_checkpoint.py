import errno
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.online import checkpoint

FIXTURE = Path(__file__).parents[1] / "fixtures" / "online-format-1.npz"


def drive(optimizer, steps):
    """The objective moves every 200 evaluations. Returns all that the optimizer showed."""
    shown = []
    for _ in range(steps):
        points = optimizer.ask()
        optimizer.tell(-np.square(points - 4 - optimizer.evaluations // 200 / 10).sum(axis=1))
        best = optimizer.best
        shown += [*points.ravel(), *best.x, best.value, best.feasible, optimizer.changes_noticed]
    return shown


def fresh(algorithm="rpso"):
    return dj.OnlineOptimizer(algorithm, lower=[0, 0], upper=[9, 9], seed=7, maximize=True)


def altered(path, change):
    header, arrays = checkpoint.read(FIXTURE)
    change(header, arrays)
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return path


class KeepsAKey(dj.Algorithm):
    width: int = 3

    def init(self, key, space):
        return {"space": space, "key": key}

    def ask(self, key, state):
        return dj.Batch.of(state["space"].sample(state["key"], self.width)), state

    def tell(self, state, feedback):
        return state | {"key": jax.random.split(state["key"])[0]}


@pytest.mark.slow
@pytest.mark.parametrize("steps", [0, 1, 8, 9, 12])  # the first change is detected in step 8
@pytest.mark.parametrize("waiting", [False, True])
def test_it_continues_bit_for_bit(tmp_path, steps, waiting):
    optimizer = fresh("rpso:inertia=0.6")
    drive(optimizer, steps)
    count = len(optimizer.ask()) if waiting else 0
    optimizer.save(tmp_path / "state")
    loaded = dj.OnlineOptimizer.load(str(tmp_path / "state"))
    if waiting:
        for each in optimizer, loaded:
            each.tell(np.arange(count))
    np.testing.assert_array_equal(drive(loaded, 20), drive(optimizer, 20))


@pytest.mark.slow
def test_constraints_and_another_thread(tmp_path):
    def step(optimizer):
        points = optimizer.ask()
        optimizer.tell(points[:, 1], constraints=points[:, 0] - 1)
        return optimizer.ask()

    optimizer = dj.OnlineOptimizer("rpso", lower=[0, 0], upper=[9, 9], changes="announced")
    step(optimizer)
    optimizer.save(tmp_path / "state")
    with ThreadPoolExecutor(1) as pool:
        theirs = pool.submit(lambda: step(dj.OnlineOptimizer.load(tmp_path / "state"))).result()
    np.testing.assert_array_equal(theirs, step(optimizer))


@pytest.mark.slow
def test_format_1_still_loads():
    """It was saved from `fresh()` after `drive(optimizer, 10)`."""
    loaded, optimizer = dj.OnlineOptimizer.load(FIXTURE), fresh()
    drive(optimizer, 10)
    assert (loaded.evaluations, loaded.changes_noticed) == (311, 1)
    np.testing.assert_allclose(drive(loaded, 3), drive(optimizer, 3), atol=1e-9)


@pytest.mark.slow
def test_a_built_in_algorithm_and_its_parts_need_not_be_passed_again(tmp_path):
    """The contract of the algorithms saves and loads each of them with its defaults."""
    optimizer = fresh("psols:local_search=(nds:step=2)")
    drive(optimizer, 40)
    optimizer.save(tmp_path / "state")
    loaded = dj.OnlineOptimizer.load(tmp_path / "state")
    np.testing.assert_array_equal(drive(loaded, 40), drive(optimizer, 40))


def test_an_algorithm_of_ones_own_must_be(tmp_path):
    optimizer, path = fresh(KeepsAKey()), tmp_path / "state"
    drive(optimizer, 2)
    optimizer.save(path)
    for wrong, message in (None, "algorithm="), (KeepsAKey(width=4), "width=3"), ("rpso", "name="):
        with pytest.raises(ValueError, match=message):
            dj.OnlineOptimizer.load(path, wrong)
    assert drive(dj.OnlineOptimizer.load(path, KeepsAKey()), 3) == drive(optimizer, 3)


@pytest.mark.parametrize(
    "algorithm",
    [
        {"name": "mine.Swarm"},
        {"name": "psols", "local_search": "mine.Search"},
        {"name": "psols", "local_search": {"name": "mine.Search"}},
    ],
)
def test_loading_imports_nothing_that_the_file_names(tmp_path, monkeypatch, algorithm):
    (tmp_path / "mine.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    path = altered(tmp_path / "state.npz", lambda header, arrays: header.update(algorithm=algorithm))
    with pytest.raises(ValueError, match="not built in"):
        dj.OnlineOptimizer.load(path)
    assert "mine" not in sys.modules


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, arrays: header.update(format=3), "format 3"),
        (lambda header, arrays: header.update(kind="other"), "not a saved"),
        (lambda header, arrays: arrays.pop("slots"), "lacks 'slots'"),
        (lambda header, arrays: arrays.pop("run/state.memory.score"), r"nothing for state\.memory\.score"),
        (lambda header, arrays: arrays.update({"run/state.new": np.zeros(1)}), "needs nothing"),
        (lambda header, arrays: header["algorithm"].update(population=5), r"float64\[30, 2\] for state"),
        (lambda header, arrays: arrays.update(slots=np.array([{}])), "damaged"),
    ],
)
def test_a_mismatch_is_named(tmp_path, change, message):
    with pytest.raises(ValueError, match=f"cannot load .*{message}"):
        dj.OnlineOptimizer.load(altered(tmp_path / "state.npz", change))


def test_a_later_field_is_filled_whether_it_is_one_array_or_many():
    layout = dict.fromkeys(
        ["state.gain", "state.gains", "state.model.slope", "state.model.level"], np.ones(2)
    )
    filled = checkpoint.migrated({}, SimpleNamespace(_later_state=("gain", "model")), layout)
    assert set(filled) == {"run/state.gain", "run/state.model.slope", "run/state.model.level"}
    np.testing.assert_array_equal(list(filled.values()), np.zeros((3, 2)), strict=True)


def test_a_damaged_file_is_named(tmp_path):
    whole = FIXTURE.read_bytes()
    for data in b"", b"text", whole[:-100], whole[:300] + b"####" + whole[304:]:
        (tmp_path / "state").write_bytes(data)
        with pytest.raises(ValueError, match="damaged"):
            dj.OnlineOptimizer.load(tmp_path / "state")


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    optimizer, path = fresh(), tmp_path / "state"
    optimizer.save(path)
    drive(optimizer, 1)
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="No space left"):
        optimizer.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert dj.OnlineOptimizer.load(path).evaluations == 0


def test_overlapping_saves_leave_one_whole_file(tmp_path, monkeypatch):
    first, second, path, savez = fresh(), fresh(), tmp_path / "state", np.savez
    drive(first, 1)

    def interrupted(file, **arrays):
        monkeypatch.setattr(np, "savez", savez)
        savez(file, **arrays)
        second.save(path)

    monkeypatch.setattr(np, "savez", interrupted)
    first.save(path)
    assert dj.OnlineOptimizer.load(path).evaluations == first.evaluations
    assert list(tmp_path.iterdir()) == [path]


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    fresh().save("~/x.npz")
    assert [path.relative_to(tmp_path) for path in tmp_path.rglob("*.npz")] == [Path("home/x.npz")]
    assert dj.OnlineOptimizer.load("~/x.npz").evaluations == 0


RELEASED = FIXTURE.parent / "version-0.1"


@pytest.mark.slow
def test_a_pool_saved_by_version_0_1_goes_on_as_it_did_there():
    """It was saved from `fresh(name)` after `drive(optimizer, 150)`, and then driven for ten more steps."""
    for algorithm in None, "chpsols":
        loaded = dj.OnlineOptimizer.load(RELEASED / "chpsols.npz", algorithm)
        np.testing.assert_allclose(drive(loaded, 10), np.load(RELEASED / "chpsols-next.npy"), atol=1e-9)


@pytest.mark.slow
def test_a_peak_tracker_saved_by_version_0_1_keeps_its_batch_and_its_peak():
    """Saved likewise. Its rules have changed since, so only the batch that was waiting is the same."""
    for algorithm in None, "peak-tracker":
        loaded = dj.OnlineOptimizer.load(RELEASED / "peak-tracker.npz", algorithm)
        shown = drive(loaded, 1)
        np.testing.assert_allclose(
            shown, np.load(RELEASED / "peak-tracker-next.npy")[: len(shown)], atol=1e-9
        )
        drive(loaded, 10)
        assert (
            np.abs(loaded.best.x - 4 - loaded.evaluations // 200 / 10).max() < 0.15
        )  # one move, and a little


@pytest.mark.slow
def test_a_constrained_peak_tracker_saved_by_version_0_1_gains_a_field_and_goes_on():
    """It was saved from `fresh("peak-tracker")` after 12 such steps, between an ask and its tell."""
    loaded = dj.OnlineOptimizer.load(RELEASED / "peak-tracker-constrained.npz")
    assert loaded.evaluations > 60 and loaded.best.value < 7.99
    for _ in range(150):
        x = loaded.ask()
        loaded.tell(x.sum(axis=1), constraints=x @ [[2, 1], [1, 2]] - 12)
    np.testing.assert_allclose(loaded.best.x, [4, 4], atol=1e-6)


def operate(optimizer, readings):
    """The points that it asks for, one at a time, on a bowl under a constraint."""
    points = []
    for _ in range(readings):
        (x,) = optimizer.ask(1)
        optimizer.tell([np.square(x - 6).sum()], constraints=[[x.sum() - 11]], points=[x.round(2)])
        points.append(x)
    return np.array(points)


@pytest.mark.slow
def test_a_drift_tracker_saved_by_version_0_2_goes_on_from_the_middle_of_a_pair():
    """It was saved after `operate(optimizer, 21)`. Version 0.2 then asked for the point that waited."""
    folder = FIXTURE.parent / "version-0.2"
    loaded = dj.OnlineOptimizer.load(folder / "drift-tracker.npz")
    assert loaded.evaluations == 21
    with np.load(folder / "drift-tracker.npz") as saved:
        np.testing.assert_array_equal(loaded.best.x, saved["recommended"][:-1])
    points = operate(loaded, 200)
    np.testing.assert_array_equal(points[0], np.load(folder / "drift-tracker-next.npy")[0])
    assert points.sum(axis=1).max() < 11.02  # it has not forgotten the constraint; the plant rounds to 0.01
    np.testing.assert_allclose(loaded.best.x, 5.5, atol=0.05)
