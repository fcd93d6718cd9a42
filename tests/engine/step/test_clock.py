"""The engine against a plain loop that evaluates the same points one at a time."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st

import benchmarks_jax as bj
import dynopt_jax as dj

pytestmark = pytest.mark.slow

WIDTH = 20
PROTOCOLS = list(itertools.product(["hidden", "announced"], ["charged", "free"]))


def script(step, xp):
    """The points, active slots and upkeep slots of a step, in NumPy or JAX."""
    code = (step * WIDTH + xp.arange(WIDTH)) * 7919 % 1009
    return xp.stack([code / 1009, code * 31 % 101 / 101], axis=1), code % 5 != 0, code % 7 < 2


class Scripted(dj.Algorithm):
    """Its diagnostics give away what it was told."""

    def init(self, key, space):
        return jnp.int32(0), jnp.zeros((), float), jnp.zeros((), float)

    def ask(self, key, state):
        return dj.Batch(*script(state[0], jnp)), state

    def tell(self, state, feedback):
        told = jnp.sum(jnp.where(jnp.isfinite(feedback.value), feedback.value * (1 + jnp.arange(WIDTH)), 0))
        return state[0] + 1, told, feedback.changed.astype(float)

    def diagnostics(self, state):
        return {"told": state[1], "announced": state[2]}


class WithExtras(Scripted):
    def recommended_point(self, state):
        return script(state[0], jnp)[0][-1]

    def constraint_queries(self, state):
        return jnp.arange(WIDTH) % 3 == 0


def landscape(x, t, xp):
    """Maximized, undefined in a strip, and feasible in a band that moves."""
    value = 3 + t % 4 - (x[0] - t * 37 % 100 / 100) ** 2 - abs(x[1] - 0.5)
    return xp.where(x[0] < 0.05, xp.nan, value), abs(x[1] - t % 3 / 3) - 0.3


class Ridge(bj.Problem):
    """It stands still at every `pause`-th period."""

    maximize = True
    pause: float = 1e9

    @property
    def box(self):
        return bj.Box.cube(0, 1, 2)

    def time(self, t):
        return t - t // self.pause

    def evaluate(self, instance, x, t):
        value, constraint = landscape(x, self.time(t), jnp)
        return bj.Evaluation(value, constraint[None])

    def optimum(self, instance, t):
        return 3 + self.time(t) % 4

    def worst_in(self, environment):
        return jnp.asarray(-1.0)

    def moved(self, environment):
        return environment[1] % self.pause != 0


def one_at_a_time(problem, *, states=False, queries=False):
    """With `states` the recommended point is the batch's last. With `queries` every third slot is one."""
    errors, before_change, per_generation, told, announcements, points = [], [], [], [], [], []
    online, violated, recommended, rates, samples = [], [], [], [], []
    t, best, free, queried, step, sampled = 0, -1.0, 0, 0, 0, 0
    while len(errors) < problem.budget:
        changed, start, feedback = False, len(errors), 0.0
        for slot, (x, active, upkeep) in enumerate(zip(*script(step, np), strict=True)):
            if not active or changed or len(errors) == problem.budget:
                continue
            value, constraint = landscape(x, problem.time(t), np)
            optimum, query = 3 + problem.time(t) % 4, queries and slot % 3 == 0
            queried += query
            feedback -= np.nan_to_num(value) * (slot + 1) * (not query)
            if constraint <= 0 and value > best and not query:
                best = value
            if (upkeep or query) and problem.upkeep == "free":
                free += not query
                continue
            errors.append(optimum - best)
            points.append(x)
            online.append(optimum - np.nan_to_num(value, nan=-1))
            violated.append(constraint > 0)
            value, constraint = landscape(script(step, np)[0][-1], problem.time(t), np)
            recommended.append(optimum - (value if constraint <= 0 and value > -1 else -1))
            if len(errors) % problem.period == 0 or len(errors) == problem.budget:
                before_change.append(errors[-1])
                samples.append(errors[-1])
                rates.append(np.mean(samples[0] - np.array(samples)) / samples[0] if samples[0] else 1)
                t, samples, sampled = t + 1, [], len(errors)
                if t % problem.pause:
                    best, changed = -1.0, problem.changes == "announced"
        if len(errors) > start:
            per_generation.append(errors[-1])
            samples += errors[-1:] * (len(errors) > sampled)
            told.append(feedback)
            announcements.append(changed)
        step += 1
    late = round((problem.warm_up or 0) * problem.budget)
    measures = {
        "evaluations": len(errors),
        "free_evaluations": free,
        "offline_error": np.mean(errors),
        "best_error_before_change": np.mean(before_change),
        "offline_error_per_generation": np.mean(per_generation),
        "online_error": np.mean(online[late:]),
        "violation_share": np.mean(violated[late:]),
        "recommended_error": np.mean((recommended if states else errors)[late:]),
        "absolute_recovery_rate": np.mean(rates),
        "told": np.mean(told),
        "announced": np.mean(announcements),
    }
    return measures | ({"constraint_queries": queried} if queries else {}), np.array(errors), np.array(points)


