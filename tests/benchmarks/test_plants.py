"""The plants against their definitions, solved by SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize

import benchmarks_jax as bj
from benchmarks_jax.plants.reactor import steady_state

pytestmark = pytest.mark.usefixtures("x64")
SHAPES = "bowl", "gaussian", "cone", "valley", "wells"


@jax.jit
def values_at(problem, key, points, t):
    instance = problem.instance(key)
    return (
        problem.evaluate(instance, points, t),
        problem.optimum(instance, t),
        problem.environment(instance, t),
    )


@jax.jit
def paths(problem, keys):
    def path(key):
        instance = problem.instance(key)

        def step(environment, t):
            return problem.next_environment(instance, environment, t), environment.offset

        return jax.lax.scan(step, problem.first_environment(instance), np.arange(1, 201, dtype="int32"))[1]

    return jax.vmap(path)(keys)


def ring():
    angles = 2 * np.pi * np.arange(5) / 5
    return 0.3 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_has_its_formula_and_its_optimum(shape):
    problem = bj.Plant(shape=shape, dimension=3, condition=100)
    points = np.random.default_rng(0).random((5000, 3))
    (values, _), optimum, (rotation, offset, depths, level) = values_at(
        problem, jax.random.key(1), points, 333
    )
    weights, apart = np.array([1, 10, 100]) / 37, points - 0.5 - np.asarray(offset)
    y = apart @ np.asarray(rotation).T / 0.25
    wells = [
        depth * np.exp(-(((apart - well) @ np.asarray(rotation).T) ** 2) @ weights / 0.02)
        for depth, well in zip(depths, ring(), strict=True)
    ]
    expected = {
        "bowl": y**2 @ weights,
        "gaussian": 1 - np.exp(-(y**2) @ weights),
        "cone": np.sqrt(y**2 @ weights),
        "valley": (y + np.outer(y[:, 0] ** 2, [0, 0, 1])) ** 2 @ weights,
        "wells": -np.max(wells, axis=0),
    }
    np.testing.assert_allclose(values, level + expected[shape], atol=1e-12)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-12)
    points[0] = 0.5 + offset + (shape == "wells") * ring()[np.argmax(depths)]
    values = values_at(problem, jax.random.key(1), points, 333)[0].value
    assert float(values.min()) == float(values[0]) == pytest.approx(float(optimum), abs=1e-7)


@pytest.mark.slow
def test_the_motions():
    keys = jax.random.split(jax.random.key(0), 200)
    path = {
        motion: np.asarray(paths(bj.Plant(motion=motion, dimension=3, travel=0.1, budget=200), keys))
        for motion in ("line", "sines", "walk", "jumps", "returns")
    }
    steps = {motion: np.linalg.norm(np.diff(offsets, axis=1), axis=2) for motion, offsets in path.items()}
    np.testing.assert_allclose(steps["line"], 0.1 / 200)
    np.testing.assert_allclose(np.abs(path["sines"]).max(axis=1), 0.1 / 6**0.5, rtol=1e-3)
    assert np.mean(steps["walk"] ** 2) == pytest.approx(
        0.1**2 / 200, rel=4 * (2 / 3 / steps["walk"].size) ** 0.5
    )
    np.testing.assert_allclose(steps["jumps"][steps["jumps"] > 0], 0.05)
    assert set((steps["jumps"] > 0).sum(axis=1)) <= {5, 6} and set((steps["returns"] > 0).sum(axis=1)) <= {
        7,
        8,
    }
    assert {len(np.unique(offsets, axis=0)) for offsets in path["returns"]} == {3}
    assert np.abs(paths(bj.Plant(motion="walk", dimension=3, travel=1, budget=200), keys)).max() <= 0.45


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["bowl", "wells"])
def test_a_run_starts_beside_the_optimum(shape):
    problem = bj.Plant(shape=shape, dimension=3)
    design = problem.instance(jax.random.key(2))
    _, offset, depths, _ = problem.first_environment(design)
    best = 0.5 + offset + (shape == "wells") * ring()[np.argmax(depths)]
    assert np.linalg.norm(problem.first_point(design) - best) == pytest.approx(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("t", [0, 400, 600, 1000])
def test_the_solar_string(t):
    volts = np.linspace(20, 320, 30_001)[:, None]
    (watts, _), optimum, (currents, _) = values_at(bj.SolarString(), jax.random.key(0), volts, t)

    def excess(current, voltage):
        spare = np.maximum(np.asarray(currents) - current, 0)
        return np.maximum(1.6 * np.log1p(spare / 1e-10) - 0.35 * current, -0.5).sum() - voltage

    for (voltage,), power in zip(volts[:28_000:1000], watts[::1000], strict=False):
        assert power == pytest.approx(
            voltage * optimize.brentq(excess, 0, 9, (voltage,), xtol=1e-14), rel=1e-9
        )
    assert optimum * (1 - 1e-6) < watts.max() <= optimum * (1 + 1e-12)
    summits = np.sum((watts[1:-1] > watts[:-2]) & (watts[1:-1] > watts[2:]))
    assert (summits > 1) == (t > 0)


def fractions(feed, x):
    """A, B, C, E, P and G, from the six mass balances."""
    k = (
        2105.2
        * np.array([1.6599e6, 7.2117e8, 2.6745e12])
        * np.exp(-np.array([6666.7, 8333.3, 11111]) / (x[1] + 273.15))
    )
    yields = np.array([[-1, 0, 0], [-1, -1, 0], [2, -2, -1], [0, 2, 0], [0, 1, -0.5], [0, 0, 1.5]])

    def balances(w):
        return (
            [feed, x[0], 0, 0, 0, 0]
            - (feed + x[0]) * w
            + yields @ (k * [w[0] * w[1], w[1] * w[2], w[2] * w[4]])
        )

    return optimize.root(balances, [0.1, 0.4, 0.02, 0.3, 0.1, 0.1], tol=1e-13).x


def profit(feed, x):
    return (feed + x[0]) * fractions(feed, x)[[4, 3]] @ [1043.38, 20.92] - 79.23 * feed - 118.34 * x[0]


@pytest.mark.slow
def test_the_reactor_and_its_optimum_at_low_and_high_feeds():
    points, feeds = np.array([[4, 70], [4, 100], [7, 70], [7, 100], [5, 85], [6.9, 83]]), []
    for t in range(0, 1000, 40):
        (values, constraints), optimum, (feed, _) = values_at(
            bj.WilliamsOtto(feed_drift=0.25), jax.random.key(t), points, t
        )
        feeds.append(feed := float(feed))
        np.testing.assert_allclose(values, [profit(feed, x) for x in points], rtol=1e-9)
        np.testing.assert_allclose(
            constraints, [fractions(feed, x)[[0, 5]] - [0.12, 0.08] for x in points], atol=1e-11
        )
        assert (constraints[-1] < 0).all()
        limits = {
            "type": "ineq",
            "fun": lambda x, feed=feed: 100 * ([0.12, 0.08] - fractions(feed, x)[[0, 5]]),
        }
        best = optimize.minimize(
            lambda x, feed=feed: -profit(feed, x),
            [6, 82],
            bounds=[(4, 7), (70, 100)],
            constraints=limits,
            tol=1e-9,
        )
        assert float(optimum) == pytest.approx(-best.fun, abs=1e-5)
    assert min(feeds) < 1.6 < 2.1 < max(feeds)


def test_the_reactor_has_the_published_optimum():
    """Forbes and Marlin (1996), as public implementations quote it: other prices, and no constraints."""
    solve = jax.jit(steady_state)

    def loss(x):
        outflow = solve(1.8275, x)
        return (
            76.23 * 1.8275 + 114.34 * x[0] - (1.8275 + x[0]) * float(1143.38 * outflow.p + 25.92 * outflow.e)
        )

    np.testing.assert_allclose(
        optimize.minimize(loss, [5, 80], method="Nelder-Mead").x, [4.7836, 89.647], rtol=1e-3
    )


def test_bad_options():
    for kind, options in [
        (bj.Plant, {"shape": "valley", "dimension": 1}),
        (bj.Plant, {"condition": 0.5}),
        (bj.SolarString, {"shade": 1}),
        (bj.WilliamsOtto, {"feed_drift": 0.5}),
    ]:
        with pytest.raises(ValueError, match=list(options)[-1]):
            kind(**options)
