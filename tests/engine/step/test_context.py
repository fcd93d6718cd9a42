"""A problem's context reaches a `ContextualAlgorithm` as it would one evaluation at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax import analysis, parts
from dynopt_jax.studies.plan import study_of
from tests.helpers import Probe

WIDTH, BUDGET = 3, 23


class Heater(bj.ContextualProblem):
    """The first sensor fails at the start and now and then, and the second once."""

    box = bj.Box([-50], [50])

    def context(self, instance, t):
        return [jnp.where(t % 3 == 0, jnp.nan, t / 2), jnp.where(t == 2, jnp.inf, 7 - t)]

    def evaluate(self, instance, x, t):
        return (x[0] - t) ** 2

    def optimum(self, instance, t):
        return 0.0


class Memory(NamedTuple):
    context: jax.Array
    total: jax.Array


class Follower(parts.ContextualAlgorithm):
    """Its points depend on all that it has been told."""

    def init(self, key, space):
        return Memory(jnp.zeros(space.context), jnp.zeros(()))

    def with_context(self, state, context, elapsed):
        return Memory(context, state.total + jnp.isnan(elapsed) / 8)

    def ask(self, key, state):
        points = (
            jnp.sum(state.context * jnp.arange(1, len(state.context) + 1)) + state.total + jnp.arange(WIDTH)
        )
        return dj.Batch.of(points[:, None]), state

    def tell(self, state, feedback):
        read = jnp.sum(jnp.where(feedback.evaluated, feedback.value, 0))
        return state._replace(total=state.total - read / 2**10 - feedback.changed / 2)


def one_at_a_time(period, announced):
    """The points and their errors."""
    context, total, points, errors = [0.0, 0.0], 0.0, [], []
    while len(points) < BUDGET:
        t = len(points) // period
        context = [context[0] if t % 3 == 0 else t / 2, context[1] if t == 2 else 7 - t]
        total += 1 / 8
        first = context[0] + 2 * context[1] + total
        for slot in range(WIDTH):
            points.append(first + slot)
            errors.append((first + slot - t) ** 2)
            total -= errors[-1] / 2**10
            if len(points) % period == 0 or len(points) == BUDGET:
                total -= announced / 2
                break
    return points, errors


def require_the_plain_loop(changes):
    periods = 1, 2, 3, 4, 7  # in one block, whose runs then change at different steps
    problems = [Heater(period=period, budget=BUDGET, changes=changes) for period in periods]
    results = dj.run(Follower(), problems, runs=2, trajectories=True, curve_points=0)
    for period, cell in zip(periods, results.cells, strict=True):
        points, errors = one_at_a_time(period, changes == "announced")
        np.testing.assert_allclose(cell.trajectories.points[..., 0], [points] * 2, rtol=1e-12)
        np.testing.assert_allclose(cell.metrics["online_error"], np.mean(errors), rtol=1e-12)
        assert cell.metrics["context_readings"].tolist() == [-(-BUDGET // period)] * 2


@pytest.mark.slow
def test_in_lanes(in_lanes_throughout):
    require_the_plain_loop("hidden")


@pytest.mark.slow
def test_in_vmap_with_announced_changes(plain_backend):
    require_the_plain_loop("announced")


@pytest.mark.slow
def test_simulate(x64):
    metrics = dj.simulate(jax.random.key(0), Follower(), Heater(period=2, budget=BUDGET)).metrics
    assert float(metrics["online_error"]) == pytest.approx(np.mean(one_at_a_time(2, False)[1]), rel=1e-12)
    assert int(metrics["context_readings"]) == 12


def digest(algorithm, problem):
    return study_of(algorithm, problem).cells[0].traced.digest


class Unmeasured(bj.Problem):
    box, evaluate, optimum = Heater.box, Heater.evaluate, Heater.optimum


class Uninformed(dj.Algorithm):
    init, ask, tell = Follower.init, Follower.ask, Follower.tell


def test_unless_both_sides_opt_in_the_program_is_as_without_a_context():
    plain = digest(Uninformed(), Unmeasured(period=1))
    assert digest(Follower(), Unmeasured(period=1)) == digest(Uninformed(), Heater(period=1)) == plain
    assert digest(Follower(), Heater(period=1)) != plain


@pytest.mark.slow
def test_a_folder_shows_who_had_the_context_and_all_are_compared(plain_backend, tmp_path):
    algorithms = {"told": Follower(), "blind": Probe()}
    dj.run(algorithms, Heater(period=7, budget=BUDGET), runs=6, curve_points=0, out=tmp_path)
    results = dj.load(tmp_path)
    summary = analysis.summarize(results).set_index("algorithm")
    assert summary["context_readings"].to_dict() == {"told": 4, "blind": 0}
    assert analysis.compare(results, baseline="blind")["verdict"].tolist() == ["better"]


@pytest.mark.parametrize("context", [1.0, [[1.0]], [], None, {"light": 1.0}, [1j], ["light"]], ids=repr)
def test_a_context_of_the_wrong_shape_is_refused(context):
    class Wrong(Heater):
        def context(self, instance, t):
            return context

    with pytest.raises(ValueError, match=r"Wrong: its context must be real, with shape \(K,\), got "):
        dj.run(Follower(), Wrong(), runs=1)


def test_with_context_must_return_the_state():
    class Forgetful(Follower):
        def with_context(self, state, context, elapsed):
            return context

    with pytest.raises(TypeError, match="with_context must return a state"):
        dj.run(Forgetful(), Heater(), runs=1)


def test_a_subclass_that_would_lose_its_hook_or_its_defaults_is_refused():
    with pytest.raises(TypeError, match="must override context_in"):
        type("Mine", (bj.Plant, bj.ContextualProblem), {"context": Heater.context})
    with pytest.raises(TypeError, match="after its other problem class"):
        type("Mine", (bj.ContextualProblem, bj.Plant), {})
    with pytest.raises(NotImplementedError, match=r"must define context\(instance, t\)"):
        dj.run(Follower(), type("Mine", (Unmeasured, bj.ContextualProblem), {})(), runs=1)
