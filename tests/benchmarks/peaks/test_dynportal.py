import collections
import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks_jax import GMPB, DynPORTAL
from benchmarks_jax.peaks import dynportal_transforms as transforms
from benchmarks_jax.peaks.dynportal import _first_rotation
from benchmarks_jax.shared.motion import mirror_fully
from tests.benchmarks.checks import LEVEL, require_optimum, require_stable_types, run_of, visit
from tests.helpers import quick_jit

pytestmark = pytest.mark.usefixtures("x64")
LAWS = {
    "height": (30, 70, 8),
    "kappa": (1, 100, 1),
    "p": (0.2, 1.2, 0.1),
    "shared_p": (0.2, 1.2, 0.1),
    "log_mu": (0.1, 1, 0.0225),
    "log_omega_1": (5, 50, 2.25),
    "log_omega_2": (5, 50, 2.25),
    "additive_mu": (0.1, 0.7, 0.03),
    "additive_gamma": (0.002, 0.2, 0.01),
    "additive_omega": (0.05, 1, 0.05),
    "wavelet_mu": (10, 50, 2),
    "wavelet_omega": (0.3, 1, 0.035),
    "wavelet_eta": (10, 24, 0.7),
    "tensor_mu": (10, 20, 0.5),
    "tensor_omega": (0.1, 0.7, 0.03),
    "radial_mu": (0.1, 0.5, 0.08),
    "radial_p": (0.4, 0.7, 0.015),
    "radial_q": (0.4, 1.2, 0.04),
    "radial_omega": (0.1, 10, 0.5),
}


def plain_peak(peaks, k, x):
    """The definition for peak k at the points x (N, D), in the precision of x."""
    own = {name: value[..., k, :].astype(x.dtype) for name, value in peaks.parameters().items()}
    size = x.shape[1]

    def signed(name, a):
        return np.where(a >= 0, *own[name])

    def log_sinusoidal(a):
        log = np.log(abs(a) + 1e-12)
        waves = np.sin(signed("log_omega_1", a) * log) + np.sin(signed("log_omega_2", a) * log)
        return np.sign(a) * np.exp(log + (1 - np.exp(-(a**2) / 0.01)) * signed("log_mu", a) * waves)

    def additive(a):
        mu, gamma, omega = (signed(f"additive_{name}", a) for name in ("mu", "gamma", "omega"))
        return a + mu * a * (1 - np.exp(-gamma * abs(a))) * np.sin(omega * abs(a))

    def wavelet(a):
        angle = signed("wavelet_omega", a) * abs(a)
        u = angle / own["wavelet_eta"]
        return a - signed("wavelet_mu", a) * np.sign(a) * u**2 * np.exp(-(u**2)) * np.cos(angle)

    def tensor(a):
        sines = np.sin(signed("tensor_omega", a) * a)
        others = np.stack([np.prod(np.delete(sines, i, axis=1) ** 2, axis=1) for i in range(size)], axis=1)
        return a + signed("tensor_mu", a) * 2 ** ((size - 1) / 2) * sines * others

    def radial(a):
        n = np.sqrt(np.sum(a**2, axis=1, keepdims=True))
        push = own["radial_mu"] * n ** own["radial_p"] * np.sin(own["radial_omega"] * n ** own["radial_q"])
        return a + push * a / np.where(n > 0, n, 1)

    kinds = [lambda a: a, lambda a: 0.1 * additive(a / 0.1), lambda a: 0.1 * wavelet(a / 0.1), tensor, radial]
    z = log_sinusoidal((np.clip(x, -50, 50) - peaks.centres[k]) @ peaks.rotations[k].T)
    for kind in peaks.chains[k]:
        z = kinds[kind](z)
    if peaks.separable[k, 0]:
        p = signed("p", z)
        rho = 50 / size / (own["kappa"].mean() * 5 ** (2 * p))
        return own["height"] - np.sum(rho * signed("kappa", z) * abs(z) ** (2 * p), axis=1)
    p = own["shared_p"]
    rho = 50 / (25 * np.sum(own["kappa"].mean(axis=0) ** (1 / p))) ** p
    return own["height"] - rho * np.sum(signed("kappa", z) ** (1 / p) * z**2, axis=1) ** p


def plain_values(peaks, x):
    return np.max([plain_peak(peaks, k, x) for k in range(len(peaks.centres))], axis=0)


@functools.cache
def draw(dimension):
    """Environments 0 and 1 of 200 runs."""
    return visit(DynPORTAL(dimension=dimension, shift=2), runs=200, changes=1)


