import numpy as np
import pytest

import dynopt_jax as dj
from tests.algorithms.single_steps import assert_mean
from tests.algorithms.three_cones import PERIOD, STEPS, cones

MNAFSA = dj.MNAFSA(max_swarms=8, exclusion_radius=29, sleep_radius=0.05)


@pytest.mark.slow
def test_the_moves_agree_with_a_loop_over_a_turn():
    batches, _, _, states = cones.history(MNAFSA)
    shares, gathered = [], 0
    for step in range(1, PERIOD):
        place, move = states.chosen[step], states.move[step - 1]
        if states.pool.fresh[step - 1, place]:
            continue
        old, new = states.schools.position[step - 1 : step + 1, place]
        points, active = batches.points[step, :10], batches.active[step, :10]
        visual, best = states.pool.visual[step - 1, place], np.argmin(cones(old, 0))
        if visual < 1e-6:  # rounding would decide
            continue
        if move < 2:
            assert active.all() and (np.abs(points - old) <= visual).all()
            np.testing.assert_array_equal(
                new, np.where((cones(points, 0) < cones(old, 0))[:, None], points, old)
            )
            continue
        if move == 2:
            target, moving = old[best], np.arange(10) != best
            centroid, expected = points.mean(axis=0), points.copy()
            if cones(centroid, 0) < cones(points, 0).min():
                expected[np.argmin(cones(points, 0))] = centroid
            np.testing.assert_allclose(batches.points[step, 10], centroid)
        else:
            target, moving, expected = centroid, (cones(old, 0) > cones(centroid, 0)), points
            moving[best], gathered = False, gathered + 1
        np.testing.assert_array_equal(active, moving)
        np.testing.assert_allclose(new, expected)
        free = moving & (np.abs(points - 50) < 50).all(axis=1)
        towards = (target - old)[free]
        shares.extend(
            ((points - old)[free] / (visual * towards / np.linalg.norm(towards, axis=1)[:, None])).ravel()
        )
    assert gathered > 20 and min(shares) >= 0 and max(shares) <= 1
    assert_mean(np.array(shares), 0.5)


@pytest.mark.slow
def test_the_visual_shrinks_once_in_a_turn():
    pool = cones.history(MNAFSA).told.pool
    turned = np.diff(pool.age[:PERIOD], axis=0) == 1
    factors = (pool.visual[1:PERIOD] / pool.visual[: PERIOD - 1])[turned]
    assert factors.min() >= 0.75 and factors.max() <= 1
    assert_mean(factors, 0.875)


@pytest.mark.parametrize("announced", [False, True])
def test_a_swarm_follows_each_peak_and_sleeps_on_the_lesser_ones(announced):
    batches, _, _, states = cones.history(MNAFSA, announced)
    assert states.sentries.changed[:-1].sum() == 4
    pool, last = states.pool, STEPS - 2
    assert cones.near(pool.leader[last][pool.tracking[last]], 4).any(axis=0).all()
    assert states.shift[last] == pytest.approx(np.linalg.norm(cones.shift), abs=0.3)
    late = slice(last - 50, last)
    asleep = np.flatnonzero(pool.compact[late].all(axis=0) & (pool.score[last] > 1))
    assert len(asleep) >= 2 and not np.isin(states.chosen[late][1:], asleep).any()

    woken = 4 * PERIOD - 1 + np.argmax(pool.stale[4 * PERIOD - 1 :].any(axis=1))
    np.testing.assert_allclose(pool.visual[woken][pool.tracking[woken]], 0.4 * states.shift[woken])
    place = states.chosen[woken + 1]
    offsets = batches.points[woken + 1, :10] - pool.leader[woken, place]
    assert not offsets[0].any() and 0.5 < np.abs(offsets).max() / states.shift[woken] <= 1


def test_the_search_goes_on_when_every_batch_is_cut_short_by_a_change():
    states = cones.history(MNAFSA, announced=True, period=1, served=7).told
    assert np.median(states.pool.score[-500:].min(axis=1)) < 10
    assert (np.diff(states.pool.age[-500:], axis=0) == 1).sum() > 20
