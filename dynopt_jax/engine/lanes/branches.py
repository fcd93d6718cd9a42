"""The rules for `cond` and `scan`. `apply(equation, lanes, replay, *inputs)` gives all outputs, or None."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from dynopt_jax.engine.lanes import target
from dynopt_jax.engine.lanes.graph import Graph
from dynopt_jax.engine.lanes.kernels import in_order, store
from dynopt_jax.engine.lanes.randomness import unpacked
from dynopt_jax.engine.lanes.rules import Laned, Rule, anything, spread

Replay = Callable[[Graph, Sequence[Any]], list[Any]]


def _cond(equation: JaxprEqn, lanes: int, replay: Replay, index: Any, *operands: Any) -> list[Any] | None:
    platforms = equation.params.get("branches_platforms")
    if isinstance(index, Laned) and (platforms is not None or len(equation.params["branches"]) != 2):
        return None
    graphs = [Graph(branch) for branch in equation.params["branches"]]
    outputs = _passed_through(graphs, operands)
    changed = [position for position in range(len(equation.outvars)) if position not in outputs]
    laned = set(changed) if isinstance(index, Laned) else _reached_by_lanes(graphs, operands)

    def branch(graph: Graph) -> list[Any]:
        results = replay(graph, operands)
        return [_in_lanes(results[i], lanes) if i in laned else results[i] for i in changed]

    branches = [functools.partial(branch, graph) for graph in graphs]
    if isinstance(index, Laned):
        results = _if_any(index.array != 0, *branches)
    else:
        results = _one_branch(index, branches, platforms)
    outputs.update(zip(changed, results, strict=True))
    return [outputs[position] for position in range(len(outputs))]


def _passed_through(graphs: Sequence[Graph], operands: Sequence[Any]) -> dict[int, Any]:
    """By their position, the outputs that are the same operand in every branch."""
    returned = []
    for graph in graphs:
        given = dict(zip(graph.arguments, operands, strict=True))
        returned.append([given.get(result) for result in graph.results])
    return {
        position: first
        for position, (first, *others) in enumerate(zip(*returned, strict=True))
        if first is not None and all(other is first for other in others)
    }


def _reached_by_lanes(graphs: Sequence[Graph], operands: Sequence[Any]) -> set[int]:
    """The positions of the outputs that some branch computes from an operand in lanes."""
    positions: set[int] = set()
    for graph in graphs:
        given = zip(graph.arguments, operands, strict=True)
        reached = {argument for argument, operand in given if isinstance(operand, Laned)}
        for operation in graph.operations:
            if not reached.isdisjoint(operation.inputs):
                reached.update(operation.outputs)
        positions.update(position for position, result in enumerate(graph.results) if result in reached)
    return positions


def _in_lanes(value: Any, lanes: int) -> Laned:
    return value if isinstance(value, Laned) else unpacked(spread(value, lanes))


def _one_branch(index: Array, branches: Sequence[Callable[[], list[Any]]], platforms: Any) -> list[Any]:
    """The same branch in every run, so only that one is computed."""
    branches = [in_order()(branch) for branch in branches]
    if platforms is None:
        return lax.switch(index, branches)
    named = zip(platforms, branches, strict=True)
    return lax.platform_dependent(
        **{name: branch for names, branch in named for name in names or ["default"]}
    )


def _if_any(
    condition: Array, otherwise: Callable[[], list[Laned]], taken: Callable[[], list[Laned]]
) -> list[Laned]:
    """A branch that differs between runs. Its true side is skipped in a step in which no run takes it.

    The false side is computed outside. XLA may round two copies of it differently, and then a run's numbers
    would depend on whether a neighbour takes the true side.
    """
    usual = otherwise()

    @in_order()
    def mixed() -> list[Laned]:
        return [
            Laned(store(lax.select(jnp.broadcast_to(condition, new.array.shape), new.array, old.array)))
            for new, old in zip(taken(), usual, strict=True)
        ]

    return lax.cond(jnp.any(condition), mixed, lambda: usual)


def _scan(equation: JaxprEqn, lanes: int, replay: Replay, *inputs: Any) -> list[Any] | None:
    """Only where the sums in its body would otherwise round as LLVM pleases."""
    if not target.fixes_rounding():
        return None
    graph, known = Graph(equation.params["jaxpr"]), equation.params
    first, count = known["num_consts"], known["num_carry"]

    @in_order()
    def turn(carry: list[Laned], slices: Sequence[Any]) -> tuple[list[Laned], list[Laned]]:
        results = [_in_lanes(result, lanes) for result in replay(graph, [*inputs[:first], *carry, *slices])]
        return results[:count], results[count:]

    start = [_in_lanes(value, lanes) for value in inputs[first : first + count]]
    carry, stacked = lax.scan(turn, start, inputs[first + count :], known["length"], known["reverse"])
    return [*carry, *stacked]


_SCAN = dict.fromkeys(("jaxpr", "num_consts", "num_carry", "length", "reverse", "unroll"), anything)
RULES = {
    "cond": Rule(_cond, {"branches": anything, "branches_platforms": anything}, None),
    "scan": Rule(_scan, _SCAN, None),
}
