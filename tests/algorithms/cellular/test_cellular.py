from collections import Counter

import numpy as np
import pytest

import dynopt_jax as dj
from tests.algorithms.three_cones import PERIOD, STEPS, cones

CELLULAR, TPCPSO = dj.CellularPSO(population=20, cell_capacity=5), dj.TPCPSO(population=20, max_searches=8)


def cell(points, cells=10):
    return np.minimum(np.floor(points * cells / 100), cells - 1).astype(int)


@pytest.mark.slow
def test_the_guide_is_the_best_point_known_in_the_cells_round_a_particle():
    swarm = cones.history(CELLULAR).told.swarm
    for step in range(1, 40):
        points = swarm.particles.position[step]
        known = np.concatenate([swarm.guide[step - 1], points])
        for point, guide in zip(points, swarm.guide[step], strict=True):
            round_it = known[np.abs(cell(known) - cell(point)).max(axis=1) <= CELLULAR.neighbourhood]
            assert cones(guide, 0) == pytest.approx(cones(round_it, 0).min())


@pytest.mark.slow
def test_a_crowded_cell_sends_away_its_excess():
    swarm, total = cones.history(CELLULAR).told.swarm, 0
    for step in range(1, 100):
        before, after = swarm.particles.position[step - 1 : step + 1]
        # Only a particle that has been sent away forgets a better personal best.
        sent = swarm.personal_score[step] > swarm.personal_score[step - 1]
        homes = [tuple(home) for home in cell(before)]
        excess = Counter(homes) - Counter(dict.fromkeys(homes, 5))
        left = Counter(home for home, gone in zip(homes, sent, strict=True) if gone)
        assert not left - excess
        total += np.array([left.total(), excess.total()])
        np.testing.assert_array_equal(swarm.personal_best[step][sent], after[sent])
    assert total[0] > 0.9 * total[1] > 20


def test_a_change_puts_the_particles_round_their_personal_bests():
    batches, _, _, states = cones.history(CELLULAR)
    assert np.flatnonzero(states.sentries.changed).tolist() == [PERIOD * t for t in range(1, 5)]
    best, swarm = states.swarm.personal_best[PERIOD], states.swarm
    distances = np.linalg.norm(batches.points[PERIOD + 1, :20] - best, axis=1)
    np.testing.assert_array_equal(distances == 0, batches.upkeep[PERIOD + 1, :20])
    assert distances.min() == 0 and 0.5 < distances.max() <= 1
    np.testing.assert_allclose(swarm.guide_score[PERIOD + 1], cones(swarm.guide[PERIOD + 1], 1), atol=1e-9)
    assert cones.near(swarm.guide[PERIOD + 50], 1).any()


@pytest.mark.slow
@pytest.mark.parametrize("announced", [False, True])
def test_each_peak_gets_one_exploiting_cell_that_sleeps_once_it_is_there(announced):
    batches, _, _, states = cones.history(TPCPSO, announced)
    searches, last = states.searches, STEPS - 2
    asleep = np.isfinite(searches.score[last]) & (searches.sweep.step[last] < TPCPSO.min_step)
    assert cones.near(searches.position[last][asleep], 4, radius=0.05).sum(axis=0).tolist() == [1, 1, 1]
    np.testing.assert_allclose(
        searches.score[last][asleep], cones(searches.position[last][asleep], 4), atol=1e-9
    )
    assert not searches.due[last - 20 : last, asleep].any()

    woken = 4 * PERIOD - 1 + np.argmax(searches.stale[4 * PERIOD - 1 :].any(axis=1))
    again = batches.points[woken + 1][batches.active[woken + 1]]
    np.testing.assert_array_equal(again, searches.position[woken][np.isfinite(searches.score[woken])])
    assert (searches.sweep.step[woken + 1][searches.stale[woken]] == 0.5).all()


@pytest.mark.slow
def test_particles_leave_the_exploiting_cells():
    batches, _, _, states = cones.history(TPCPSO)
    covered = 0
    for step in np.flatnonzero(batches.active[:PERIOD, -1])[1:]:
        alive = np.isfinite(states.searches.score[step - 1])
        exploiting = {tuple(home) for home in cell(states.searches.position[step - 1][alive], TPCPSO.cells)}
        inside = np.array(
            [tuple(home) in exploiting for home in cell(states.swarm.guide[step], TPCPSO.cells)]
        )
        assert states.sent[step][inside].all()
        covered += inside.sum()
    assert covered > 20


@pytest.mark.parametrize("algorithm", [CELLULAR, TPCPSO], ids=lambda algorithm: algorithm.name)
def test_the_search_goes_on_when_every_batch_is_cut_short_by_a_change(algorithm):
    swarm = cones.history(algorithm, announced=True, period=1, served=7).told.swarm
    assert len(np.unique(swarm.particles.position[-500:, 0, 0])) > 20
    assert np.median(swarm.guide_score[-500:].min(axis=1)) < 15
