"""The plot of an optimizer's history, from frames that are written out here."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure

from dynopt_jax.analysis import plot_history


def history():
    frame = pd.DataFrame(
        {
            "evaluation": [1, 2, 3, 4, 5],
            "time": pd.date_range("2026-10-25 01:30", periods=5, freq="30min", tz="Europe/Berlin"),
            "50%_$x$": [1e-4, 1e-3, 1e-2, 0.1, 0.1],
            "light": [500, 600, 700, 800, 900],
            "value": [3, 4, np.nan, 5, 6],
            "pressure": [-1, 2, -1, np.nan, -np.inf],
            "feasible": [True, False, False, False, True],
            "observed": [True, False, False, False, False],
        }
    )
    frame.attrs = {"variables": ["50%_$x$"], "context": ["light"], "constraints": ["pressure"]}
    frame.attrs["log"] = ["50%_$x$"]
    return frame


def panels(frame):
    ax = Figure().add_subplot()
    assert plot_history(frame, ax=ax) is ax
    return {own.get_ylabel(): own for own in ax.figure.axes}


def marked(ax, marker):
    """The places along the axis of time, for each colour."""
    return [
        np.asarray(line.get_xdata(orig=False)).tolist() for line in ax.lines if line.get_marker() == marker
    ]


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()))


@pytest.mark.parametrize("stored", [lambda frame: frame, through_csv], ids=["as given", "from CSV"])
def test_each_reading_has_its_mark_at_its_time(stored):
    shown = panels(stored(history()))
    assert list(shown) == ["Value", r"50%_\$x\$", "light", "pressure"]
    # The clocks are put back in between.
    a, b, c, d, e = dates.date2num(pd.date_range("2026-10-24 23:30", periods=5, freq="30min"))
    value, pressure = shown["Value"], shown["pressure"]
    assert (marked(value, "o"), marked(value, "x"), marked(value, "^")) == ([[b, d, e], [a]], [[b]], [[c]])
    assert (marked(pressure, "x"), marked(pressure, "^")) == ([[b]], [[d]])
    assert value.lines[0].get_ydata().tolist() == [4, 5, 6]
    assert list(pressure.lines[-1].get_ydata()) == [0, 0]


def test_a_selection_keeps_its_scales_and_counts_evaluations_unless_all_have_a_time():
    frame = history().drop(columns=["light", "pressure"])[1:]
    frame.loc[2, "time"] = pd.NaT
    shown = panels(frame)
    assert [ax.get_yscale() for ax in shown.values()] == ["linear", "log"]
    assert marked(shown[r"50%_\$x\$"], "o") == [[2, 3, 4, 5]]


@pytest.mark.slow
@pytest.mark.parametrize("rows", [slice(0), slice(2, 3), slice(None)], ids=["empty", "failed", "all"])
def test_a_figure_is_drawn_with_the_names_as_text(rows):
    from matplotlib import pyplot

    figure, picture = plot_history(history()[rows]).figure, io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture, format="svg")
    pyplot.close(figure)
    assert ">50%_$x$<" in picture.getvalue()


def test_another_table_is_refused_before_anything_is_drawn():
    ax = Figure().add_subplot()
    with pytest.raises(TypeError, match=r"optimizer.history\(\)"):
        plot_history(history, ax=ax)
    for wrong, name in [({"light": "bright"}, "light"), ({"time": "noon?"}, "time")]:
        with pytest.raises(ValueError, match=f"column '{name}'"):
            plot_history(history().assign(**wrong), ax=ax)
    with pytest.raises(ValueError, match="column 'value'"):
        plot_history(history().drop(columns="value"), ax=ax)
    assert ax.figure.axes == [ax] and not ax.lines
