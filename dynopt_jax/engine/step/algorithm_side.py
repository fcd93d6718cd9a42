"""The algorithm's side of a step. Studies, `simulate`, `minimize` and `OnlineOptimizer` all go through it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Algorithm, Batch, Feedback, Space
from dynopt_jax.engine.staging.stage import TracedFunction
from dynopt_jax.engine.step import checks

MAX_IDLE_STEPS = 10_000  # an algorithm that asks for no charged point this often in a row would never end
Readout = Callable[[Algorithm, Any], Any]  # what a driver wants to know of the state after each `tell`


class AlgorithmState(NamedTuple):
    key: Array
    state: Any


class AskExtras(NamedTuple):
    """What an algorithm may say beside a batch."""

    recommended: Array | None  # (D,)
    expected: Array | None  # (), the value there; NaN if it cannot tell
    queries: Array | None  # (W,) bool, the slots that need only their constraints


class AlgorithmSide(NamedTuple):
    """The three functions below, plain or traced. Each takes the algorithm, or its numbers, first."""

    start: Any
    ask: Any
    tell: Any

    @classmethod
    def plain(cls, dimension: int, readout: Readout) -> "AlgorithmSide":
        return cls(
            start, functools.partial(ask, dimension=dimension), functools.partial(tell, readout=readout)
        )

    @classmethod
    def traced(
        cls, algorithm: Algorithm, key: Array, space: Space, readout: Readout, context: Any = None
    ) -> "AlgorithmSide":
        """Trace one step, and raise a one-line error if it breaks the contract.

        Args:
            context: its shape, if `ask` is to take one.
        """
        plain = cls.plain(space.dimension, readout)
        started = TracedFunction(plain.start, algorithm, key, space)
        asked = TracedFunction(plain.ask, algorithm, started.result, context)
        waiting, batch, _ = asked.result
        feedback = _feedback_shapes(batch, space.constraints, algorithm.uses_gradient)
        told = TracedFunction(plain.tell, algorithm, waiting, feedback)
        checks.require_stable(algorithm, started.result.state, told.result[0].state)
        return cls(started, asked, told)

    @property
    def width(self) -> int:
        """The slots of a batch, once traced."""
        return self.ask.result[1].points.shape[0]


def start(algorithm: Algorithm, key: Array, space: Space) -> AlgorithmState:
    init_key, step_key = jax.random.split(key)
    return AlgorithmState(step_key, trees.typed(algorithm.init(init_key, space)))


def ask(
    algorithm: Algorithm, current: AlgorithmState, context: Array | None = None, *, dimension: int
) -> tuple[AlgorithmState, Batch, AskExtras]:
    if context is not None:
        current = current._replace(state=_with_context(algorithm, current.state, context))
    key, ask_key = jax.random.split(current.key)
    asked = algorithm.ask(ask_key, current.state)
    checks.require_batch(algorithm, asked, dimension)
    (points, active, upkeep), state = asked
    batch = Batch(jnp.asarray(points, float), jnp.asarray(active, bool), jnp.asarray(upkeep, bool))
    return trees.typed((AlgorithmState(key, state), batch, _extras(algorithm, state, batch)))


def _with_context(algorithm: Any, state: Any, context: Array) -> Any:
    """A problem counts evaluations, and has no time in between."""
    informed = trees.typed(algorithm.with_context(state, context, jnp.asarray(jnp.nan, float)))
    checks.require_stable(algorithm, state, informed, "with_context")
    return informed


def _extras(algorithm: Algorithm, state: Any, batch: Batch) -> AskExtras:
    point, queries, expected = algorithm.recommended_point(state), algorithm.constraint_queries(state), None
    if point is not None:
        point, expected = jnp.asarray(point, float), jnp.asarray(algorithm._expected_value(state), float)
        checks.require_shape(algorithm, "recommended_point", point, batch.points.shape[1:])
    if queries is not None:
        queries = jnp.asarray(queries, bool)
        checks.require_shape(algorithm, "constraint_queries", queries, batch.active.shape)
    return AskExtras(point, expected, queries)


def beginning_at(x0: Array, batch: Batch, extras: AskExtras, due: Array | bool = True) -> Batch:
    """The batch with `x0` (D,) in place of the first point that gets a value, if that is `due`."""
    valued = batch.active if extras.queries is None else batch.active & ~extras.queries
    first = due & valued & (jnp.cumsum(valued, dtype=jnp.int32) == 1)
    return batch._replace(points=trees.where(first, x0[None], batch.points))


def tell(
    algorithm: Algorithm, current: AlgorithmState, feedback: Feedback, *, readout: Readout
) -> tuple[AlgorithmState, Any]:
    state = trees.typed(algorithm.tell(current.state, feedback))
    return current._replace(state=state), readout(algorithm, state)


def diagnostics(algorithm: Algorithm, state: Any) -> dict[str, Array]:
    readings = algorithm.diagnostics(state)
    checks.require_diagnostics(algorithm, readings)
    return {name: jnp.asarray(reading, float) for name, reading in readings.items()}


def noticed_change(algorithm: Algorithm, state: Any) -> Array:
    return jnp.asarray(algorithm.noticed_change(state), bool).reshape(())


def _feedback_shapes(batch: Batch, constraints: int, gradient: bool) -> Feedback:
    points, width = batch.points, batch.points.shape[0]
    values, limits = (jax.ShapeDtypeStruct(shape, points.dtype) for shape in ((width,), (width, constraints)))
    changed = jax.ShapeDtypeStruct((), bool)
    return Feedback(points, values, limits, values, batch.active, changed, points if gradient else None)  # type: ignore[arg-type]
