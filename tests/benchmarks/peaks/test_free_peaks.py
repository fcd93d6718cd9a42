import functools

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks_jax import FreePeaks
from tests.benchmarks.checks import LEVEL, require_optimum, require_stable_types, run_of, visit
from tests.helpers import quick_jit

pytestmark = pytest.mark.usefixtures("x64")


def plain_cells(lower, upper, count=10, depth=0):
    if count == 1:
        return [(lower, upper)]
    on_axis = np.arange(len(lower)) == depth % len(lower)
    wall = lower + (upper - lower) * (count // 2 / count)
    below = plain_cells(lower, np.where(on_axis, wall, upper), count // 2, depth + 1)
    return below + plain_cells(np.where(on_axis, wall, lower), upper, count - count // 2, depth + 1)


def cells(dimension):
    return np.swapaxes(plain_cells(np.full(dimension, -50.0), np.full(dimension, 50.0)), 0, 1)


def plain_shape(number, h, d, dimension):
    if number == 1:
        return h - d
    if number in (2, 3):
        return h - np.sqrt(h * d)
    if number in (4, 5):
        return h - d**2 / h
    if number == 6:
        return h + 1 - np.exp(2 * np.sqrt(d / np.sqrt(dimension)))
    if number == 7:
        return h * np.cos(np.pi * d / 50) if d <= 50 else 50 - h - d
    if d <= 50:
        return h * (np.cos(0.48 * np.pi * d) - 0.33 * d) / np.sqrt(d + 1)
    return h - 16.5 * np.sqrt(51) + 50 - d


def plain_value(peaks, x, lowers, uppers):
    x, farthest = np.clip(x, -50, 50), 200 * np.sqrt(len(x))
    k = np.flatnonzero(np.all((lowers <= x) & (x <= uppers), axis=1))[0]
    c, h = peaks.centres[k], peaks.heights[k]
    d = farthest * (1 - np.prod(1 - abs(x - c) / np.where(x > c, uppers[k] - c, c - lowers[k])))
    here, wall = (plain_shape(peaks.shapes[k], h, at, len(x)) for at in (d, farthest))
    return h * (here - wall) / (h - wall)


@functools.cache
def draw(dimension, shift=1):
    return visit(FreePeaks(dimension=dimension, shift=shift), runs=500, changes=3)


@quick_jit
def values_in(environment, points):
    problem = FreePeaks(dimension=points.shape[1])
    return jax.vmap(problem.evaluate_in, (None, 0))(environment, points).value


def points_for(peaks, random):
    near = [peaks.centres + s * random.normal(size=peaks.centres.shape) for s in (0, 1e-3, 0.1, 1, 5)]
    return np.concatenate([*near, random.uniform(-55, 55, (50, peaks.centres.shape[1]))])


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 5])
def test_values_agree_with_the_definition_and_none_beats_the_optimum(dimension):
    random, corners = np.random.default_rng(0), cells(dimension)
    assert set(draw(dimension)[3].shapes[:5].ravel()) == set(range(1, 9))
    for peaks in (run_of(draw(dimension)[3], run) for run in range(5)):
        points = points_for(peaks, random)
        expected = [plain_value(peaks, x, *corners) for x in points]
        np.testing.assert_allclose(values_in(peaks, points), expected, rtol=0, atol=1e-9)
        require_optimum(FreePeaks(dimension=dimension), peaks, peaks.centres, values_in)


@pytest.mark.slow
def test_every_wall_is_at_zero():
    (lowers, uppers), peaks = cells(5), run_of(draw(5)[0], 0)
    walls = np.concatenate(
        [np.where(axis, side, peaks.centres) for axis in np.eye(5) for side in (lowers, uppers)]
    )
    np.testing.assert_allclose(values_in(peaks, walls), 0, atol=1e-9)


def test_the_start_is_uniform():
    (lowers, uppers), first = cells(5), draw(5)[0]
    assert stats.kstest(((first.centres - lowers) / (uppers - lowers)).ravel(), "uniform").pvalue > LEVEL
    assert stats.kstest(first.heights.ravel() / 100, "uniform").pvalue > LEVEL
    assert stats.chisquare(np.bincount(first.shapes.ravel())[1:]).pvalue > LEVEL


def test_the_first_move_has_one_half_normal_length_for_all_peaks():
    lengths = np.linalg.norm(draw(5, shift=30)[0].moves, axis=2)
    assert np.ptp(lengths, axis=1).max() < 1e-12
    assert stats.kstest(lengths[:, 0], stats.halfnorm(scale=30).cdf).pvalue > LEVEL


@pytest.mark.parametrize("shift", [1, 30])
def test_a_centre_repeats_its_move_and_is_folded_into_its_cell(shift):
    (lower, upper), environments = cells(5), draw(5, shift=shift)
    centres = [environments[0].centres - environments[0].moves, *(e.centres for e in environments)]
    for before, now, after in zip(centres, centres[1:], centres[2:], strict=False):
        c = 2 * now - before
        above, below = (
            lower + (upper - lower) ** 2 / (c - lower),
            lower + (upper - lower) * (lower - c) / (upper - c),
        )
        np.testing.assert_allclose(after, np.select([c > upper, c < lower], [above, below], c), atol=1e-11)
        assert np.all((lower <= after) & (after <= upper))


def test_heights_step_and_are_pushed_back_into_their_range():
    random = np.random.default_rng(0)
    before, after = (np.ravel([e.heights for e in part]) for part in (draw(5)[:-1], draw(5)[1:]))
    expected = before + 7 * random.normal(size=before.shape)
    while np.any(inward := 1.0 * (expected < 0) - (expected > 100)):
        expected += inward * abs(7 * random.normal(size=before.shape))
    assert 0 <= after.min() < after.max() <= 100
    for chosen in before < 4, abs(before - 50) < 20, before > 96:
        assert stats.ks_2samp((after - before)[chosen], (expected - before)[chosen]).pvalue > LEVEL


def test_float32_keeps_its_types_and_is_close():
    require_stable_types(FreePeaks(peaks=1, dimension=1))
    peaks, corners = run_of(draw(5)[3], 0), cells(5)
    points = points_for(peaks, np.random.default_rng(0))
    with jax.enable_x64(False):
        values = np.asarray(values_in(peaks, points))
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, [plain_value(peaks, x, *corners) for x in points], atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": -1}, "shift must be greater"),
        ({"peaks": 0}, "peaks must be greater"),
        ({"peaks": 10_000, "dimension": 10_000}, "peaks x dimension must be at most"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=f"^free-peaks: .*{message}"):
        FreePeaks(**options)
