import copy
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj

pytestmark = pytest.mark.slow

BOX = {"lower": [0, 0], "upper": [9, 9]}


def rpso(**options):
    return dj.OnlineOptimizer(dj.RPSO(), **BOX | options)


def cone(points, centre=4.0):
    return np.abs(points - centre).sum(axis=-1)


def drive(optimizer, function, steps, constraints=None):
    for _ in range(steps):
        points = optimizer.ask()
        optimizer.tell(function(points), constraints=constraints and constraints(points))


class Sparse(dj.Algorithm):
    """Random search whose batches have `active` of 4 points at every third step, and none in between."""

    active: float = 2

    def init(self, key, space):
        return space, jnp.int32(0)

    def ask(self, key, state):
        space, step = state
        points = space.sample(jax.random.fold_in(key, space.constraints), 4)
        return dj.Batch.of(points, active=(step % 3 == 2) & (jnp.arange(4) >= 4 - self.active)), state

    def tell(self, state, feedback):
        return state[0], state[1] + 1


def test_it_asks_for_what_the_engine_evaluates(plain_backend):
    """Announced changes cut batches short, and the constraint is not declared beforehand."""
    problem = bj.FunctionProblem(
        lambda x, t: jnp.abs(x - 4 - t).sum(),
        constraints=lambda x, t: x[0] - 4.5,
        period=101,
        environments=4,
        changes="announced",
        **BOX,
    )
    (cell,) = dj.run(dj.RPSO(), problem, runs=1, seed=3, trajectories=True, progress=False).cells
    optimizer, asked = rpso(seed=3, changes="announced"), []
    for t in range(4):
        while room := 101 * (t + 1) - optimizer.evaluations:
            points = optimizer.ask()[:room]
            optimizer.tell(cone(points, 4 + t), constraints=points[:, 0] - 4.5, changed=len(points) == room)
            asked.append(points)
    np.testing.assert_allclose(np.vstack(asked), cell.trajectories.points[0], atol=1e-9)
    assert optimizer.changes_noticed == 4


@pytest.mark.parametrize("sign", [1, -1])
def test_best_is_the_best_that_was_told(sign):
    optimizer, seen = rpso(maximize=sign < 0), []
    for _ in range(40):
        seen.extend(optimizer.ask())
        optimizer.tell(sign * cone(optimizer.ask()))
        best = optimizer.best
        assert (best.value, best.feasible) == (sign * cone(np.array(seen)).min(), True)
        assert sign * cone(best.x) == best.value
    assert abs(best.value) < 0.01
    assert best.evaluations == optimizer.evaluations == len(seen)


@pytest.mark.parametrize("slot", [0, 13, 30])
def test_no_value_survives_a_hidden_change_wherever_it_falls(slot):
    optimizer = rpso()
    drive(optimizer, cone, 30)
    before, points = optimizer.best, optimizer.ask()
    optimizer.tell(np.r_[cone(points[:slot]), 10 + cone(points[slot:], 5)])
    assert np.isnan(optimizer.best.value) and not optimizer.best.feasible
    assert "since the last change" in optimizer.best.message
    assert cone(optimizer.best.x) <= before.value
    for _ in range(60):
        drive(optimizer, lambda x: 10 + cone(x, 5), 1)
        assert optimizer.best.value == 10 + cone(optimizer.best.x, 5)
    assert optimizer.best.value < 10.01
    assert optimizer.changes_noticed == 1


def test_best_stays_current_under_a_drift_that_never_stops():
    optimizer = rpso()
    for t in range(100):
        optimizer.tell(t + cone(optimizer.ask(), 4 + t / 100))
        if t > 1:
            assert optimizer.best.value == t + cone(optimizer.best.x, 4 + t / 100)
    assert optimizer.best.value < 99.3


@pytest.mark.parametrize("told", [0, 5, 31])
def test_values_told_with_changed_belong_to_the_old_environment(told):
    optimizer = rpso()
    drive(optimizer, cone, 10)
    optimizer.tell(cone(optimizer.ask()[:told]), changed=True)
    assert np.isnan(optimizer.best.value)
    assert optimizer.evaluations == 310 + told
    drive(optimizer, lambda x: 10 + cone(x), 3)
    assert optimizer.best.value == 10 + cone(optimizer.best.x)
    assert optimizer.changes_noticed == 1


def test_a_change_before_any_value_alters_nothing():
    optimizer = rpso(changes="announced")
    points = optimizer.ask()
    optimizer.tell([], changed=True)
    np.testing.assert_array_equal(optimizer.ask(), points)
    optimizer.tell(cone(points), constraints=points[:, 0])


