"""AmQSO, FTMPSO and HmSO on three cones whose places are known, stepped without the engine."""

import jax
import numpy as np
import pytest

import dynopt_jax as dj
from tests.algorithms.three_cones import fast_cones

pytestmark = pytest.mark.usefixtures("x64")

cones = fast_cones._replace(depths=(0.0, 3.0, 20.0), cycle=5)
PERIOD, STEPS = 400, 2000  # the period is in steps
# At its default speed limit FTMPSO lets a lesser tracker sleep before it has caught up with its peak.
ALL = [dj.AmQSO(max_swarms=8), dj.FTMPSO(max_swarms=8, sleep_velocity=0.01), dj.HmSO(max_swarms=8)]


def history(algorithm, changes="announced", period=PERIOD, served=1000):
    return cones.history(algorithm, period=period, steps=STEPS, served=served, changes=changes)


@pytest.mark.slow
@pytest.mark.parametrize(  # their base class detects the changes, so one of them tests that
    ("algorithm", "changes"), [(ALL[0], "hidden"), *((algorithm, "announced") for algorithm in ALL)], ids=str
)
def test_a_tracker_follows_each_peak(algorithm, changes):
    states = history(algorithm, changes).told
    noticed = np.flatnonzero(states.sentries.changed[:-1])
    assert len(noticed) == 4 and (np.abs(noticed - PERIOD * np.arange(1, 5)) <= 4).all()
    for t in range(1, 5):
        step = t * PERIOD + 150
        assert cones.near(states.pool.swarms.leader[step][states.pool.alive[step]], t).any(axis=0).all()
    pool = jax.tree.map(lambda leaf: leaf[-2], states.pool)
    np.testing.assert_allclose(
        pool.swarms.score[pool.alive], cones(pool.swarms.leader, 4)[pool.alive], atol=1e-9
    )
    assert pool.shift == pytest.approx(np.linalg.norm(cones.shift), abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALL, ids=lambda algorithm: algorithm.name)
def test_a_tracker_answers_a_change_from_its_leader(algorithm):
    batches, _, _, states = history(algorithm)
    leaders = states.pool.swarms.leader[PERIOD - 1][states.pool.alive[PERIOD - 1]]
    again = batches.points[PERIOD : PERIOD + 2][(batches.active & batches.upkeep)[PERIOD : PERIOD + 2]]
    np.testing.assert_array_equal(again[: len(leaders)], leaders)
    memories = states.finder.personal_best[PERIOD - 1][~states.finder_turn.restart[PERIOD - 1]]
    np.testing.assert_array_equal(again[len(leaders) :], memories)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALL, ids=lambda algorithm: algorithm.name)
def test_the_search_goes_on_when_every_batch_is_cut_short_by_a_change(algorithm):
    states = history(algorithm, period=1, served=7).told
    assert np.median(states.pool.swarms.score[-500:].min(axis=1)) < 10
    assert len(np.unique(states.finder.position[-500:, 0, 0])) > 20


@pytest.mark.slow
def test_a_full_pool_is_reported_and_keeps_the_best():
    algorithm = dj.HmSO(max_swarms=8, child_radius=0.01)
    states = history(algorithm).told
    readings = jax.vmap(algorithm.diagnostics)(states)
    np.testing.assert_array_equal(readings["pool_full"], states.pool.alive.all(axis=1))
    assert readings["pool_full"].any()
    assert (np.diff(states.pool.swarms.score[50 : PERIOD - 1].min(axis=1)) <= 0).all()


def turns_per_cone(algorithm):
    """Over the late steps of the last environment."""
    batches = history(algorithm).batch
    return cones.near(batches.points[-100:][batches.active[-100:]], 4).sum(axis=0)


@pytest.mark.slow
def test_only_a_child_beyond_the_margin_hibernates():
    first, second, third = turns_per_cone(dj.HmSO(max_swarms=8))
    assert min(first, second) > 250 and third < 10
    assert turns_per_cone(dj.HmSO(max_swarms=8, hibernation_margin=30)).min() > 250
    state = jax.tree.map(lambda leaf: leaf[-2], history(dj.HmSO(max_swarms=8)).told)
    child = jax.tree.map(lambda leaf: leaf[state.pool.best], state.pool.swarms)
    assert dj.HmSO().has_converged(child, state.space) and not dj.HmSO(hibernation=False).has_converged(
        child, state.space
    )


@pytest.mark.slow
def test_ftmpso_spends_on_the_best_peak_alone():
    first, second, third = turns_per_cone(dj.FTMPSO(max_swarms=8))
    assert first >= 25 * (20 + 5) and second + third < 10  # 25 rounds of the exploiter and one tracker
    with pytest.raises(ValueError, match="finder_size"):
        dj.FTMPSO(finder_size=4)
