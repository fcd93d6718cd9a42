"""Compiling the step for blocks of runs on one device."""

import collections
import dataclasses
import functools
import logging
from collections.abc import Sequence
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
from dynopt_jax.engine.step.functions import Parameters, Run, StepFunctions
from dynopt_jax.engine.tracing import Traced, require_room

# XLA records a graph at its first launch, and updates it at later ones. Both ways must be tried.
_TRIAL_STRETCHES = 8, 1, 12, 3
_KEPT_PROGRAMS = 12  # per device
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

    params: Parameters
    seed_words: Any  # (lanes, 2)
    runs: Any


class ProgramKey(NamedTuple):
    """All that a compiled program depends on."""

    functions: StepFunctions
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
        return cls(traced.functions, traced.shared, traced.cell.precision, size, device, backend, runs)

    def inputs(self, lanes: Sequence[Lane]) -> Inputs:
        """Spare lanes repeat the last one, so that they end no later than it."""
        filled = [*lanes, *[lanes[-1]] * (self.size - len(lanes))]
        params = jax.tree.map(lambda *leaves: np.array(leaves), *(lane.traced.params for lane in filled))
        for place in self.shared:
            params.problem[place] = lanes[0].traced.params.problem[place]
        seeds = np.array([keys.seed_words(lane.traced.cell.seed) for lane in filled])
        return Inputs(params, seeds, np.array([lane.run for lane in filled], np.int32))

    def trace(self, inputs: Inputs) -> tuple[Any, Any]:
        """The traced functions that start a block, and that advance it."""
        functions, backend = self.functions, self.backend
        if self.runs:
            edit = functools.partial(callbacks.for_first_runs, runs=self.runs)
            sides: Any = {"algorithm": functions.algorithm, "problem": functions.problem}
            edited = {name: side._make(s.edited(edit) for s in side) for name, side in sides.items()}
            functions = dataclasses.replace(functions, **edited)
        sharding = self.device and jax.sharding.make_single_device_sharding(self.device)

        def placed(*trees: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf.update(sharding=sharding), shapes_of(trees))

        def start_one(given: Inputs) -> Run:
            return functions.start(given.params, keys.key_of(given.seed_words, given.runs))

        def start(given: Inputs) -> Run:
            return jax.vmap(start_one, (backends.axes_of(given, 0),), backend.axis)(given)

        def advance(params: Parameters, runs: Run, steps: jax.Array) -> Run:
            return loop.advance(functions, params, runs, steps, backend.batching)

        started = jax.jit(start, out_shardings=sharding).trace(*placed(inputs))
        advancing = jax.jit(advance, donate_argnums=1)
        return started, advancing.trace(*placed(inputs.params, started.out_info, np.int32(0)))


class Program:
    """What a key describes, compiled. Threads may share it."""

    def __init__(self, key: ProgramKey, example: Lane) -> None:
        self.key, backend = key, key.backend
        # XLA's first passes leave a core idle.
        with scope(key.precision), ThreadPoolExecutor(1) as executor:
            start, advance = key.trace(key.inputs([example]))
            starting = executor.submit(compile_with, start.lower(), backend.start_options)
            self.advance = compile_with(advance.lower(), backend.step_options)
            self.start = starting.result()

    def fetch(self, tree: Any) -> Any:
        """Arrays of a block in NumPy, with one row per lane."""
        with scope(self.key.precision):
            return jax.tree.map(lambda leaf: np.moveaxis(np.array(leaf), self.key.backend.axis, 0), tree)

    def measured(self, runs: Run) -> Run:
        """The counts, totals and curves."""
        records = runs.records._replace(trajectory=None)
        return self.fetch(Run(None, None, None, runs.step_counts, runs.totals, records))  # type: ignore[arg-type]

    def trial(self, example: Lane) -> list[np.ndarray]:
        """All that a block holds after some stretches, in environments short enough to change meanwhile."""
        key = self.key
        inputs = key.inputs([example._replace(run=run) for run in range(key.size)])
        clock = inputs.params.clock
        period = np.minimum(clock.period, 2 * key.functions.algorithm.width + 1)
        params = inputs.params._replace(clock=clock._replace(period=period))
        with scope(key.precision), placement.lock_of(key.device):
            runs = self.start(inputs)
            for steps in _TRIAL_STRETCHES:
                runs = self.advance(params, runs, np.int32(steps))
            held = [np.array(keys.plain(leaf)) for leaf in jax.tree.leaves(runs)]
            del runs  # before another block may take the device
        return held


def _build(key: ProgramKey, example: Lane) -> Program:
    """By the key's backend, or else by the plain one."""
    backend, cell = key.backend, example.traced.cell
    if backend.plain is None:
        return Program(key, example)
    plain_key = key._replace(backend=backend.plain)
    plain = Program(plain_key, example) if backend.unproven else None
    expected = plain.trial(example) if plain else None
    try:
        program = Program(key, example)
        pairs = zip(program.trial(example), expected, strict=True) if expected else ()
        if all(np.array_equal(found, wanted, equal_nan=True) for found, wanted in pairs):
            return program
        cause = "its numbers differ"
    except Exception as error:  # a fault of the user's own comes again below
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    plain = plain or Program(plain_key, example)
    _log.warning(
        "%s on %s cannot run as %s (%s), so it takes the plain, slower way",
        *(cell.algorithm, cell.problem, backend.name, cause),
    )
    return plain


_programs = collections.defaultdict[Any, OnceCache[ProgramKey, Program]](lambda: OnceCache(_KEPT_PROGRAMS))


def program_for(key: ProgramKey, example: Lane) -> tuple[Program, bool]:
    """The program, and whether this call compiled it."""

    def build() -> Program:
        program, cell = _build(key, example), example.traced.cell
        # The trace gave only an estimate.
        used = max(map(backends.bytes_used, (program.start, program.advance)))
        require_room(used / key.size, cell.algorithm, cell.problem)
        return program

    return _programs[key.device].get(key, build)
