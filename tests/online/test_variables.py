"""Named variables: their limits, steps and log scales, and reading what users pass."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import dynopt_jax as dj
from dynopt_jax.online.arguments import box_of
from dynopt_jax.online.variables import Variables

PLANT = {"valve": (0, 100), "stages": dj.Variable(1, 8, step=1), "rate": dj.Variable(1e-4, 0.1, log=True)}
SETTING = {"valve": 40.1, "stages": 3, "rate": 0.01}


def sweep(variable, count=2400):
    """The values at evenly spread points of the box."""
    variables = Variables({"a": variable})
    shares = (np.arange(count)[:, None] + 0.5) / count
    return [
        row["a"] for row in variables.decode(variables.lower + shares * (variables.upper - variables.lower))
    ]


@pytest.mark.parametrize(
    ("variable", "levels"),
    [
        (dj.Variable(1, 8, step=1), [1, 2, 3, 4, 5, 6, 7, 8]),
        (dj.Variable(-3.0, 7.5, step=3.0), [-3, 0, 3, 6]),
        (dj.Variable(0, 0.7, step=0.1), [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        (dj.Variable(0, 1, step=1 / 3), [0.0, 1 / 3, 2 / 3, 1.0]),
        (dj.Variable(0.5, 2.5, step=1), [0.5, 1.5, 2.5]),
        (dj.Variable(1e-12, 3e-12, step=1e-12), [1e-12, 2e-12, 3e-12]),
        (dj.Variable(0, np.pi, step=np.pi / 2), [0.0, np.pi / 2, np.pi]),
        (dj.Variable(4, 4, step=1), [4]),
        (dj.Variable(0.3, 0.3, log=True), [0.3]),
    ],
    ids=repr,
)
def test_each_level_is_as_one_would_write_it_and_has_an_equal_share(variable, levels):
    counts = Counter(sweep(variable))
    assert list(map(repr, counts)) == list(map(repr, levels))
    assert set(counts.values()) == {2400 // len(levels)}


def test_a_log_scale_gives_each_factor_of_ten_the_same_room():
    assert np.histogram(sweep(PLANT["rate"]), [1e-4, 1e-3, 1e-2, 1e-1])[0].tolist() == [800] * 3
    sizes = sweep(dj.Variable(1, 1000, step=1, log=True), 24_000)
    assert set(sizes) == set(range(1, 1001)) and type(sizes[0]) is int
    assert 20 < np.median(sizes) < 35


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_limits_and_x0_come_back_exactly(precision):
    for x0 in SETTING, {"valve": 100.0, "stages": 8, "rate": 0.1}, {"valve": 0.1, "stages": 1, "rate": 0.003}:
        variables = Variables(PLANT, x0, precision)
        variables = Variables.from_json(json.loads(json.dumps(variables.to_json(), sort_keys=True)))
        box = box_of(variables.lower, variables.upper, None, precision, variables.x0)
        lowest, highest = {"valve": 0, "stages": 1, "rate": 1e-4}, {"valve": 100, "stages": 8, "rate": 0.1}
        assert variables.decode(variables.snap(box)) == [lowest, highest, x0]
        assert variables.decode(box[:2] + np.array([[-5], [5]])) == [lowest, highest]


def test_snapping_moves_only_stepped_coordinates():
    points = np.array([[40.3, 2.6, -3.3], [0.1, 8.5, -5.5]], "float32")
    snapped = Variables(PLANT).snap(points)
    np.testing.assert_array_equal(snapped, np.float32([[40.3, 3, -3.3], [0.1, 8, -5.5]]), strict=True)


def test_points_are_read_by_name_from_every_kind_of_table():
    rows = [
        {"rate": 0.01, "note": "a", "stages": 3, "valve": 40},
        {"valve": 7, "stages": 2.5, "rate": 1, "note": ""},
    ]
    frame, plain = pd.DataFrame(rows), [[40, 3, 0.01], [7, 2.5, 1]]
    expected, variables = np.array([[40, 3, np.log(0.01)], [7, 2.5, 0]]), Variables(PLANT)
    series = [row for _, row in frame.iterrows()]
    for given in rows, iter(rows), frame, frame.to_dict("list"), series, plain, pd.DataFrame(plain):
        np.testing.assert_array_equal(variables.encode("points", given), expected)
    for given in rows[0], series[0], plain[0]:
        np.testing.assert_array_equal(variables.encode("points", given), expected[:1])
    assert variables.encode("points", []).shape == (0, 3)
    assert Variables({"valve": (0, 100)}).encode("points", frame["valve"][::-1]).tolist() == [[7], [40]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dj.Variable(2, 1), "must not exceed upper"),
        (lambda: dj.Variable(0, np.inf), "upper must be a finite number"),
        (lambda: dj.Variable(-1e308, 1e308), "overflows"),
        (lambda: dj.Variable(0, 1, log=True), "above 0"),
        (lambda: dj.Variable(0, 1, step=0), "step must be greater than 0"),
        (lambda: dj.Variable(0, 1, step=2), r"step \(2\) must not exceed"),
        (lambda: dj.Variable(0, 1, step=1e-20), "too small"),
        (lambda: Variables({}), "must be a dict"),
        (lambda: Variables({1: (0, 1)}), "texts as names"),
        (lambda: Variables({"a": (0, 1, 2)}), r"variables\['a'\] must be \(lower, upper\)"),
        (lambda: Variables({"a": (0, np.nan)}), r"variables\['a'\]: upper"),
        (
            lambda: Variables(PLANT, {"Valv": 1, "stages": 3, "rate": 0.1}),
            "lacks the variable 'valve'.*'Valv'",
        ),
        (lambda: Variables(PLANT, SETTING | {"stages": 2.4}), "on a step, such as 2,"),
        (lambda: Variables(PLANT, SETTING | {"rate": 0.2}), "from 0.0001 to 0.1"),
        (lambda: Variables(PLANT, SETTING | {"valve": np.nan}), "from 0.0 to 100.0"),
        (lambda: Variables(PLANT, SETTING | {"valve": "open"}), "real number"),
        (lambda: Variables(PLANT, [SETTING] * 2), "one point"),
        (lambda: Variables(PLANT, [1, 2]), "a number for each of"),
        (
            lambda: Variables(PLANT).encode("points", SETTING | {"rate": 0}),
            r"points\['rate'\] must be above 0",
        ),
    ],
)
def test_a_mistake_gets_one_line(build, message):
    with pytest.raises(ValueError, match=message) as raised:
        build()
    assert "\n" not in str(raised.value)
