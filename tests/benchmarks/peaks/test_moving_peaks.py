import random

import jax
import numpy as np
import pytest
from deap.benchmarks import movingpeaks
from scipy import stats

from benchmarks_jax import MovingPeaks
from benchmarks_jax.options import notices
from benchmarks_jax.peaks.moving_peaks import Peaks
from benchmarks_jax.shared.motion import mirror

pytestmark = pytest.mark.usefixtures("x64")
LEVEL = 1e-3  # of each statistical test
PEAKS = 2000


def deap_scenario(number, **options):
    return movingpeaks.MovingPeaks(
        5, random.Random(0), **getattr(movingpeaks, f"SCENARIO_{number}") | options
    )


@jax.jit
def three_environments(problem, key):
    def change(before, t):
        return problem.next_environment(key, before, t), before

    return jax.lax.scan(change, problem.first_environment(key), np.arange(1, 4))[1]


def draw(**options):
    """Peaks whose fields have a first axis of time."""
    return jax.tree.map(
        np.asarray, three_environments(MovingPeaks(peaks=PEAKS, **options), jax.random.key(0))
    )


@pytest.mark.parametrize("scenario", [1, 2, 3])
def test_values_agree_with_deap(scenario):
    problem, peer = MovingPeaks(scenario=scenario), deap_scenario(scenario)
    for _ in range(3):
        peer.changePeaks()
    fields = peer.peaks_position, peer.peaks_height, peer.peaks_width, peer.last_change_vector
    peaks = Peaks(*map(np.array, fields))
    generator = np.random.default_rng(0)
    near = peaks.centres + generator.normal(size=peaks.centres.shape)
    points = np.concatenate([generator.uniform(0, 100, (100, 5)), peaks.centres, near])
    values = jax.jit(jax.vmap(problem.evaluate_in, (None, 0)))(peaks, points).value
    np.testing.assert_allclose(values, [peer(x, count=False)[0] for x in points], rtol=0, atol=1e-10)
    assert problem.optimum_in(peaks) == peer.globalMaximum()[0]


@pytest.mark.parametrize("scenario", [1, 2, 3])
def test_scenarios_are_deaps_but_for_lambda_in_the_second(scenario):
    ours, theirs = MovingPeaks(scenario=scenario), getattr(movingpeaks, f"SCENARIO_{scenario}")
    same = "min_height", "max_height", "min_width", "max_width", "height_severity", "width_severity", "period"
    names = {"peaks": "npeaks", "lower": "min_coord", "upper": "max_coord", "shift": "move_severity"}
    for name, their_name in (names | {name: name for name in same}).items():
        assert getattr(ours, name) == theirs[their_name]
    assert ours.first_height == (theirs["uniform_height"] or "random")
    assert ours.first_width == (theirs["uniform_width"] or "random")
    assert ours.lambda_ == (0 if scenario == 2 else theirs["lambda_"])


@pytest.mark.slow
def test_the_first_environment():
    peaks = draw()
    assert np.all(peaks.heights[0] == 50)
    assert stats.kstest(peaks.centres[0].ravel(), stats.uniform(0, 100).cdf).pvalue > LEVEL
    assert stats.kstest(peaks.widths[0], stats.uniform(1, 11).cdf).pvalue > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("lambda_", [0, 0.5, 0.8])
def test_moves_have_the_length_of_the_shift_and_deaps_correlation(lambda_):
    def moves_away_from_the_walls(centres):
        return np.diff(centres[:, np.all(np.abs(centres[0] - 50) < 46, axis=1)], axis=0)

    peer, theirs = deap_scenario(2, npeaks=PEAKS, lambda_=lambda_, move_severity=2), []
    for _ in range(3):
        theirs.append(np.array(peer.peaks_position))
        peer.changePeaks()
    ours = moves_away_from_the_walls(draw(lambda_=lambda_, shift=2).centres)
    np.testing.assert_allclose(np.linalg.norm(ours, axis=2), 2)
    turns = [np.sum(m[0] * m[1], axis=1) for m in (ours, moves_away_from_the_walls(np.array(theirs)))]
    assert stats.ks_2samp(*turns).pvalue > LEVEL


def test_with_lambda_one_a_centre_bounces_like_a_ball():
    centres, _, _, moves = draw(lambda_=1, shift=20)
    unfolded = centres[0] + 2 * 20 * moves[0] / np.linalg.norm(moves[0], axis=1, keepdims=True)
    assert np.any(unfolded < 0) and np.any(unfolded > 100)
    np.testing.assert_allclose(centres[2], 100 - np.abs(100 - np.abs(unfolded)), atol=1e-10)


@pytest.mark.parametrize(
    ("field", "lower", "upper", "severity"), [("heights", 30, 70, 7), ("widths", 1, 12, 1)]
)
def test_a_step_is_a_mirrored_gaussian(field, lower, upper, severity):
    _, before, after = getattr(draw(), field)
    law = stats.norm(before, severity)
    below = law.cdf(after) - law.cdf(2 * lower - after) + law.sf(2 * upper - after)
    assert lower < after.min() < after.max() < upper
    assert stats.kstest(below, "uniform").pvalue > LEVEL


def test_mirroring():
    np.testing.assert_array_equal(mirror(np.array([-1.0, 4, 12, 35]), 0, 10), [1, 4, 8, 0])


@pytest.mark.parametrize(
    ("options", "height", "width"),
    [
        ({"min_height": 1, "max_height": 10}, 5.5, 0.1),
        ({"min_height": 60, "min_width": 1, "max_width": 2}, 65, 1.5),
        ({"min_height": 45, "max_width": 3}, 50, 0.1),
    ],
)
def test_peaks_start_within_their_limits(options, height, width):
    problem = MovingPeaks(scenario=1, **options)
    assert (problem.first_height, problem.first_width) == (height, width)
    assert "first" not in str(problem)


def test_a_start_follows_traced_limits():
    first = jax.jit(lambda top: MovingPeaks(min_height=1, max_height=top).first_height)
    assert (first(10.0), first(80.0)) == (5.5, 50)


def test_a_start_of_ones_own_outside_the_limits_gets_a_warning(caplog):
    notices.forget()
    for options in {"first_height": 0}, {"first_width": 13}, {"first_height": 50, "max_height": 40}:
        name, value = next(iter(options.items()))
        assert getattr(MovingPeaks(**options), name) == value
        assert f"mpb: {name}={value} lies outside min_" in caplog.text
    assert MovingPeaks(scenario=1, first_width=np.float32(0.2)).first_width == 0.2


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_in_one_dimension_opposite_moves_cancel_whatever_the_rounding(precision):
    with jax.enable_x64(precision == "float64"):
        moves = draw(dimension=1, lambda_=0.5, shift=0.7).moves[2]
    np.testing.assert_allclose(np.abs(moves[moves != 0]), 0.7, rtol=1e-6)
    assert stats.binomtest(int(np.sum(moves == 0)), PEAKS, 0.5).pvalue > LEVEL
