"""`population_error_per_generation`, against one evaluation at a time in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.parts import PopulationReportingAlgorithm
from dynopt_jax.studies.plan import study_of
from tests.helpers import Probe

ERROR = "population_error_per_generation"
WIDTH, WORST = 5, 50.0


def held(steps, xp):
    """Two members in the box, one beyond it, which would be the best, and an empty row."""
    return xp.stack([steps * 618 % 1000 / 100, steps * 414 % 1000 / 100, steps * 0 + 11.0, steps * np.nan])


class Scripted(PopulationReportingAlgorithm):
    """It never asks for its members. Its last slot is upkeep, and so is all of every third step."""

    def init(self, key, space):
        return jnp.int32(0)

    def ask(self, key, state):
        upkeep = (jnp.arange(WIDTH) == WIDTH - 1) | (state % 3 == 2)
        return dj.Batch.of(jnp.zeros((WIDTH, 1)), upkeep=upkeep), state

    def tell(self, state, feedback):
        return state + 1

    def population_points(self, state):
        return held(state.astype(float), jnp)[:, None]


class Slope(bj.Problem):
    """Maximize (t + 1) x over [0, 10] with x <= limit(t), or x = 11. Nothing is feasible at t = 2."""

    box = bj.Box([0], [10])
    maximize = True

    def evaluate(self, instance, x, t):
        return bj.Evaluation((t + 1) * x[0], jnp.where(x > 10, -1, jnp.where(t == 2, 1, x - (3 + t % 4))))

    def optimum(self, instance, t):
        return jnp.where(t == 2, jnp.nan, (t + 1) * (3 + t % 4))

    def worst_in(self, environment):
        return -WORST


def generations(problem):
    """For each step that is charged for: the environment of each charged evaluation, and the error."""
    charged, steps = 0, 0
    while charged < problem.budget:
        times = []
        for slot in range(WIDTH):
            if problem.upkeep == "charged" or not (slot == WIDTH - 1 or steps % 3 == 2):
                times.append(charged // problem.period)
                charged += 1
                if charged == problem.budget or (problem.changes, charged % problem.period) == (
                    "announced",
                    0,
                ):
                    break
        steps += 1
        if times:
            t, limit = times[-1], 3 + times[-1] % 4
            best = max(((t + 1) * x for x in held(np.float64(steps), np) if x <= limit), default=-WORST)
            yield times, np.nan if t == 2 else (t + 1) * limit - best


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"period": 14, "upkeep": "free"}, {"period": 12, "changes": "announced"}, {"period": 3}],
    ids=["free upkeep", "announced", "several changes in a batch"],
)
def test_each_generation_is_scored_in_the_environment_of_its_last_charged_evaluation(plain_backend, options):
    problem = Slope(budget=84, **options)
    (cell,) = dj.run(Scripted(), problem, runs=1, curve_points=4, record=ERROR).cells
    times, errors = zip(*generations(problem), strict=True)
    assert np.nanmin(errors) < WORST < np.nanmax(errors)
    assert np.isnan(errors).any() or problem.period == 3
    np.testing.assert_allclose(cell.metrics[ERROR], [np.nanmean(errors)])
    by_evaluation = np.repeat(errors, [len(each) for each in times])
    np.testing.assert_allclose(cell.recorded[ERROR], [np.nanmean(by_evaluation.reshape(4, -1), axis=1)])


@pytest.mark.slow
def test_a_genetic_algorithm_loses_points_and_recording_that_changes_no_bit(in_lanes_throughout):
    algorithm = dj.GA(population=5, elitism=False, detectors=0)
    problem = bj.G24(variant=3, period=50, environments=3)
    plain, cell = (
        dj.run(algorithm, problem, runs=3, curve_points=30, trajectories=bool(record), record=record).cells[0]
        for record in ([], [ERROR])
    )
    assert cell.metrics.keys() - plain.metrics.keys() == {ERROR}
    np.testing.assert_equal({name: cell.metrics[name] for name in plain.metrics}, dict(plain.metrics))
    with jax.enable_x64(True):
        settings = jax.jit(jax.vmap(lambda t: problem.environment(None, t)))(jnp.arange(30) // 10)
    values = np.where(cell.trajectories.feasible, cell.trajectories.values, np.inf).reshape(3, 30, 5)
    errors = np.minimum(values.min(axis=2), np.asarray(settings.worst)) - np.asarray(settings.optimum)
    np.testing.assert_allclose(cell.recorded[ERROR], errors)
    np.testing.assert_allclose(cell.metrics[ERROR], errors.mean(axis=1))
    assert cell.metrics[ERROR].mean() > cell.metrics["offline_error_per_generation"].mean()


@pytest.mark.slow
def test_a_folder_gains_the_measure_and_then_refuses_another_population(plain_backend, tmp_path, monkeypatch):
    def run(record, runs=1):
        dj.run(Scripted(), problem, runs=runs, curve_points=4, record=record, out=tmp_path / "out")

    problem = Slope(budget=84, period=14, upkeep="free")
    run([])
    run(ERROR)
    errors = [error for _, error in generations(problem)]
    np.testing.assert_allclose(dj.load(tmp_path / "out").metrics[ERROR], [np.nanmean(errors)])
    monkeypatch.setattr(Scripted, "population_points", lambda self, state: jnp.ones((2, 1)))
    with pytest.raises(ValueError, match="other code or data"):
        run([], runs=2)


def test_it_is_recorded_where_there_is_a_population_and_an_optimum():
    unknown = type("Unknown", (Slope,), {"optimum": bj.Problem.optimum})
    study = study_of([Scripted(), Probe()], [Slope(budget=9), unknown(budget=9)], record=ERROR)
    study.check()
    assert [planned.traced.recorded for planned in study.cells] == [(ERROR,), (), (), ()]
    for algorithm, problem in (Probe(), Slope), (Scripted(), unknown):
        with pytest.raises(ValueError, match=f"cannot record {ERROR}: .* states its population"):
            study_of(algorithm, problem(budget=9), record=ERROR).check()


@pytest.mark.parametrize(("points", "got"), [(np.zeros(3), r"shape \(3,\)"), (None, "NoneType")])
def test_a_misstated_population_is_refused_only_if_it_is_recorded(points, got):
    algorithm = type("Wrong", (Scripted,), {"population_points": lambda self, state: points})()
    study_of(algorithm, Slope(budget=9)).check()
    with pytest.raises(ValueError, match=rf"population_points must give points \(N, 1\), got {got}"):
        study_of(algorithm, Slope(budget=9), record=ERROR).check()
