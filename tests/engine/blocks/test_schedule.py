import time
from types import SimpleNamespace

import pytest

from dynopt_jax.engine.blocks import placement, schedule
from dynopt_jax.engine.blocks.stopwatch import Stopwatch
from dynopt_jax.studies.plan import study_of


def jobs(algorithms, problems, runs):
    return [(planned.traced, range(runs)) for planned in study_of(algorithms, problems).cells]


def test_every_run_is_in_one_block_and_like_lengths_go_together():
    problems = [f"mpb:environments={count}" for count in (10, 100, 11, 101)]
    wanted = jobs(["rpso", "bbpso"], problems, 15)
    blocks = list(schedule.packed((*job, 32) for job in wanted))
    assert [len(block) for block in blocks] == [32, 28] * 2
    lanes = [lane for block in blocks for lane in block]
    assert set(lanes) == {(traced, run) for traced, runs in wanted for run in runs}
    assert [{lane.traced.cell.problem.environments for lane in block} for block in blocks[:2]] == [
        {101, 100, 11},
        {11, 10},
    ]


@pytest.fixture
def cpu(monkeypatch):
    monkeypatch.setattr(placement, "runs_per_block", lambda *_, **__: 4)
    return SimpleNamespace(platform="cpu")


def done(plan):
    task = plan.take()
    plan.compiled(task)
    plan.finished(task)
    return task


def test_a_free_thread_gets_the_next_program_while_the_first_compiles(cpu):
    plan = schedule.BlockSchedule(jobs(["rpso", "bbpso"], "mpb", 8), cpu)
    first, second = plan.take(), plan.take()
    assert first.traced is not second.traced
    plan.compiled(second)
    assert plan.take().lanes[0] == (second.traced, 4)


def test_the_next_program_is_compiled_before_the_blocks_run_out(cpu):
    plan = schedule.BlockSchedule(jobs(["rpso", "bbpso", "pso"], "mpb", 12), cpu)
    order = [done(plan).traced for _ in range(9)]
    assert [list(dict.fromkeys(order)).index(traced) for traced in order] == [0, 1, 0, 0, 2, 1, 1, 2, 2]
    assert plan.take() is None


@pytest.fixture
def growing():
    """Only the schedule sees these, so any two programs will do for the two pools."""
    return [traced for traced, _ in jobs(["rpso", "bbpso"], "mpb", 1)]


def carried(charged, nbytes=1):
    return SimpleNamespace(charged=charged, nbytes=nbytes)


def test_outgrown_runs_gather_while_their_program_compiles_and_while_more_may_come(cpu, growing):
    small, large = growing
    plan = schedule.BlockSchedule([(small, range(16))], cpu)
    plan.move(done(plan), large, {0: carried(30), 3: carried(10)})
    assert done(plan)[1:3] == (large, [])
    task = done(plan)
    assert task.traced is small
    plan.move(task, large, {4: carried(40), 5: None, 6: carried(20)})
    assert [lane.run for lane in done(plan).lanes] == [5, 3, 6, 0]
    assert [done(plan).lanes[0] for _ in range(3)] == [(small, 8), (small, 12), (large, 4)]


@pytest.mark.parametrize(("platform", "nbytes"), [("cpu", 2**30), ("gpu", 1)])
def test_a_thread_waits_rather_than_pile_up_runs_or_waste_an_accelerator(cpu, growing, platform, nbytes):
    (small, large), crowded = growing, platform == "cpu"
    plan = schedule.BlockSchedule([(small, range(8 if crowded else 4))], SimpleNamespace(platform=platform))
    plan.compiled(first := plan.take())
    plan.move(first, large, {run: carried(1, nbytes) for run in range(4 if crowded else 1)})
    compiling = plan.take()
    if not crowded:
        plan.compiled(compiling)
    assert plan._next() is None
    plan.compiled(compiling)
    plan.finished(first)
    assert plan.take().lanes[0] == (large, 0)


def test_overlapping_work_shares_the_wall_clock(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", iter([0, 1, 3, 7, 8, 20, 30]).__next__)
    stopwatch = Stopwatch()
    with stopwatch.doing("run"), stopwatch.doing("compile"):
        stopwatch.count_compilation()
    timing, following = stopwatch.lap(), stopwatch.lap()
    monkeypatch.undo()
    assert timing == pytest.approx((4 / 2, 2 + 4 / 2 + 1, 1))
    assert following == (0, 0, 0)
