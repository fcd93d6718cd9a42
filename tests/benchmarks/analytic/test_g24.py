from fractions import Fraction
from typing import get_args

import jax
import numpy as np
import pytest

from benchmarks_jax import G24
from benchmarks_jax.analytic.g24 import Variant

pytestmark = pytest.mark.usefixtures("x64")
VARIANTS = get_args(Variant)
# For kappa = 0.5 and S = 20, computed apart from this code, from polynomial roots and grids.
OPTIMA = {
    "u": [-7, -4, -4, -4] * 3,
    "1": [-5.508013, -3.442105, -2.830501, -3.442105] * 3,
    "f": [-5.508013] * 12,
    "uf": [-7] * 12,
    "2": [-3, -4.825713, -3.442105, 0, 0, 0, 0, -2.121320, -3, -4.825713, -3.442105, 0],
    "2u": [-3, -6.121320, -4, 0, 0, 0, 0, -2.121320, -3, -6.121320, -4, 0],
    "3": [-3.508013 - 0.2 * t for t in range(12)],
    "3b": [
        *(-3.508013, -1.642105, -1.230501, -2.042105, -4.308013, -2.442105),
        *(-2.030501, -2.842105, -5.108013, -3.242105, -2.830501, -3.642105),
    ],
    "3f": [-3.508013] * 12,
    "4": [
        *(-5.508013, -3.242105, -2.430501, -2.842105, -4.708013, -2.442105),
        *(-1.630501, -2.042105, -3.908013, -1.642105, -0.830501, -1.242105),
    ],
    "5": [-3, -4.625713, -3.042105, 0, 0, 0, 0, -1.866094, -2.606254, -3.025713, -1.442105, 0.122396],
    "6a": [-4, -3] * 6,
    "6b": [-4, -3] * 6,
    "6c": [-4, -3] * 6,
    "6d": [-6.5, -3] * 6,
    "7": [-5.508013 + 0.2 * t for t in range(12)],
    "8a": [-3, -1.733130, -3, -3] * 3,
    "8b": [-1.79533, -0.99646, -3, -2.24139] * 3,
}


@jax.jit
def twelve(problem):
    return jax.vmap(lambda t: problem.environment(None, t))(np.arange(12))


@jax.jit
def evaluate(problem, setting, points):
    return jax.vmap(problem.evaluate_in, (None, 0))(setting, points)


def settings(problem):
    stacked = jax.tree.map(np.asarray, twelve(problem))
    return [type(stacked)(*fields) for fields in zip(*stacked, strict=True)]


def printed_constraints(y1, y2):
    g1 = -2 * y1**4 + 8 * y1**3 - 8 * y1**2 + y2 - 2
    return g1, -4 * y1**4 + 32 * y1**3 - 88 * y1**2 + 96 * y1 + y2 - 36


def grid(columns, rows):
    return np.stack(np.meshgrid(np.linspace(0, 3, columns), np.linspace(0, 4, rows)), -1).reshape(-1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_optima_at_medium_severity(variant):
    np.testing.assert_allclose(twelve(G24(variant=variant)).optimum, OPTIMA[variant], rtol=0, atol=1e-5)


@pytest.mark.slow
def test_optima_in_float32():
    with jax.enable_x64(False):
        for variant in "1", "3b", "4", "5", "6a", "8b":
            optima = twelve(G24(variant=variant)).optimum
            assert optima.dtype == np.float32
            np.testing.assert_allclose(optima, OPTIMA[variant], rtol=0, atol=1e-4)


@pytest.mark.slow
def test_values_follow_the_printed_formulas():
    points, kappa, p2 = grid(61, 81), 0.25, 0
    problem = G24(variant=5, kappa=kappa, severity_steps=50)
    for t, setting in enumerate(settings(problem)):
        p1 = np.sin(kappa * np.pi * t / 2 + np.pi / 2)
        p2 = np.sin(kappa * np.pi * (t - 1) / 2 + np.pi / 2) if t % 2 else p2
        value, constraints = evaluate(problem, setting, points)
        np.testing.assert_allclose(value, -points @ [p1, p2], atol=1e-12)
        expected = printed_constraints(points[:, 0], points[:, 1] + 4 / 50 * t)
        np.testing.assert_allclose(constraints.T, expected, atol=1e-11)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("kappa", "steps"), [(0.25, 10), (0.137, 7.3), (0.93, 50)])
def test_no_point_of_a_grid_is_beyond_the_extremes_and_some_come_close(variant, kappa, steps):
    problem, points = G24(variant=variant, kappa=kappa, severity_steps=steps), grid(61, 81)
    for setting in settings(problem):
        value, constraints = map(np.asarray, evaluate(problem, setting, points))
        feasible = value[np.all(constraints <= 0, axis=1)]
        assert not np.any((feasible < setting.optimum - 1e-12) | (feasible > setting.worst + 1e-12))
        if variant in ("u", "uf", "2u", "6a", "6b", "6c", "6d"):  # the grid holds the corners that matter
            assert (feasible.min(), feasible.max()) == pytest.approx((setting.optimum, setting.worst))
        elif variant == "8a":
            nearest = np.clip(setting.parameters, 0, [3, 4])
            distance = np.linalg.norm(nearest - setting.parameters)
            assert setting.optimum == pytest.approx(-3 * np.exp(-np.sqrt(distance)))
            assert setting.worst == pytest.approx(feasible.max())


