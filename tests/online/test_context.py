"""`context=` and `time=` in `ask` and `recommend`."""

import datetime
from unittest import mock
from zoneinfo import ZoneInfo

import jax
import numpy as np
import pandas as pd
import pytest

import dynopt_jax as dj
from dynopt_jax.online import checkpoint
from dynopt_jax.online.stepper import Stepper
from tests.online.echoes import BOX, Echo, Still, clones, echo, said

pytestmark = pytest.mark.slow

NAMES = ["light", "heat"]
NOON = datetime.datetime(2024, 3, 30, 12)


def probe(optimizer, value=1.0, **given):
    (x,) = optimizer.ask(1, **given)
    optimizer.tell([value])
    return said(x)


def test_each_probe_is_chosen_for_its_own_context_after_all_that_was_told():
    optimizer = echo(context=2)
    for index, (time, elapsed) in enumerate(
        [(10, -1), (12.5, 2.5), (12.5, 0), (None, -1), (20, -1), (21, 1)]
    ):
        x = probe(optimizer, 2.0, context=[index, 100], time=time)
        assert (x.context, x.elapsed, x.told, x.values) == (index + 100, elapsed, index, 2 * index)


def test_a_batch_serves_as_long_as_its_context_and_time_hold():
    optimizer = echo(context=2)
    batch = optimizer.ask(context=[1, 2], time=0)
    assert batch.shape == (2, 6)
    np.testing.assert_array_equal(optimizer.ask(context=[1, 2], time=0), batch)
    np.testing.assert_array_equal(optimizer.ask(1, context=[1, 2]), batch[:1])
    optimizer.tell([0])
    np.testing.assert_array_equal(optimizer.ask(context=[1, 2], time=0), batch[1:])
    later, other = optimizer.ask(context=[1, 2], time=3), optimizer.ask(context=[1, 5], time=3)
    assert (said(later[0]).elapsed, said(other[0]).context, said(other[0]).told) == (3, 6, 1)
    assert len({said(points[0]).random for points in (batch, later, other)}) == 3
    optimizer.tell([0, 0])
    assert said(optimizer.ask(context=[1, 5], time=3)[0]).told == 3
    assert optimizer.history()["time"].tolist() == [0, 3, 3]


def test_a_round_is_one_call_and_never_compiles_again(caplog):
    optimizer = echo(context=2)
    for index in range(2):
        probe(optimizer, context=[index, 0])
    fetching = mock.patch.object(Stepper, "_fetched", autospec=True, side_effect=Stepper._fetched)
    with fetching as calls, jax.log_compiles():
        for index in range(5):
            probe(optimizer, context=[index, 1], time=index)
        assert calls.call_count == 5
        optimizer.recommend(context=[0, 0], time=9)
    assert "Compiling" not in caplog.text


def test_looking_is_up_to_date_and_changes_nothing(tmp_path):
    watched, alone = echo(context=2), echo(context=2)
    for index in range(4):
        points = [each.ask(1, context=[index, 0], time=index) for each in (watched, alone)]
        np.testing.assert_array_equal(*points)
        for each in watched, alone:
            each.tell([1], changed=index == 1)
        best, there = said(watched.best.x), said(watched.recommend(context=[7, 1], time=index + 50))
        assert (best.context, best.told, watched.changes_noticed) == (index, index + 1, index >= 1)
        assert (there.context, there.elapsed, there.told, there.random) == (8, 50, index + 1, 0)
        assert said(watched.recommend(time=index + 2)).context == index
        np.testing.assert_array_equal(watched.recommend(), watched.best.x)
        np.testing.assert_array_equal(watched.recommend(context=[index, 0]), watched.best.x)
        watched.save(tmp_path / "state")
    assert alone.changes_noticed == 1


def test_x0_is_first_until_something_is_told():
    optimizer, x0 = echo(context=2, x0=5), [5] * 6
    assert optimizer.recommend().tolist() == optimizer.recommend(context=[1, 2]).tolist() == x0
    for light in range(3):
        assert optimizer.ask(1, context=[light, 0])[0].tolist() == x0
    optimizer.tell([1], constraints=[-1])  # which starts the algorithm again
    assert said(optimizer.ask(1, context=[9, 0])[0]).told == 1
    with pytest.raises(ValueError, match="no usable point"):
        echo(context=2).recommend(context=[1, 2])


