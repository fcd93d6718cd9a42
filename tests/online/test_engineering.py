"""x0, ask(n), points as applied, and the ways in which `minimize` calls a function and stops."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.online import solve

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_heap")]

OPTIONS = {"lower": -5, "upper": 5, "dimension": 2, "algorithm": "rpso"}


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


def in_python(x):
    return float(bowl(x))


@pytest.mark.parametrize("constrained", [False, True])
def test_a_few_points_at_a_time_give_the_same_search(constrained, tmp_path):
    whole, parts = (dj.OnlineOptimizer(x0=[2, -3], **OPTIONS) for _ in range(2))

    def tell(optimizer, points, batch):
        optimizer.tell(bowl(points - batch // 4), constraints=points[:, 0] - 3 if constrained else None)

    np.testing.assert_array_equal(parts.ask(1), [[2, -3]])
    for batch in range(10):
        tell(whole, expected := whole.ask(), batch)
        sizes, asked = itertools.cycle([1, 7, 3]), []
        while len(asked) < len(expected):
            points = parts.ask(size := next(sizes))
            if batch == 5:
                parts.save(tmp_path / "parts.npz")
                parts = dj.OnlineOptimizer.load(tmp_path / "parts.npz")
            assert len(points) == min(size, len(expected) - len(asked))
            tell(parts, points, batch)
            asked.extend(points)
        np.testing.assert_array_equal(asked, expected)
        np.testing.assert_equal(vars(parts.best), vars(whole.best))
    assert parts.changes_noticed == whole.changes_noticed == 2


def test_a_change_ends_a_batch_that_was_told_in_parts():
    whole, parts = (dj.OnlineOptimizer(changes="announced", **OPTIONS) for _ in range(2))
    whole.tell(bowl(whole.ask()[:5]), changed=True)
    parts.tell(bowl(parts.ask(4)))
    parts.tell(bowl(parts.ask(3)[:1]), changed=True)
    np.testing.assert_array_equal(parts.ask(), whole.ask())


def test_the_algorithm_learns_the_points_as_they_were_applied():
    optimizer = dj.OnlineOptimizer(changes="announced", **OPTIONS | {"algorithm": "pso"})
    optimizer.ask(1)
    optimizer.tell([-1], points=[[4.25, 7]])
    np.testing.assert_array_equal(optimizer.best.x, [4.25, 5])
    optimizer.tell(bowl(optimizer.ask()), changed=True)
    np.testing.assert_array_equal(optimizer.ask(1), [[4.25, 5]])  # it evaluates its memory again


def test_bad_input_changes_nothing():
    optimizer = dj.OnlineOptimizer(**OPTIONS)
    for n in 0, -1, 1.5, True:
        with pytest.raises(ValueError, match=r"^n "):
            optimizer.ask(n)
    asked = optimizer.ask(2)
    for points in asked[:1], asked.ravel(), asked * np.nan, [["a", "b"]] * 2:
        with pytest.raises(ValueError, match=r"^points must"):
            optimizer.tell([1, 2], points=points)
    with pytest.raises(ValueError, match="each of the 2 points, got 3"):
        optimizer.tell([1, 2, 3])
    np.testing.assert_array_equal(optimizer.ask(2), asked)
    with pytest.raises(ValueError, match=r"^x0 must lie in the box"):
        dj.OnlineOptimizer(x0=[0, 9], **OPTIONS)


@pytest.mark.parametrize(("drift", "warnings"), [(lambda t: t / 100, 1), (lambda t: t // 5, 0)])
def test_a_change_at_nearly_every_tell_gets_one_warning(caplog, drift, warnings):
    optimizer = dj.OnlineOptimizer(**OPTIONS)
    for t in range(150):
        optimizer.tell(bowl(optimizer.ask() - drift(t)))
    assert caplog.text.count("DriftTracker") == warnings


def test_a_python_function_is_called_once_per_point_and_finds_the_same(plain_backend):
    calls = []

    def recorded(x):
        calls.append(np.array(x))  # it fails while x is traced
        return -bowl(x)

    options = OPTIONS | {
        "budget": 203,
        "x0": [2, -3],
        "constraints": lambda x: [x[0] - 0.5],
        "equalities": lambda x: x[1],
        "equality_tolerance": 0.5,
    }
    called, compiled = dj.maximize(recorded, **options), dj.maximize(lambda x: -bowl(x), **options)
    assert len(calls) == called.evaluations == 203 and list(calls[0]) == [2, -3]
    np.testing.assert_allclose([*called.x, called.value], [*compiled.x, compiled.value], rtol=1e-9)
    assert list(dj.maximize(lambda x: -bowl(x), **options | {"budget": 1}).x) == [2, -3]


@pytest.mark.parametrize("function", [lambda x, noise: bowl(x) + noise, lambda x, noise: noise])
def test_what_a_trace_would_freeze_is_called_from_python(function):
    readings = itertools.count(0.0, -100)
    assert dj.minimize(lambda x: function(x, next(readings)), budget=50, **OPTIONS).value < -4000


def test_a_function_that_catches_its_errors_is_called_from_python():
    def guarded(x):
        try:
            return float(x[0]) ** 2
        except TypeError:
            return 1e6

    assert dj.minimize(guarded, budget=300, **OPTIONS).value < 0.01
    assert dj.minimize(bowl, constraints=lambda x: guarded(x) - 1, budget=300, **OPTIONS).feasible


@pytest.mark.parametrize("function", [bowl, in_python])
def test_the_ways_to_stop(plain_backend, monkeypatch, function):
    seen = []
    whole = dj.minimize(function, budget=900, callback=seen.append, **OPTIONS)
    assert [best.value for best in seen] == sorted((best.value for best in seen), reverse=True)
    assert seen[-1].value == whole.value == dj.minimize(function, budget=900, **OPTIONS).value
    first = next(best for best in seen if best.value <= 1e-2)
    for options in {"target": 1e-2}, {"callback": lambda best: np.float64(best.value) <= 1e-2}:
        early = dj.minimize(function, **OPTIONS | options)
        assert (early.evaluations, early.value) == (first.evaluations, first.value)
        assert next(iter(options)) in early.message
    assert dj.maximize(lambda x: -function(x), target=-1e-2, **OPTIONS).evaluations == first.evaluations

    monkeypatch.setattr(solve, "time", type("Clock", (), {"monotonic": itertools.count().__next__}))
    late = dj.minimize(function, budget=10**9, timeout=2, **OPTIONS)
    assert late.evaluations < 10**4 and "time" in late.message


@pytest.mark.parametrize("function", [bowl, in_python])
def test_after_ctrl_c_the_exception_has_the_best_point(plain_backend, function):
    def interrupt(best):
        if best.evaluations >= 90:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        dj.minimize(function, callback=interrupt, **OPTIONS)
    assert caught.value.best.value == dj.minimize(function, budget=90, **OPTIONS).value


def test_a_target_is_only_met_by_a_feasible_point(plain_backend):
    best = dj.minimize(jnp.sum, constraints=lambda x: 1 + x[0] ** 2, target=1e308, budget=300, **OPTIONS)
    assert (best.feasible, best.evaluations) == (False, 300)
