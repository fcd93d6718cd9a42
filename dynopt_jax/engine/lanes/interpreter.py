"""Replay a function that was traced for one run, with a trailing axis of runs.

`jax.vmap` moves the batch to the front, which leaves innermost loops of length 5, the dimension. With the
runs last, each operation is a loop over whole SIMD registers. An operation that no rule knows goes through
`jax.vmap`, and so does the whole function if its replay fails.
"""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from dynopt_jax.engine.lanes import (
    branches,
    fallback,
    functions,
    indexing,
    randomness,
    reductions,
    shapes,
    target,
)
from dynopt_jax.engine.lanes.fusion import adds_two_products, computes, stored_values
from dynopt_jax.engine.lanes.graph import Graph, Operation
from dynopt_jax.engine.lanes.kernels import in_order, store
from dynopt_jax.engine.lanes.randomness import is_splitmix, packed, unpacked
from dynopt_jax.engine.lanes.rules import Laned, rule_for

_LOGGER = logging.getLogger("dynopt_jax.engine.lanes")
_RULES = shapes.RULES | reductions.RULES | indexing.RULES | randomness.RULES


def across_lanes(
    traced: ClosedJaxpr, arguments: Sequence[Array], in_lanes: Sequence[bool], **options: bool
) -> list[Array]:
    """`jax.vmap` of `traced`, over the last axis of the arguments that are `in_lanes` and of all results.

    At least one argument must be in lanes. One that is, and is returned unchanged, comes back as the same
    object. The `options` are those of a `Target`.
    """
    wanted = target.Target(**options)
    try:
        with target.replaying_for(wanted):
            return _replay_apart(traced, arguments, in_lanes)
    except Exception as error:
        _LOGGER.debug("The function runs under jax.vmap, since its replay failed: %r", error)
    return fallback.vmap_function(traced, arguments, in_lanes)


def _replay_apart(traced: ClosedJaxpr, arguments: Sequence[Array], in_lanes: Sequence[bool]) -> list[Array]:
    """Replay in a trace of its own, so that a failure leaves nothing in the caller's."""
    lanes = next(argument.shape[-1] for argument, laned in zip(arguments, in_lanes, strict=True) if laned)
    replay = _Replay(lanes, jax.enable_x64.value)
    graph, unchanged = Graph(traced), dict[int, Array]()

    @in_order()
    def replayed(*arrays: Array) -> dict[int, Array]:
        with jax.enable_x64(True):  # for the keys; all other types are fixed by now
            inputs = [unpacked(x) if laned else x for x, laned in zip(arrays, in_lanes, strict=True)]
            given = {id(x): old for x, old in zip(inputs, arguments, strict=True) if isinstance(x, Laned)}
            results = replay(graph, inputs)
            unchanged.update((i, given[id(x)]) for i, x in enumerate(results) if id(x) in given)
            return {
                i: packed(x, graph.results[i].aval, lanes)
                for i, x in enumerate(results)
                if i not in unchanged
            }

    results = jax.jit(replayed)(*arguments) | unchanged
    return [results[position] for position in range(len(results))]


@dataclasses.dataclass(frozen=True)
class _Replay:
    lanes: int
    x64: bool  # the caller's setting

    def __call__(self, graph: Graph, arguments: Sequence[Any]) -> list[Any]:
        guarded = {operation for operation in graph.operations if self._guards_angles(operation)}
        stored, values = stored_values(graph, guarded), dict(zip(graph.arguments, arguments, strict=True))
        for operation in graph.operations:
            inputs = [values.get(value, value.constant) for value in operation.inputs]
            if (
                target.fixes_rounding()
                and adds_two_products(operation, stored)
                and isinstance(inputs[1], Laned)
            ):
                inputs[1] = Laned(target.rounded(inputs[1].array))
            outputs = self._apply(operation.equation, inputs, operation in guarded)
            for value, output in zip(operation.outputs, outputs, strict=True):
                if isinstance(output, Laned):
                    self._check(operation, output.array, value.aval)
                if value in stored and value.size and not any(output is given for given in inputs):
                    output = _stored(output, operation not in guarded and computes(operation, stored))
                values[value] = output
        return [values.get(value, value.constant) for value in graph.results]

    def _guards_angles(self, operation: Operation) -> bool:
        return not target.current().built_in and rule_for(operation.equation, functions.ANY_ANGLE) is not None

    def _apply(self, equation: JaxprEqn, inputs: list[Any], guarded: bool) -> list[Any]:
        if not any(isinstance(value, Laned) for value in inputs):
            return fallback.bind(equation, inputs, self.x64)
        if rule := rule_for(
            equation, branches.BUILT_IN_RULES if target.current().built_in else branches.RULES
        ):
            if (outputs := rule(equation, self.lanes, self, *inputs)) is not None:
                return outputs
        elif not _has_shared_key(equation, inputs):
            rule = rule_for(equation, functions.ANY_ANGLE if guarded else _RULES)
            if rule and (output := rule(equation, self.lanes, *inputs)) is not None:
                return [Laned(output)]
        return fallback.vmap_operation(equation, inputs, self.lanes, self.x64)

    def _check(self, operation: Operation, array: Array, aval: Any) -> None:
        """A later JAX may change what a primitive returns without changing its parameters."""
        dtype = np.uint64 if is_splitmix(aval) else aval.dtype
        if array.shape != (*aval.shape, self.lanes) or array.dtype != dtype:
            raise TypeError(f"{operation.name} gave {jax.typeof(array)} for {self.lanes} lanes of {aval}")


def _has_shared_key(equation: JaxprEqn, inputs: list[Any]) -> bool:
    """Only keys in lanes are held as the integers that the rules expect."""
    pairs = zip(inputs, equation.invars, strict=True)
    return any(not isinstance(value, Laned) and is_splitmix(variable.aval) for value, variable in pairs)


def _stored(value: Any, computed: bool) -> Any:
    if isinstance(value, Laned):
        return Laned(store(value.array, computed=computed))
    return store(value, computed=computed)
