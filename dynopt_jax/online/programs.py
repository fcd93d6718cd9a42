"""The engine's algorithm side, compiled in the pieces that Python calls."""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynopt_jax.core import keys, trees
from dynopt_jax.core.cache import OnceCache
from dynopt_jax.core.context import LOG_ROWS, Log
from dynopt_jax.core.contracts import Batch, Feedback, Space
from dynopt_jax.engine.blocks import backends
from dynopt_jax.engine.blocks.compile_cache import compile_cache
from dynopt_jax.engine.staging.stage import TracedFunction, shapes_of
from dynopt_jax.engine.step import algorithm_side, checks
from dynopt_jax.engine.step.algorithm_side import AlgorithmSide, AlgorithmState

Arrays = list[Array]
Compiled = jax.stages.Compiled
Options = dict[str, Any]


def pack(xp: ModuleType, arrays: Sequence[Any]) -> list[Any]:
    """One vector per dtype, since each array that is passed to a program costs time."""
    dtypes = dict.fromkeys(array.dtype for array in arrays)
    return [xp.concatenate([array.ravel() for array in arrays if array.dtype == dtype]) for dtype in dtypes]


def unpack(vectors: Sequence[Any], like: Sequence[Any]) -> list[Any]:
    """Arrays with the shapes and dtypes of those that were packed. In NumPy they are views."""
    by_dtype = {vector.dtype: vector for vector in vectors}
    starts, arrays = dict.fromkeys(by_dtype, 0), []
    for model in like:
        start, size = starts[model.dtype], math.prod(model.shape)
        arrays.append(by_dtype[model.dtype][start : start + size].reshape(model.shape))
        starts[model.dtype] += size
    return arrays


class _Carry(NamedTuple):
    """What passes from one program to the next. A checkpoint stores it by these names."""

    key: Array
    state: Any
    points: Array  # (W, D), as asked; of no meaning before an `ask`

    @classmethod
    def of(cls, current: AlgorithmState, points: Array) -> "_Carry":
        return cls(current.key, current.state, points)

    def plain(self) -> Arrays:
        return [keys.plain(leaf) for leaf in jax.tree.leaves(self)]

    def filled(self, vectors: Arrays) -> "_Carry":
        """With packed arrays in place of its shapes."""

        def restore(leaf: Array, model: Any) -> Array:
            return jax.random.wrap_key_data(leaf, dtype=model.dtype) if keys.is_key(model) else leaf

        leaves = unpack(vectors, list(self.layout().values()))
        return jax.tree.map(restore, jax.tree.unflatten(jax.tree.structure(self), leaves), self)

    def layout(self) -> dict[str, Any]:
        paths = [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(self)]
        return dict(zip(paths, shapes_of(jax.eval_shape(_Carry.plain, self)), strict=True))

    def packed_shapes(self) -> list[Any]:
        return jax.eval_shape(lambda carry: pack(jnp, carry.plain()), self)


class Asked(NamedTuple):
    """What a step gives, beside the carry."""

    points: Any  # (W, D), the next batch
    active: Any  # (W,) bool
    searching: Any  # (W,) bool, the slots that are neither upkeep nor constraint queries
    noticed: Any  # () bool, the tell before it learned of a change
    checking: Any  # () bool, the batch ends with a sentry
    recommended: Any  # (D + 1,), the point and its expected value; empty if the algorithm states none

    def vector(self) -> Array:
        """One array is fetched sooner than six."""
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in self])

    @classmethod
    def of(cls, vector: Array, width: int, dimension: int) -> "Asked":
        numbers, size = np.asarray(vector), width * dimension
        flags = numbers[size : size + 2 * width + 2] > 0
        points, recommended = numbers[:size].reshape(width, dimension), numbers[size + len(flags) :]
        return cls(points, flags[:width], flags[width:-2], bool(flags[-2]), bool(flags[-1]), recommended)


def with_context(algorithm: Any, state: Any, context: Array, elapsed: Array) -> Any:
    informed = trees.typed(algorithm.with_context(state, context, elapsed))
    checks.require_stable(algorithm, state, informed, "with_context")
    return informed


