import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.engine.blocks import backends
from dynopt_jax.studies.plan import study_of

pytestmark = pytest.mark.usefixtures("plain_backend")


class Cycle(dj.Algorithm):
    """Asks for 0, 1, 2, 3 in every step."""

    def init(self, key, space):
        return jnp.zeros((), float)

    def ask(self, key, state):
        return dj.Batch.of(jnp.arange(4.0)[:, None]), state

    def tell(self, state, feedback):
        return jnp.min(feedback.value)

    def diagnostics(self, state):
        return {"best_seen_value": state}


def measures(function, algorithm=None, precision="float64", environments=2, **options):
    problem = bj.FunctionProblem(
        function, lower=[0], upper=[3], period=4, environments=environments, **options
    )
    results = dj.run(algorithm or Cycle(), problem, runs=1, precision=precision, progress=False)
    return {name: values[0] for name, values in results.metrics.items()}


@pytest.mark.slow
def test_without_an_optimum_values_are_reported_in_their_own_sign():
    found = measures(lambda x, t: x[0] + 10 * t, maximize=True)
    assert "offline_error" not in found
    assert found["offline_performance"] == (0 + 1 + 2 + 3 + 10 + 11 + 12 + 13) / 8
    assert found["best_value_before_change"] == found["best_seen_value"] == 8


@pytest.mark.slow
def test_evaluations_before_a_usable_point_cost_the_largest_error_of_the_run():
    found = measures(lambda x, t: jnp.where(x[0] < 2, -jnp.inf, 9 - x[0] + t), optimum=5)
    assert found["offline_error"] == (3 + 3 + 2 + 1 + 3 + 3 + 3 + 2) / 8
    assert found["penalized_evaluations"] == 4


@pytest.mark.slow
def test_interval_means_leave_out_and_penalize_as_the_offline_error_does():
    problem = bj.FunctionProblem(
        lambda x, t: jnp.where(x[0] < 2, jnp.nan, 10.0 ** (-40 * t) * (4 - x[0])),
        optimum=lambda t: jnp.where(t == 1, jnp.nan, 0),
        lower=[0],
        upper=[3],
        period=4,
        environments=3,
    )
    (means,) = dj.run(Cycle(), problem, runs=1, curve_points=6).cells[0].interval_means
    np.testing.assert_allclose(means, [2, 1.5, np.nan, np.nan, 2, 1.5e-80], rtol=1e-12)


@pytest.mark.slow
def test_finding_only_the_optimum_does_not_make_the_time_without_it_free():
    found = measures(lambda x, t: x[0], constraints=lambda x, t: 3 - x[0], optimum=3)
    assert 0.75 * 2.5 < found["offline_error"] <= 0.75 * 3  # the far end of the box is 3 from the optimum


@pytest.mark.slow
def test_beating_the_stated_optimum_is_reported(caplog):
    measures(lambda x, t: x[0], optimum=0)
    assert not caplog.records
    assert measures(lambda x, t: x[0], optimum=0.5)["offline_error"] == 0
    assert "beats the stated optimum" in caplog.text


@pytest.mark.slow
def test_each_study_warns_once_however_many_blocks_it_has(caplog):
    problem = bj.FunctionProblem(lambda x, t: x[0], lower=[0], upper=[3], period=4, budget=8, optimum=0.5)
    kept = []  # as in a notebook, earlier results are still alive
    for studies in 1, 2:
        kept.append(dj.run(Cycle(), problem, runs=50))
        assert caplog.text.count("beats the stated optimum") == studies


@pytest.mark.slow
def test_an_overflow_gets_one_message_in_each_study(caplog):
    for studies, dimension in enumerate((100, 100, 1000), 1):  # at 1000, no value at all is finite
        problem = f"static:function=schwefel-2.22,dimension={dimension},budget=3000"
        dj.run("pso", problem, runs=20, precision="float32")
        assert len(caplog.records) == caplog.text.count("values overflow float32") == studies


@pytest.mark.slow
@pytest.mark.parametrize(("value", "overflows"), [(1e30, False), (np.inf, False), (1e36, True)])
def test_only_a_value_that_is_cut_off_is_an_overflow_of_an_own_function(value, overflows, caplog):
    measures(lambda x, t: jnp.where(x[0] < 1, value, x[0]), precision="float32", optimum=0)
    assert ("overflow" in caplog.text) == overflows


@pytest.mark.slow
def test_nothing_usable_gives_no_error_figure():
    found = measures(lambda x, t: x[0], constraints=lambda x, t: 1 + x[0] ** 2, optimum=0)
    assert np.isnan(found["offline_error"])
    assert found["evaluations"] == 8


@pytest.mark.slow
def test_an_environment_with_nothing_feasible_is_left_out():
    found = measures(lambda x, t: 5 - x[0], optimum=lambda t: jnp.where(t == 0, jnp.nan, 1.0))
    assert (found["offline_error"], found["best_error_before_change"]) == (2.5, 1)


@pytest.mark.slow
def test_a_long_float32_sum_keeps_its_precision():
    found = measures(lambda x, t: 0.1 + 0 * x[0], precision="float32", environments=30_000, optimum=0)
    assert found["offline_error"] == pytest.approx(0.1, rel=1e-6)


def test_a_state_that_changes_its_dtype_is_named():
    class Drifter(Cycle):
        def tell(self, state, feedback):
            return jnp.argmin(feedback.value)

    with pytest.raises(TypeError, match="changes state from"):
        measures(lambda x, t: x[0], Drifter())


def test_a_run_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match="the limit is 4 GiB"):
        dj.run(dj.MQSO(swarms=10_000), bj.MovingPeaks(dimension=100), runs=1)
    with pytest.raises(ValueError, match="the limit is 4 GiB"):
        study_of("cmsa-es", "static:dimension=10000").check()


@pytest.mark.slow
def test_memory_that_the_estimate_missed_is_refused_before_it_is_taken(monkeypatch):
    monkeypatch.setattr(backends, "bytes_used", lambda compiled: 2**40)
    with pytest.raises(ValueError, match=r"needs about 128\.0 GiB"):
        measures(lambda x, t: 17.0)
