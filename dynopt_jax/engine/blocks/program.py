"""Compiling rules for blocks of runs on one device, and advancing such a block."""

import collections
import contextlib
import dataclasses
import functools
import logging
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from dynopt_jax.core import keys
from dynopt_jax.core.cache import OnceCache
from dynopt_jax.engine.blocks import backends, placement
from dynopt_jax.engine.blocks.backends import Backend, compile_with
from dynopt_jax.engine.scope import scope
from dynopt_jax.engine.staging import callbacks, user_code
from dynopt_jax.engine.staging.stage import shapes_of
from dynopt_jax.engine.step import loop
from dynopt_jax.engine.step.algorithm_side import MAX_IDLE_STEPS
from dynopt_jax.engine.step.rules import Numbers, Rules, Run
from dynopt_jax.engine.tracing import Traced, require_room

_STRETCH_SECONDS = 0.2  # between two looks at progress and Ctrl-C
# XLA records a graph at its first launch, and updates it at later ones. Both ways must be tried.
_TRIAL_STRETCHES = 8, 1, 12, 3
_KEPT_PROGRAMS = 12  # per device
# A batched factorization waits for the threads of XLA's pool. If all of those do so at once, none goes on.
_FACTORIZING = threading.BoundedSemaphore(max(backends.CORES - 1, 1))
_log = logging.getLogger(__name__)


class Lane(NamedTuple):
    """One run of one cell."""

    traced: Traced
    run: int

    @property
    def budget(self) -> int:
        return self.traced.cell.problem.budget


class Inputs(NamedTuple):
    """With one entry per lane, but for the numbers that choose a branch."""

    numbers: Numbers
    seed_words: Any  # (lanes, 2)
    runs: Any


class ProgramKey(NamedTuple):
    """All that a compiled program depends on."""

    rules: Rules
    shared: tuple[int, ...]
    precision: str
    size: int
    device: Any
    backend: Backend
    runs: int | None = None  # in the block, if it calls Python, which must not see the spare lanes

    @classmethod
    def of(cls, traced: Traced, size: int, device: Any, runs: int | None = None) -> "ProgramKey":
        built_in = user_code.is_built_in((traced.cell.algorithm, traced.cell.problem))
        backend = backends.backend_for(device.platform, built_in=built_in, needs_host=traced.needs_host)
        runs = runs if traced.calls_python else None
        return cls(traced.rules, traced.shared, traced.cell.precision, size, device, backend, runs)

    def inputs(self, lanes: Sequence[Lane]) -> Inputs:
        """Spare lanes repeat the last one, so that they end no later than it."""
        filled = [*lanes, *[lanes[-1]] * (self.size - len(lanes))]
        numbers = jax.tree.map(lambda *leaves: np.array(leaves), *(lane.traced.numbers for lane in filled))
        for place in self.shared:
            numbers.problem[place] = lanes[0].traced.numbers.problem[place]
        seeds = np.array([keys.seed_words(lane.traced.cell.seed) for lane in filled])
        return Inputs(numbers, seeds, np.array([lane.run for lane in filled], np.int32))

    def trace(self, inputs: Inputs) -> tuple[Any, Any]:
        """The traced functions that start a block, and that advance it."""
        rules, backend = self.rules, self.backend
        if self.runs:
            edit = functools.partial(callbacks.for_first_runs, runs=self.runs)
            sides: Any = {"algorithm": rules.algorithm, "problem": rules.problem}
            edited = {name: side._make(s.edited(edit) for s in side) for name, side in sides.items()}
            rules = dataclasses.replace(rules, **edited)
        sharding = self.device and jax.sharding.make_single_device_sharding(self.device)

        def placed(*trees: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf.update(sharding=sharding), shapes_of(trees))

        def start_one(given: Inputs) -> Run:
            return rules.start(given.numbers, keys.key_of(given.seed_words, given.runs))

        def start(given: Inputs) -> Run:
            return jax.vmap(start_one, (backends.axes_of(given, 0),), backend.axis)(given)

        def advance(numbers: Numbers, runs: Run, steps: jax.Array) -> Run:
            return loop.advance(rules, numbers, runs, steps, backend.batching)

        started = jax.jit(start, out_shardings=sharding).trace(*placed(inputs))
        advancing = jax.jit(advance, donate_argnums=1)
        return started, advancing.trace(*placed(inputs.numbers, started.out_info, np.int32(0)))


