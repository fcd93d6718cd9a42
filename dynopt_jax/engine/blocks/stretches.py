"""Advancing a block, a fraction of a second at a time."""

import contextlib
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from dynopt_jax.engine.blocks import backends
from dynopt_jax.engine.blocks.program import Lane, Program
from dynopt_jax.engine.scope import scope
from dynopt_jax.engine.step.algorithm_side import MAX_IDLE_STEPS
from dynopt_jax.engine.step.functions import Run

_STRETCH_SECONDS = 0.2  # between two looks at progress and Ctrl-C
# A batched factorization waits for the threads of XLA's pool. If all of those do so at once, none goes on.
_FACTORIZING = threading.BoundedSemaphore(max(backends.CORES - 1, 1))


def _factorizing(program: Program, *traces: Any) -> contextlib.AbstractContextManager[Any]:
    crowded = program.key.device.platform == "cpu" and any(trace.factorizes for trace in traces)
    return _FACTORIZING if crowded else contextlib.nullcontext()


def stretches(program: Program, lanes: Sequence[Lane], longest: int = 2**30) -> Iterator[Run]:
    """The block after each further stretch of steps, without end. Each is used up by the next."""
    key = program.key
    algorithm, problem = key.functions.algorithm, key.functions.problem
    if 0 < (window := key.functions.recording.trajectory) < max(lane.budget for lane in lanes):
        longest = min(longest, window // algorithm.width)
    steps = min(8, longest)
    with scope(key.precision), _factorizing(program, algorithm.start, problem.begin):
        inputs = jax.device_put(key.inputs(lanes), key.device)
        runs = jax.block_until_ready(program.start(inputs))
    # In lanes, our own steps factorize one matrix at a time.
    batched = () if key.backend.built_in else (*algorithm[1:], *problem[1:])
    while True:
        with scope(key.precision), _factorizing(program, *batched):
            began = time.perf_counter()
            runs = program.advance(inputs.params, runs, np.int32(steps))
            idle = np.array(runs.step_counts.idle)
        if idle.max() >= MAX_IDLE_STEPS:
            stalled = lanes[int(idle.argmax())].traced.cell.algorithm
            raise ValueError(f"{stalled} asked for no charged point in {MAX_IDLE_STEPS} steps")
        growth = min(16, _STRETCH_SECONDS / (time.perf_counter() - began))
        steps = min(max(1, int(steps * growth)), longest)
        yield runs
