import functools

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks_jax import GDBG
from tests.benchmarks.checks import LEVEL, require_optimum, require_stable_types, run_of, visit
from tests.helpers import quick_jit

pytestmark = pytest.mark.usefixtures("x64")
LOWEST, RANGE, SEVERITY = np.array([[10, 1], [90, 9], [5, 0.5]])  # of heights and widths
K = np.arange(21)[:, None]


def weierstrass(z):
    return np.sum(0.5**K * (np.cos(2 * np.pi * 3.0**K * (z + 0.5)) - np.cos(np.pi * 3.0**K)))


def ackley(z):
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2))) - np.exp(np.mean(np.cos(2 * np.pi * z)))


PARTS = {
    "sphere": (100, lambda z: z @ z),
    "rastrigin": (5, lambda z: np.sum(z**2 - 10 * np.cos(2 * np.pi * z) + 10)),
    "weierstrass": (0.5, weierstrass),
    "griewank": (100, lambda z: z @ z / 4000 - np.prod(np.cos(z / np.sqrt(1 + np.arange(len(z))))) + 1),
    "ackley": (32, ackley),
}


def plain_value(function, environment, x):
    centres, (heights, widths) = environment.peaks.centres, environment.peaks.sizes.T
    if function == "rotation-peaks":
        return np.max(heights / (1 + widths * np.sqrt(np.mean((x - centres) ** 2, axis=1))))
    weights = np.exp(-np.sqrt(np.sum((x - centres) ** 2, axis=1) / (2 * len(x))))
    weights = np.where(weights == weights.max(), weights, weights * (1 - weights.max() ** 10))
    total = 0
    for i, rotation in enumerate(environment.rotations):
        limit, part = PARTS[list(PARTS)[i % 5 * (i < 10)] if function == "hybrid" else function]
        here, corner = (
            part(np.clip(rotation @ (offset / (5 / limit)), -limit, limit))
            for offset in (x - centres[i], np.full(len(x), 5))
        )
        total += weights[i] / weights.sum() * (2000 * here / abs(corner) + heights[i])
    return total


@functools.cache
def history(change_type):
    """Centres (t, 1000, 3) and sizes (t, 1000, 2). In three dimensions a change turns one plane."""
    environments = visit(GDBG(change_type=change_type, dimension=3), runs=100, changes=25)
    return [np.array([np.concatenate(e.peaks[field]) for e in environments]) for field in (0, 1)]


def angles_between(before, after):
    """The angles, up to their signs, by which those centres turned that no wall can have stopped."""
    free = np.linalg.norm(before, axis=-1) < 5
    before, after = before[free], after[free]
    np.testing.assert_allclose(np.linalg.norm(after, axis=1), np.linalg.norm(before, axis=1))
    turned = before != after
    assert np.all(turned.sum(axis=1) == 2)
    assert stats.chisquare(np.sum(~turned, axis=0)).pvalue > LEVEL
    old, new = (points[turned].reshape(-1, 2) @ [1, 1j] for points in (before, after))
    return np.angle(new / old)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "dimension", "peaks"),
    [("rotation-peaks", 3, 10), ("hybrid", 5, 12), ("griewank", 1, 3)],
)
def test_values_agree_with_the_definition_and_none_beats_the_optimum(function, dimension, peaks):
    problem = GDBG(function=function, dimension=dimension, peaks=peaks, change_type="chaotic")
    environment, random = run_of(visit(problem, runs=100, changes=0)[0], 0), np.random.default_rng(0)
    environment.peaks.sizes[:, 1] = random.uniform(1, 10, peaks)
    values_in = quick_jit(jax.vmap(lambda *given: problem.evaluate_in(*given).value, (None, 0)))
    centres = environment.peaks.centres
    near = [centres + scale * random.normal(size=centres.shape) for scale in (0, 1e-3, 0.3)]
    points = np.concatenate([*near, random.uniform(-5, 5, (50, dimension))])
    expected = [plain_value(function, environment, x) for x in points]
    np.testing.assert_allclose(values_in(environment, points), expected, rtol=0, atol=1e-9)
    assert problem.maximize == (function == "rotation-peaks")
    require_optimum(problem, environment, centres, values_in)
    with jax.enable_x64(False):
        np.testing.assert_allclose(values_in(environment, points), expected, rtol=2e-3)
    if function == "hybrid":
        rotations = environment.rotations
        np.testing.assert_allclose(rotations @ rotations.mT, np.tile(np.eye(5), (peaks, 1, 1)), atol=1e-15)
        assert np.all(np.count_nonzero(rotations, axis=(1, 2)) == 9)  # two planes and a fixed coordinate


