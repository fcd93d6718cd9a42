"""The forms in which readings may be told: labelled, in views, flat, or failed from the start."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import dynopt_jax as dj

pytestmark = pytest.mark.slow

NAMES = ["flow", "heat"]


def rpso(**options):
    return dj.OnlineOptimizer("rpso", **{"lower": [0, 0], "upper": [9, 9]} | options)


def bowl(points):
    return ((points - [3, 7]) ** 2).sum(axis=-1)


def reloaded(optimizer, folder):
    optimizer.save(folder / "saved.npz")
    return pickle.loads(pickle.dumps(dj.OnlineOptimizer.load(folder / "saved.npz")))


def require_same(optimizer, other):
    np.testing.assert_array_equal(optimizer.ask(), other.ask())
    np.testing.assert_equal(vars(optimizer.best), vars(other.best))
    assert optimizer.changes_noticed == other.changes_noticed


TABLES = {
    "frame": lambda frame: frame,
    "columns": lambda frame: frame.to_dict("list"),
    "series as columns": lambda frame: dict(frame.items()),
    "dicts": lambda frame: frame.to_dict("records"),
    "series": lambda frame: (row for _, row in frame.iterrows()),
}
ROWS = {"one series": lambda frame: frame.iloc[0], "one dict": lambda frame: frame.iloc[0].to_dict()}


@pytest.mark.parametrize("form", TABLES | ROWS)
def test_points_and_constraints_are_read_by_label(form, tmp_path):
    labelled, plain = rpso(lower=pd.Series(0, NAMES), upper={"heat": 9, "flow": 9}), rpso()
    most, shaped = 1 if form in ROWS else None, (TABLES | ROWS)[form]
    for tell in range(70 if most else 4):
        points = plain.ask(most).round(1)
        labelled.ask(most)
        log = pd.DataFrame(points, columns=NAMES).assign(note="ok")[["heat", "note", "flow"]]
        limits = pd.DataFrame(points - [8, 6], columns=["wet", "hot"])
        limits = limits[["hot", "wet"]] if tell else limits
        plain.tell(bowl(points), points=points, constraints=points - [8, 6])
        labelled.tell(bowl(points), points=shaped(log), constraints=shaped(limits))
        labelled = reloaded(labelled, tmp_path) if tell < 2 else labelled
    require_same(labelled, plain)
    assert not labelled.changes_noticed


def test_labels_that_do_not_fit_are_refused():
    optimizer = rpso(lower=dict.fromkeys(NAMES, 0))
    asked = optimizer.ask(2)
    with pytest.raises(ValueError, match=r"^points lacks the label 'heat'; it has \['haet', 'flow'\]$"):
        optimizer.tell([1, 2], points=pd.DataFrame(asked, columns=["haet", "flow"]))
    optimizer.tell([1, 2], points=pd.DataFrame(asked))  # pandas' own numbers are no labels
    np.testing.assert_array_equal(optimizer.best.x, asked[0])
    (unlabelled := rpso()).ask(1)
    with pytest.raises(ValueError, match="coordinates have none"):
        unlabelled.tell([1], points={"flow": 1, "heat": 2})


def test_one_point_may_be_a_column_and_share_its_labels_with_the_constraints():
    optimizer = rpso(lower=dict.fromkeys(NAMES, 0))
    optimizer.ask(1)
    point = pd.Series({"heat": 2, "flow": 1})
    optimizer.tell(0, points=point.to_frame(), constraints=point[NAMES] - 5)
    assert optimizer.best.x.tolist() == [1, 2]


def test_views_of_a_dict_serve_as_lists():
    viewed, plain = rpso(upper={1: 9, 2: 9}.values()), rpso()
    points = plain.ask()
    plain.tell(bowl(points), constraints=points - 8)
    readings = {tuple(x): bowl(x) for x in viewed.ask()}
    with pytest.raises(ValueError, match=r"pass its \.values\(\)"):
        viewed.tell(readings)
    with pytest.raises(ValueError, match="each of the 31 points"):
        viewed.tell(itertools.count())
    limits = {x: dict(enumerate(np.subtract(x, 8))).values() for x in readings}
    viewed.tell(readings.values(), constraints=limits.values(), points=readings.keys())
    require_same(viewed, plain)


@pytest.mark.parametrize("form", [list, tuple, np.array, pd.Series, lambda g: list(g[:, None])])
def test_the_constraints_of_a_single_point_may_be_flat(form):
    flat, nested = rpso(), rpso()
    for _ in range(35):
        flat.tell(bowl(x := flat.ask(1)[0]), constraints=form(x - 5))
        nested.tell([bowl(x := nested.ask(1)[0])], constraints=[x - 5])
    require_same(flat, nested)
    flat.ask(1)
    with pytest.raises(ValueError, match="2 per point as at first, got 3"):
        flat.tell(1, constraints=[1, 2, 3])
    flat.ask(3)
    with pytest.raises(ValueError, match="one row for each"):  # those of points that have no value
        flat.tell([1], constraints=[1, 2, 3], changed=True)


@pytest.mark.parametrize("failed", [[np.nan], [[np.nan]], np.nan, None])
@pytest.mark.parametrize("failures", [1, 31, 40])
@pytest.mark.parametrize("count", [0, 2])
def test_failed_readings_do_not_fix_the_number_of_constraints(failed, failures, count, tmp_path):
    unsure, informed = rpso(), rpso()
    for tell in range(100):
        (x,) = informed.ask(1)
        np.testing.assert_array_equal(unsure.ask(1), [x])
        if tell < failures or tell == 70:
            informed.tell([np.nan], constraints=np.full((1, count), np.nan))
            unsure.tell([np.nan], constraints=failed)
            unsure = reloaded(unsure, tmp_path) if tell == failures - 1 else unsure
        else:
            for optimizer in informed, unsure:
                optimizer.tell([bowl(x)], constraints=[x - 5] if count else None)
    require_same(unsure, informed)


def test_a_failed_row_may_be_a_list_of_one_nan():
    optimizer = rpso()
    optimizer.tell([np.nan, bowl(x := optimizer.ask(2)[1])], constraints=[[np.nan], x - 9])
    assert optimizer.best.feasible
