"""Answers to change, through the engine. test_contract_under_change.py has all the algorithms."""

import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("plain_backend")]


@pytest.mark.parametrize(
    ("algorithm", "periods"), [("mqso", [50]), ("gilsa", [10]), ("gi-amppso", [100, 101, 102]), ("pso", [31])]
)
def test_it_searches_when_an_answer_takes_a_whole_period(algorithm, periods):
    problems = [bj.MovingPeaks(changes="announced", period=period, budget=10_000) for period in periods]
    for cell in dj.run(algorithm, problems, runs=2, trajectories=True).cells:
        for points in cell.trajectories.points:
            assert len(np.unique(points[5000:], axis=0)) > 1500


@pytest.mark.parametrize("algorithm", [dj.CPSO, dj.CPSOR])
def test_a_sentry_that_starts_on_a_plateau_notices_the_changes(algorithm):
    class Counting(dj.Algorithm):
        def init(self, key, space):
            return algorithm().init(key, space), np.int32(0)

        def ask(self, key, state):
            batch, inner = algorithm().ask(key, state[0])
            return batch, (inner, state[1])

        def tell(self, state, feedback):
            inner = algorithm().tell(state[0], feedback)
            return inner, state[1] + algorithm().noticed_change(inner)

        def diagnostics(self, state):
            return {"seventh": state[1] == 7, "eighth": state[1] > 7}

    metrics = dj.run(Counting(), bj.MovingPeaks(scenario=3, environments=8), runs=12).metrics
    assert metrics["seventh"].all() and not metrics["eighth"].any()
