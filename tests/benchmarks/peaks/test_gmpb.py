import itertools

import gmpb
import jax
import numpy as np
import pytest
from gmpb._testing import load_environment_snapshot
from scipy import stats

from benchmarks_jax import GMPB

pytestmark = pytest.mark.usefixtures("x64")
LEVEL = 1e-3  # of each statistical test
LIMITS = {
    "centres": (-50, 50),
    "heights": (30, 70),
    "widths": (1, 12),
    "angles": (-np.pi, np.pi),
    "taus": (0.1, 1),
    "etas": (0, 50),
}
SEVERITIES = {"heights": 7, "widths": 1, "angles": np.pi / 9, "taus": 0.2, "etas": 10}


@jax.jit
def two_environments(problem, key):
    first = problem.first_environment(key)
    return first, problem.next_environment(key, first, 1)


def draw(**options):
    return jax.tree.map(np.asarray, two_environments(GMPB(peaks=2000, **options), jax.random.key(0)))


@pytest.mark.slow
@pytest.mark.parametrize("t", [0, 1])
def test_values_agree_with_the_gmpb_package(t):
    peaks = jax.tree.map(lambda field: field[:10], draw()[t])
    peer = gmpb.GMPB(gmpb.GMPBConfig(d=5, m=10, lb=-50, ub=50, eta_range=(0, 50), auto_step=False))
    load_environment_snapshot(
        peer,
        centers=peaks.centres,
        heights=peaks.heights,
        widths=peaks.widths,
        theta=peaks.angles,
        tau=peaks.taus,
        eta=peaks.etas,
        rotations=peaks.rotations,
    )
    random = np.random.default_rng(t)
    near = [peaks.centres + scale * random.normal(size=(10, 5)) for scale in (0, 1e-9, 1e-3, 1)]
    points = np.concatenate([random.uniform(-50, 50, (500, 5)), *near])
    values = jax.jit(jax.vmap(GMPB().evaluate_in, (None, 0)))(peaks, points).value
    np.testing.assert_allclose(values, peer.evaluate_batch(points), rtol=0, atol=1e-9)
    assert np.max(values) == GMPB().optimum_in(peaks)


@pytest.mark.slow
@pytest.mark.parametrize("field", LIMITS)
def test_a_quantity_starts_uniform_and_stays_so(field):
    lower, upper = LIMITS[field]
    for peaks in draw():
        values = getattr(peaks, field).ravel()
        assert lower < values.min() < values.max() < upper
        assert stats.kstest(values, stats.uniform(lower, upper - lower).cdf).pvalue > LEVEL


@pytest.mark.parametrize("field", SEVERITIES)
def test_a_step_is_a_mirrored_gaussian(field):
    before, after = (getattr(peaks, field).ravel() for peaks in draw())
    (lower, upper), law = LIMITS[field], stats.norm(before, SEVERITIES[field])
    below = law.cdf(after) - law.cdf(2 * lower - after) + law.sf(2 * upper - after)
    assert stats.kstest(below, "uniform").pvalue > LEVEL


def test_quantities_step_independently():
    before, after = draw()
    steps = [(getattr(after, f) - getattr(before, f)).reshape(2000, -1) for f in LIMITS]
    correlations = np.corrcoef(np.hstack(steps).T)
    assert np.max(np.abs(correlations - np.eye(len(correlations)))) < 4.5 / np.sqrt(2000)


def test_centres_move_by_the_shift_in_any_direction():
    before, after = draw(shift=2)
    moves = (after.centres - before.centres)[np.all(np.abs(before.centres) < 48, axis=1)]
    np.testing.assert_allclose(np.linalg.norm(moves, axis=1), 2)
    # One coordinate of a uniform direction in five dimensions is Beta(2, 2) on [-1, 1].
    assert stats.kstest(moves[:, 0] / 2, stats.beta(2, 2, loc=-1, scale=2).cdf).pvalue > LEVEL


def test_rotations_are_orthogonal_and_build_on_the_first():
    before, after = draw()
    identity = np.broadcast_to(np.eye(5), (2000, 5, 5))
    np.testing.assert_allclose(after.rotations @ after.rotations.mT, identity, atol=1e-12)
    assert np.all(np.abs(after.rotations - before.rotations).max(axis=(1, 2)) > 0)
    before, after = draw(min_angle=0, max_angle=0)
    np.testing.assert_allclose(after.rotations, before.rotations, atol=1e-15)


@pytest.mark.slow
def test_every_order_of_the_plane_rotations_is_equally_likely():
    before, after = draw(dimension=3)
    cosine, sine, planes = np.cos(after.angles), np.sin(after.angles), []
    for i, j in itertools.combinations(range(3), 2):
        plane = np.tile(np.eye(3), (2000, 1, 1))
        plane[:, [i, j, i, j], [i, j, j, i]] = np.stack([cosine, cosine, sine, -sine], axis=1)
        planes.append(plane)
    products = np.array([before.rotations @ a @ b @ c for a, b, c in itertools.permutations(planes)])
    matches = np.abs(after.rotations[None] - products).max(axis=(2, 3)) < 1e-13
    assert np.all(matches.sum(axis=0) == 1)
    assert stats.chisquare(matches.sum(axis=1)).pvalue > LEVEL


def test_the_competition_instances():
    problems = [GMPB(instance=f"f{number}") for number in range(1, 13)]
    assert [p.peaks for p in problems] == [5, 10, 25, 50, 100] + [10] * 7
    assert [p.period for p in problems] == [5000] * 5 + [2500, 1000, 500] + [5000] * 4
    assert [p.dimension for p in problems] == [5] * 8 + [10, 20, 5, 5]
    assert [p.shift for p in problems] == [1] * 10 + [2, 5]
    assert {(p.environments, p.changes, p.upkeep) for p in problems} == {(100, "announced", "charged")}
    assert len({jax.tree.structure(p) for p in problems}) == len({(p.peaks, p.dimension) for p in problems})
    assert str(GMPB(instance="F8", peaks=3)) == "gmpb:instance=F8,peaks=3"
