"""GI-AMPPSO's tries, swarms and particle totals, against NumPy and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.algorithms.clustering.gi_amppso_state import LARGEST, SizeHistory
from tests.algorithms.single_steps import assert_mean
from tests.algorithms.three_cones import announced_steps, fast_cones
from tests.helpers import quick_jit

PERIOD, STEPS, ALGORITHM = 700, 2100, dj.GIAMPPSO(initial_population=30, max_swarms=24)


@pytest.fixture(scope="module")
def steps():
    return announced_steps(ALGORITHM, PERIOD, STEPS)


def memory(state, place):
    """A swarm's personal bests, best first, and their scores."""
    rows = LARGEST * place + np.arange(state.swarms.size[place])
    rows = rows[np.argsort(state.particles.score[rows], kind="stable")]
    return state.particles.personal_best[rows], state.particles.score[rows]


def tries(steps):
    for batch, values, asked, after in steps:
        for slot in np.flatnonzero(batch.active[:2]):
            yield asked.turn.trying[slot], batch.points[slot], values[slot], asked, after


@pytest.mark.slow
def test_a_try_has_the_moments_of_its_formula(steps):
    """Given g, q and R, each coordinate has the mean g and the variance 2 R^2 + (q - g)^2."""
    scaled = []
    for place, point, _, asked, _ in tries(steps):
        (best, second, *_), radius = memory(asked, place)[0], asked.swarms.radius[place]
        deviation = np.sqrt(2 * radius**2 + (second - best) ** 2)
        if (np.minimum(best, 100 - best) > 6 * deviation).all() and radius > 1e-9:
            scaled.append((point - best) / deviation)
    assert len(scaled) > 1000
    assert_mean(np.array(scaled), 0)
    assert_mean(np.array(scaled) ** 2, 1)


@pytest.mark.slow
def test_only_a_stagnant_swarm_keeps_a_worse_try(steps):
    leaps = 0
    for place, _, value, asked, after in tries(steps):
        (_, scores), accepts_worse = memory(asked, place), asked.status.accepts_worse[place]
        assert after.swarms.score[place] == min(value, scores[1] if accepts_worse else scores[0])
        leaps += accepts_worse
    assert leaps


def test_a_move_ends_with_the_radius_of_the_personal_bests_and_two_tries(steps):
    reviewed = 0
    for _, _, asked, after in steps[: PERIOD - 1]:
        place = asked.turn.place
        if asked.turn.last and after.swarms.size[place] and not asked.status.stale[place]:
            points, scores = memory(after, place)
            radius = np.linalg.norm(points - points.mean(axis=0), axis=1).mean()
            assert after.swarms.radius[place] == pytest.approx(radius, abs=1e-12)
            assert after.swarms.score[place] == scores[0]
            assert after.status.tries[place] == (1 if asked.status.stagnant[place] else 2)
            reviewed += 1
    assert reviewed > 200


def test_it_follows_every_peak_and_adds_swarms_once_the_others_have_converged(steps):
    for t in range(3):
        swarms = steps[(t + 1) * PERIOD - 2][3].swarms
        assert fast_cones.near(swarms.leader[swarms.size > 0], t, 0.1).any(axis=0).all()
    phases = [
        (before, asked) for (*_, before), (_, _, asked, _) in itertools.pairwise(steps) if before.exhausted
    ]
    assert len(phases) > 5
    for before, asked in phases:
        counted = (before.swarms.size > 0) & ~before.status.stagnant
        assert before.swarms.radius[counted].mean() < 0.5 * np.sqrt(2)
        assert before.swarms.size.sum() <= asked.swarms.size.sum() <= asked.size_history.total
    assert any(asked.swarms.size.sum() > before.swarms.size.sum() for before, asked in phases)


def test_it_searches_on_when_every_step_brings_a_change():
    assert len(list(tries(announced_steps(ALGORITHM, 1, STEPS)))) > STEPS / 4


def test_the_next_total_follows_the_file_and_the_swarms_gained(x64):
    @quick_jit
    def totals(swarms_before, living):
        moments = jnp.zeros((9, 3)).at[5].set(jnp.array([1.0, 200, 200**2]))
        size_history, keys = (
            SizeHistory(moments, swarms_before, jnp.int32(220)),
            jax.random.split(jax.random.key(0), 4000),
        )
        return jax.vmap(lambda key: size_history.next_phase(key, jnp.int32(5), living).total)(keys)

    for gained, added in (0, 0), (1, 10 / 3), (-2, -40 / 3), (4, 40):
        assert_mean(np.asarray(totals(5 - gained, 50)), 210.5 + added)  # rounding up adds a half
    assert_mean((np.asarray(totals(5, 50)) - 210.5) ** 2, 100 + 1 / 12)
    assert (np.asarray(totals(5, 400)) == 420).all() and (np.asarray(totals(5, 990)) == 1000).all()
