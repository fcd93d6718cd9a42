"""SPSO_AP_AD's decisions, step by step, against NumPy."""

import itertools

import numpy as np
import pytest

import dynopt_jax as dj
from tests.algorithms.three_cones import announced_steps, fast_cones

PERIOD, STEPS, ALGORITHM = 400, 1600, dj.SPSOAPAD(initial_species=4, max_species=4)


@pytest.fixture(scope="module")
def steps():
    return announced_steps(ALGORITHM, PERIOD, STEPS)


def moves(steps):
    """The state before each step in which a species moves, then the step's batch and states."""
    for (*_, before), (batch, _, asked, after) in itertools.pairwise(steps):
        if not (before.new | before.stale).any():
            yield before, batch, asked, after


@pytest.mark.slow
def test_the_best_particle_left_takes_its_nearest_and_gives_way_to_a_better_seed(steps):
    excluded = 0
    for before, batch, asked, _ in moves(steps):
        members, due = before.members, np.flatnonzero(before.due)
        seed = due[np.argmin(members.score[due])]
        apart = np.linalg.norm(members.personal_best - members.personal_best[seed], axis=1)
        np.testing.assert_allclose(apart[asked.batch_rows], np.sort(apart[due])[:5], atol=1e-12)
        seeds = before.alive & ~before.due & (members.seed == np.arange(20))
        radius = 50 / np.sqrt(before.alive.sum() / 5)
        beaten = (seeds & (apart < radius) & (members.score <= members.score[seed])).any()
        assert (batch.active != beaten).all() and (asked.alive[asked.batch_rows] != beaten).all()
        assert asked.alive.sum() % 5 == 0
        excluded += beaten
    assert excluded > 5


@pytest.mark.slow
def test_close_trackers_rest_but_not_the_best(steps):
    rests = 0
    for before, _, _, after in moves(steps):
        if before.due.sum() == 5 and not after.stale.any():
            members, present = after.members, after.alive & ~after.new
            resting, trackers = present & ~after.due, present & (members.spread < after.shift)
            assert (members.spread[resting] <= 0.7 * after.shift).all()
            assert 0.2 * np.sqrt(2) <= after.rest <= 0.7 * after.shift
            if trackers.any():
                best = members.seed == np.argmin(np.where(trackers, members.score, np.inf))
                assert not (resting & best).any()
                assert resting[trackers & ~best & (members.spread <= 0.2 * np.sqrt(2))].all()
            rests += resting.any()
    assert rests > 100


def test_it_follows_every_peak_and_measures_their_shift(steps):
    for t in range(4):
        state = steps[(t + 1) * PERIOD - 2][3]
        assert fast_cones.near(state.members.personal_best[state.alive], t, 0.3).any(axis=0).all()
    assert steps[-1][3].shift == pytest.approx(2, abs=0.3)


def test_after_a_change_a_tracker_stands_at_the_shift_from_its_seed(steps):
    before, after = steps[3 * PERIOD - 1][3], steps[3 * PERIOD + 3][3]
    members, tracking = before.members, before.stale & (before.members.spread < before.old_shift)
    assert tracking.sum() >= 10 and not after.stale.any()
    apart = np.linalg.norm(after.members.position - members.personal_best[members.seed], axis=1)
    expected = np.where(members.seed == np.arange(20), 0, before.shift)
    np.testing.assert_allclose(apart[tracking], expected[tracking], atol=1e-9)
    np.testing.assert_array_equal(
        after.members.personal_best[before.stale], after.members.position[before.stale]
    )


def test_it_searches_on_when_every_step_brings_a_change():
    assert len(list(moves(announced_steps(ALGORITHM, 1, STEPS)))) > STEPS / 4


def test_more_initial_species_than_fit_are_refused():
    with pytest.raises(ValueError, match="initial_species must be at most max_species"):
        dj.SPSOAPAD(max_species=5)
