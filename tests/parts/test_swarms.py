"""The public swarm parts against plain loops and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dynopt_jax as dj
from dynopt_jax import parts

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)


def box():
    return dj.Space.of(0, [100, 1000])


def feedback_to(points, values):
    return dj.Feedback.of(dj.Batch.of(jnp.asarray(points)), np.ravel(values)).split(np.shape(values))[0]


def test_swarms_along_two_leading_axes_learn_as_a_loop_over_particles_does():
    random = np.random.default_rng(0)
    points, values = random.uniform(0, 100, (3, 2, 3, 4, 2)), random.uniform(0, 1, (3, 2, 3, 4))
    swarms = parts.Swarm.at(jnp.asarray(points[0]))
    for step in range(2):
        swarms = swarms.learn(feedback_to(points[step], values[step]))
    swarms = swarms.offer(feedback_to(points[2], values[2]))
    for swarm in np.ndindex(2, 3):
        for particle in range(4):
            step = np.argmin(values[:2, *swarm, particle])
            np.testing.assert_array_equal(
                swarms.personal_best[*swarm, particle], points[step, *swarm, particle]
            )
        step, particle = np.unravel_index(np.argmin(values[:, *swarm]), (3, 4))
        np.testing.assert_array_equal(swarms.leader[swarm], points[step, *swarm, particle])
        assert swarms.score[swarm] == values[:, *swarm].min()
        np.testing.assert_array_equal(
            swarms.fittest(2).personal_score[swarm], np.sort(values[:2, *swarm].min(axis=0))[:2]
        )
    np.testing.assert_allclose(swarms.span(box()), (np.ptp(points[0], axis=2) / [[[1, 10]]]).max(axis=-1))


def test_forgetting_takes_swarms_or_particles():
    points = np.arange(8.0).reshape(2, 2, 2)
    swarms = parts.Swarm.at(jnp.asarray(points)).learn(feedback_to(points, [[1, 2], [4, 3]]))
    whole = swarms.forget(jnp.array([False, True]))
    assert whole.personal_score.tolist() == [[1, 2], [np.inf] * 2] and whole.score.tolist() == [1, np.inf]
    some = swarms.forget(jnp.array([[True, False], [False, False]]))
    assert some.score.tolist() == [2, 3] and some.leader.tolist() == [[2, 3], [6, 7]]
    assert swarms.forget().learn(feedback_to(points, [[9, 8], [7, 9]])).score.tolist() == [8, 7]


def test_each_swarm_follows_its_own_leader_also_if_there_are_as_many_as_particles():
    swarms = parts.Swarm.at(jnp.full((2, 2, 2), 50.0))._replace(leader=jnp.array([[40.0] * 2, [60.0] * 2]))
    velocity = swarms.moved(KEY, box()).velocity
    assert (velocity[0] < 0).all() and (velocity[1] > 0).all()


def test_feedback_of_another_shape_is_refused():
    points = jnp.zeros((2, 3, 2))
    flat = dj.Feedback.of(dj.Batch.of(points), jnp.zeros(6))
    for method in parts.Swarm.learn, parts.Swarm.offer:
        with pytest.raises(ValueError, match=r"use Feedback\.split"):
            method(parts.Swarm.at(points), flat)
    for shapes in [((2, 2),), (7, -1), (-1, -1), (4, 3)]:
        with pytest.raises(ValueError, match="do not add up to the 6 slots"):
            flat.split(*shapes)
    with pytest.raises(ValueError, match="does not line up"):
        dj.Batch.of(points, active=jnp.ones(3, bool))


def test_split_undoes_join():
    first, second = jnp.arange(12.0).reshape(2, 3, 2), jnp.full((2, 2), -1.0)
    batch = dj.Batch.join(dj.Batch.of(first, active=jnp.array([False, True])), dj.Batch.of(second))
    feedback = dj.Feedback.of(batch, jnp.arange(8), constraints=-batch.points, changed=True)
    swarms, none, rest = feedback.split((2, 3), (2, 0), -1)
    np.testing.assert_array_equal(swarms.points, first)
    np.testing.assert_array_equal(swarms.constraints[1], -first[1])
    assert swarms.score.tolist() == [[np.inf] * 3, [3, 4, 5]] and rest.value.tolist() == [6, 7]
    assert none.points.shape == (2, 0, 2) and swarms.changed and rest.changed


def test_clouds_are_uniform_in_percent_of_the_box_and_stay_in_it():
    centres, radii = jnp.array([[50.0, 500.0], [30.0, 300.0]]), jnp.array([5.0, 20.0])
    ball, cube = (draw(KEY, box(), centres, radii, 2000) for draw in (parts.in_ball, parts.in_cube))
    for row, radius in enumerate(np.asarray(radii)):
        in_ball, in_cube = (
            (points[row] - centres[row][None]) / np.array([[1, 10]]) / radius for points in (ball, cube)
        )
        assert stats.kstest(np.sum(in_ball**2, axis=1), "uniform").pvalue > 1e-3
        assert stats.kstest(np.ravel(in_cube), "uniform", (-1, 2)).pvalue > 1e-3
    for draw in parts.in_ball, parts.in_cube:
        assert draw(KEY, box(), jnp.zeros(2), 5, 100).min() == 0


def test_every_change_is_answered_and_a_search_comes_between_two_answers():
    """For every course of changes over seven steps, with answers of two steps."""
    for changes in itertools.product([False, True], repeat=7):
        change, left, steps = parts.ChangeResponse(np.False_, np.False_), 0, ""
        for changed in (*changes, *[False] * 6):
            steps += "sba"[left]
            change, respond = change.after(changed, round_ended=not left)
            left = 2 if respond else max(left - 1, 0)
        assert "ba" not in steps and "aa" not in steps and not any(change)
        assert steps.count("a") <= sum(changes)
        for step in np.flatnonzero(changes):
            assert "a" in steps[step + 1 : step + 4]
            assert steps[step] != "s" or steps[step + 1] == "a"


@pytest.mark.parametrize(
    ("pending", "progress", "now"), [(False, 0.2, False), (False, 0.25, True), (True, 0.9, False)]
)
def test_only_a_new_change_cuts_a_long_round_short(pending, progress, now):
    change = parts.ChangeResponse(jnp.asarray(pending), jnp.asarray(True))
    assert change.after(True, False, progress=progress)[1] == now


def test_a_round_that_was_mostly_cut_off_counts_only_if_a_change_waits():
    change, respond = parts.ChangeResponse(jnp.asarray(False), jnp.asarray(True)).after(
        True, True, progress=0.1
    )
    assert not respond and change.after(False, True, progress=0.1)[1]