def check(problem, extras=False, **options):
    (cell,) = dj.run(WithExtras() if extras else Scripted(), problem, runs=1, progress=False, **options).cells
    measures, errors, points = one_at_a_time(problem, states=extras, queries=extras)
    assert {name: cell.metrics[name][0] for name in measures} == pytest.approx(measures, rel=1e-11)
    np.testing.assert_allclose(cell.curve[0], errors[cell.curve_evaluations - 1], rtol=1e-11, atol=1e-13)
    intervals = np.split(errors, cell.curve_evaluations[:-1])
    np.testing.assert_allclose(cell.interval_means[0], list(map(np.mean, intervals)), rtol=1e-11, atol=1e-13)
    return cell, points


@pytest.mark.parametrize(("changes", "upkeep"), PROTOCOLS)
def test_every_evaluation_falls_in_its_own_environment(in_lanes_throughout, changes, upkeep):
    for period, pause in itertools.product([1, 7, 16, 101, 1002], [1e9, 3]):
        problem = Ridge(period=period, budget=1003, pause=pause, changes=changes, upkeep=upkeep)
        cell, points = check(problem, trajectories=True)
        assert cell.metrics["evaluations"][0] == 1003
        np.testing.assert_allclose(cell.trajectories.points[0], points, rtol=1e-15)
        assert (cell.changes, cell.upkeep) == (changes, upkeep)


@pytest.mark.parametrize(("changes", "upkeep"), PROTOCOLS[:3])
def test_recommendations_queries_and_warm_up(plain_backend, changes, upkeep):
    for period, pause in itertools.product([1, 3, 7, 101], [1e9, 3]):
        check(
            Ridge(period=period, budget=403, pause=pause, changes=changes, upkeep=upkeep, warm_up=0.25), True
        )


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(1, 60), st.integers(61, 400), st.sampled_from([2, 5, 1e9]), st.sampled_from(PROTOCOLS))
def test_any_period_and_budget(plain_backend, period, budget, pause, protocol):
    problem = Ridge(period=period, budget=budget, pause=pause, changes=protocol[0], upkeep=protocol[1])
    check(problem, curve_points=3)


@pytest.mark.parametrize("changes", ["hidden", "announced"])
def test_moving_peaks_error_is_that_of_the_recorded_points(plain_backend, x64, changes):
    for period in (7, 333):
        problem = bj.MovingPeaks(period=period, budget=1003, changes=changes)
        (cell,) = dj.run(dj.MQSO(), problem, runs=3, seed=5, trajectories=True, progress=False).cells
        instance = problem.instance(jax.random.split(dj.run_key(5, 2))[0])
        environment, errors = problem.first_environment(instance), []
        for count, x in enumerate(cell.trajectories.points[2]):
            if count % period == 0:
                if count:
                    environment = problem.next_environment(instance, environment, count // period)
                centres, heights, widths, _ = map(np.asarray, environment)
                best = -np.inf
            best = max(best, np.max(heights - widths * np.linalg.norm(x - centres, axis=1)))
            errors.append(heights.max() - best)
        assert cell.metrics["offline_error"][2] == pytest.approx(np.mean(errors), rel=1e-11)
