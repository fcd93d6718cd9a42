"""Blocks reach their place in a result exactly, and are never held twice."""

import shutil
import tracemalloc

import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.core.results import Trajectories
from dynopt_jax.engine.cell import Block
from dynopt_jax.studies.folder import blocks
from dynopt_jax.studies.folder.gathering import Gathered

RUNS, BUDGET, PER_BLOCK = 16, 40_000, 8


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("chunk", [1000, 2**20])
@pytest.mark.parametrize("hold", [False, True])
def test_rows_of_a_file_reach_their_places(tmp_path, monkeypatch, order, chunk, hold):
    monkeypatch.setattr(blocks, "_SMALL_BYTES", 300)
    monkeypatch.setattr(blocks, "_CHUNK_BYTES", chunk)
    generator, runs = np.random.default_rng(0), np.array([7, 1, 9, 4, 2])
    large = {"curve": generator.random((5, 300)), "points": generator.random((5, 70, 3)).astype("float32")}
    arrays = {"cell": np.array("id"), "run": runs, "curve_evaluations": np.arange(300)}
    arrays |= {name: np.array(rows, order=order) for name, rows in large.items()}
    blocks.write_block(tmp_path, arrays)
    (path,) = blocks.block_files(tmp_path)
    with np.load(path) as written:
        for name, values in arrays.items():
            np.testing.assert_array_equal(written[name], values, strict=True)
    np.savez(path, **arrays)  # as earlier releases wrote it
    stored = blocks.read_block(path, hold=hold)
    points = stored["points"]
    assert (points.flags.fnc if hold and chunk > 1000 else points.fortran_order) == (order == "F")
    found, columns = Gathered(np.array([0, 1, 4, 7]), [stored]).finished()
    assert found.tolist() == [1, 4, 7]
    for name, rows in large.items():
        np.testing.assert_array_equal(columns[name], rows[[1, 3, 0]], strict=True)
        np.testing.assert_array_equal(blocks.first_rows(stored[name], 2), rows[:2], strict=True)


def test_blocks_may_overlap_and_differ_in_their_columns():
    first = {"run": np.array([1]), "metrics.a": np.array([5]), "metrics.b": np.array([1.0])}
    second = {"run": np.array([1, 0]), "metrics.a": np.array([9.0, 0.5])}
    _, columns = Gathered(np.arange(2), [first, second]).finished()
    assert {name: column.tolist() for name, column in columns.items()} == {"metrics.a": [0.5, 5]}


@pytest.mark.slow
@pytest.mark.parametrize("way", ["in memory", "written", "resumed", "loaded"])
def test_trajectories_are_held_once(tmp_path, monkeypatch, way):
    device = np.zeros((BUDGET, 6, PER_BLOCK))  # lanes last, and used again for every block

    def execute(jobs, on_block, stopwatch, **options):
        for traced, runs in jobs:
            for some in runs.reshape(-1, PER_BLOCK):
                device[...] = some
                view = np.moveaxis(device, -1, 0)
                view.flags.writeable = False
                kept = Trajectories(view[..., :5], view[..., 5], np.ones((PER_BLOCK, BUDGET), bool))
                curve = view[:, :2, 0]
                on_block(traced.cell, Block(some, {"mark": view[:, 0, 0]}, curve, curve, kept))

    def run(runs):
        problem, out = f"mpb:period={BUDGET},environments=1", None if way == "in memory" else tmp_path
        return dj.run("rpso", problem, runs=runs, curve_points=2, trajectories=True, out=out)

    monkeypatch.setattr("dynopt_jax.studies.run.execute", execute)
    run(RUNS if way == "loaded" else PER_BLOCK)  # also so that imports and traces do not count
    if way == "written":
        shutil.rmtree(tmp_path)
    tracemalloc.start()
    try:
        (cell,) = (dj.load(tmp_path) if way == "loaded" else run(RUNS)).cells
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.3 * sum(array.nbytes for array in cell.trajectories)
    for array in (*cell.trajectories[:2], cell.curve, cell.metrics["mark"]):
        assert (np.arange(RUNS) == array.T).all() and array.flags.writeable
