import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy.interpolate import RegularGridInterpolator

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.analysis import animate_landscape, plot_curves, write_report
from dynopt_jax.engine.blocks import backends
from tests.analysis.synthetic import cell, study
from tests.helpers import QUICK

pytestmark = pytest.mark.slow

PEAKS = bj.MovingPeaks(dimension=2, peaks=3, shift=20, period=200, environments=3)
G24 = bj.G24(variant="4", severity_steps=4, period=200, environments=3)


def recorded(problem, **options):
    with pytest.MonkeyPatch.context() as patch:  # `plain_backend` lasts for only one test
        patch.setattr(backends, "backend_for", lambda platform, **facts: QUICK)
        return dj.run(dj.RPSO(), problem, runs=2, trajectories=True, **options)


@pytest.fixture(scope="module")
def peaks():
    return recorded(PEAKS, seed=2**40 + 1, precision="float32")


@pytest.fixture(scope="module")
def g24():
    return recorded(G24)


def last_frame(problem, results, path, **options):
    ax = Figure().add_subplot()
    animate_landscape(problem, results, frames_per_environment=2, ax=ax, **options).save(
        path, "pillow", dpi=40
    )
    return ax


def read_off(image, points):
    """What a picture shows at these points, going by its own axes."""
    left, right, bottom, top = image.get_extent()
    pixels = np.asarray(image.get_array(), float)
    assert image.origin == "lower"
    y = np.linspace(bottom, top, 2 * pixels.shape[0] + 1)[1::2]
    x = np.linspace(left, right, 2 * pixels.shape[1] + 1)[1::2]
    return RegularGridInterpolator((x, y), pixels.T, bounds_error=False, fill_value=None)(points)


def test_landscape_and_points_are_those_of_the_run(peaks, tmp_path):
    ax = last_frame(PEAKS, peaks, tmp_path / "run.gif", run=1)
    points, values, _ = (part[1, 400:] for part in peaks.cells[0].trajectories)
    # No cone is steeper than 12, and a pixel is a third of a unit wide.
    assert read_off(ax.images[0], points) == pytest.approx(values, abs=12 / 3)
    assert np.median(np.abs(read_off(ax.images[0], points) - values)) < 0.1
    drawn = [line.get_xydata().tolist() for line in ax.lines]
    assert drawn == [points[:100].tolist(), points[100:].tolist(), [points[values.argmax()].tolist()]]
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 6


@pytest.mark.parametrize("t", [0, 2])
def test_veil_covers_the_infeasible_points(g24, t, tmp_path):
    ax = last_frame(G24, g24, tmp_path / "run.gif", environments=[t])
    points, values, feasible = (part[0, 200 * t : 200 * (t + 1)] for part in g24.cells[0].trajectories)
    veil = read_off(ax.images[1], points)
    clear = np.isclose(veil, 0) | np.isclose(veil, 1)  # not within a pixel of the border
    clear &= np.all((points > 0.01) & (points < [[2.99, 3.99]]), axis=1)  # where slivers hide at the edge
    assert clear.mean() > 0.5 and 0 < feasible[clear].mean() < 1
    assert ((veil[clear] < 0.5) == feasible[clear]).all()
    assert read_off(ax.images[0], points) == pytest.approx(values, abs=1e-6)
    assert (
        ax.lines[2].get_xydata()[0].tolist() == points[np.where(feasible, values, np.inf).argmin()].tolist()
    )


def test_a_landscape_that_is_not_the_recorded_one_is_refused(peaks):
    with pytest.raises(ValueError, match="recorded values"):
        animate_landscape(PEAKS, study(dataclasses.replace(peaks.cells[0], seed=1)))


def test_joined_results_show_the_first_seed_that_has_the_points(peaks, tmp_path):
    (ours,) = peaks.cells
    theirs = dj.Results.from_frame(peaks.to_frame().assign(algorithm="theirs"))
    joined = study(dataclasses.replace(ours, seed=1, trajectories=None), seed=1) + peaks + theirs
    ax = last_frame(PEAKS, joined, tmp_path / "run.gif", environments=[0])
    points, values, _ = (part[0, :200] for part in ours.trajectories)
    assert read_off(ax.images[0], points) == pytest.approx(values, abs=12 / 3)
    assert str(ours.seed) in ax.get_title("left")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"run": 2}, "run must be"),
        ({"environments": [3]}, "environments must be"),
        ({"environments": 3}, "environments must be"),
        ({"environments": range(10**12)}, "environments must be"),
        ({"frames_per_environment": 0}, "frames_per_environment"),
        ({"algorithm": "mqso"}, "algorithm must be one of rpso"),
    ],
)
def test_bad_options_are_named(peaks, options, message):
    with pytest.raises(ValueError, match=message):
        animate_landscape(PEAKS, peaks, **options)


def test_unsuitable_results_are_named(peaks):
    with pytest.raises(ValueError, match="no run on"):
        animate_landscape(G24, peaks)
    with pytest.raises(ValueError, match="trajectories=True"):
        animate_landscape(PEAKS, study(cell("a", "p", [1], problem_config=PEAKS.to_dict())))
    path = peaks.cells[0].trajectories._replace(points=np.zeros((2, 600, 5)))
    with pytest.raises(ValueError, match="only two dimensions"):
        animate_landscape(PEAKS, study(dataclasses.replace(peaks.cells[0], trajectories=path)))


def test_the_engines_offline_error_so_far_ends_at_the_column(g24):
    x, y = plot_curves(g24, measure="offline_error", statistic="mean").lines[0].get_data()
    assert y[-1] == pytest.approx(g24.metrics["offline_error"].mean())
    # The last point but one is computed from the intervals, and must lead to the column.
    last = g24.cells[0].interval_means[:, -1].mean()
    assert y[-2] * x[-2] + last * (x[-1] - x[-2]) == pytest.approx(y[-1] * x[-1])


def test_the_engines_results_make_a_report(g24, tmp_path, blank_pictures):
    page = write_report(g24, tmp_path).read_text("utf-8")
    assert f"{g24.metrics['offline_error'].mean():.3g}" in page and "upkeep free" in page
