"""DriftTracker's exploration, on five noisy wells at random places that are deepest in turn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynopt_jax as dj
from tests.helpers import quick_jit

pytestmark = pytest.mark.slow

READINGS, SHARE, SEEDS = 3000, 0.1, range(8)


def wells(places, width, x, t):
    """The regrets (N,) at `x` (N, 3), and the greatest depth. The first well is deepest at the start."""
    depths = 1 + jnp.cos(2 * jnp.pi * (2 * t / READINGS - jnp.arange(5.0) / 5)) / 2
    squared = jnp.sum(jnp.square(x[:, None] - places[None]), axis=2)
    return jnp.max(depths) - jnp.max(depths[None] * jnp.exp(-squared / (2 * width**2)), axis=1), jnp.max(
        depths
    )


def track(key, places, width, errors, scale):
    """Per pair of readings: the regrets of the recommendation and the start, and which were far away."""
    algorithm = dj.DriftTracker(exploration=SHARE)

    def step(state, given):
        key, t, error = given
        batch, state = algorithm.ask(key, state)
        regrets, deepest = wells(places, width, batch.points, t)
        away = jnp.linalg.norm(batch.points - algorithm.recommended_point(state)[None], axis=1) > 20
        state = algorithm.tell(state, dj.Feedback.of(batch, scale * (regrets - deepest + error)))
        return state, (
            wells(places, width, jnp.stack([algorithm.recommended_point(state), places[0]]), t)[0],
            away,
        )

    state = algorithm.init(key, dj.Space.of(0, [100] * 3, x0=places[0]))
    pairs = jax.random.split(key, READINGS // 2), jnp.arange(0.0, READINGS, 2), errors
    return jax.lax.scan(step, state, pairs)[1]


def test_it_follows_the_deepest_well_within_its_share_of_the_readings():
    run = quick_jit(track)

    def regrets(scale=1.0, offset=0.0, spoilt=0.0):
        """Of each plant, over the second half and as a share of that of staying at the start."""
        shares = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            places, errors = rng.uniform(15, 85, (5, 3)), rng.normal(offset, 0.04, (READINGS // 2, 2))
            errors += rng.choice(
                [0, np.nan, 1e6, -1e6], errors.shape, p=[1 - spoilt, *spoilt * np.array([0.8, 0.1, 0.1])]
            )
            losses, away = run(jax.random.key(seed), places, 9.0 + seed, errors, scale)
            assert SHARE / 2 < np.mean(away) < 1.2 * SHARE
            recommended, staying = np.sum(np.asarray(losses)[READINGS // 4 :], axis=0)
            shares.append(recommended / staying)
        return np.array(shares)

    plain = regrets()
    assert plain.mean() < 0.15 and plain.max() < 0.4
    assert regrets(scale=1e-20, offset=100).mean() < 0.15
    assert regrets(spoilt=0.05).mean() < 0.3
