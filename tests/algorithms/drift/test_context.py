"""DriftTracker with a context, a clock and a log, on a bowl in a box of 0 to 100."""

import numpy as np
import pytest
from scipy import signal

import dynopt_jax as dj

pytestmark = pytest.mark.slow

AXES = np.array([[1.0, 0.4], [-0.3, 0.6]]) / 25
NOISE = 0.02


def optimum(c):
    return np.stack([50 + 15 * np.tanh(c), 45 + 4 * c**2], axis=-1)


def loss(x, best):
    return np.sum(((x - best) @ AXES) ** 2, axis=-1)


def level(c):
    return np.sin(1.5 * c)


def fresh(seed=0, **options):
    return dj.OnlineOptimizer(
        dj.DriftTracker(), lower=0, upper=[100, 100], seed=seed, **{"x0": [50, 50]} | options
    )


def regret(optimizer, best, levels, seed=0, noise=NOISE, **told):
    """Over the second half. `told` holds the context or the time of each reading."""
    noise, losses = np.random.default_rng(seed).normal(0, noise, len(best)), []
    for t in range(len(best)):
        (x,) = optimizer.ask(1, **{name: values[t] for name, values in told.items()})
        losses.append(loss(x, best[t]))
        optimizer.tell([losses[-1] + levels[t] + noise[t]])
    return np.mean(losses[len(best) // 2 :])


def wandering(memory, count=1000):
    keep = np.exp(-1 / memory)
    return signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], np.random.default_rng(1).normal(size=count))


@pytest.mark.parametrize("memory", [0.1, 20])
def test_a_noisy_context_that_moves_the_optimum_and_the_level_is_put_to_use(memory):
    c = wandering(memory).clip(-2, 2)
    measured = c + np.random.default_rng(2).normal(0, 0.02, len(c))
    told = regret(fresh(context=1), optimum(c), level(c), context=measured)
    assert told < 0.3 * regret(fresh(), optimum(c), level(c))
    assert told < 0.1 * loss(optimum(c).mean(axis=0), optimum(c)).mean()  # the best constant setting


def test_the_units_of_the_context_do_not_matter_and_a_fault_of_its_sensor_little():
    c = wandering(20, 600).clip(-2, 2)
    usual, moved, faulty = (
        regret(fresh(context=1), optimum(c), level(c), context=told)
        for told in (c, 300 + c / 1000, np.where(np.arange(600) % 150 == 100, 1e6, c))
    )
    assert moved == pytest.approx(usual, rel=0.05) and faulty < 2 * usual


def test_a_context_of_pure_noise_costs_little():
    best, flat, ratios = optimum(1.5 * np.sin(np.arange(800) / 200)), np.zeros(800), []
    for seed in range(6):
        useless = np.random.default_rng([seed, 1]).normal(size=800)
        told = regret(fresh(seed, context=1), best, flat, seed, context=useless)
        ratios.append(np.log(told / regret(fresh(seed), best, flat, seed)))
    assert np.mean(ratios) < np.log(1.2) + 2 * np.std(ratios, ddof=1) / np.sqrt(len(ratios))


def test_with_the_time_it_foresees_what_happens_between_bursts():
    rng = np.random.default_rng(3)
    time = np.cumsum(np.where(np.arange(1000) % 25, 1, rng.uniform(1800, 5400, 1000)))
    best = 50 + 25 * np.stack([np.sin(time / 12_000), np.sin(time / 16_000)], axis=1)
    flat = np.zeros(1000)
    assert regret(fresh(), best, flat, noise=0.005, time=time) < 0.5 * regret(
        fresh(), best, flat, noise=0.005
    )


def logged(count, rng):
    c, x = rng.uniform(-1.5, 1.5, count), rng.uniform(20, 80, (count, 2))
    return x, loss(x, optimum(c)) + level(c) + rng.normal(0, NOISE, count), c


@pytest.mark.parametrize("spoilt", [False, True])
def test_from_a_log_it_recommends_before_any_probe_and_then_probes_nearby(spoilt):
    rng, optimizer = np.random.default_rng(4), fresh(context=1, x0=None)
    points, values, c = logged(300, rng)
    if spoilt:
        values[::30], values[7::50] = np.nan, 1e6
    optimizer.observe(points, values, context=c[:, None])
    for each in np.linspace(-1.3, 1.3, 7):
        assert np.abs(optimizer.recommend(context=[each]) - optimum(each)).max() < 1.5
    c = rng.uniform(-1.5, 1.5, 40)
    assert regret(optimizer, optimum(c), level(c), context=c) < NOISE


def test_a_log_in_single_rows_teaches_as_much():
    optimizer = fresh(context=1, x0=None)
    for x, value, c in zip(*logged(130, np.random.default_rng(5)), strict=True):
        optimizer.observe([x], [value], context=[[c]])
        recommended = optimizer.recommend(context=[0.5])
    assert np.abs(recommended - optimum(0.5)).max() < 2


def test_a_log_counts_after_a_long_run_too():
    optimizer, still = fresh(context=1), np.zeros(400)
    regret(optimizer, optimum(still), level(still), context=still)
    points, values, c = logged(300, np.random.default_rng(6))
    optimizer.observe(points, values, context=c[:, None])
    assert np.abs(optimizer.recommend(context=[-1.2]) - optimum(-1.2)).max() < 2


def test_a_context_that_has_only_ever_risen_is_not_blamed_for_the_way_from_the_start():
    optimizer, c = fresh(context=1, x0=[70, 40]), np.linspace(-1, 1, 800)
    regret(optimizer, optimum(c), 0 * c, context=c)
    assert optimizer.recommend(context=[-1])[0] < optimizer.recommend(context=[1])[0] + 2


def test_a_pause_of_a_month_does_not_carry_a_drift_on():
    optimizer, time = fresh(), np.arange(600.0)
    best = np.stack([40 + time / 30, 0 * time + 50], axis=1)
    regret(optimizer, best, 0 * time, noise=0.005, time=time)
    assert np.abs(optimizer.recommend(time=2.6e6) - best[-1]).max() < 2


@pytest.mark.parametrize("is_varied", [True, False], ids=["varied settings", "one setting"])
def test_what_it_recommends_from_a_log_keeps_to_a_limit(is_varied):
    rng, optimizer = np.random.default_rng(7), fresh(context=1, x0=None)
    points, _, c = logged(300, rng)
    points = points if is_varied else np.full((300, 2), 45.0)
    c[-1], limits = -1.4, points[:, :1] - 52 + rng.normal(0, 0.1, (300, 1))
    values = loss(points, optimum(c)) + rng.normal(0, NOISE, 300)
    optimizer.observe(points, values, constraints=limits, context=c[:, None])
    expected = 52 if is_varied else 45  # the optimum lies at 63
    assert expected - 1.5 < optimizer.recommend(context=[1.3])[0] < expected + 0.1


def test_a_max_step_that_would_freeze_a_variable_is_refused():
    with pytest.raises(ValueError, match=r"max_step=5 is less than one step of 'stages', 12.5%"):
        dj.OnlineOptimizer(dj.DriftTracker(max_step=5), variables={"stages": dj.Variable(1, 8, step=1)})
