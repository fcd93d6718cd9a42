"""SPSA and extremum seeking against their rules in a plain loop."""

import numpy as np
import pytest

import dynopt_jax as dj

pytestmark = pytest.mark.slow

OPTIONS = {"lower": [0, 0, 0], "upper": 100, "x0": [40, 50, 60]}  # so that a unit is a percent


def cost(points):
    return np.sum([1, 2, 3] * (points - 45) ** 2, axis=-1) / 100


def test_spsa_takes_the_textbook_step():
    optimizer = dj.OnlineOptimizer(dj.SPSA(radius=0.5, gain=3), **OPTIONS)
    optimizer.tell(cost(optimizer.ask()))  # this pair begins at x0
    x, signs = optimizer.best.x, []
    for _ in range(200):
        plus, minus = optimizer.ask()
        signs.append((plus - x) / 0.5)
        np.testing.assert_allclose([np.abs(signs[-1]), (plus + minus) / 2], [[1, 1, 1], x])
        optimizer.tell([cost(plus), cost(minus)])
        x = x - 3 * (cost(plus) - cost(minus)) / (2 * 0.5 * signs[-1])
    assert np.abs(np.mean(signs)) < 4 / 600**0.5
    np.testing.assert_allclose(optimizer.best.x, 45, atol=0.01)


def test_extremum_seeking_demodulates_its_dither():
    optimizer = dj.OnlineOptimizer(dj.ExtremumSeeking(radius=0.5, gain=1), **OPTIONS)
    x, mean = np.array([40.0, 50, 60]), cost(np.array([40, 50, 60]))
    for t in range(0, 600, 2):
        dither = 0.5 * 2**0.5 * np.sin(2 * np.pi * np.outer([t, t + 1], [0.305, 0.375, 0.445]))
        np.testing.assert_allclose(points := optimizer.ask(), x + dither, atol=1e-8)
        optimizer.tell(cost(points))
        for offset, reading in zip(dither, cost(points), strict=True):
            x, mean = x - (reading - mean) * offset / 0.5**2 / 2, mean + 0.3 * (reading - mean)
    np.testing.assert_allclose(optimizer.best.x, 45, atol=0.3)


@pytest.mark.parametrize("penalty", [None, 0.5])
def test_a_constraint_holds_it_back(penalty):
    optimizer = dj.OnlineOptimizer(
        dj.SPSA(radius=0.5, speed=0.05, penalty=penalty), **OPTIONS | {"x0": [42, 45, 45]}
    )
    for _ in range(600):
        points = optimizer.ask()
        optimizer.tell(cost(points), constraints=points[:, 0] - 40)
    assert optimizer.best.x[0] == pytest.approx(39.6, abs=0.5)


@pytest.mark.parametrize("level", [-1000, 1000])
def test_spsa_descends_to_a_constraint_if_a_change_cuts_every_pair(level):
    optimizer = dj.OnlineOptimizer(dj.SPSA(radius=0.5), changes="announced", **OPTIONS)
    for _ in range(1500):
        (x,) = optimizer.ask(1)
        optimizer.tell([level + cost(x)], constraints=[x[0] - 42], changed=True)
    np.testing.assert_allclose(optimizer.best.x, [42, 45, 45], atol=2)
