import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.parts.gradient_search import GradientSearch
from dynopt_jax.parts.local_search import DirectedSearch, OnePlusOneES, Trial
from tests.helpers import make_feedback, quick_jit

pytestmark = pytest.mark.usefixtures("x64")


def box(dimension):
    lower, upper = jnp.zeros(dimension), jnp.full(dimension, 100.0)
    return dj.Space(lower=lower, upper=upper, start_lower=lower, start_upper=upper)


def naive_directed_search(function, x, sweeps):
    """The search as nested loops. Yields each trial, and whether it was the last of its sweep."""
    step, sign, spent, best = 0.5, np.ones(len(x)), np.zeros(len(x), bool), function(x)
    for _ in range(sweeps):
        trials = []
        for axis in np.flatnonzero(~spent):
            for _ in range(2):
                trials.append(x + step * sign[axis] * np.eye(len(x))[axis])
                if function(trials[-1]) < best:
                    x, best = trials[-1], function(trials[-1])
                    break
                sign[axis] *= -1
            else:
                spent[axis] = True
        if spent.all():
            step, spent[:] = 0.2 * step, False
        yield from ((trial, trial is trials[-1]) for trial in trials)


def test_directed_search_tries_what_nested_loops_try():
    def function(x):
        return np.linalg.norm(x - np.array([51.23, 48.71, 50.04]))

    search, space, position = DirectedSearch(), box(3), np.full(3, 50.0)
    state, propose, update = search.start(space), quick_jit(search.propose), quick_jit(search.update)
    for expected, last in naive_directed_search(function, position, 15):
        point = np.asarray(propose(None, state, position, space))
        np.testing.assert_allclose(point, expected, rtol=1e-14)
        improved = function(point) < function(position)
        state, done = update(state, Trial(point, function(point), improved, None), space)
        position = point if improved else position
        assert done == last
    assert function(position) < 0.01


def test_one_success_in_five_leaves_the_step_as_it_was():
    search = OnePlusOneES()
    state, steps = search.start(box(2)), []
    for improved in (True, False, False, False, False):
        state, _ = search.update(state, Trial(None, None, improved, None), box(2))
        steps.append(state.step)
    assert (steps[0], steps[-1]) == pytest.approx((0.3, 0.2))


def history(algorithm, heights_at, steps):
    """States and batches on three cones in 2-D; `heights_at(step)` may change them."""
    centres = np.array([[15.0, 15], [85, 20], [50, 85]])
    state, ask, tell = (
        algorithm.init(jax.random.key(0), box(2)),
        quick_jit(algorithm.ask),
        quick_jit(algorithm.tell),
    )
    feedback = quick_jit(make_feedback)
    for step, key in enumerate(jax.random.split(jax.random.key(1), steps)):
        batch, state = jax.tree.map(np.asarray, ask(key, state))
        values = np.min(np.linalg.norm(batch.points[:, None] - centres, axis=2) - heights_at(step), axis=1)
        state = tell(state, feedback(batch.points, values, np.zeros((len(values), 0)), batch.active))
        yield batch, jax.tree.map(np.asarray, state), centres


@pytest.mark.slow
def test_agents_settle_sleep_and_wake():
    heights = np.array([50.0, 52, 54])
    steps = list(history(dj.CHPSOLS(), lambda step: heights if step < 1500 else heights[::-1], 1700))
    _, state, centres = steps[1499]
    distance = np.linalg.norm(state.pool.position[state.alive][:, None] - centres, axis=2)
    assert (distance.min(axis=0) < 0.2).all()  # every peak has an agent on it
    assert ((distance < 1).sum(axis=0) == 1).all()  # and density control leaves only one
    assert distance[:, 2].min() < 0.02  # competition refines the highest
    on_a_peak = np.flatnonzero(state.alive)[distance.argmin(axis=0)]
    assert (state.pool.search.step[on_a_peak] < 0.01).all()

    (noticed,) = [step for step, (_, state, _) in enumerate(steps) if state.sentries.changed]
    assert 1500 <= noticed < 1510
    before, (batch, after, _) = steps[noticed][1], steps[noticed + 1]
    np.testing.assert_array_equal(
        batch.points[batch.active & batch.upkeep][:-1], before.pool.position[before.alive][:8]
    )
    assert (after.pool.search.step[after.alive] == 0.2).all()


