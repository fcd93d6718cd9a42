"""What an algorithm reads, and that the measures stay true."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import benchmarks_jax as bj
import dynopt_jax as dj
from tests.helpers import Probe, problem_of

pytestmark = pytest.mark.usefixtures("plain_backend")


class Listener(dj.Algorithm):
    """The points of each batch give away what it read in the one before."""

    width: int = 4

    def init(self, key, space):
        return jnp.zeros((self.width, 3), float)

    def ask(self, key, state):
        return dj.Batch.of(state), state

    def tell(self, state, feedback):
        return jnp.stack([feedback.value, feedback.constraints[:, 0], state[:, 2]], axis=1)


def flat(**options):
    defaults = {"lower": -1e3, "upper": 1e3, "dimension": 3, "period": 50, "budget": 4000, "optimum": 0}
    return bj.FunctionProblem(
        lambda x, t: 0 * x[0], constraints=lambda x, t: 0 * x[0] - 1, **defaults | options
    )


def readings(problem, width=4, runs=2):
    (cell,) = dj.run(Listener(width=width), problem, runs=runs, trajectories=True, curve_points=0).cells
    assert not cell.trajectories.values.any() and cell.trajectories.feasible.all()
    for name in "offline_error", "online_error", "recommended_error", "violation_share":
        assert not cell.metrics[name].any()
    return cell.trajectories.points[:, width:, :2]


@pytest.mark.slow
def test_noise_is_gaussian_independent_and_kept_from_the_measures():
    first, second = readings(flat(noise=2, constraint_noise=0.1))
    assert stats.kstest(first[:, 0], stats.norm(0, 2).cdf).pvalue > 1e-3
    assert stats.kstest(first[:, 1], stats.norm(-1, 0.1).cdf).pvalue > 1e-3
    series = np.stack([first[1:, 0], first[:-1, 0], first[1:, 1], second[1:, 0]])
    assert np.abs(np.corrcoef(series) - np.eye(4)).max() < 4 / len(first) ** 0.5


@pytest.mark.slow
def test_wild_readings_are_fifty_times_as_far_off():
    tame, mixed = (readings(flat(noise=2, wild_readings=share))[..., 0] for share in (0, 0.1))
    wild = tame != mixed
    assert wild.mean() == pytest.approx(0.1, abs=4 * (0.09 / wild.size) ** 0.5)
    np.testing.assert_allclose(mixed[wild], 50 * tame[wild])


@pytest.mark.slow
def test_the_noise_of_an_evaluation_does_not_depend_on_the_batch_or_the_period():
    usual = readings(flat(noise=1))[:, :3000]
    np.testing.assert_allclose(readings(flat(noise=1), width=7)[:, :3000], usual, atol=1e-14)
    np.testing.assert_allclose(readings(flat(noise=1, period=1))[:, :3000], usual, atol=1e-14)


@pytest.mark.slow
def test_the_best_reading_is_recommended_and_judged_by_its_true_value():
    noise = readings(flat(noise=0.5), runs=1)[0, :200, 0]
    problem = problem_of(lambda x, t: x[0], noise=0.5, period=50, environments=4)
    metrics, true = dj.run(Probe(), problem, runs=1).metrics, np.tile(np.linspace(0, 1, 4), 50)
    held = [true[t - t % 50 + np.argmin((true + noise)[t - t % 50 : t + 1])] for t in range(200)]
    assert metrics["recommended_error"][0] == pytest.approx(np.mean(held))
    assert np.mean(held) > metrics["offline_error"][0]
    assert metrics["online_error"][0] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_broken_constraint_is_no_gain():
    problem = problem_of(lambda x, t: 3 * x[0], constraints=lambda x, t: 0.5 - x[0], optimum=1.5)
    metrics = dj.run(Probe(), problem, runs=1).metrics
    assert (metrics["online_error"][0], metrics["violation_share"][0]) == pytest.approx((1, 0.5))


@pytest.mark.slow
def test_without_an_optimum_there_are_performances():
    problem = problem_of(lambda x, t: x[0] - 3, optimum=None, maximize=True, x0=1)
    metrics = dj.run(Probe(), problem, runs=1).metrics
    assert metrics["recommended_performance"][0] == pytest.approx(-2)
    assert metrics["online_performance"][0] == pytest.approx(5 / 8 - 3)


@pytest.mark.slow
def test_noise_and_a_brief_period_under_vmap_match_the_study(x64):
    def error(noise):
        problem = bj.Plant(noise=noise, budget=60)
        return dj.simulate(dj.run_key(3, 0), dj.SPSA(gain=20), problem).metrics["recommended_error"]

    study = dj.run(dj.SPSA(gain=20), [bj.Plant(noise=noise, budget=60) for noise in (0, 0.1)], runs=1, seed=3)
    np.testing.assert_allclose(
        jax.vmap(error)(jnp.array([0, 0.1])), study.metrics["recommended_error"], rtol=1e-9
    )


class Level(bj.Problem):
    period, environments = 8, 1

    @property
    def box(self):
        return bj.Box.cube(0, 1, 1)

    def optimum(self, instance, t):
        return 0.0


class OwnOption(Level):
    noise: float = 3.0

    def evaluate(self, instance, x, t):
        return self.noise


class OwnConstant(Level):
    noise = 3.0
    evaluate = OwnOption.evaluate


class OwnMethod(Level):
    def noise(self):
        return 3.0

    def evaluate(self, instance, x, t):
        return self.noise()


class Heir(OwnMethod):
    pass


class Echo(Probe):
    def init(self, key, space):
        return space, jnp.zeros((), float)

    def ask(self, key, state):
        return super().ask(key, state[0])[0], state

    def tell(self, state, feedback):
        return state[0], feedback.value[0]

    def diagnostics(self, state):
        return {"read": state[1]}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [OwnOption, OwnConstant, OwnMethod, Heir])
def test_a_subclass_with_its_own_noise_gets_none_added(kind):
    assert dj.run(Echo(), kind(), runs=1).metrics["read"][0] == 3


def test_unset_options_leave_no_trace_and_bad_ones_are_refused():
    assert "noise" not in bj.MovingPeaks().to_dict()
    assert bj.MovingPeaks(noise=0.5).to_dict()["noise"] == bj.MovingPeaks(noise=0.5).noise == 0.5
    for options, message in [
        ({"noise": -1}, "noise"),
        ({"wild_readings": 0.1}, "needs noise"),
        ({"warm_up": 1}, "warm_up"),
    ]:
        with pytest.raises(ValueError, match=message):
            bj.G24(**options)