def all_peaks():
    return [jax.tree.map(np.concatenate, environment.peaks) for environment in draw(5)]


values_in = quick_jit(
    jax.vmap(lambda environment, x: DynPORTAL().evaluate_in(environment, x).value, (None, 0))
)


def points_for(peaks, random):
    near = [peaks.centres + s * random.normal(size=peaks.centres.shape) for s in (0, 1e-9, 1e-3, 0.1, 1, 5)]
    return np.concatenate([*near, random.uniform(-55, 55, (200, peaks.centres.shape[1]))])


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 5])
def test_values_agree_with_the_definition(dimension):
    random = np.random.default_rng(0)
    for environments, run in itertools.product(draw(dimension), range(5)):
        environment = run_of(environments, run)
        points = points_for(environment.peaks, random)
        values, expected = values_in(environment, points), plain_values(environment.peaks, points)
        np.testing.assert_allclose(values[:50], expected[:50], rtol=1e-9)
        # Far from a peak, ripples of ripples magnify rounding, in the definition as much as here.
        rotations = [environment.peaks.rotations * (1 + k * 2.0**-52) for k in (-4, 4)]
        nudged = [plain_values(environment.peaks._replace(rotations=each), points) for each in rotations]
        assert np.all(abs(values - expected) <= 1e-9 + 10 * np.ptp([expected, *nudged], axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 5])
def test_no_search_beats_the_optimum(dimension):
    for run in range(3):
        environment = run_of(draw(dimension)[1], run)
        require_optimum(DynPORTAL(dimension=dimension), environment, environment.peaks.centres, values_in)


