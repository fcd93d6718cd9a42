import json
import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.engine.blocks import execute, stretches as stretching
from dynopt_jax.engine.step import trajectories
from tests.helpers import Probe, problem_of

pytestmark = pytest.mark.slow


def assert_same(first, second):
    count = min(len(first.runs), len(second.runs))
    for name, values in first.metrics.items():
        np.testing.assert_array_equal(values[:count], second.metrics[name][:count], name)
    np.testing.assert_array_equal(first.curve[:count], second.curve[:count])
    np.testing.assert_array_equal(first.interval_means[:count], second.interval_means[:count])


@pytest.mark.parametrize(
    ("name", "option", "precision"), [("chpsols", "c2", "float64"), ("rpso", "c1", "float32")]
)
def test_a_run_is_the_same_alone_and_packed(in_lanes_throughout, monkeypatch, name, option, precision):
    algorithms = [name, f"{name}:{option}=1.2"]
    problems = ["mpb:environments=4", "mpb:environments=9,period=3333,shift=3", "mpb:environments=20"]
    grid = dj.run(algorithms, problems, runs=11, precision=precision)
    assert len(set(grid.metrics["offline_error"])) == 66
    monkeypatch.setattr(stretching, "_STRETCH_SECONDS", 1e-3)
    for cell, runs in zip(grid.cells[1::2], (64, 3, 11), strict=True):
        alone = dj.run(cell.algorithm, cell.problem, runs=runs, precision=precision)
        assert alone.info["timing"]["compilations"] == 0
        assert_same(alone.cells[0], cell)


def test_cells_share_blocks_but_not_across_a_branch(plain_backend, monkeypatch):
    blocks, stretches = [], execute.stretches

    def spy(self, lanes, snapshots):
        blocks.append([(lane.traced.cell.problem.function, lane.traced.cell.problem.shift) for lane in lanes])
        return stretches(self, lanes, snapshots)

    monkeypatch.setattr(execute, "stretches", spy)
    problems = [
        bj.Static(function=f, shift=s, dimension=2, budget=8) for f in ("sphere", "ackley") for s in (0, 1)
    ]
    results = dj.run(Probe(), problems, runs=3, curve_points=0)
    assert sorted(blocks) == [[(f, 0)] * 3 + [(f, 1)] * 3 for f in ("ackley", "sphere")]
    assert results.info["timing"]["compilations"] == 1
    np.testing.assert_allclose(results.cells[0].metrics["offline_error"][0], (2e4 + 7 * 2e4 / 9) / 8)
    assert (results.cells[2].metrics["offline_error"] < 23).all()  # Ackley's function has no higher value


def test_an_error_in_one_program_stops_the_others(plain_backend):
    class Idle(Probe):
        def ask(self, key, state):
            return dj.Batch.of(jnp.zeros((1, 1)), active=False), state

    with pytest.raises(ValueError, match="Idle asked for no charged point"):
        dj.run([Probe(), Idle()], problem_of(lambda x, t: x[0], period=2e9), runs=1, curve_points=0)


def test_devices_share_the_blocks_unless_one_is_the_default():
    script = """
import json, jax, dynopt_jax as dj
from dynopt_jax.engine.blocks import execute
from tests.helpers import Probe
used, stretches = [], execute.stretches
def spy(*given):
    for runs in stretches(*given):
        used[-1].extend(device.id for device in runs.totals.charged.devices())
        yield runs
execute.stretches = spy
def errors():
    used.append([])
    return dj.run(Probe(), "mpb:environments=20", runs=256, curve_points=0).metrics["offline_error"].tolist()
both = errors()
with jax.default_device(jax.devices()[1]):
    same = errors() == both
    optimizer = dj.OnlineOptimizer(Probe(), lower=[0], upper=[1])
optimizer.tell(optimizer.ask()[:, 0], constraints=[0] * 4)  # which takes another program
used.append([device.id for device in optimizer._now.leaves[-1].devices()])
print(json.dumps([same, *(sorted(set(ids)) for ids in used)]))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    root = str(Path(__file__).parents[3])
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=root)
    assert json.loads(output) == [True, [0, 1], [1], [1]]


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import sys, dynopt_jax, benchmarks_jax
assert not {"jax", "pandas", "scipy", "matplotlib", "optax", "distributed"} & set(sys.modules)
import jax
before = dict(jax.config.values)
from dynopt_jax import *
from benchmarks_jax import *
assert {name: jax.config.values[name] for name in before} == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "algorithm", [Probe(), dj.CHPSOLS(max_agents=8)], ids=["full batches", "masked ones"]
)
def test_a_trajectory_that_leaves_in_pieces_is_the_whole_one(plain_backend, monkeypatch, algorithm):
    problem = problem_of(
        lambda x, t: x[0] + t, constraints=lambda x, t: x[0] - 0.5, maximize=True, period=101, environments=3
    )
    whole = dj.run(algorithm, problem, runs=11, trajectories=True).cells[0].trajectories
    monkeypatch.setattr(trajectories, "_WINDOW_NUMBERS", 33)
    monkeypatch.setattr(trajectories, "_PIECE_BYTES", 3 * 303 * 17)
    points, values, feasible = dj.run(algorithm, problem, runs=11, trajectories=True).cells[0].trajectories
    np.testing.assert_array_equal(points, whole.points)
    np.testing.assert_array_equal(values, points[..., 0] + np.arange(303) // 101)
    np.testing.assert_array_equal(feasible, points[..., 0] <= 0.5)
