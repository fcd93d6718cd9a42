"""BBPSO, its two variants, and SMA-BBPSO."""

import jax
import numpy as np
import pytest
from scipy import stats

import benchmarks_jax as bj
import dynopt_jax as dj
from tests.algorithms.single_steps import assert_mean, cube, feedback_of, proposals, state_with, updated

pytestmark = pytest.mark.usefixtures("x64")

BESTS = np.random.default_rng(0).uniform(-2, 2, (5, 2))
VALUES = np.array([3.0, 0, 4, 2, 1])
LEADERS = BESTS[[1, 1, 1, 4, 4]]
FOLLOWERS = [0, 2, 3]
COUNT = 3000
WIDE = cube(2, -1e9, 1e9)


def draws(algorithm, space=WIDE):
    return proposals(algorithm, state_with(algorithm, space, BESTS, VALUES), COUNT)[0].points


def assert_fits(numbers, law):
    assert stats.kstest(numbers.ravel(), law.cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "centre", "spread", "law"),
    [
        (dj.BBPSO(population=5), (BESTS + LEADERS) / 2, BESTS - LEADERS, stats.norm),
        (dj.LevyBBPSO(population=5, alpha=1), (BESTS + LEADERS) / 2, (BESTS - LEADERS) / 2, stats.cauchy),
        (dj.BBPSOJumps(population=5, jump_probability=0), LEADERS, 0.7 * (BESTS - LEADERS), stats.norm),
        (
            dj.BBPSOJumps(population=5, jump_probability=0, spread="neighbours"),
            LEADERS,
            0.7 * (BESTS[[4, 0, 1, 2, 3]] - BESTS[[1, 2, 3, 4, 0]]),
            stats.norm,
        ),
    ],
    ids=["bbpso", "levy", "jumps", "jumps-neighbours"],
)
def test_a_draw_has_the_law_of_its_equation(algorithm, centre, spread, law):
    assert_fits((draws(algorithm) - centre)[:, FOLLOWERS] / spread[FOLLOWERS], law)


def test_coordinates_jump_one_by_one_and_land_anywhere():
    points = draws(dj.BBPSOJumps(population=5, jump_probability=0.2))
    jumped = np.abs(points) > 100
    assert_mean(jumped, 0.2)
    assert_mean(jumped.all(axis=2), 0.04)
    assert_fits(points[jumped], stats.uniform(-1e9, 2e9))


@pytest.mark.slow
def test_sma_draws_from_a_multivariate_t_with_the_papers_matrix():
    algorithm = dj.SMABBPSO(population=5, beta=0.4, coordinates="raw")
    state = state_with(algorithm, WIDE, BESTS, VALUES)
    matrices, m = np.tile(np.eye(2), (5, 1, 1)), np.int32([0, 1, 2, 3, 5])
    state = state._replace(own=state.own._replace(m=m))
    for values, leaders in [(VALUES, LEADERS), (-VALUES, BESTS[[0, 2, 2, 2, 0]]), (VALUES, LEADERS)]:
        state = state._replace(memory=state.memory._replace(score=values))
        batch, own = proposals(algorithm, state, COUNT)
        state = state._replace(own=jax.tree.map(lambda leaf: leaf[0], own))
        matrices = 0.6 * matrices + 0.4 * leaders[:, :, None] * leaders[:, None, :]
        rows = np.concatenate(state.own.factor, axis=1)
        np.testing.assert_allclose(rows.swapaxes(1, 2) @ rows, matrices, atol=1e-13)
    steps = batch.points - LEADERS
    distances = np.einsum("rki,kij,rkj->kr", steps, np.linalg.inv(matrices), steps)
    for squared, nu in zip(distances, 2**m, strict=True):
        assert_fits(squared / 2, stats.f(2, nu))


def test_sma_changes_its_degrees_of_freedom_after_a_failure():
    algorithm = dj.SMABBPSO(population=5, coordinates="raw")
    state = state_with(algorithm, WIDE, BESTS, VALUES)
    state = state._replace(own=state.own._replace(m=np.int32([0, 4, 5, 2, 2])))
    feedback = feedback_of(BESTS, VALUES + np.array([1, 0, 1, -1, 1]), np.arange(5) < 4)
    assert updated(algorithm, state, feedback)[1].m.tolist() == [1, 5, 0, 2, 2]


@pytest.mark.slow
def test_sma_on_any_box_is_the_printed_rule_on_the_papers():
    printed = draws(dj.SMABBPSO(population=5, coordinates="raw"), cube(2))
    algorithm = dj.SMABBPSO(population=5)
    state = state_with(algorithm, cube(2, 6.0, 8.0), 7 + BESTS / 100, VALUES)
    np.testing.assert_allclose(proposals(algorithm, state, COUNT)[0].points, 7 + printed / 100, rtol=1e-9)


@pytest.mark.slow
def test_sma_beats_bbpso_at_the_origin_and_loses_away_from_it(plain_backend):
    def errors(algorithm, shift):
        problem = bj.Static(dimension=10, shift=shift, budget=6000)
        return dj.run(algorithm, problem, runs=8, progress=False).metrics["best_error_before_change"]

    sma, plain = dj.SMABBPSO(beta=0.3), dj.BBPSO()
    assert errors(sma, 0).max() < errors(plain, 0).min()
    assert errors(sma, 1).min() > errors(plain, 1).max()


def test_two_particles_have_no_spread_between_their_neighbours():
    with pytest.raises(ValueError, match="population of at least 3"):
        dj.BBPSOJumps(population=2, spread="neighbours")