@pytest.mark.parametrize("variant", ["2", "3b", "4", "5", "8b"])
@pytest.mark.parametrize(("kappa", "steps"), [(0.25, 10), (0.137, 7.3), (0.93, 50), (0.41, 21)])
def test_extremes_under_the_curves_match_a_dense_search(variant, kappa, steps):
    x1 = np.linspace(0, 3, 150_001)
    height = -np.maximum(*printed_constraints(x1, 0))
    for setting in settings(G24(variant=variant, kappa=kappa, severity_steps=steps)):
        (a, b), open_ = setting.parameters, height - setting.lift >= -1e-12
        if not open_.any():
            assert np.isnan(setting.optimum) and np.isnan(setting.worst)
            continue
        x, ceiling = x1[open_], np.minimum(height[open_] - setting.lift, 4)
        if variant == "8b":
            centre_is_feasible = max(printed_constraints(a, b)) <= 0
            nearest = 0 if centre_is_feasible else np.hypot(x - a, np.minimum(ceiling - b, 0)).min()
            # Distances are compared, since the cusp would magnify the spacing of the search.
            ours = np.log(np.array([setting.optimum, setting.worst]) / -3) ** 2
            expected = nearest, np.hypot(x - a, b).max()
        else:
            values = -np.concatenate([a * x, a * x + b * ceiling])
            ours, expected = (setting.optimum, setting.worst), (values.min(), values.max())
        assert ours[0] <= expected[0] + 1e-11 and ours[1] >= expected[1] - 1e-11
        np.testing.assert_allclose(ours, expected, rtol=0, atol=2e-4)


@pytest.mark.parametrize(
    ("variant", "share"),
    [("1", 0.4421), ("3f", 0.0711), ("6a", 1 / 6), ("6b", 0.5), ("6c", 1 / 3), ("6d", 5 / 24)],
)
def test_feasible_shares(variant, share):
    problem, points = G24(variant=variant), np.random.default_rng(0).uniform(0, [3, 4], (100_000, 2))
    found = np.mean(np.all(np.asarray(evaluate(problem, settings(problem)[0], points).constraints) <= 0, 1))
    assert abs(found - share) < 4 * np.sqrt(share * (1 - share) / len(points))


def test_nothing_is_feasible_once_the_region_has_left_the_box():
    assert np.isnan(twelve(G24(variant=4, severity_steps=10)).optimum).tolist() == [False] * 9 + [True] * 3


def test_only_the_three_fixed_variants_never_change():
    moved = {variant: np.asarray(twelve(G24(variant=variant)).moved)[1:] for variant in VARIANTS}
    assert {variant for variant in VARIANTS if not moved[variant].any()} == {"f", "uf", "3f"}
    assert {variant for variant in VARIANTS if not moved[variant].all()} == {"f", "uf", "3f"}


def test_variants_with_as_many_constraints_share_a_structure():
    assert len({jax.tree.structure(G24(variant=variant)) for variant in VARIANTS}) == 3
    assert G24(variant=3) == G24(variant="3") != G24(variant="3B")


def exact_weights(variant, kappa, t):
    """Each as a share of a half turn from 0 to 1, whose cosine it is."""
    quarter = Fraction(1, 2)
    angles = {
        "u": [kappa * t, 0],
        "2u": [kappa * t / 2, kappa * ((t - 1) // 2) if t else quarter],
        "8a": [kappa * t, kappa * t - quarter],
    }[variant]
    return [abs((angle + 1) % 2 - 1) for angle in angles]


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("variant", ["u", "2u", "8a"])  # one for each law with a kappa
def test_zeros_and_repeats_are_those_of_exact_arithmetic(variant, precision):
    kappas = {Fraction(top, bottom) for top in range(41) for bottom in (1, 3, 4, 7, 10, 100)}
    many = jax.jit(jax.vmap(lambda problem, t: problem.environment(None, t), (None, 0)))
    for kappa in sorted(kappas):
        with jax.enable_x64(precision == "float64"):
            found = jax.tree.map(np.asarray, many(G24(variant=variant, kappa=float(kappa)), np.arange(60)))
        angles = np.array([exact_weights(variant, kappa, t) for t in range(60)])
        moved = (angles[1:] != angles[:-1]).any(axis=1)
        np.testing.assert_array_equal(found.moved[1:], moved, str(kappa))
        np.testing.assert_array_equal(found.parameters[1:][~moved], found.parameters[:-1][~moved])
        centre, radius = ([1.470561702, 3.442094786232], 0.858958496) if variant == "8a" else ([0, 0], 1)
        weights = (found.parameters - np.array([centre], precision)) / radius
        np.testing.assert_array_equal(weights == 0, angles == Fraction(1, 2), str(kappa))
        rounding = 4 * np.pi * np.finfo(precision).eps * (1 + 60 * kappa)
        np.testing.assert_allclose(weights, np.cos(np.pi * angles.astype(float)), rtol=0, atol=rounding)
