"""Rules for branches and loops. `apply(equation, lanes, replay, *inputs)` gives all outputs, or None."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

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
        return _selected(condition, taken(), usual)

    return lax.cond(jnp.any(condition), mixed, lambda: usual)


def _selected(condition: Array, new: Sequence[Laned], old: Sequence[Laned]) -> list[Laned]:
    def select(chosen: Array, otherwise: Array) -> Laned:
        return Laned(store(lax.select(jnp.broadcast_to(condition, chosen.shape), chosen, otherwise)))

    return [b if a is b else select(a.array, b.array) for a, b in zip(new, old, strict=True)]


def _scan(equation: JaxprEqn, lanes: int, replay: Replay, *inputs: Any) -> list[Any] | None:
    """The operands are constants, the carry, and then arrays that have one more axis than in the body."""
    graph, known = Graph(equation.params["jaxpr"]), equation.params
    if (len(graph.arguments), len(graph.results)) != (len(inputs), len(equation.outvars)):
        return None

    def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(whole.aval.shape == part.aval.shape for whole, part in zip(outer, inner, strict=True))

    end, count = unsliced(equation.invars, graph.arguments), unsliced(equation.outvars, graph.results)

    @in_order()
    def turn(carry: list[Laned], slices: Sequence[Any]) -> tuple[list[Laned], list[Laned]]:
        results = replay(graph, [*inputs[: end - count], *carry, *slices])
        results = [_in_lanes(result, lanes) for result in results]
        return results[:count], results[count:]

    start = [_in_lanes(value, lanes) for value in inputs[end - count : end]]
    carry, stacked = lax.scan(turn, start, inputs[end:], known["length"], known["reverse"])
    return [*carry, *stacked]


def _while(equation: JaxprEqn, lanes: int, replay: Replay, *inputs: Any) -> list[Any] | None:
    """It goes on while any run does, and leaves the others as they are."""
    known = equation.params
    test, body = Graph(known["cond_jaxpr"]), Graph(known["body_jaxpr"])
    first, second = known["cond_nconsts"], known["cond_nconsts"] + known["body_nconsts"]
    if any(operation.name == "dynamic_update_slice" for operation in body.operations):
        return None  # there is no rule for it, so its whole array would be transposed in every turn

    def tested(carry: list[Laned]) -> tuple[Array, list[Laned]]:
        return _in_lanes(replay(test, [*inputs[:first], *carry])[0], lanes).array, carry

    @in_order()
    def turn(state: tuple[Array, list[Laned]]) -> tuple[Array, list[Laned]]:
        going, carry = state
        results = [_in_lanes(result, lanes) for result in replay(body, [*inputs[first:second], *carry])]
        return tested(_selected(going, results, carry))

    start = tested([_in_lanes(value, lanes) for value in inputs[second:]])
    return lax.while_loop(lambda state: jnp.any(state[0]), turn, start)[1]


_SCAN = "jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"
_WHILE = "cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"
RULES = {"cond": Rule(_cond, {"branches": anything, "branches_platforms": anything}, None)}
# A user's loops stay with `vmap`, so that their runs round as they did when they were stored.
BUILT_IN_RULES = RULES | {
    "scan": Rule(_scan, dict.fromkeys(_SCAN, anything), None),
    "while": Rule(_while, dict.fromkeys(_WHILE, anything), None),
}
