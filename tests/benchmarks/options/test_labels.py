"""Limits and first points, wherever they are taken."""

import contextlib
import itertools

import numpy as np
import pandas as pd
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from benchmarks_jax.options import notices
from dynopt_jax.online.arguments import box_of


def first(x, t):
    return x[0]


def in_a_problem(**box):
    problem = bj.FunctionProblem(first, **box)
    return [problem.lower, problem.upper, problem.x0]


def in_a_space(**box):
    space = dj.Space.of(**box)
    return [space.lower, space.upper, space.x0]


def online(**box):
    return box_of(**box, dimension=None, precision="float64")


@pytest.fixture(params=[in_a_problem, in_a_space, online])
def rows(request, x64):
    return lambda **box: np.array(request.param(**box)).tolist()


@pytest.mark.parametrize("forms", list(itertools.product([dict, pd.Series], repeat=3)))
@pytest.mark.parametrize(("a", "b"), [("flow", "heat"), (0, 1), (1, 0), (("a", 1), ("a", 2))])
def test_they_are_read_by_label(rows, forms, a, b):
    given = {"lower": {a: 0, b: 1}, "upper": {b: 20, a: 10}, "x0": {b: 6, a: 5}}
    box = {name: form(value) for (name, value), form in zip(given.items(), forms, strict=True)}
    assert rows(**box) == [[0, 1], [10, 20], [5, 6]]


def test_the_first_with_labels_sets_the_order(rows):
    x0 = pd.Series({"note": "ok", "a": 1, "b": 2})
    assert rows(lower=0, upper={"b": 20, "a": 10}, x0=x0) == [[0, 0], [20, 10], [2, 1]]


@pytest.mark.parametrize(("lower", "upper"), [(["a_min", "b_min"], ["a_max", "b_max"]), (None, ["a", "b"])])
def test_series_with_nothing_in_common_go_by_position(rows, lower, upper):
    box = {"lower": pd.Series([0, 1], lower), "upper": pd.Series([10, 20], upper), "x0": pd.Series([5, 6])}
    assert rows(**box) == [[0, 1], [10, 20], [5, 6]]


def test_other_names_go_by_position_with_a_warning(rows, caplog):
    notices.forget()
    box = {"lower": pd.Series([0, 1], ["a", "b"]), "upper": 9, "x0": pd.Series([5, 6], ["A", "heat"])}
    assert rows(**box) == [[0, 1], [9, 9], [5, 6]]
    assert "x0 has the labels ['A', 'heat'], not ['a', 'b'], so it is read by position" in caplog.text


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ({"upper": pd.Series({"c": 1, "a": 1})}, "upper lacks the label 'b'"),
        ({"x0": pd.Series({"B": 0, "A": 0})}, "x0 lacks the label 'a'"),
        ({"upper": {"c": 1, "d": 1}}, "upper lacks the label 'a'"),
        ({"upper": {"a": 1, "b": 1, "c": 1}}, "same length, got 2 and 3"),
        ({"x0": {"a": 1}}, "x0 lacks the label 'b'"),
        ({"x0": pd.Series(0, ["b", "a", "b"])}, "occurs twice"),
        ({"upper": itertools.count()}, "1 to 10,000 entries"),
        ({"x0": range(10**12)}, "1 to 10,000 entries"),
    ],
)
def test_what_does_not_fit_is_refused(rows, box, message):
    with pytest.raises(ValueError, match=message):
        rows(**{"lower": pd.Series({"a": 0, "b": 0}), "upper": 1, "x0": 0} | box)


@pytest.mark.parametrize(
    ("lower", "upper", "x0", "expected"),
    [
        (0, 0.1, np.float32(0.1), 0.1),
        (0.7, 1, np.float32(0.7), 0.7),
        (0.1, 0.1, np.float32(0.1), 0.1),
        (0, 0.3, 0.1 + 0.2, 0.3),
        (0, 1, 0.3 - 0.1 - 0.2, 0),
        (0, np.float32(0.7), 0.7, float(np.float32(0.7))),
        (0, 0.1, 0.10001, None),
        (1e6, 1e6 + 0.1, 1e6 + 0.3, None),
    ],
)
def test_x0_is_moved_onto_a_limit_that_it_misses_by_rounding(rows, lower, upper, x0, expected):
    refusal = pytest.raises(ValueError, match="x0 must lie in the box")
    with refusal if expected is None else contextlib.nullcontext():
        assert rows(lower=[lower], upper=[upper], x0=np.array([x0]))[2] == [expected]


def test_a_problem_evaluates_points_by_label():
    problem = dj.replace(bj.FunctionProblem(first, lower={"a": 0, "b": 0}, upper=9), x0={"b": 2, "a": 1})
    assert problem.x0 == (1, 2)
    assert problem.evaluate(None, pd.DataFrame({"b": [1, 2], "a": [3, 4]}), 0).value.tolist() == [3, 4]
    assert problem.evaluate(None, {"b": 1, "a": 3}, 0).value == 3


def test_options_that_go_by_position_refuse_labels_in_different_order():
    class Own(bj.Problem):
        lower: tuple[float, ...]
        upper: tuple[float, ...]

    with pytest.raises(ValueError, match=r"different order: pass upper\.loc\[lower\.index\]"):
        Own(lower=pd.Series({"a": 0, "b": 1}), upper=pd.Series({"b": 2, "a": 3}))
