"""`variables=` in `OnlineOptimizer`."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dynopt_jax as dj
from dynopt_jax.online import checkpoint
from tests.online.echoes import Still, clones

pytestmark = pytest.mark.slow

VARIABLES = {"valve": (0, 100), "stages": dj.Variable(1, 8, step=1), "rate": dj.Variable(1e-4, 0.1, log=True)}
X0 = {"rate": 0.01, "valve": 40, "stages": 3}


def cost(x):
    return (x["valve"] / 50 - 1) ** 2 + (x["stages"] - 5.2) ** 2 + (math.log10(x["rate"]) + 3) ** 2


def named(algorithm="rpso", **options):
    return dj.OnlineOptimizer(algorithm, variables=VARIABLES, x0=X0, **options)


def test_it_finds_the_optimum_among_points_that_it_handed_out():
    optimizer, seen = named(), []
    assert optimizer.ask(1) == [X0] == [optimizer.recommend()]
    for _ in range(60):
        seen += (points := optimizer.ask())
        optimizer.tell(map(cost, points))
    best, frame = optimizer.best, optimizer.history()
    assert best.x == min(seen, key=cost) == optimizer.recommend() and not optimizer.changes_noticed
    assert best.x == pytest.approx({"valve": 50, "stages": 5, "rate": 1e-3}, rel=0.02)
    assert {type(x["stages"]) for x in seen} == {int} and frame["stages"].dtype == np.int64
    assert frame[list(VARIABLES)].to_dict("records") == seen and frame.attrs["log"] == ["rate"]


@pytest.mark.parametrize("form", [list, pd.DataFrame])
def test_points_may_come_back_in_any_order(form):
    plain, shuffled, random = named(), named(), np.random.default_rng(0)
    for _ in range(15):
        points = plain.ask()
        assert points == shuffled.ask()
        plain.tell(map(cost, points))
        points = [points[place] for place in random.permutation(len(points))]
        shuffled.tell(map(cost, points), points=form(points))
    assert plain.best.x == shuffled.best.x and not shuffled.changes_noticed


def test_the_algorithm_is_told_the_rounded_point():
    class Repeating(dj.Algorithm):
        """It asks for 2.3 stages, and sets the valve to the stages that it was told."""

        def init(self, key, space):
            return jnp.zeros((), float)

        def ask(self, key, state):
            return dj.Batch.of(jnp.array([[state, 2.3, -5]])), state

        def tell(self, state, feedback):
            return feedback.points[0, 1]

    optimizer = dj.OnlineOptimizer(Repeating(), variables=VARIABLES)
    optimizer.tell(map(cost, optimizer.ask()))
    assert optimizer.ask()[0]["valve"] == 2
    optimizer.tell([1], points={"valve": 2, "stages": 99, "rate": 0})
    assert optimizer.ask()[0]["valve"] == 8


def test_a_log_is_in_the_users_units(caplog):
    optimizer = named()
    log = pd.DataFrame({"rate": [0.003, 0.002, 0.0, 0.01], "stages": [2, 2.5, 2, 8.4], "valve": 7, "y": -1.0})
    optimizer.observe(log, [2, 1, 0, 0])
    assert optimizer.history()["rate"].tolist() == [0.003, 0.002] and "2 of 4" in caplog.text
    expected = pytest.approx({"valve": 7, "stages": 2, "rate": 0.003})  # 2.5 stages cannot be set
    assert optimizer.best.x == expected and optimizer.ask(2) == [X0, expected]


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_names_survive_every_kind_of_copy(tmp_path, precision):
    optimizer = named(Still(), precision=precision)
    for twin in clones(optimizer, tmp_path, Still()):
        assert twin.ask() == optimizer.ask() and twin.ask()[0] == X0
    assert checkpoint.read(tmp_path / "clone.npz")[0]["format"] == 2
    optimizer.tell([1, 2])
    for twin in clones(optimizer, tmp_path, Still()):
        assert (twin.ask(), twin.best.x) == (optimizer.ask(), optimizer.best.x)
        pd.testing.assert_frame_equal(twin.history(), optimizer.history())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "lower and upper, or variables"),
        ({"variables": VARIABLES, "lower": 0}, "one or the other"),
        ({"variables": {"value": (0, 1)}}, "cannot be named 'value'"),
        ({"variables": VARIABLES, "context": ["rate"]}, "'rate' occurs twice"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dj.OnlineOptimizer(**options)
