"""From a cell to its traced rules, with all that can be checked before anything is compiled."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from benchmarks_jax.options.config import Config
from benchmarks_jax.problem import Problem
from dynopt_jax.core import keys
from dynopt_jax.core.contracts import Algorithm, Space
from dynopt_jax.engine.cell import Cell
from dynopt_jax.engine.scope import scope
from dynopt_jax.engine.staging import conversions, user_code
from dynopt_jax.engine.staging.fingerprint import digest_of
from dynopt_jax.engine.staging.stage import TracedFunction, bytes_in
from dynopt_jax.engine.step import algorithm_side as searcher
from dynopt_jax.engine.step import checks
from dynopt_jax.engine.step.algorithm_side import AlgorithmSide, Report
from dynopt_jax.engine.step.ledger import Clock
from dynopt_jax.engine.step.problem_side import Needs, ProblemSide
from dynopt_jax.engine.step.records import Recording
from dynopt_jax.engine.step.rules import Numbers, Protocol, Rules
from dynopt_jax.engine.step.trajectories import window_of

MAX_RUN_BYTES = 4 * 2**30
_REMEMBERED = 128
_BRIEF_PERIOD = 4
Result = TypeVar("Result")


def numbers_of(config: Config, precision: str) -> Any:
    """A configuration with its numbers as typed scalars."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, np.int32 if isinstance(leaf, int) else precision), config
    )


def require_room(size: float, *configs: Config) -> None:
    """Raise if one run of an algorithm, perhaps on a problem, takes too many bytes."""
    if size > MAX_RUN_BYTES:
        what = f"one run of {' on '.join(map(str, configs))}"
        raise ValueError(
            f"{what} needs about {size / 2**30:,.1f} GiB; the limit is {MAX_RUN_BYTES // 2**30} GiB"
        )


def bytes_needed(state: Any, stages: tuple[TracedFunction, ...]) -> int:
    """An estimate for one run: twice the state and the largest intermediate array."""
    return 2 * (bytes_in(state) + max(stage.largest_bytes for stage in stages))


def needs_of(algorithm: Algorithm, problem: Problem, *, measured: bool) -> Needs:
    built_in = user_code.is_built_in((algorithm, problem))
    return Needs(problem._is_static(), bool(algorithm.uses_gradient), not built_in, measured and not built_in)


def is_slot_by_slot(problem: Problem) -> bool:
    brief = isinstance(problem.period, int) and problem.period <= _BRIEF_PERIOD
    return brief and problem.changes == "hidden" and not problem._is_static()


def points_at_once(algorithm: AlgorithmSide, slot_by_slot: bool) -> int:
    """How many the problem evaluates in one call."""
    return (1 if slot_by_slot else algorithm.width) + (algorithm.ask.result[2].recommended is not None)


