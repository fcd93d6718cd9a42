"""CPSO and CPSOR, step by step, against NumPy."""

import itertools

import numpy as np
import pytest

import dynopt_jax as dj
from tests.algorithms.three_cones import announced_steps, fast_cones

PERIOD, STEPS = 1000, 2000
CPSO, CPSOR = dj.CPSO(population=30), dj.CPSOR(population=30, swarm_size=5, renewal_share=0.8)


@pytest.fixture(scope="module")
def steps():
    return announced_steps(CPSO, PERIOD, STEPS)


@pytest.mark.slow
def test_the_leader_tries_each_coordinate_of_a_particle_that_improved(steps):
    lessons, learned = {}, 0
    for batch, values, asked, after in steps[: PERIOD - 1]:
        for slot in np.flatnonzero(batch.active):
            place, point = asked.batch_places[slot], batch.points[slot]
            if lessons.get(place):
                coordinate, source = lessons[place].pop(0)
                expected = np.where(np.arange(2) == coordinate, source, asked.swarms.leader[place])
                np.testing.assert_array_equal(point, expected)
                learned += values[slot] < asked.swarms.score[place]
            elif not asked.progress.stale[place]:
                row = 3 * place + asked.progress.member[place]
                assert (np.abs(point - asked.particles.position[row]) <= 20 + 1e-9).all()
                if values[slot] < asked.particles.score[row]:
                    lessons[place] = [(0, point), (1, point)]
            assert after.swarms.score[place] <= values[slot]
    assert learned > 20


@pytest.mark.slow
def test_merging_keeps_the_best_particles_of_both(steps):
    def scores(state, place):
        return state.particles.score[3 * place : 3 * place + state.swarms.size[place]]

    merges = 0
    for _, _, asked, after in steps[: PERIOD - 1]:
        grown = (after.swarms.first_radius != asked.swarms.first_radius) & (asked.swarms.origin < 0)
        for place in np.flatnonzero(grown):
            (other,) = np.flatnonzero(after.swarms.size < asked.swarms.size)
            radii = asked.swarms.first_radius[[place, other]]
            assert after.swarms.first_radius[place] == pytest.approx(radii.mean())
            both = np.sort(np.concatenate([scores(asked, place), scores(asked, other)]))[:3]
            # The last particle of its turn may have improved in this very step.
            assert (scores(after, place) <= both).all()
            merges += 1
    assert merges


def test_the_peaks_that_were_found_are_clustered_again_after_a_change(steps):
    before, asked = steps[PERIOD - 1][3], steps[PERIOD][2]
    assert np.isfinite(before.own.scores).any() and np.isinf(asked.own.scores).all()
    assert asked.swarms.size.sum() == 30 and asked.swarms.size.max() == 3
    assert fast_cones.near(asked.newcomers, 0, 0.01).any(axis=0).all()
    assert fast_cones.near(steps[-1][3].own.points, 1, 0.01).any(axis=0).all()


@pytest.mark.slow
def test_cpsor_fills_up_when_few_are_left_and_keeps_its_swarms_at_a_change():
    steps = announced_steps(CPSOR, PERIOD, STEPS)
    renewals = 0
    for (_, _, closing, before), (_, _, asked, _) in itertools.pairwise(steps):
        living, closed = before.swarms.size.sum(), not (closing.progress.due & closing.swarms.alive).any()
        renewed = closed and living < 24 and not before.answering
        assert asked.swarms.size.sum() == (30 if renewed else living)
        renewals += renewed
    assert renewals > 2
    batch, _, asked, _ = steps[PERIOD]
    kept = batch.active & (asked.swarms.origin[asked.batch_places] < 0)
    assert kept.any() and batch.upkeep[kept].all()
    np.testing.assert_array_equal(
        batch.points[kept], asked.particles.personal_best[5 * asked.batch_places[kept]]
    )


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [CPSO, CPSOR], ids=lambda algorithm: algorithm.name)
def test_it_searches_on_when_every_step_brings_a_change(algorithm):
    moves = [
        not asked.progress.stale[asked.batch_places[0]]
        for _, _, asked, _ in announced_steps(algorithm, 1, STEPS)
    ]
    assert np.mean(moves) > 0.25


def test_a_swarm_larger_than_the_population_is_refused():
    with pytest.raises(ValueError, match="swarm_size must be at most population"):
        dj.CPSOR(population=5)
