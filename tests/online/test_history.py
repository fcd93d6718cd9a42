"""`history()`, and `best.feasible`, which is judged from it."""

from unittest import mock

import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.online.records import feasibility, history
from dynopt_jax.online.records.history import History
from dynopt_jax.online.stepper import Stepper
from tests.online.echoes import Still


def still(**options):
    return dj.OnlineOptimizer(Still(), **{"lower": [0, 0], "upper": [9, 9]} | options)


@pytest.mark.slow
def test_it_shows_what_was_told_in_the_users_sign_and_order():
    optimizer = still(maximize=True, context=1)
    assert list(optimizer.history()) == [
        "evaluation",
        "x0",
        "x1",
        "context0",
        "value",
        "feasible",
        "observed",
    ]
    failed = optimizer.ask(context=5)
    optimizer.tell([np.nan, np.nan])
    points = optimizer.ask(context=6, time=2)[::-1]
    optimizer.tell([3, 4], constraints=[[-np.inf, 0], [1, -1]], points=points)
    frame = optimizer.history()
    expected = {
        "evaluation": [1, 2, 3, 4],
        "time": [np.nan, np.nan, 2, 2],
        "x0": np.r_[failed[:, 0], points[:, 0]],
        "x1": np.r_[failed[:, 1], points[:, 1]],
        "context0": [5, 5, 6, 6],
        "value": [np.nan, np.nan, 3, 4],
        "constraint0": [np.nan, np.nan, -np.inf, 1],
        "constraint1": [np.nan, np.nan, 0, -1],
        "feasible": [False, False, True, False],
        "observed": [False] * 4,
    }
    assert list(frame) == list(expected)
    np.testing.assert_equal(frame.to_dict("list"), {name: list(each) for name, each in expected.items()})
    assert frame.attrs == {
        "variables": ["x0", "x1"],
        "context": ["context0"],
        "constraints": ["constraint0", "constraint1"],
        "log": [],
    }
    frame.iloc[:, 2] = -1.0
    assert optimizer.history()["x0"].min() > 0


@pytest.mark.slow
def test_labels_that_are_taken_still_work():
    optimizer = still(lower={"time": 0, "flow": 0}, upper=9)
    optimizer.ask(1)
    optimizer.tell([1], constraints={"value": -1, "flow": 2})
    assert list(optimizer.history())[1:6] == ["x0", "x1", "value", "value_", "flow"]


@pytest.mark.slow
def test_ctrl_c_in_a_tell_leaves_it_as_it_was():
    optimizer = still()
    optimizer.tell(optimizer.ask()[:, 0])
    optimizer.ask()
    with mock.patch.object(Stepper, "step", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        optimizer.tell([7, 7])
    assert len(optimizer.history()) == 2
    optimizer.tell([8, 8])
    assert optimizer.history()["value"].tolist()[2:] == [8, 8]


def test_it_keeps_the_latest_rows_in_a_fixed_buffer_and_spoils_no_earlier_history(monkeypatch):
    monkeypatch.setattr(history, "MOST_READINGS", 20)
    now, count = History.of(np.zeros((0, 1))), 0
    for size in [1] * 60 + [3, 19, 0, 20, 2, 100, 7, 7, 1]:
        before, following = now.table.copy(), now.extended(np.arange(count, count + size)[:, None])
        np.testing.assert_array_equal(now.table, before)
        now, count = following, count + size
        assert now.table[:, 0].tolist() == list(range(count))[-20:] and len(now.buffer) == 25


def verdicts(readings, offsets=None):
    """After each reading of one constraint."""
    offsets = np.ones((len(readings), 1)) if offsets is None else offsets
    parts = (slice(max(stop - feasibility.WINDOW, 0), stop) for stop in range(1, len(readings) + 1))
    return np.array([feasibility.seems_feasible(offsets[part], readings[part, None]) for part in parts])


NOISE = np.random.default_rng(0).normal(size=600)


@pytest.mark.parametrize("scale", [1e-9, 1e306])
def test_a_noisy_limit_is_judged_by_its_mean(scale):
    assert not verdicts(scale * (NOISE + 0.5))[10:].any()
    assert verdicts(scale * (NOISE - 0.5))[30:].mean() > 0.97


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_breach_shows_at_once_and_the_return_after_two_readings(noise):
    means = np.repeat([-0.5, 1, -0.5, 100, -0.5], [100, 50, 100, 3, 50])
    expected = (means < 0) & (np.roll(means, 1) < 0)
    np.testing.assert_array_equal(verdicts(means + noise * NOISE[: len(means)]), expected)


def test_mirrored_probes_do_not_hide_a_breach_and_a_stray_reading_is_no_return():
    probes = np.tile([-2.0, 2.0], 50) - 1.8 + 0.3 * NOISE[:100]
    assert verdicts(np.append(probes, 5))[-2:].tolist() == [True, False]
    assert not verdicts(np.where(np.arange(100) % 25 == 24, -30, 1 + NOISE[:100]))[10:].any()


def test_visits_to_other_peaks_and_failed_readings_do_not_count():
    away = np.arange(100) % 10 == 9
    assert verdicts(np.where(away, 50, -1 + 0.1 * NOISE[:100]), np.where(away, 30, 1)[:, None]).all()
    assert verdicts(np.where(away, np.nan, -1)).all()


def test_a_limit_that_is_switched_off_is_met():
    readings = np.repeat([1, -np.inf, 1, np.inf, -1], 5)
    np.testing.assert_array_equal(verdicts(readings), readings < 0)


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "share"), [(1, 0), (-0.7, 1)])
def test_best_is_feasible_only_where_the_noisy_constraint_is_met(offset, share):
    optimizer, feasible = still(), []
    for noise in NOISE:
        optimizer.ask(1)
        optimizer.tell([0], constraints=[offset + noise, -np.inf])
        feasible.append(optimizer.best.feasible)
    assert np.mean(feasible[10:]) == pytest.approx(share, abs=0.05 * share)