def observe(algorithm: Any, state: Any, points: Array, rows: Array, context: Array, marks: Array) -> Any:
    """`marks` (3, N) tell which rows hold a reading, which are new, and the time elapsed before each."""
    feedback = Feedback.of(Batch.of(points, active=marks[0] > 0), rows[:, 0], constraints=rows[:, 1:])
    informed = trees.typed(algorithm.observe(state, Log(feedback, context, marks[2], marks[1] > 0)))
    checks.require_stable(algorithm, state, informed, "observe")
    return informed


class Programs:
    """They take and give a `_Carry` packed into plain arrays, which are cheap to pass and to store.

    A carry *waits* for the feedback to its batch, or *rests* before an `ask`. `start` and `step` serve a run
    without a context, and `step_in_context` one with it. The smaller pieces let a log come in between.

    The *feedback* is a vector of `changed`, and of each slot's `evaluated`, value and constraints.
    A *moment* is a vector of the context (K,), the time elapsed, whether `x0` is due, and `x0` (D,).
    """

    def __init__(
        self,
        side: AlgorithmSide,
        space: Space,
        numbers: list[Any],
        device: Any,
        options: tuple[Options, Options],
    ) -> None:
        self.side, self.space, self.numbers, self.device = side, space, shapes_of(numbers), device
        self.start_options, self.step_options = options
        waiting, batch, _ = side.ask.result
        self._waiting, self._resting = (
            _Carry.of(waiting, batch.points),
            _Carry.of(side.start.result, batch.points),
        )
        self.layout = self._waiting.layout()
        self._with_hooks = OnceCache[Any, Compiled](8)

    @functools.cached_property
    def resting_layout(self) -> dict[str, Any]:
        return self._resting.layout()

    def floats(self, *shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, self.space.lower.dtype)

    def log_shapes(self, context: int) -> list[jax.ShapeDtypeStruct]:
        """Of the arrays that `observe` takes."""
        widths = self.space.dimension, 1 + self.space.constraints, context
        return [*(self.floats(LOG_ROWS, width) for width in widths), self.floats(3, LOG_ROWS)]

    @functools.cached_property
    def start(self) -> Compiled:
        def start(numbers: Arrays, words: Array, box: Array) -> tuple[Arrays, Array]:
            x0 = None if self.space.x0 is None else box[2]
            return self._ask(numbers, self._init(numbers, words, box), False, x0)

        return self._compile(start, self.start_options, *self._start_shapes)

    @functools.cached_property
    def step(self) -> Compiled:
        def step(numbers: Arrays, leaves: Arrays, feedback: Array) -> tuple[Arrays, Array]:
            return self._ask(numbers, *self._tell(numbers, leaves, feedback))

        return self._compile(step, self.step_options, *self._tell_shapes)

    def step_in_context(self, inform: TracedFunction, context: int) -> Compiled:
        """It takes the leaves, and the feedback and the moment as one vector."""
        size = self._feedback_size

        def step(numbers: Arrays, leaves: Arrays, given: Array) -> tuple[Arrays, Array]:
            return self._ask_at(numbers, *self._tell(numbers, leaves, given[:size]), inform, given[size:])

        given = self.floats(size + context + 2 + self.space.dimension)
        return self._once((inform, context), step, self.step_options, self._waiting, given)

    @functools.cached_property
    def init(self) -> Compiled:
        def init(numbers: Arrays, words: Array, box: Array) -> Arrays:
            return self._at_rest(self._init(numbers, words, box))

        return self._compile(init, self.start_options, *self._start_shapes)

    @functools.cached_property
    def tell(self) -> Compiled:
        def tell(numbers: Arrays, leaves: Arrays, feedback: Array) -> tuple[Arrays, Array]:
            told, noticed = self._tell(numbers, leaves, feedback)
            return self._at_rest(told), noticed

        return self._compile(tell, self.start_options, *self._tell_shapes)

    def observe(self, learn: TracedFunction, context: int) -> Compiled:
        def observe(numbers: Arrays, leaves: Arrays, *log: Array) -> Arrays:
            key, state, _ = self._resting.filled(leaves)
            return self._at_rest(AlgorithmState(key, learn(numbers, state, *log)))

        return self._once(
            (learn, context), observe, self.step_options, self._resting, *self.log_shapes(context)
        )

    def ask(self, inform: TracedFunction | None, context: int) -> Compiled:
        def ask(numbers: Arrays, leaves: Arrays, moment: Array) -> tuple[Arrays, Array]:
            key, state, _ = self._resting.filled(leaves)
            return self._ask_at(numbers, AlgorithmState(key, state), False, inform, moment)

        moment = self.floats(context + 2 + self.space.dimension)
        return self._once((inform, context), ask, self.start_options, self._resting, moment)

    @property
    def _start_shapes(self) -> tuple[Any, ...]:
        return shapes_of(keys.seed_words(0)), self.floats(
            2 + (self.space.x0 is not None), self.space.dimension
        )

    @property
    def _tell_shapes(self) -> tuple[Any, ...]:
        return self._waiting.packed_shapes(), self.floats(self._feedback_size)

    @property
    def _feedback_size(self) -> int:
        return 1 + self.side.width * (2 + self.space.constraints)

    def _init(self, numbers: Arrays, words: Array, box: Array) -> AlgorithmState:
        x0 = None if self.space.x0 is None else box[2]
        space = Space.of(*box[:2], changes=self.space.changes, constraints=self.space.constraints, x0=x0)
        _, key = jax.random.split(keys.key_of(words, 0))
        return self.side.start(numbers, key, space)

    def _tell(self, numbers: Arrays, leaves: Arrays, given: Array) -> tuple[AlgorithmState, Array]:
        key, state, points = self._waiting.filled(leaves)
        rows = given[1:].reshape(len(points), -1)
        served = Batch.of(points, active=rows[:, 0] > 0)
        feedback = Feedback.of(served, rows[:, 1], constraints=rows[:, 2:], changed=given[0] > 0)
        return self.side.tell(numbers, AlgorithmState(key, state), feedback)

    def _at_rest(self, told: AlgorithmState) -> Arrays:
        return pack(jnp, _Carry.of(told, jnp.zeros_like(self._resting.points)).plain())

    def _ask_at(
        self,
        numbers: Arrays,
        told: AlgorithmState,
        noticed: Any,
        inform: TracedFunction | None,
        moment: Array,
    ) -> tuple[Arrays, Array]:
        size = len(moment) - 2 - self.space.dimension
        if inform is not None:
            told = told._replace(state=inform(numbers, told.state, moment[:size], moment[size]))
        return self._ask(numbers, told, noticed, moment[size + 2 :], moment[size + 1] > 0)

    def _ask(
        self, numbers: Arrays, told: AlgorithmState, noticed: Any, x0: Array | None = None, due: Any = True
    ) -> tuple[Arrays, Array]:
        waiting, batch, extras = self.side.ask(numbers, told)
        batch = batch if x0 is None else algorithm_side.beginning_at(x0, batch, extras, due)
        stated = (
            jnp.zeros(0) if extras.recommended is None else jnp.append(extras.recommended, extras.expected)
        )
        searching = ~batch.upkeep if extras.queries is None else ~batch.upkeep & ~extras.queries
        asked = Asked(
            batch.points, batch.active, searching, noticed, batch.active[-1] & batch.upkeep[-1], stated
        )
        # Without the barrier XLA may compute a point once for each of its copies, and round them differently.
        leaves, asked = jax.lax.optimization_barrier((_Carry.of(waiting, batch.points).plain(), asked))
        return pack(jnp, leaves), asked.vector()

    def _once(
        self, hook: Any, function: Callable[..., Any], options: dict[str, Any], carry: _Carry, *arguments: Any
    ) -> Compiled:
        """Algorithms with the same three functions may differ in a hook."""
        return self._with_hooks.get(
            (function.__name__, hook),
            lambda: self._compile(function, options, carry.packed_shapes(), *arguments),
        )[0]

    def _compile(self, function: Any, options: dict[str, Any], *arguments: Any) -> Compiled:
        here = jax.sharding.make_single_device_sharding(self.device)
        placed = jax.jit(function, in_shardings=here, out_shardings=here)
        with compile_cache(None):
            return backends.compile_single_run(placed.lower(self.numbers, *arguments), options)
