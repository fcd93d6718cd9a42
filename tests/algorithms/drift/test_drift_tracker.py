"""DriftTracker as an engineer uses it, on plants in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import dynopt_jax as dj
from dynopt_jax.algorithms.drift.model import motion
from dynopt_jax.algorithms.drift.model.bank import EXCESS, Bank
from dynopt_jax.algorithms.drift.model.clock import Interval
from dynopt_jax.algorithms.drift.model.filters import Model
from dynopt_jax.algorithms.drift.tracker.limits import Limits
from tests.helpers import quick_jit

pytestmark = pytest.mark.slow

LOWER, UPPER, START = np.array([0.0, -50, 10]), np.array([1.0, 50, 20]), np.array([0.3, 0, 15])
SIDE = UPPER - LOWER
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] * [1, 3, 6]


def centre(t):
    return START + SIDE * 0.15 * np.sin(t / np.array([300, 200, 250]))


def loss(x, t):
    return np.sum(((x - centre(t)) / SIDE @ AXES) ** 2)


def track(read, evaluations=1200, *, apply=lambda x: x, limit=None, max_step=100, exploration=0, **options):
    """The points as applied, and the recommended ones."""
    algorithm = dj.DriftTracker(max_step=max_step, exploration=exploration)
    optimizer = dj.OnlineOptimizer(algorithm, **{"lower": LOWER, "upper": UPPER, "x0": START} | options)
    log = []
    for t in range(evaluations):
        x = apply(optimizer.ask(1)[0])
        optimizer.tell([read(x, t)], points=[x], constraints=limit and [limit(x, t)])
        log.append((x, optimizer.best.x))
    return *np.swapaxes(log, 0, 1), optimizer


def regret(points, function=loss):
    """Over the second half, as a share of that of staying at the start."""
    times = range(len(points) // 2, len(points))
    return sum(function(points[t], t) for t in times) / sum(function(START, t) for t in times)


def noisy(function, size=0.01):
    noise = np.random.default_rng(1).normal(0, size, 4000)
    return lambda x, t: function(x, t) + noise[t]


def test_it_predicts_an_exact_plant_whose_level_drifts():
    points, recommended, optimizer = track(lambda x, t: loss(x, t) + np.sin(t / 200))
    np.testing.assert_array_equal(points[0], START)
    assert max(regret(recommended), regret(points)) < 1e-3
    assert optimizer.best.value == pytest.approx(np.sin(6), abs=0.01) and optimizer.best.feasible


def test_it_averages_noise_and_shrugs_off_wild_readings():
    read, rng = noisy(loss), np.random.default_rng(2)
    points, recommended, _ = track(read)
    assert regret(recommended) < regret(points) < 0.04
    for size in 0.5, 1e9, np.nan:
        spikes = np.where(rng.random(1200) < 0.02, size * rng.choice([-1, 1], 1200), 0)
        assert regret(track(lambda x, t, spikes=spikes: read(x, t) + spikes[t])[0]) < 1.5 * regret(points)
    assert regret(track(lambda x, t: read(x, t) + 1e9 * (t == 1))[0]) < 1.5 * regret(points)


def test_scale_offset_and_direction_do_not_matter():
    read = noisy(loss)
    usual = track(read, 60)[0]
    for scale, offset in (1e-30, 0), (1e30, 0), (-1, 1e3):
        moved = track(lambda x, t, a=scale, b=offset: a * read(x, t) + b, 60, maximize=scale < 0)[0]
        np.testing.assert_allclose(moved, usual, atol=1e-5)


def test_it_recovers_from_a_jump_and_from_a_failed_sensor():
    def jumping(x, t):
        return loss(x - SIDE * 0.3 * (t >= 500), t)

    read = noisy(jumping)
    points, _, optimizer = track(lambda x, t: np.nan if 700 < t < 760 else read(x, t))
    assert optimizer.changes_noticed >= 1
    for first in 560, 860:
        assert np.mean([jumping(points[t], t) for t in range(first, first + 100)]) < 0.1


def test_a_small_step_of_a_fast_level_does_not_throw_it():
    points, _, _ = track(lambda x, t: loss(x, 0) + t / 100 + 1e-4 * (t >= 800))
    assert max(loss(x, 0) for x in points[700:]) < 1e-3


def test_it_follows_a_plant_that_rounds_its_settings_or_lags():
    assert regret(track(loss, apply=lambda x: np.round(x / SIDE * 50) * SIDE / 50)[0]) < 0.03
    position = START.copy()

    def lagging(x):
        position[:] += (x - position) / 2
        return position.copy()

    assert regret(track(noisy(loss), apply=lagging)[0]) < 0.06


@pytest.mark.parametrize(("share", "delay"), [(0.3, 0), (1, 1)])
def test_it_follows_a_plant_that_remembers_earlier_settings(share, delay):
    states, read = [START], noisy(loss)

    def slow(x, t):
        states.append(states[-1] + share * (x - states[-1]))
        return read(states[-1 - delay], t)

    assert regret(track(slow)[1]) < 0.3


def test_noise_that_is_skewed_and_grows_with_a_lopsided_loss():
    def lopsided(x, t):
        u = 4 * (x - centre(t)) / SIDE @ AXES
        return np.sum(np.exp(u) - u - 1) / 8

    factors = np.random.default_rng(3).gamma(2, 1 / 2, 1200)
    assert regret(track(lambda x, t: (lopsided(x, t) + 0.01) * factors[t])[0], lopsided) < 0.05


def test_where_the_setting_makes_no_difference_it_stays_near_the_start():
    noise = np.random.default_rng(4).gamma(2, size=1200)
    assert np.abs((track(lambda x, t: noise[t])[1][600:] - START) / SIDE).mean() < 0.04


def test_it_returns_to_the_start_if_what_pays_at_once_does_harm_later():
    fouling = [0.0]

    def plant(x, t):
        u = (x - START)[0] / SIDE[0] / 0.3
        fouling.append(fouling[-1] + (u - fouling[-1]) / 10)
        return 2 * fouling[-1] ** 2 + 0.1 * ((u - 1) ** 2 - 1)

    points = track(noisy(plant, 0.2))[0]
    assert np.mean([plant(x, 0) for x in points][600:]) < 0.5  # where it pays most at once, it is 1.9


def test_an_optimum_beyond_a_wall():
    def beyond(x, t):
        return loss(x + np.array([0.6, 0, 0]), 0)

    best = optimize.minimize(lambda u: beyond(LOWER + u * SIDE, 0), [0.5] * 3, bounds=[(0, 1)] * 3, tol=1e-12)
    points, _, _ = track(noisy(beyond))
    assert best.x[0] == 0 and regret(points, lambda x, t: beyond(x, t) - best.fun) < 0.01


def test_it_follows_a_moving_constraint_from_the_safe_side():
    def limit(x, t):
        return np.sum((x - START) / SIDE) - 0.1 - 0.05 * np.sin(t / 150)

    def distance(x, t):
        return np.sum(((x - START) / SIDE - 0.2) ** 2)

    points, _, _ = track(noisy(distance, 0.001), limit=noisy(limit, 0.002))
    assert np.mean([limit(x, t) > 0 for t, x in enumerate(points)]) < 0.02
    assert regret(points, lambda x, t: distance(x, t) - limit(START + 0.2 * SIDE, t) ** 2 / 3) < 0.2


@pytest.mark.parametrize("order", [2, np.inf])
def test_it_keeps_inside_a_ball_and_a_cube(order):
    def limit(x, t):
        return np.linalg.norm((x - START) / SIDE, order) - 0.1

    def distance(x, t):
        return np.sum(((x - START) / SIDE - 0.3) ** 2)

    points, _, _ = track(distance, limit=limit)
    best = distance(START + SIDE * 0.1 / np.linalg.norm(np.ones(3), order), 0)
    assert np.mean([limit(x, 0) > 0 for x in points]) < 0.03
    assert regret(points, lambda x, t: distance(x, t) - best) < 0.05


def test_a_coarse_sensor_causes_no_leaps():
    points, recommended, _ = track(lambda x, t: np.round(loss(x, t), 2))
    assert regret(recommended) < 0.01 and np.abs(np.diff(points, axis=0) / SIDE).max() < 0.35


@pytest.mark.parametrize("options", [{"max_step": 1}, {"max_step": 5, "exploration": 0.1}])
def test_small_steps_do_not_hold_it_back(options):
    assert regret(track(noisy(loss), **options)[1]) < 0.08


def wells(x, t):
    u = (x - START) / SIDE
    depths = np.array([1, 0.5 + t / 1000])
    return depths.max() - np.max(
        depths * np.exp(-np.sum((u - [[0, 0, 0], [0.45, 0.3, 0]]) ** 2, axis=1) / 0.04)
    )


@pytest.mark.parametrize(("max_step", "share"), [(100, 0.1), (15, 0.3)])
def test_exploration_switches_to_a_better_peak_and_keeps_to_its_share(max_step, share):
    points, recommended, _ = track(noisy(wells), 3000, exploration=share, max_step=max_step)
    assert regret(recommended, wells) < 0.1
    assert share / 2 < np.mean(np.abs((points - recommended) / SIDE).max(axis=1) > 0.08) < 1.2 * share
    assert np.abs(np.diff(points, axis=0) / SIDE).max() <= max_step / 100


def test_without_exploration_it_stays_in_its_well():
    assert regret(track(noisy(wells), 1200)[1], wells) > 0.95


def test_max_step_holds_through_jumps_and_failures():
    points, _, _ = track(
        lambda x, t: np.nan if 300 < t < 400 else loss(x - SIDE * 0.3 * (t >= 100), t), max_step=1
    )
    assert 0.009 < np.abs(np.diff(points, axis=0) / SIDE).max() <= 0.01
    assert loss(points[-1] - SIDE * 0.3, 1200) < 0.01


def test_it_is_saved_in_the_middle_of_a_pair(tmp_path):
    _, _, optimizer = track(noisy(loss), 101)
    optimizer.save(tmp_path / "plant.npz")
    restored = dj.OnlineOptimizer.load(tmp_path / "plant.npz")
    for t in range(101, 140):
        assert restored.best.value == optimizer.best.value
        np.testing.assert_array_equal(restored.ask(1), points := optimizer.ask(1))
        for each in optimizer, restored:
            each.tell([loss(points[0], t)])


def test_the_state_grows_with_the_square_of_the_dimension():
    def numbers(dimension):
        state = jax.eval_shape(dj.DriftTracker().init, jax.random.key(0), dj.Space.of(0, [1] * dimension))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert numbers(200) < 4 * numbers(100) < 4 * 80 * 100**2


def test_a_filter_is_a_textbook_kalman_filter(x64):
    rng, bank = np.random.default_rng(0), Bank.of(dj.Space.of(0, [1, 1], context=1))
    model, which = Model.unknown(bank), 8  # it heeds the context, and has a velocity
    factor = rng.normal(size=(bank.rows, bank.rows))
    mean, covariance = rng.normal(size=bank.rows), factor @ factor.T
    model = model._replace(
        means=np.repeat(mean[:, None], 12, 1),
        covariances=np.repeat(covariance[..., None], 12, 2),
        noise=model.noise._replace(deviation=model.noise.deviation + 1e6, readings=100.0),
        blank=np.False_,
    )
    direction = np.array([0.6, 0.8])

    def design(u, t, f):
        head = [1, t, t * t / 2, u @ u / 2, 0]
        return np.array([*head, *u, *(t * u), *f, *np.outer(f[: bank.steering], u).ravel()])

    u, unchanged = rng.normal(size=2), np.zeros(len(bank.prior))
    row = design(u, 0.25, unchanged) + (np.arange(bank.rows) == EXCESS) * (direction @ u) ** 2 / 2
    gain = covariance @ row / (1 + row @ covariance @ row)
    forecast = model.forecast(np.repeat(u[:, None], 12, 1), direction, jnp.asarray(0.25), 3.0)
    learnt = quick_jit(lambda model: model.learn(bank, forecast, 3.0, jnp.asarray(True), True))(model)
    expected = covariance - np.outer(gain, row @ covariance)
    expected[0, 0] += model.level_drift.variances[0, which] / 2
    np.testing.assert_allclose(learnt.means[:, which], mean + gain * (3 - row @ mean), rtol=1e-8)
    np.testing.assert_allclose(learnt.covariances[..., which], expected, atol=1e-8)

    # After a move it describes the same surface, to first order in the features that steer.
    step, change, shares = (
        rng.normal(size=2),
        rng.normal(size=len(bank.prior)),
        rng.normal(size=bank.steering),
    )
    move = motion.Move(Interval(1.0, 1.5, 1.5, 1.0), change, shares, np.repeat(step[:, None], 12, 1))
    carried = quick_jit(lambda means: motion.carried_means(bank, move, means))
    matrix = np.stack(
        [carried(np.repeat(unit[:, None], 12, 1))[:, which] for unit in np.eye(bank.rows)], axis=1
    )
    for t, f in (0.7, unchanged), (0, 1e-4 * rng.normal(size=len(bank.prior))):
        before = design(u + step * (1 + shares @ f[: bank.steering]), t + 1.5, change + f)
        assert design(u, t, f) @ matrix @ mean == pytest.approx(before @ mean, abs=3e-6)
    moved = motion.carried_covariances(
        bank, move, jnp.asarray(model.covariances) / 100, jnp.zeros((4, 4, 12)), 1.0
    )
    np.testing.assert_allclose(moved[..., which], matrix @ covariance @ matrix.T / 100, atol=1e-9)


def test_the_projection_is_that_of_a_quadratic_program(x64):
    rng = np.random.default_rng(3)
    normals, points = rng.normal(size=(5, 3)), 5 * rng.normal(size=(8, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    limits = Limits(normals, -1 - rng.random(5), rng.random(5), np.zeros(5), np.zeros(5))
    region = optimize.LinearConstraint(*limits[:3])
    for point, found in zip(
        points, quick_jit(Limits.nearest)(jax.tree.map(jnp.asarray, limits), points), strict=True
    ):
        best = optimize.minimize(
            lambda u, point=point: np.sum((u - point) ** 2), np.zeros(3), constraints=region
        )
        assert np.linalg.norm(found - best.x) < 0.02 * np.linalg.norm(point - best.x) + 1e-4
        assert np.min(region.residual(found)) > -1e-3
