"""Readings that were not asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dynopt_jax as dj
from dynopt_jax.core.context import LOG_ROWS
from dynopt_jax.parts import ContextualAlgorithm, ObservingAlgorithm
from tests.online.echoes import Still, clones, echo, said

pytestmark = pytest.mark.slow

LIMITS = {"lower": {"flow": 0, "heat": 0}, "upper": {"flow": 9, "heat": 9}}
LOG = pd.DataFrame(
    {
        "time": pd.to_datetime(["2024-01-01 00:03", "2024-01-01 00:00", "2024-01-01 00:01"], utc=True),
        "note": ["c", "a", "b"],
        "heat": [6.0, 4, 5],
        "flow": [3, 1, 2],
        "light": [30.0, 10, 20],
        "power": [-3.0, -1, -2],
        "noise": [-0.3, -0.1, 0.2],
    }
)


class Keeper(ContextualAlgorithm, ObservingAlgorithm):
    """Its batch is the end of the last log: the first coordinate, value, context, elapsed and new."""

    def init(self, key, space):
        return jnp.zeros((6, 5), float)

    def with_context(self, state, context, elapsed):
        return state

    def observe(self, state, log):
        parts = log.feedback.points[:, 0], log.feedback.value, log.context[:, 0], log.elapsed, log.new
        rows = jnp.nan_to_num(jnp.stack(parts, axis=1)[-6:], nan=-1, posinf=99)
        return jnp.where(log.feedback.evaluated[-6:, None], rows, -9)

    def ask(self, key, state):
        return dj.Batch.of(state), state

    def tell(self, state, feedback):
        return state


def test_the_log_has_the_new_readings_last_and_in_the_order_of_time():
    optimizer = dj.OnlineOptimizer(Keeper(), lower=-99, upper=99, dimension=5, context=1, maximize=True)
    optimizer.ask(1, context=7, time=10)
    points = np.arange(1, 4).repeat(5).reshape(3, 5)
    optimizer.observe(points, [1, np.nan, 3], context=[np.nan, 2, 3], time=[9, 4, 6])  # from other workers
    optimizer.tell([8])
    optimizer.observe(np.full(5, 4), 4, context=4, time=12)
    assert optimizer.ask(context=0, time=12).tolist() == [
        [-9] * 5,
        [2, 99, 2, -1, 0],
        [3, -3, 3, 2, 0],
        [1, -1, 3, 3, 0],
        [0, -8, 7, 1, 0],
        [4, -4, 4, 2, 1],
    ]
    optimizer.observe(np.full(5, 5), 5, context=5, time=11)
    optimizer.tell([1] * 6)
    assert optimizer.ask(context=0, time=12)[-2:].tolist() == [[4, -1, 0, 0, 0], [5, -5, 5, -1, 1]]


@pytest.mark.parametrize("context", [None, [1, 2]])
def test_each_reading_reaches_the_algorithm_once_whenever_it_comes(context):
    optimizer, given = echo(context=len(context or ())), {"context": context}

    def observe(count):
        optimizer.observe(np.zeros((count, 6)), np.full(count, 10), **given)

    observe(3)
    assert said(optimizer.recommend(**given)).observed == 3
    waiting = optimizer.ask(**given)
    observe(1)
    observe(2)
    assert (said(waiting[0]).observed, said(optimizer.best.x).observed) == (3, 6)
    np.testing.assert_array_equal(optimizer.ask(**given), waiting)
    optimizer.tell([1, 1])
    optimizer.ask(1, **given)
    optimizer.tell([1])
    observe(1)
    x = said(optimizer.ask(**given)[0])
    assert (x.told, x.observed, x.values, optimizer.evaluations) == (3, 7, 73, 10)


def test_a_long_log_comes_in_pieces_and_compiles_nothing_more(caplog):
    optimizer, count = echo(context=2), 25 * LOG_ROWS + 7
    optimizer.observe(np.zeros(6), 0, context=[0, 0], time=0)
    with jax.log_compiles():
        times = np.arange(count)
        optimizer.observe(np.zeros((count, 6)), times, context=np.ones((count, 2)), time=times)
    assert "Compiling" not in caplog.text
    x = said(optimizer.ask(context=[0, 0], time=count + 4)[0])
    assert (x.observed, x.values, x.elapsed) == (count + 1, times.sum(), 5)
    assert optimizer.history()["evaluation"].tolist() == list(range(count - 9998, count + 2))


def test_a_log_may_show_the_number_of_constraints_while_points_wait():
    optimizer = echo(context=2)
    optimizer.ask(context=[0, 0])
    waiting = optimizer.ask(context=[1, 0])
    optimizer.observe(np.zeros(6), 10, constraints=[-1, -1], context=[0, 0])
    np.testing.assert_array_equal(optimizer.ask(context=[1, 0]), waiting)
    with pytest.raises(ValueError, match="must have 2 per point"):
        optimizer.observe(np.zeros(6), 10, context=[0, 0])
    optimizer.tell([1, 2], constraints=-np.ones((2, 2)))
    assert said(optimizer.best.x).values == 13


def still(**options):
    return dj.OnlineOptimizer(Still(), context=["light"], **LIMITS | options)


INDEXED = LOG.set_index("time")
ROWS = LOG.to_dict("records")


@pytest.mark.parametrize(
    "calls",
    [
        [(LOG, LOG["power"], LOG[["noise"]], LOG, LOG["time"])],
        [(INDEXED, INDEXED["power"], INDEXED[["noise"]], INDEXED["light"], INDEXED.index)],
        [(ROWS, list(LOG["power"]), [{"noise": row["noise"]} for row in ROWS], ROWS, list(LOG["time"]))],
        [(dict(LOG), LOG["power"].astype("Float64"), {"noise": LOG["noise"]}, dict(LOG), LOG["time"].array)],
        [
            (row, row["power"], {"noise": row["noise"]} if row["flow"] == 1 else row, row, row["time"])
            for _, row in LOG.sort_values("time").iterrows()
        ],
    ],
)
def test_the_forms_of_a_log(calls):
    optimizer = still()
    for points, values, constraints, context, time in calls:
        optimizer.observe(points, values, constraints=constraints, context=context, time=time)
    history, expected = optimizer.history(), LOG.sort_values("time").rename(columns={"power": "value"})
    for name in "time", "flow", "heat", "light", "value", "noise":
        assert history[name].tolist() == expected[name].tolist()
    assert history["observed"].all() and history["feasible"].tolist() == [True, False, True]


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("constrained", [False, True])
def test_a_history_can_be_fed_back(named, constrained):
    options = LIMITS | {"context": ["a", "b"]} if named else {"lower": [0, 0], "upper": 9, "context": 2}
    first, second = (dj.OnlineOptimizer(Still(), maximize=True, **options) for _ in range(2))
    for index in range(4):
        (x,) = first.ask(1, context=[index, 2], time=np.datetime64(f"2024-01-0{index + 1}"))
        constraints = {"hot": x[0] - 4.5, "loud": -1} if named else [x[0] - 4.5, -1]
        first.tell([x.sum()], constraints=constraints if constrained else None)
    log = first.history()
    second.observe(log, log["value"], constraints=log, context=log, time=log["time"])
    pd.testing.assert_frame_equal(second.history(), log.assign(observed=True))


def test_rows_that_would_mislead_are_left_out(caplog):
    optimizer = still()
    points = [[1, 1], [9.5, 1], [np.nan, 1], [9 + 1e-7, 2], [3, 3]]
    optimizer.observe(points, [0, 1, 2, 3, np.nan], context=[np.nan, 1, 2, np.nan, 4])
    np.testing.assert_array_equal(
        optimizer.history()[["flow", "light", "value"]], [[9, np.nan, 3], [3, 4, np.nan]]
    )
    assert (
        "2 of 5 readings, which lack" in caplog.text and "1 of 5 readings, which lie outside" in caplog.text
    )
    optimizer.observe([], [])
    assert optimizer.evaluations == 2


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"points": LOG.drop(columns="flow")}, "lacks the label 'flow'"),
        ({"points": np.ones((3, 3))}, r"shape \(n, 2\)"),
        ({"values": [1, 2]}, "each of the 3 points"),
        (
            {"points": INDEXED, "values": INDEXED["power"], "context": INDEXED.sort_index(), "time": None},
            "different order",
        ),
        ({"context": None}, "context is missing"),
        ({"context": LOG.rename(columns={"light": "lihgt"})}, "did you mean 'light'"),
        ({"context": [1, 2]}, "each of the 3 points"),
        ({"context": [np.nan] * 3}, "no earlier value"),
        ({"time": [1, 2]}, "each of the 3 points"),
        ({"time": LOG["time"].where(LOG["flow"] > 1)}, "missing in row 1"),
        ({"time": LOG["time"].astype(str)}, "to_datetime"),
        ({"time": [1, 2, LOG["time"][0]]}, "of one kind"),
    ],
)
def test_a_mistake_changes_nothing(wrong, message):
    optimizer, given = still(), {"points": LOG, "values": LOG["power"], "context": LOG, "time": LOG["time"]}
    with pytest.raises(ValueError, match=message):
        optimizer.observe(**given | wrong)
    assert not optimizer.evaluations and "time" not in optimizer.history()
    optimizer.observe(**given | {"time": 0})


def test_another_algorithm_starts_from_the_best_reading(tmp_path):
    optimizer = dj.OnlineOptimizer("spsa", **LIMITS)
    optimizer.observe([[1, 1], [2, 2]], [5, 4])
    assert optimizer.best.x.tolist() == pytest.approx([2, 2])
    for each in optimizer, *clones(optimizer, tmp_path):
        each.observe([[7, 3], [8, 8]], [3, np.nan])
        assert each.ask()[0].tolist() == [7, 3] and each.recommend().tolist() == pytest.approx([7, 3])


def test_the_best_reading_takes_the_place_of_a_search_point_and_never_of_a_sentry(tmp_path):
    def cone(points):
        return np.abs(points - [1.234, 7]).sum(axis=1)

    optimizer = dj.OnlineOptimizer("rpso", lower=[0, 0], upper=[9, 9])
    optimizer.tell(cone(optimizer.ask(29)))
    waiting = optimizer.ask(1)  # only the sentry comes after it
    optimizer.observe([[1.234, 7], [5, 5]], cone(np.array([[1.234, 7], [5, 5]])))
    assert optimizer.best.x.tolist() == [1.234, 7]
    for each in *clones(optimizer, tmp_path), optimizer:
        each.tell(cone(waiting))
        for count in 0, 1:
            values = cone(each.ask())
            assert values.tolist().count(0) == count
            each.tell(values)
        each.observe([3, 3], 99)
        assert [3, 3] not in each.ask().tolist() and not each.changes_noticed