def test_a_first_reading_with_constraints_is_not_lost_after_several_asks():
    optimizer = echo(context=2)
    optimizer.ask(context=[0, 0])
    optimizer.ask(context=[1, 0])
    optimizer.tell([1, 2], constraints=[-1, -1])
    assert said(optimizer.best.x).values == 3


@pytest.mark.parametrize(
    "context",
    [
        (1, 2),
        np.array([1, 2], np.float32),
        [[True, 2]],
        {"heat": 2, "light": 1},
        {"heat": 2, "light": 1}.values(),
        pd.Series([1, 2]),
        pd.Series({"time": NOON, "heat": 2, "note": "clear", "light": 1}),
        pd.DataFrame({"heat": [2], "light": [1], "power": [9]}),
    ],
)
def test_the_forms_of_a_context(context):
    optimizer = echo(context=NAMES)
    assert probe(optimizer, context=context).context == 3
    if not isinstance(context, type({}.values())):
        assert optimizer.history()[NAMES].to_numpy().tolist() == [[1, 2]]


@pytest.mark.parametrize("context", [4, [4], np.float64(4), {"light": 4}, pd.Series({"light": 4, "heat": 1})])
def test_the_forms_of_a_single_quantity(context):
    assert probe(echo(context="light"), context=context).context == 4


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"context": None}, "context is missing.*light"),
        ({"context": [1]}, "a number for each of.*got 1"),
        ({"context": [[1, 2], [3, 4]]}, r"got shape \(2, 2\)"),
        ({"context": {"ligth": 1, "heat": 2}}, "has 'ligth'; did you mean 'light'"),
        ({"context": pd.Series({"Light": 1, "heat": 2})}, "did you mean 'light'"),
        ({"context": {"heat": 2}}, "lacks 'light'"),
        ({"context": pd.Series([1, 2, 3], ["light", "heat", "light"])}, "twice"),
        ({"context": [1, "2"]}, "real numbers, got '2'"),
        ({"context": [1, None]}, "pass NaN for a failed sensor"),
        ({"time": 4}, "backwards, but got 4.0 after 5.0"),
        ({"time": NOON}, "a number as at first"),
        ({"time": np.nan}, "finite"),
        ({"time": pd.NaT}, "finite"),
        ({"time": np.datetime64("NaT", "s")}, "finite"),
        ({"time": "12:00"}, "to_datetime"),
        ({"time": True}, "a number or a datetime"),
    ],
)
def test_a_mistake_changes_nothing(given, message):
    optimizer, untroubled = echo(context=NAMES), echo(context=NAMES)
    for each in optimizer, untroubled:
        probe(each, context=[0, 0], time=5)
    for call in optimizer.ask, *[optimizer.recommend] * (given.get("context", 0) is not None):
        with pytest.raises(ValueError, match=message):
            call(**{"context": [1, 2], "time": 99} | given)
    assert probe(optimizer, context=[1, 1], time=6) == probe(untroubled, context=[1, 1], time=6)


def test_a_context_must_be_declared_and_well_named():
    with pytest.raises(ValueError, match="has no context"):
        echo().ask(context=[1])
    with pytest.raises(ValueError, match="only a count"):
        echo(context=2).ask(context={"light": 1, "heat": 2})
    for declared, message in [
        (-1, "context"),
        ([1.5, 2], "count or a list of names"),
        ({"a", "b"}, "order"),
        (["a", "a"], "'a' occurs twice"),
        (["x0"], "'x0' occurs twice"),
        (["time"], "cannot be named 'time'"),
    ]:
        with pytest.raises(ValueError, match=message):
            echo(context=declared)


def test_the_last_finite_value_stands_in_for_a_failed_sensor(caplog):
    optimizer = echo(context=NAMES)
    with pytest.raises(ValueError, match="'heat' is not finite, and has no earlier value"):
        optimizer.ask(context=[1, np.nan])
    contexts = [1, 10], [2, np.nan], [np.inf, 30], [np.nan, pd.NA]
    assert [probe(optimizer, context=context).context for context in contexts] == [11, 12, 32, 32]
    assert caplog.text.count("stands in") == 1
    np.testing.assert_array_equal(optimizer.history()["light"], [1, 2, np.nan, np.nan])


BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        (1.7e9, 1.7e9 + 0.25, 0.25),
        (NOON, pd.Timestamp("2024-03-30 12:00:01.5"), 1.5),
        (np.datetime64("2024-03-30T11:59"), NOON, 60),
        (NOON.date(), np.datetime64(NOON, "ns"), 12 * 3600),
        (datetime.timedelta(0), pd.Timedelta("2min"), 120),
        (NOON.replace(tzinfo=BERLIN), NOON.replace(day=31, tzinfo=BERLIN), 23 * 3600),
        (NOON.replace(tzinfo=BERLIN), pd.Timestamp("2024-03-30 12:00", tz="UTC"), 3600),
        (*(datetime.datetime(2024, 10, 27, 2, 30, tzinfo=BERLIN, fold=fold) for fold in (0, 1)), 3600),
    ],
)
def test_the_time_elapsed_is_exact_also_in_float32(first, second, seconds):
    optimizer = echo(precision="float32")
    assert probe(optimizer, time=first).elapsed == -1
    assert probe(optimizer, time=second).elapsed == seconds


def test_datetimes_with_and_without_a_zone_do_not_mix():
    optimizer = echo()
    probe(optimizer, time=NOON.replace(tzinfo=BERLIN))
    for time, message in (NOON, "with a time zone as at first"), (3, "got a number"):
        with pytest.raises(ValueError, match=message):
            optimizer.ask(time=time)
    with pytest.raises(ValueError, match=r"2024-03-29 12:00:00\+01:00 after 2024-03-30"):
        optimizer.ask(time=NOON.replace(day=29, tzinfo=BERLIN))
    assert str(optimizer.history()["time"][0]) == "2024-03-30 12:00:00+01:00"


def test_a_batch_from_before_the_first_time_is_kept(tmp_path):
    optimizer = echo()
    optimizer.tell([1, 1] * (len(optimizer.ask()) // 2))
    waiting = optimizer.ask()
    assert said(waiting[0]).elapsed == 0  # with_context was never called
    optimizer.save(tmp_path / "state")
    assert checkpoint.read(tmp_path / "state")[0]["format"] == 1
    loaded = dj.OnlineOptimizer.load(tmp_path / "state", Echo())
    np.testing.assert_array_equal(loaded.ask(time=100), waiting)
    assert said(loaded.ask(time=104)[0]).elapsed == 4
    loaded.save(tmp_path / "state")
    assert checkpoint.read(tmp_path / "state")[0]["format"] == 2


def test_another_algorithm_only_records_them():
    told, untold = dj.OnlineOptimizer(Still(), context=NAMES, **BOX), dj.OnlineOptimizer(Still(), **BOX)
    for index in range(5):
        assert probe(told, context=[index, 0], time=index) == probe(untold)
    np.testing.assert_array_equal(told.recommend(context=[9, 9], time=9), untold.best.x)
    assert told.history()["light"].tolist() == told.history()["time"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("context", [0, NAMES])
@pytest.mark.parametrize("calls", range(8))
def test_every_kind_of_copy_continues_bit_for_bit(tmp_path, context, calls):
    def given(minute, light=1.0):
        time = NOON.replace(minute=minute, tzinfo=BERLIN)
        return {"context": [light, minute] if context else None, "time": time}

    script = [
        lambda each: each.ask(1, **given(0)),
        lambda each: each.tell([1], constraints={"hot": -1}),
        lambda each: each.ask(1, **given(2, np.nan)),
        lambda each: each.observe(np.ones(6), 5, constraints=[-1], **given(3)),
        lambda each: each.tell([2], constraints={"hot": -2}, changed=True),
        lambda each: each.ask(**given(5, np.nan)),
        lambda each: each.tell([3, 4], constraints={"hot": [1, -2]}, changed=True),
        lambda each: [each.changes_noticed, *each.best.x, *each.ask(**given(9)).ravel()],
    ]
    optimizer = echo(context=context, maximize=True)
    for call in script[:calls]:
        call(optimizer)
    twins = clones(optimizer, tmp_path, Echo())
    expected = [call(optimizer) for call in script[calls:]]
    assert expected[-1][:6] == [2, 6 * bool(context), 0, 4, 1, -15]
    for twin in twins:
        np.testing.assert_equal([call(twin) for call in script[calls:]], expected)
        pd.testing.assert_frame_equal(twin.history(), optimizer.history())


def test_a_hook_that_changes_the_states_shape_is_named():
    class Wrong(Echo):
        def with_context(self, state, context, elapsed):
            return state | {"extra": context}

    with pytest.raises(TypeError, match="with_context must return a state"):
        dj.OnlineOptimizer(Wrong(), context=2, **BOX)
