"""What `record=` and the upkeep flag hold, against one evaluation at a time in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.studies.plan import study_of
from tests.helpers import Probe

PEAKS = ["peaks_found", "missed_peak_error"]
WIDTH, UPKEEP = 7, (2, 6)


class Scripted(dj.Algorithm):
    """Goes through the box in steps of the golden ratio. Its diagnostics tell the steps that it has taken."""

    def init(self, key, space):
        return jnp.int32(0)

    def ask(self, key, state):
        points = (WIDTH * state + jnp.arange(WIDTH)) * 618 % 1000 / 10
        return dj.Batch.of(points[:, None], upkeep=jnp.isin(jnp.arange(WIDTH), jnp.array(UPKEEP))), state

    def tell(self, state, feedback):
        return state + 1

    def diagnostics(self, state):
        return {"steps": state, "steps_value": state, "unasked": state}


def script(problem):
    """Each evaluation of `Scripted`: its environment, its point, its step from 1, and its upkeep flag."""
    charged, step = 0, 0
    while True:
        step += 1
        for slot in range(WIDTH):
            upkeep = slot in UPKEEP
            yield (
                charged // problem.period,
                np.array([(WIDTH * (step - 1) + slot) * 618 % 1000 / 10]),
                step,
                upkeep,
            )
            if not (upkeep and problem.upkeep == "free"):
                charged += 1
                if charged == problem.budget:
                    return
                if charged % problem.period == 0 and problem.changes == "announced":
                    break


def recomputed(problem, run, evaluations):
    """The peaks found, the missed error and the current error after each (environment, point), on cones."""
    with jax.enable_x64(True):
        instance = problem.instance(jax.random.split(dj.run_key(0, run))[0])
        environments = [problem.first_environment(instance)]
        for t in range(1, problem.environments):
            environments.append(
                jax.jit(type(problem).next_environment)(problem, instance, environments[-1], t)
            )
    rows, now, base = [], None, -np.inf if problem.base == "off" else problem.base
    for t, x in evaluations:
        if t != now:
            (centres, heights, widths, _), found, best, now = (
                map(np.asarray, environments[t]),
                set(),
                -np.inf,
                t,
            )
        distances = np.linalg.norm(x - centres, axis=1)
        values = heights - widths * distances
        peak = values.argmax()
        if values[peak] > base and distances[peak] <= np.sqrt(len(x)):
            found.add(peak)
        if max(values[peak], base) > best:
            best, held = max(values[peak], base), heights[peak] if values[peak] > base else base
        rows.append((len(found), heights.max() - held, heights.max() - best))
    return np.array(rows).T


def by_interval(values, ends):
    return [part.mean() for part in np.split(np.asarray(values, float), ends[:-1])]


def assert_recorded(cell, run, found, missed, error):
    for name, values in zip([*PEAKS, None], (found, missed, error), strict=True):
        curve = cell.recorded[name] if name else cell.interval_means
        np.testing.assert_allclose(curve[run], by_interval(values, cell.curve_evaluations), atol=1e-9)
        np.testing.assert_allclose(cell.metrics[name or "offline_error"][run], values.mean(), atol=1e-9)
    assert (cell.recorded["missed_peak_error"] >= 0).all()
    assert (cell.recorded["missed_peak_error"] <= cell.interval_means).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "curve_points"),
    [
        ({"period": 23, "base": 40}, 101),
        ({"period": 23, "changes": "announced", "noise": 5}, 8),
        ({"period": 23, "upkeep": "free"}, 30),
        ({"period": 3}, 40),
    ],
    ids=["hidden, with a base", "announced and noisy", "free upkeep", "several changes in a batch"],
)
def test_the_records_are_those_of_one_evaluation_at_a_time(plain_backend, options, curve_points):
    problem = bj.MovingPeaks(dimension=1, peaks=12, budget=101, **options)
    record = [*PEAKS, "steps", "steps_value"]
    (cell,) = dj.run(
        Scripted(), problem, runs=2, curve_points=curve_points, trajectories=True, record=record
    ).cells
    times, points, steps, upkeep = map(np.array, zip(*script(problem), strict=True))
    charged = ~upkeep | (problem.upkeep == "charged")
    assert set(cell.recorded) == set(record)
    for run in range(2):
        np.testing.assert_allclose(cell.trajectories.points[run], points[charged], rtol=1e-6)
        np.testing.assert_array_equal(cell.is_upkeep[run], upkeep[charged])
        found, missed, error = recomputed(problem, run, zip(times, points, strict=True))[:, charged]
        assert len(set(found)) > 1 and 0 < missed.mean() < error.mean()
        assert_recorded(cell, run, found, missed, error)
        wanted = by_interval(steps[charged], cell.curve_evaluations)
        np.testing.assert_allclose(cell.recorded["steps"][run], wanted)
    np.testing.assert_array_equal(cell.recorded["steps_value"], -cell.recorded["steps"])  # it maximizes


@pytest.mark.slow
def test_recording_changes_no_bit_on_the_path_that_ships(in_lanes_throughout):
    problem = bj.MovingPeaks(dimension=2, period=301, environments=3)
    plain, cell = (
        dj.run("rpso", problem, runs=3, curve_points=20, trajectories=bool(record), record=record).cells[0]
        for record in ([], PEAKS)
    )
    assert cell.metrics.keys() - plain.metrics.keys() == set(PEAKS) and not plain.recorded
    for name, values in plain.metrics.items():
        np.testing.assert_array_equal(cell.metrics[name], values, name)
    np.testing.assert_array_equal((cell.curve, cell.interval_means), (plain.curve, plain.interval_means))
    assert plain.is_upkeep is None and 0 < cell.is_upkeep.mean() < 0.5
    for run, points in enumerate(cell.trajectories.points):
        assert_recorded(cell, run, *recomputed(problem, run, zip(np.arange(903) // 301, points, strict=True)))


class Wells(bj.PeakedProblem):
    """`Probe` meets the first centre, whose point is unusable in environment 0, and then the third."""

    box = bj.Box([0], [3])
    period, environments = 4, 3

    def peaks_in(self, environment):
        return [[0], [1.4], [3]], [2, 0, 1]

    def evaluate(self, instance, x, t):
        value = jnp.min(jnp.array([2, 0, 1]) + 10 * jnp.abs(x[0] - jnp.array([0, 1.4, 3])))
        return bj.Evaluation(value, jnp.where((t == 0) & (x < 0.5), 1, 0))

    def optimum(self, instance, t):
        return 0

    def moved(self, environment):
        return environment[1] != 2


@pytest.mark.slow
def test_an_own_problem_with_unusable_points_and_an_environment_that_stays(plain_backend):
    (cell,) = dj.run(Probe(), Wells(), runs=1, curve_points=12, record=PEAKS).cells
    assert cell.recorded["peaks_found"].tolist() == [[0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 2]]
    assert cell.recorded["missed_peak_error"].tolist() == [
        [cell.curve[0, 0], 0, 0, 1, 2, 2, 2, 1, 1, 1, 1, 1]
    ]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (
            {"peaks_in": lambda self, environment: (jnp.zeros(3), jnp.zeros(3))},
            r"\(P, 1\) .* got shapes \(3,\)",
        ),
        ({"peaks_in": lambda self, environment: None}, "peaks_in must give .* got NoneType"),
        ({"peak_of": lambda self, environment, x: x[0]}, "peak_of must give one integer, got float64"),
        ({"optimum": bj.Problem.optimum}, "cannot record missed_peak_error: .* and its optimum"),
    ],
)
def test_a_problem_that_misstates_its_peaks_is_refused_only_if_they_are_recorded(members, message):
    problem = type("Wrong", (Wells,), members)()
    study_of(Probe(), problem).check()
    with pytest.raises((ValueError, TypeError), match=message):
        study_of(Probe(), problem, record=PEAKS).check()
