import time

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


def test_a_free_thread_gets_the_next_program_while_the_first_compiles():
    plan = schedule.BlockSchedule(jobs(["rpso", "bbpso"], "mpb", 64), placement.devices()[0])
    first, second = plan.take()[0], plan.take()[0]
    assert first.traced is not second.traced
    plan.compiled(second.traced)
    assert plan.take()[0] == (second.traced, 32)


@pytest.mark.slow
def test_outgrown_runs_wait_for_company_only_while_more_may_come():
    (long, _), (short, _) = wanted = jobs("chpsols", ["mpb:peaks=100", "mpb:environments=1"], 96)
    plan = schedule.BlockSchedule([(long, range(8)), wanted[1]], placement.devices()[0])
    assert plan.take()[0].traced is long
    plan.compiled(long)
    plan.again(long, long.larger(), [3])
    assert plan.take()[0].traced is short
    plan.compiled(short)
    plan.finished(long)
    assert plan.take() == [(long.larger(), 3)]


def test_overlapping_work_shares_the_wall_clock(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", iter([0, 1, 3, 7, 8, 20, 30]).__next__)
    stopwatch = Stopwatch()
    with stopwatch.doing("run"), stopwatch.doing("compile"):
        stopwatch.count_compilation()
    timing, following = stopwatch.lap(), stopwatch.lap()
    monkeypatch.undo()
    assert timing == pytest.approx((4 / 2, 2 + 4 / 2 + 1, 1))
    assert following == (0, 0, 0)
