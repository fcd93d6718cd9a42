"""DriftTracker's limits under breaches and outages, in a box of 0 to 100. One compiled step serves all."""

import numpy as np
import pytest

import dynopt_jax as dj

pytestmark = pytest.mark.slow

NOISES = pytest.mark.parametrize("noise", [(0, 0), (0.01, 0.2)], ids=["exact", "noisy"])


def loss(x, best=70):
    return np.sum((x - best) ** 2, axis=-1) / 1000


def track(read, noise, readings=500, max_step=100, x0=(40, 40)):
    """`read(x, t)` gives the value and two constraints."""
    algorithm, rng, points = dj.DriftTracker(max_step=max_step), np.random.default_rng(0), []
    optimizer = dj.OnlineOptimizer(algorithm, lower=0, upper=[100, 100], x0=x0)
    for t in range(readings):
        (x,) = optimizer.ask(1)
        value, *constraints = read(x, t) + rng.normal(size=3) * np.repeat(noise, [1, 2])
        optimizer.tell([value], constraints=[constraints])
        points.append(x)
    return np.array(points), optimizer


@NOISES
@pytest.mark.parametrize("max_step", [5, 100])
def test_when_a_limit_tightens_it_goes_straight_back(noise, max_step):
    points, _ = track(lambda x, t: [loss(x), x[0] - (60 if t < 300 else 50), -1], noise, max_step=max_step)
    assert points[290:300, 0].min() > 56
    assert points[305:, 0].max() < 50  # the pair under way, and then two steps of 5
    assert loss(points[400:]).mean() < 1.15 * loss(np.array([50, 70]))


def test_one_wild_reading_of_a_constraint_holds_it_back_only_briefly():
    points, _ = track(lambda x, t: [loss(x), x[0] - 60 + 10 * (t == 301), -1], (0.01, 0.2))
    assert points[300:305, 0].min() < 53 and points[400:, 0].mean() > 58 and points[:, 0].max() < 60


@NOISES
@pytest.mark.parametrize("unread", [[0], [1], [0, 1, 2]], ids=["value", "constraint", "all"])
@pytest.mark.parametrize("is_curved", [False, True])
def test_known_constraints_hold_through_an_outage(noise, unread, is_curved):
    def limits(x):
        return np.stack(
            [np.linalg.norm(x - 40, axis=-1) - 20 if is_curved else x[..., 0] - 60, x[..., 1] - 65]
        )

    def read(x, t):
        row = np.append(loss(x), limits(x))
        row[unread] *= np.nan if 300 <= t < 360 else 1
        return row

    points, _ = track(read, noise)
    assert limits(points[250:]).max() < 0.1
    assert loss(points[420:]).mean() < 1.1 * loss(points[250:300]).mean()


@pytest.mark.parametrize("jumps", [False, True], ids=["from the start", "after a jump"])
def test_in_small_steps_it_finds_valid_readings(jumps):
    def read(x, t):
        is_early = jumps and t < 100
        return [loss(x, 30 if is_early else 70), -1, -1] if (x[0] > 55) != is_early else [np.nan] * 3

    points, _ = track(read, (0.01, 0), 800, max_step=5, x0=(25, 25))
    assert loss(points[-50:]).mean() < 0.02 and np.abs(np.diff(points, axis=0)).max() <= 5


def test_a_limit_that_is_switched_off_is_like_one_that_is_always_met():
    (off, optimizer), (met, _) = (
        track(lambda x, t, c=c: [loss(x), c, x[0] - 60], (0.01, 0), 200) for c in (-np.inf, -1)
    )
    np.testing.assert_allclose(off, met, atol=1e-6)
    assert optimizer.best.feasible and off[:, 0].max() <= 60 and loss(optimizer.best.x) < 0.11


def test_a_limit_that_is_switched_on_again_is_kept_again():
    points, _ = track(lambda x, t: [loss(x), -np.inf if 100 <= t < 300 else x[0] - 60, -1], (0.01, 0))
    assert points[250:300, 0].mean() > 67 and points[304:, 0].max() < 60.1


def test_a_noisy_constraint_that_no_point_meets_is_never_called_met():
    optimizer = dj.OnlineOptimizer(dj.DriftTracker(max_step=100), lower=0, upper=[100, 100], x0=[40, 40])
    rng = np.random.default_rng(0)
    for t in range(400):
        (x,) = optimizer.ask(1)
        optimizer.tell([loss(x)], constraints=[[0.6 + loss(x, 40) + rng.normal(), -1]])
        assert t < 10 or not optimizer.best.feasible


def test_a_slack_constraint_does_not_keep_it_from_finding_valid_readings():
    def read(x, t):
        return [loss(x, 30 if t < 100 else 70), x[1] - 90, -1] if (x[0] > 55) != (t < 100) else [np.nan] * 3

    points, _ = track(read, (0.01, 0.2), 800, max_step=5, x0=(25, 25))
    assert loss(points[-50:]).mean() < 0.02 and points[:, 1].max() < 90


def test_a_breach_that_shows_no_way_back_sends_it_towards_the_start():
    points, _ = track(lambda x, t: [loss(x), 1 if t >= 200 and x[0] > 50 else -1, -1], (0.01, 0))
    assert points[190:200, 0].min() > 60 and points[200:240, 0].min() < 50