@pytest.mark.slow
def test_gradients_are_finite_at_a_centre_and_match_differences_beside_it():
    environment = run_of(draw(5)[1], 0)
    gradient = quick_jit(jax.vmap(jax.grad(lambda x: DynPORTAL().evaluate_in(environment, x).value)))
    centres, nudge = environment.peaks.centres, 1e-8 * np.eye(5)[0]
    assert np.all(np.isfinite(gradient(centres)))
    ahead, behind = (plain_values(environment.peaks, centres + 0.3 + side * nudge) for side in (1, -1))
    np.testing.assert_allclose(gradient(centres + 0.3)[:, 0], (ahead - behind) / 2e-8, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_no_peak_starts_under_another():
    first = draw(1)[0]  # on a line, most draws have one that does
    for peaks in (run_of(first, run).peaks for run in range(20)):
        assert np.all(plain_values(peaks, peaks.centres) <= peaks.parameters()["height"][:, 0] + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_parameter_starts_uniform_and_takes_mirrored_gaussian_steps(name):
    before, after = (peaks.parameters()[name].ravel() for peaks in all_peaks())
    lower, upper, severity = LAWS[name]
    assert stats.kstest(before, stats.uniform(lower, upper - lower).cdf).pvalue > LEVEL
    assert lower < after.min() < after.max() < upper
    law = stats.norm(before, severity)
    below = law.cdf(after) - law.cdf(2 * lower - after) + law.sf(2 * upper - after)
    assert stats.kstest(below, "uniform").pvalue > LEVEL


def test_a_long_step_is_mirrored_until_it_is_inside():
    np.testing.assert_allclose(
        mirror_fully(np.array([-7.5, 0.5, 2, 3.5, 6, 12.25]), 1, 3), [1.5, 1.5, 2, 2.5, 2, 1.75]
    )


def test_forms_are_equally_likely_and_stay():
    before, after = all_peaks()
    assert stats.binomtest(int(before.separable.sum()), 2000).pvalue > LEVEL
    np.testing.assert_array_equal(before.separable, after.separable)


def test_centres_start_uniform_and_move_by_the_shift_in_any_direction():
    before, after = all_peaks()
    assert stats.kstest(before.centres.ravel(), stats.uniform(-50, 100).cdf).pvalue > LEVEL
    moves = (after.centres - before.centres)[np.all(abs(before.centres) < 48, axis=1)]
    np.testing.assert_allclose(np.linalg.norm(moves, axis=1), 2)
    assert stats.kstest(moves[:, 0] / 2, stats.beta(2, 2, loc=-1, scale=2).cdf).pvalue > LEVEL
    assert abs(after.centres).max() < 50


def test_the_first_rotation_is_the_product_of_all_planes_in_order():
    angles, expected = np.linspace(-3, 2, 6), np.eye(4)
    for (i, j), angle in zip(itertools.combinations(range(4), 2), angles, strict=True):
        plane = np.eye(4)
        plane[[i, j, i, j], [i, j, j, i]] = np.cos(angle), np.cos(angle), -np.sin(angle), np.sin(angle)
        expected = expected @ plane
    np.testing.assert_allclose(quick_jit(_first_rotation, static_argnums=1)(angles, 4), expected, atol=1e-15)


def test_a_change_turns_one_plane_from_the_left():
    before, after = all_peaks()
    turns = after.rotations @ before.rotations.mT
    np.testing.assert_allclose(turns @ turns.mT, np.broadcast_to(np.eye(5), turns.shape), atol=1e-12)
    peak, i, j = np.nonzero(abs(np.triu(turns, 1)) > 1e-12)
    np.testing.assert_array_equal(peak, np.arange(2000))
    assert stats.chisquare(np.unique(5 * i + j, return_counts=True)[1], np.full(10, 200)).pvalue > LEVEL
    angles = np.arctan2(turns[peak, j, i], turns[peak, i, i])
    assert stats.kstest(angles, stats.norm(0, np.pi / 8).cdf).pvalue > LEVEL


def test_chains_start_with_any_length_and_kinds_and_are_seldom_edited():
    before, after = (peaks.chains for peaks in all_peaks())
    assert stats.chisquare(np.bincount(np.count_nonzero(before, axis=1), minlength=4)).pvalue > LEVEL
    assert stats.chisquare(np.bincount(before.ravel(), minlength=5)[1:]).pvalue > LEVEL
    grown = after[before[:, 0] == 0, 0] != 0
    assert stats.binomtest(int(grown.sum()), len(grown), 0.1).pvalue > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("chain", [(), (3,), (1, 4), (2, 4, 1)])
def test_a_chain_is_edited_with_the_stated_probabilities(chain):
    kinds, law = range(1, 5), {chain: 1.0}
    edits = [
        lambda c: [c[:i] + c[i + 1 :] for i in range(len(c))],
        lambda c: [(*c, kind) for kind in kinds if len(c) < 3],
        lambda c: [(*c[:i], kind, *c[i + 1 :]) for i in range(len(c)) for kind in kinds],
        lambda c: list(itertools.permutations(c)),
    ]
    for edit in edits:
        old, law = law, collections.Counter()
        for before, probability in old.items():
            law[before] += 0.9 * probability
            for after in (outcomes := edit(before) or [before]):
                law[after] += 0.1 * probability / len(outcomes)
    shares = np.random.default_rng(0).random((100_000, transforms.EDIT_DRAWS))
    seen = collections.Counter(map(tuple, edit_many(np.int32([*chain, 0, 0, 0][:3]), shares).tolist()))
    counts = [seen[(*outcome, 0, 0, 0)[:3]] for outcome in law]
    assert sum(counts) == len(shares)
    assert (
        min(stats.binomtest(n, len(shares), p).pvalue for n, p in zip(counts, law.values(), strict=True))
        > LEVEL
    )


edit_many = quick_jit(jax.vmap(transforms.edit_chain, (None, 0)))


@pytest.mark.slow
def test_float32_keeps_its_types_and_is_close_near_the_peaks():
    require_stable_types(DynPORTAL(peaks=1, dimension=1))
    environment = run_of(draw(5)[1], 0)
    points = points_for(environment.peaks, np.random.default_rng(0))
    with jax.enable_x64(False):
        values = np.asarray(values_in(environment, points))
    assert values.dtype == np.float32
    assert np.all(np.isfinite(values))
    assert values.max() == np.float32(environment.landscape.heights.max())
    assert np.median(abs(values - plain_values(environment.peaks, points))[30:50]) < 0.05


def test_the_instances_have_the_settings_of_gmpb():
    for number in range(1, 13):
        ours, theirs = DynPORTAL(instance=f"p{number}"), GMPB(instance=f"F{number}")
        for name in "peaks", "period", "dimension", "shift", "environments", "changes", "upkeep":
            assert getattr(ours, name) == getattr(theirs, name)
    assert str(DynPORTAL(instance="P8", peaks=3)) == "dynportal:instance=P8,peaks=3"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instance": "F1"}, "unknown instance 'F1'"),
        ({"shift": -1}, "shift must be greater"),
        ({"peaks": 0}, "peaks must be greater"),
        ({"dimension": 10_000}, "dimension.2 must be at most"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=f"^dynportal: .*{message}"):
        DynPORTAL(**options)
