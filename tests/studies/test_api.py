import logging

import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.engine.blocks.execute import execute
from dynopt_jax.engine.blocks.stopwatch import Stopwatch
from dynopt_jax.engine.cell import Cell
from dynopt_jax.engine.tracing import Tracer
from tests.helpers import Probe, problem_of
from tests.studies.small import CURVE_POINTS

PROBLEM = bj.MovingPeaks(period=100, environments=3)


@pytest.mark.slow
def test_results_are_the_engines_in_order_of_run(small):
    results, blocks = small(runs=40, seed=7), []
    jobs = [(Tracer().cell(Cell(dj.RPSO(), PROBLEM, 7, curve_points=CURVE_POINTS)), range(40))]
    execute(jobs, lambda cell, block: blocks.append(block), Stopwatch())
    expected = {run: e for b in blocks for run, e in zip(b.runs, b.metrics["offline_error"], strict=True)}
    assert results.metrics["offline_error"].tolist() == [expected[run] for run in range(40)]
    assert results.info["seed"] == 7
    assert results.info["timing"]["run_seconds"] > 0


@pytest.mark.slow
def test_lists_dicts_and_specs_cross_problem_by_problem(small, computed):
    algorithms = {"plain": "rpso", "same": dj.RPSO(), "slow": dj.RPSO(inertia=0.1)}
    results = small(algorithms, [PROBLEM, "mpb:period=100,environments=3,shift=2", PROBLEM])
    assert [(cell.algorithm, cell.problem_config["shift"]) for cell in results.cells] == [
        (label, shift) for shift in (1, 2) for label in algorithms
    ]
    plain, same, slow = (results.select(algorithm=label).metrics["offline_error"] for label in algorithms)
    assert np.array_equal(plain, same) and not np.array_equal(plain, slow)
    assert len(computed) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be greater than or equal to 1"),
        ({"runs": 10**9}, "1000000"),
        ({"runs": 2.5}, "runs must be a valid integer"),
        ({"seed": -1}, "seed must be"),
        ({"precision": "float16"}, "precision"),
        ({"problem": "mpb:dimension=1e6"}, "10000"),
        ({"problem": "mpb:period=0"}, "period must be"),
        ({"problem": "mpb:period=1e6,environments=1e6"}, "at most 2,000,000,000"),
        ({"problem": "mpb", "runs": 5000, "trajectories": True}, "limit is 8 GiB"),
        ({"algorithm": ["rpso"] * 101, "problem": [PROBLEM] * 100}, "at most 10,000 cells"),
        ({"algorithm": []}, "at least one algorithm"),
        ({"algorithm": dj.RPSO}, r"write RPSO\(\)"),
        ({"algorithm": PROBLEM}, "instance of Algorithm"),
        ({"algorithm": {"a\nb": "rpso"}}, "one line"),
        ({"scheduler": ""}, "must be an address"),
    ],
)
def test_bad_input_is_refused_before_any_work(small, computed, tmp_path, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        small(out=tmp_path / "out", **options)
    assert not computed and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_closures_that_print_alike_are_never_mixed(plain_backend, tmp_path, computed):
    def shifted(by):
        return problem_of(lambda x, t: x[0] + by, environments=2)

    def run(problem):
        dj.run(Probe(), problem, runs=1, curve_points=4, out=tmp_path)

    assert str(shifted(1)) == str(shifted(2))
    with pytest.raises(ValueError, match="two different problems have the label"):
        run([shifted(1), shifted(2)])
    run(shifted(1))
    run([shifted(1), shifted(1)])
    with pytest.raises(ValueError, match=r"different study.*other code or data"):
        run(shifted(2))
    assert len(computed) == 1


@pytest.mark.slow
def test_a_full_pool_is_reported(small, caplog, monkeypatch):
    def with_pool(jobs, on_block, stopwatch, **options):
        def add(cell, block):
            on_block(cell, block._replace(metrics=block.metrics | {"pool_full": 0.1 * (block.runs >= 3)}))

        return execute(jobs, add, stopwatch, **options)

    monkeypatch.setattr("dynopt_jax.studies.run.execute", with_pool)
    with caplog.at_level(logging.WARNING):
        small(runs=3)
        assert not caplog.text
        small(runs=5)
    assert "pool was full in 2 of 5 runs" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "rtol"), [("float64", 1e-13), ("float32", 1e-6)])
def test_t_has_the_precision_of_the_study_and_does_not_wrap(precision, rtol):
    problem = problem_of(lambda x, t: t**2 * 1e-10 + t / 7e5, period=1, environments=60_000)
    (cell,) = dj.run(Probe(), problem, runs=1, curve_points=60, precision=precision).cells
    t = cell.curve_evaluations - 1
    np.testing.assert_allclose(cell.curve[0], t**2 * 1e-10 + t / 7e5, rtol=rtol)