class Program:
    """A compiled blueprint. Threads may share it."""

    def __init__(self, blueprint: ProgramKey, example: Lane) -> None:
        self.blueprint, backend = blueprint, blueprint.backend
        with (
            scope(blueprint.precision),
            ThreadPoolExecutor(1) as pool,
        ):  # XLA's first passes leave a core idle
            start, advance = blueprint.trace(blueprint.inputs([example]))
            starting = pool.submit(compile_with, start.lower(), backend.start_options)
            self.advance = compile_with(advance.lower(), backend.step_options)
            self.start = starting.result()

    def _turn(self, *stages: Any) -> contextlib.AbstractContextManager[Any]:
        crowded = self.blueprint.device.platform == "cpu" and any(stage.factorizes for stage in stages)
        return _FACTORIZING if crowded else contextlib.nullcontext()

    def stretches(self, lanes: Sequence[Lane], longest: int = 2**30) -> Iterator[Run]:
        """The block after each further stretch of steps, without end. Each is used up by the next."""
        blueprint = self.blueprint
        algorithm, problem = blueprint.rules.algorithm, blueprint.rules.problem
        if 0 < (window := blueprint.rules.recording.trajectory) < max(lane.budget for lane in lanes):
            longest = min(longest, window // algorithm.width)
        steps = min(8, longest)
        with scope(blueprint.precision), self._turn(algorithm.start, problem.begin):
            inputs = jax.device_put(blueprint.inputs(lanes), blueprint.device)
            runs = jax.block_until_ready(self.start(inputs))
        # In lanes, our own steps factorize one matrix at a time.
        batched = () if blueprint.backend is backends.BUILT_IN_LANES else (*algorithm[1:], *problem[1:])
        while True:
            with scope(blueprint.precision), self._turn(*batched):
                began = time.perf_counter()
                runs = self.advance(inputs.numbers, runs, np.int32(steps))
                idle = np.array(runs.tally.idle)
            if idle.max() >= MAX_IDLE_STEPS:
                stalled = lanes[int(idle.argmax())].traced.cell.algorithm
                raise ValueError(f"{stalled} asked for no charged point in {MAX_IDLE_STEPS} steps")
            growth = min(16, _STRETCH_SECONDS / (time.perf_counter() - began))
            steps = min(max(1, int(steps * growth)), longest)
            yield runs

    def fetch(self, tree: Any) -> Any:
        """Arrays of a block in NumPy, with one row per lane."""
        with scope(self.blueprint.precision):
            return jax.tree.map(
                lambda leaf: np.moveaxis(np.array(leaf), self.blueprint.backend.axis, 0), tree
            )

    def outcome(self, runs: Run) -> Run:
        """The tallies, ledgers and curves."""
        records = runs.records._replace(trajectory=None)
        return self.fetch(Run(None, None, None, runs.tally, runs.ledger, records))  # type: ignore[arg-type]

    def trial(self, example: Lane) -> list[np.ndarray]:
        """All that a block holds after some stretches, in environments short enough to change meanwhile."""
        blueprint = self.blueprint
        inputs = blueprint.inputs([example._replace(run=run) for run in range(blueprint.size)])
        clock = inputs.numbers.clock
        period = np.minimum(clock.period, 2 * blueprint.rules.algorithm.width + 1)
        numbers = inputs.numbers._replace(clock=clock._replace(period=period))
        with scope(blueprint.precision), placement.lock_of(blueprint.device):
            runs = self.start(inputs)
            for steps in _TRIAL_STRETCHES:
                runs = self.advance(numbers, runs, np.int32(steps))
            held = [np.array(keys.plain(leaf)) for leaf in jax.tree.leaves(runs)]
            del runs  # before another block may take the device
        return held


def _build(blueprint: ProgramKey, example: Lane) -> Program:
    """By the blueprint's backend, or else by the plain one."""
    backend, cell = blueprint.backend, example.traced.cell
    if backend.plain is None:
        return Program(blueprint, example)
    plain_blueprint = blueprint._replace(backend=backend.plain)
    plain = Program(plain_blueprint, example) if backend.unproven else None
    expected = plain.trial(example) if plain else None
    try:
        program = Program(blueprint, example)
        pairs = zip(program.trial(example), expected, strict=True) if expected else ()
        if all(np.array_equal(found, wanted, equal_nan=True) for found, wanted in pairs):
            return program
        cause = "its numbers differ"
    except Exception as error:  # a fault of the user's own comes again below
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    plain = plain or Program(plain_blueprint, example)
    _log.warning(
        "%s on %s cannot run as %s (%s), so it takes the plain, slower way",
        *(cell.algorithm, cell.problem, backend.name, cause),
    )
    return plain


_programs = collections.defaultdict[Any, OnceCache[ProgramKey, Program]](lambda: OnceCache(_KEPT_PROGRAMS))


def program_for(blueprint: ProgramKey, example: Lane) -> tuple[Program, bool]:
    """The compiled blueprint, and whether this call compiled it."""

    def build() -> Program:
        program, cell = _build(blueprint, example), example.traced.cell
        used = max(
            map(backends.bytes_used, (program.start, program.advance))
        )  # the trace gave only an estimate
        require_room(used / blueprint.size, cell.algorithm, cell.problem)
        return program

    return _programs[blueprint.device].get(blueprint, build)
