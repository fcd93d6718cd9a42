"""Advancing a block, a fraction of a second at a time."""

import contextlib
import itertools
import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from dynopt_jax.engine.blocks import backends
from dynopt_jax.engine.blocks.program import Lane, Program
from dynopt_jax.engine.blocks.snapshots import Snapshots
from dynopt_jax.engine.scope import scope
from dynopt_jax.engine.step.algorithm_side import MAX_IDLE_STEPS
from dynopt_jax.engine.step.functions import Run
from dynopt_jax.engine.step.trajectories import Collector

_STRETCH_SECONDS = 0.2  # between two looks at progress and Ctrl-C
_FEW_STRETCHES = 4  # passing the numbers this often costs less than `device_put` does
_speeds = weakref.WeakKeyDictionary[Program, float]()  # steps per second, in the last whole stretch
# A batched factorization waits for the threads of XLA's pool. If all of those do so at once, none goes on.
_FACTORIZING = threading.BoundedSemaphore(max(backends.CORES - 1, 1))


def _factorizing(program: Program, *traces: Any) -> contextlib.AbstractContextManager[Any]:
    crowded = program.key.device.platform == "cpu" and any(trace.factorizes for trace in traces)
    return _FACTORIZING if crowded else contextlib.nullcontext()


def stretches(
    program: Program, lanes: Sequence[Lane], snapshots: Snapshots | None = None, *, longest: int = 2**30
) -> Iterator[Run]:
    """The block after each further stretch of steps, without end. Each is used up by the next."""
    # Other numbers may make a step slower than it was in the last block. A run alone may have a timeout.
    wanted = (_STRETCH_SECONDS * _speeds.get(program, 0) / 4 if snapshots else 0) or 8
    key, snapshots = program.key, snapshots or Snapshots(program, [], [], Collector())
    algorithm, problem = key.functions.algorithm, key.functions.problem
    if 0 < (window := key.functions.recording.trajectory) < max(lane.budget for lane in lanes):
        longest = min(longest, window // algorithm.width)
    inputs = key.inputs(lanes)
    with scope(key.precision), _factorizing(program, algorithm.start, problem.begin):
        runs = program.start(inputs)
        runs.totals.charged.block_until_ready()
        runs = snapshots.restore(runs)
    # In lanes, our own steps factorize one matrix at a time.
    batched = () if key.backend.built_in else (*algorithm[1:], *problem[1:], *key.functions.observers)
    params, taken = inputs.params, 0
    for number in itertools.count():
        steps = int(min(max(1, wanted), longest, snapshots.due - taken))
        with scope(key.precision), _factorizing(program, *batched):
            if number == _FEW_STRETCHES:
                params = jax.device_put(params, key.device)
            began = time.perf_counter()
            runs = program.advance(params, runs, np.int32(steps))
            idle = np.array(runs.step_counts.idle)
        speed = steps / (time.perf_counter() - began)
        if idle.max() >= MAX_IDLE_STEPS:
            stalled = lanes[int(idle.argmax())].traced.cell.algorithm
            raise ValueError(f"{stalled} asked for no charged point in {MAX_IDLE_STEPS} steps")
        yield runs
        # The caller goes on, so the stretch took all its steps.
        _speeds[program], taken = speed, taken + steps
        wanted = min(16 * max(steps, min(wanted, longest)), _STRETCH_SECONDS * speed)
        if taken == snapshots.due:
            with scope(key.precision):
                snapshots.take(runs)