def rules_of(
    algorithm: AlgorithmSide,
    world: ProblemSide,
    problem: Problem,
    needs: Needs,
    recording: Recording,
    slot_by_slot: bool,
) -> Rules:
    """The rules for two staged sides."""
    announced, always_moves = problem.changes == "announced", world.change.result[1] is None
    opening, remarks = world.begin.result, algorithm.ask.result[2]
    protocol = Protocol(
        maximize=bool(problem.maximize),
        has_optimum=bool(problem.has_optimum),
        announced=announced,
        free_upkeep=problem.upkeep == "free",
        batch_ends_at_change=needs.static or (announced and always_moves),
        slot_by_slot=slot_by_slot,
        counts_penalized=not user_code.is_built_in(problem),
        recommends_best=all(part is None for part in (remarks.recommended, opening.sensor, opening.warm_up)),
        warms_up=opening.warm_up is not None,
        static=needs.static,
        constrained=opening.space.constraints > 0,
        has_queries=remarks.queries is not None,
    )
    return Rules(algorithm, world, protocol, recording, tuple(algorithm.tell.result[1]))


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A cell as the engine runs it.

    Attributes:
        shared: the places of the problem's numbers that choose a branch, on which a block must agree.
        larger: gives the same cell with the algorithm's next larger pool, if its pool grows.
    """

    cell: Cell
    rules: Rules
    numbers: Numbers
    shared: tuple[int, ...]
    larger: Callable[[], "Traced"] | None

    @property
    def stages(self) -> tuple[TracedFunction, ...]:
        return *self.rules.algorithm, *self.rules.problem

    @property
    def opaque(self) -> bool:
        """Whether it calls code that its trace does not show."""
        return any(stage.fingerprint.opaque for stage in self.stages)

    @property
    def calls_python(self) -> bool:
        return any(stage.calls_python for stage in self.stages)

    @property
    def needs_host(self) -> bool:
        """Whether a step does something that no CUDA graph can hold."""
        stepping = *self.rules.algorithm[1:], *self.rules.problem[1:]
        return self.opaque or any(stage.calls_solver for stage in stepping)

    @property
    def digest(self) -> str:
        """Of the program, without the numbers."""
        programs = [stage.fingerprint.digest for stage in self.stages]
        return digest_of(programs, tuple(self.rules.protocol), self.rules.diagnostics)

    @property
    def bytes_per_run(self) -> int:
        world, space, *_ = self.rules.problem.begin.result
        recording, width = self.rules.recording, self.rules.algorithm.width
        if self.cell.trajectories:  # the host holds them whole until the block ends
            recording = recording._replace(trajectory=self.cell.problem.budget)
        kept = recording.numbers(space.dimension, space.constraints, width) * space.lower.dtype.itemsize
        return 2 * kept + bytes_needed((world, self.rules.algorithm.start.result), self.stages)

    @functools.cached_property
    def work(self) -> float:
        """A rough measure of the time that a run takes."""
        algorithm = self.rules.algorithm
        step = algorithm.ask.work + self.rules.problem.evaluate.work + algorithm.tell.work
        return step * self.cell.problem.budget / algorithm.width


class _Remembered(NamedTuple):
    code: user_code.BuiltInCode
    stages: Any


_built_in: dict[Hashable, _Remembered] = {}
_built_in_lock = threading.Lock()


class Tracer:
    """Traces for one study or one call. It traces a user's code once; ours is traced once for all."""

    def __init__(self) -> None:
        self._seen: dict[Hashable, tuple[Config, Any]] = {}

    def cell(self, cell: Cell, *, best: bool = False) -> Traced:
        """Raises a one-line ValueError or TypeError if the cell cannot run.

        Args:
            best: keep the best point, in place of the measures' penalty. The pool then has a fixed size.
        """
        growing = not best and user_code.is_built_in(cell.algorithm)
        traced = self._sized(cell, cell.algorithm._pools() if growing else (cell.algorithm,), best)
        require_room(traced.bytes_per_run, cell.algorithm, cell.problem)
        return traced

    def _sized(self, cell: Cell, algorithms: tuple[Algorithm, ...], best: bool) -> Traced:
        algorithm, problem, precision = algorithms[0], cell.problem, cell.precision
        needs = needs_of(algorithm, problem, measured=not best)
        if not user_code.is_ours(type(problem)):
            with scope(precision):
                checks.require_box(problem)
        begun = self.beginning(problem, precision, needs)
        searching = self.algorithm(algorithm, precision, begun.result.space, searcher.diagnostics)
        slot_by_slot = is_slot_by_slot(problem)
        world = self.problem(problem, precision, needs, points_at_once(searching, slot_by_slot))
        samples = 1 if slot_by_slot else -(-searching.width // cell.stride)
        space = begun.result.space
        window = window_of(problem.budget, searching.width, space.dimension + space.constraints + 1)
        recording = Recording(cell.curve_points, samples, window if cell.trajectories else 0, best)
        clock = Clock(
            *np.array([problem.period, problem.environments, problem.budget, cell.stride], np.int32)
        )
        leaves = (jax.tree.leaves(numbers_of(config, precision)) for config in (algorithm, problem))
        digits = jax.config.jax_default_matmul_precision

        def grown() -> Traced:
            with jax.default_matmul_precision(digits):  # on another thread, which has its own setting
                return self._sized(cell, algorithms[1:], best)

        larger = functools.cache(grown) if algorithms[1:] else None
        rules = rules_of(searching, world, problem, needs, recording, slot_by_slot)
        numbers = Numbers(next(leaves), next(leaves), clock, np.asarray(-np.inf, precision) if best else None)
        return Traced(cell, rules, numbers, problem._selectors(), larger)

    def algorithm(self, algorithm: Algorithm, precision: str, space: Space, report: Report) -> AlgorithmSide:
        def trace(numbers: Algorithm) -> AlgorithmSide:
            return AlgorithmSide.staged(numbers, keys.SHAPE, space, report)

        return self._once(algorithm, precision, (jax.tree.structure(space), space.dimension, report), trace)

    def beginning(self, problem: Problem, precision: str, needs: Needs) -> TracedFunction:
        begin = ProblemSide.plain(needs).begin
        return self._once(
            problem, precision, needs, lambda numbers: TracedFunction(begin, numbers, keys.SHAPE)
        )

    def problem(self, problem: Problem, precision: str, needs: Needs, width: int) -> ProblemSide:
        begun = self.beginning(problem, precision, needs)
        return self._once(
            problem,
            precision,
            (needs, width),
            lambda numbers: ProblemSide.staged(numbers, begun, width, needs),
        )

    def _once(
        self, config: Config, precision: str, purpose: Hashable, trace: Callable[[Any], Result]
    ) -> Result:
        key = user_code.structure(config), precision, purpose, jax.config.jax_default_matmul_precision
        if key not in self._seen:
            work = functools.partial(trace, numbers_of(config, precision))
            built_in = user_code.is_built_in(config)
            stages = _ours(key, precision, work) if built_in else _theirs(config, precision, work)
            self._seen[key] = config, stages  # the key holds only while the configuration lives
        return self._seen[key][1]


def _ours(key: Hashable, precision: str, work: Callable[[], Result]) -> Result:
    with _built_in_lock:
        known = _built_in.pop(key, None)
        if known is None or known.code.has_changed():
            with scope(precision):
                stages = work()
            known = _Remembered(user_code.BuiltInCode(), stages)
        _built_in[key] = known
        if len(_built_in) > _REMEMBERED:
            del _built_in[next(iter(_built_in))]
        return known.stages


def _theirs(config: Config, precision: str, work: Callable[[], Result]) -> Result:
    try:
        return conversions.afresh(precision, work)
    except TypeError as error:
        cause = " ".join(str(error).split())
        if precision == "float32" or not ("float32" in cause and "float64" in cause):
            raise
        raise TypeError(
            f'{config.name} mixes float32 with the float64 of the run: pass precision="float32", or convert '
            f"its float32 arrays with .astype(float). JAX says: {cause}"
        ) from error