def test_constraints_come_before_values():
    optimizer, hopeless = rpso(changes="announced"), rpso(changes="announced")
    drive(optimizer, cone, 80, lambda x: 5 - x[:, 0])
    assert optimizer.best.feasible
    np.testing.assert_allclose(optimizer.best.x, [5, 4], atol=0.01)
    drive(hopeless, cone, 80, lambda x: 1 + (x[:, :1] - 7) ** 2)
    assert not hopeless.best.feasible and "no feasible point" in hopeless.best.message
    assert hopeless.best.x[0] == pytest.approx(7, abs=0.01)
    points = optimizer.ask()
    for wrong, message in (None, "1 per point"), (points, "got 2"), (points[:3, 0], "one row"):
        with pytest.raises(ValueError, match=message):
            optimizer.tell(cone(points), constraints=wrong)
    with pytest.raises(ValueError, match="true or false"):
        optimizer.tell(cone(points), constraints=points[:, 0] > 5)


@pytest.mark.parametrize("filler", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite_are_worst(filler):
    optimizer = rpso()
    drive(optimizer, lambda x: np.full(len(x), filler), 2)
    with pytest.raises(ValueError, match="no usable point"):
        _ = optimizer.best
    drive(optimizer, lambda x: np.where(x[:, 0] < 3, filler, cone(x)), 60)
    assert 0 <= optimizer.best.value < 0.01


def test_mistakes_change_nothing():
    optimizer, untroubled = rpso(), rpso()
    with pytest.raises(ValueError, match="ask first"):
        optimizer.tell([1.0])
    for _ in range(3):
        points = optimizer.ask()
        values = cone(points)
        for wrong, message in [
            (values[:-1], "31 points, got 30"),
            (np.r_[values, 0], "got 32"),
            (points, "got 2 for each"),
            (None, "got None"),
            ([*values[1:], None], "pass NaN"),
            (["1"] * 31, "real numbers"),
            (values + 1j, "real numbers"),
            ([[1, 2], *values[1:]], "equally many"),
        ]:
            with pytest.raises(ValueError, match=message):
                optimizer.tell(wrong)
        with pytest.raises(ZeroDivisionError):
            optimizer.tell(1 / (6 - call) for call in range(31))
        with pytest.raises(TypeError, match="changed"):
            optimizer.tell(values, changed="no")
        points[:] = -1
        optimizer.tell(value[None] for value in cone(optimizer.ask()))
        optimizer.best.x[:] = -1
        with pytest.raises(ValueError, match="ask first"):
            optimizer.tell(values)
    drive(untroubled, cone, 3)
    np.testing.assert_array_equal(optimizer.ask(), untroubled.ask())
    np.testing.assert_array_equal(optimizer.best.x, untroubled.best.x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": [10, 0]}, "must not exceed"),
        ({"lower": 0, "upper": 1}, "dimension"),
        ({"upper": [1e39, 1], "precision": "float32"}, "too large"),
        ({"seed": -1}, "seed"),
        ({"changes": "hiden"}, "hidden"),
        ({"precision": "float16"}, "precision"),
        ({"algorithm": "mqs0"}, "mqso"),
        ({"algorithm": dj.RPSO}, r"RPSO\(\)"),
        ({"algorithm": "psols:local_search=gradient"}, "needs gradients"),
        (
            {"algorithm": "rpso:population=100000", "lower": 0, "upper": 1, "dimension": 10000},
            "limit is 4 GiB",
        ),
        ({"algorithm": "cmsa-es", "lower": 0, "upper": 1, "dimension": 10000}, "limit is 4 GiB"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dj.OnlineOptimizer(**BOX | options)


def test_empty_batches_are_skipped_and_endless_ones_refused():
    optimizer = dj.OnlineOptimizer(Sparse(), changes="none", **BOX)
    for _ in range(5):  # its first points depend on the number of constraints
        points = optimizer.ask()
        assert points.shape == (2, 2)
        optimizer.tell(cone(points), constraints=[-1, -1])
        assert optimizer.best.value == cone(optimizer.best.x)
    with pytest.raises(ValueError, match="changes='announced'"):
        optimizer.tell(cone(optimizer.ask()), constraints=[-1, -1], changed=True)
    with pytest.raises(ValueError, match="asked for no point"):
        dj.OnlineOptimizer(Sparse(active=0), changes="none", **BOX).ask()


def test_float32_keeps_a_box_that_it_cannot_represent():
    optimizer = rpso(lower=[0.7, 2], upper=[1.1, 2], precision="float32")
    for slope in [1.0] * 10 + [-1e300] * 2 + [-1.0] * 10:
        points = optimizer.ask()
        assert points.dtype == np.float32
        assert ((points >= np.array([0.7, 2])) & (points <= np.array([1.1, 2]))).all()
        optimizer.tell(slope * points[:, 0].astype(float))
    assert optimizer.best.x[0] == pytest.approx(1.1)


def test_other_numbers_boxes_and_seeds_do_not_compile(caplog):
    drive(rpso(), cone, 1)
    with jax.log_compiles():
        others = [dj.OnlineOptimizer("rpso:inertia=0.5", lower=-1, upper=[2, 3], seed=s) for s in (0, 2**32)]
        for optimizer in others:
            drive(optimizer, cone, 3)
            optimizer.tell(cone(optimizer.ask()[:2]), changed=True)
    assert "Compiling" not in caplog.text
    assert not np.array_equal(others[0].ask(), others[1].ask())
    with jax.log_compiles():
        dj.OnlineOptimizer(Sparse(), lower=0, upper=1, dimension=7).ask()
    assert "Compiling" in caplog.text


def test_an_algorithm_compiles_again_only_when_its_data_changes(caplog):
    place = [1.0]

    class Fixed(Sparse):
        def ask(self, key, state):
            return dj.Batch.of(jnp.full((1, 2), place[0])), state

    def first_point():
        optimizer = dj.OnlineOptimizer(Fixed(), **BOX)
        drive(optimizer, cone, 2)
        return optimizer.ask()[0, 0]

    assert first_point() == 1
    with jax.log_compiles():
        assert first_point() == 1
    assert "Compiling" not in caplog.text
    place[0] = 2.0
    assert first_point() == 2


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda optimizer: pickle.loads(pickle.dumps(optimizer))])
@pytest.mark.parametrize("steps", [0, 3])
def test_a_copy_continues_bit_for_bit(clone, steps):
    optimizer = rpso()
    drive(optimizer, cone, steps)
    values = cone(optimizer.ask())
    twin = clone(optimizer)
    for each in optimizer, twin:
        each.tell(values)
        drive(each, cone, 5)
    np.testing.assert_array_equal(twin.ask(), optimizer.ask())
    assert twin.best.value == optimizer.best.value


@pytest.mark.parametrize("container", [list, iter, pd.Series])
def test_one_nan_stands_for_the_constraints_of_a_failed_point(container):
    optimizer = rpso(changes="announced")
    for _ in range(2):
        points = optimizer.ask()
        values = np.r_[-99, cone(points[1:])]
        optimizer.tell(values, constraints=container([np.nan, *(points[1:] - 20)]))
    optimizer.tell(np.full(len(optimizer.ask()), -99), constraints=[np.nan] * 30)
    assert optimizer.best.feasible and optimizer.best.value > 0
    with pytest.raises(ValueError, match="equally many"):
        optimizer.tell(values, constraints=[0.0, *(optimizer.ask()[1:] - 20)])


def test_rows_that_were_numbered_anew_go_by_position_with_a_warning(caplog):
    optimizer = rpso()
    log = pd.DataFrame(optimizer.ask()).assign(y=cone(optimizer.ask())).sort_values("y", ascending=False)
    optimizer.tell(log["y"].reset_index(drop=True), points=log.drop(columns="y"))
    assert optimizer.best.value == cone(optimizer.best.x[None])[0] and "read by position" in caplog.text


def test_rows_in_different_order_are_refused():
    optimizer = rpso()
    values = pd.Series(cone(optimizer.ask()))
    with pytest.raises(ValueError, match="different order"):
        optimizer.tell(values, constraints=values.sort_values())
    with pytest.raises(ValueError, match="different order"):
        optimizer.tell(values.sort_values(), points=pd.DataFrame(optimizer.ask())[::-1])
    with pytest.raises(ValueError, match="different order"):
        optimizer.tell(values, constraints={"hot": values.sort_values()})


def test_a_point_outside_the_box_is_not_handed_out_and_counts_as_failed():
    class Straying(dj.Algorithm):
        """Its second point is outside. Its first tells what it heard of that."""

        def init(self, key, space):
            return jnp.zeros(2, float)

        def ask(self, key, state):
            return dj.Batch.of(jnp.stack([state, state - 5])), state

        def tell(self, state, feedback):
            return jnp.stack([feedback.evaluated[1], jnp.isinf(feedback.score[1])]).astype(float)

    optimizer = dj.OnlineOptimizer(Straying(), **BOX)
    drive(optimizer, cone, 1)
    assert optimizer.ask().tolist() == [[1, 1]] and optimizer.evaluations == 1


def test_the_default_algorithm_works_without_global_settings():
    script = """
import dynopt_jax as dj, jax
optimizer = dj.OnlineOptimizer(lower=[0, 0], upper=[9, 9])
while optimizer.evaluations < 2000:
    optimizer.tell(((optimizer.ask() - 4) ** 2).sum(axis=1))
assert optimizer.best.value < 1e-4 and optimizer.best.x.dtype == "float64" and not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