@pytest.mark.slow
def test_the_start():
    centres, sizes = history("random")
    assert stats.kstest(centres[0].ravel(), stats.uniform(-5, 10).cdf).pvalue > LEVEL
    assert np.all(sizes[0] == [50, 5])
    assert stats.kstest(history("chaotic")[1][0, :, 0], stats.uniform(10, 90).cdf).pvalue > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change_type", "law"),
    [
        ("small-step", stats.uniform(0, 0.04)),
        ("large-step", stats.uniform(0.04, 0.06)),
        ("random", stats.halfnorm),
    ],
)
def test_steps_follow_their_law_and_stay_in_range(change_type, law):
    centres, sizes = history(change_type)
    size_unit, angle_unit = (1, 1) if change_type == "random" else (RANGE, 2 * np.pi)
    steps = ((sizes[1] - sizes[0]) / SEVERITY / size_unit).T
    if change_type == "large-step":  # a height of 50 cannot fall by more than 40
        assert steps[0].min() >= -40 / 450
        steps = [steps[0][steps[0] > 0], steps[1]]
    for sample in *steps, angles_between(centres[0], centres[1]) / angle_unit:
        assert stats.kstest(abs(sample), law.cdf).pvalue > LEVEL
    assert stats.binomtest(int(np.sum(steps[1] > 0)), 1000).pvalue > LEVEL
    assert np.all((sizes > LOWEST) & (sizes < LOWEST + RANGE))
    assert np.any(sizes[1:] == sizes[:-1])  # a step that would leave is not taken
    assert abs(centres).max() == 5


def test_chaotic_changes_follow_the_logistic_map():
    centres, sizes = history("chaotic")
    for shares, constant in ((centres + 5) / 10, 3.67), ((sizes - LOWEST) / RANGE, 3.54):
        np.testing.assert_allclose(shares[1:], constant * shares[:-1] * (1 - shares[:-1]), atol=1e-12)


def test_recurrent_changes_repeat_after_twelve():
    centres, sizes = history("recurrent")
    swing = (1 + np.sin(2 * np.pi * (np.arange(25)[:, None] / 12 + np.arange(1000) / 10))) / 2
    np.testing.assert_allclose(sizes[1:], LOWEST + RANGE * swing[..., None], atol=1e-9)
    np.testing.assert_array_equal(centres[13:], centres[1:14])
    for t in 0, 3, 7:
        np.testing.assert_allclose(abs(angles_between(centres[t], centres[t + 1])), np.pi / 6 * swing[t, 0])


def test_noise_is_added_to_the_recurrence():
    (centres, sizes), plain = history("noisy-recurrent"), history("recurrent")[1]
    noise = (sizes - plain)[1:][abs(plain[1:, :, 0] - 55) < 35][:, 0]
    assert stats.kstest(noise, stats.norm(0, 0.8).cdf).pvalue > LEVEL
    assert np.all((sizes >= LOWEST) & (sizes <= LOWEST + RANGE))
    # The peaks of a run share their angle, so take the shortest centre of each.
    rows = 10 * np.arange(100) + np.linalg.norm(centres[0], axis=1).reshape(100, 10).argmin(axis=1)
    angles = abs(angles_between(centres[0, rows], centres[1, rows]))
    assert stats.kstest(angles, stats.foldnorm(np.pi / 12 / 0.8, scale=0.8).cdf).pvalue > LEVEL


@pytest.mark.slow
def test_types_are_stable_and_the_kinds_of_change_share_a_compilation():
    require_stable_types(GDBG(function="hybrid", peaks=1, dimension=2, change_type="recurrent"))
    assert jax.tree.structure(GDBG(change_type="chaotic")) == jax.tree.structure(GDBG())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": "rastrigen"}, "did you mean 'rastrigin'"),
        ({"change_type": "small"}, "unknown change_type 'small'"),
        ({"dimension": 10_000}, "dimension.2 must be at most"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=f"^gdbg: .*{message}"):
        GDBG(**options)