@pytest.mark.slow
def test_a_round_is_one_swarm_move_one_sentry_and_one_trial_per_agent():
    previous, rounds = None, 0
    for batch, state, _ in history(dj.PSOLS(local_search="rw", max_agents=8), lambda step: 50, 200):
        if previous is not None and previous.opening:
            assert batch.active.sum() == 3 + 1 + previous.alive.sum()
            rounds += 1
        previous = state
    assert rounds > 10 and previous.alive.sum() >= 3


@pytest.mark.slow
def test_a_full_pool_is_reported(plain_backend):
    metrics = dj.run(dj.HPSOLS(max_agents=2), bj.MovingPeaks(environments=2), runs=4).metrics
    assert (metrics["pool_full"] > 0.5).all()


@pytest.mark.slow
def test_a_sentry_on_a_plateau_moves_to_where_it_can_see(plain_backend):
    class Watching(dj.RPSO):
        def diagnostics(self, state):
            return {"noticed": self.noticed_change(state)}

    def function(x, t):
        return jnp.minimum(0, jnp.sum((x - 0.5) ** 2) - 0.02 - 0.001 * t)

    problem = bj.FunctionProblem(function, lower=[0, 0], upper=1, period=3100, environments=4)
    noticed = dj.run(Watching(), problem, runs=8).metrics["noticed"] * 400  # generations of 31 evaluations
    np.testing.assert_allclose(noticed, 3)


@pytest.mark.slow
def test_noise_below_the_tolerance_is_no_change():
    def noticed(algorithm, noise):
        space, flags = box(2), []
        sentries = algorithm.post_sentries(jax.random.key(0), space)
        for shift in noise:
            values = jnp.array([1.0, 5 + shift])
            feedback = make_feedback(jnp.zeros((2, 2)), values, jnp.zeros((2, 0)), jnp.ones(2, bool))
            sentries, feedback = algorithm.check_sentries(sentries, feedback)
            flags.append(bool(feedback.changed))
        return flags

    assert noticed(dj.CHPSOLS(), [0, 1e-15, 1e-9, 1e-9]) == [False, False, True, False]
    assert noticed(dj.CHPSOLS(detection_tolerance=0.1), [0, 0.04, -0.04, 1]) == [False, False, False, True]
    assert noticed(dj.CHPSOLS(detection_tolerance=0.1), [0, 0.06, 0.12, 0.18]) == [False, False, True, False]
    assert not any(noticed(dj.CHPSOLS(detectors=0), [0, 1, 2]))


def test_a_gradient_step_is_the_optimizers():
    search, space, point = GradientSearch(optimizer=optax.sgd(0.25)), box(2), jnp.array([10.0, 20])
    state = search.start(space)
    np.testing.assert_array_equal(search.propose(None, state, point, space), point)
    state, _ = search.update(state, Trial(point, 0.0, False, jnp.array([4.0, -8])), space)
    np.testing.assert_array_equal(search.propose(None, state, point, space), [9, 22])


@pytest.mark.slow
def test_gradients_reach_an_agent_and_mark_the_result(plain_backend):
    problem = bj.FunctionProblem(
        lambda x, t: -jnp.sum((x - 30 - t) ** 2), lower=0, upper=100, dimension=8, maximize=True, optimum=0,
        period=1000, environments=2,
    )  # fmt: skip
    exact_step = GradientSearch(optimizer="sgd", learning_rate=0.5)
    (cell,) = dj.run(dj.HPSOLS(local_search=exact_step), problem, runs=4).cells
    assert not cell.black_box
    assert (cell.curve[:, -1] < 1e-20).all()


@pytest.mark.parametrize("optimizer", ["adamm", optax.lbfgs(), 3])
def test_an_optimizer_that_cannot_work_is_refused(optimizer):
    with pytest.raises(ValueError, match="optimizer must be an optax optimizer"):
        GradientSearch(optimizer=optimizer)
