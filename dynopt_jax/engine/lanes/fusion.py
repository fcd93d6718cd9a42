"""Decide which values are stored, and which are computed inside the loops of their users.

XLA fuses a cheap producer into every consumer and computes it again there, once per element read. Chains
of cheap operations add up, and a broadcast multiplies them. So the recomputation is estimated here, and a
value is stored wherever it costs more than one more kernel.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

from dynopt_jax.engine.lanes import randomness, reductions, shapes
from dynopt_jax.engine.lanes.graph import Graph, Operation, Value

# Costs are per element, in additions.
_KERNEL = 100
_MEMORY = 2
_COSTS = {
    "div": 8,
    "sqrt": 12,
    "rsqrt": 20,
    "exp": 25,
    "log": 40,
    "sin": 40,
    "cos": 40,
    "erf_inv": 100,
    "pow": 200,
}
_COSTS |= dict.fromkeys(randomness.RULES, 12)
_COSTS |= dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "iota"), 0)
# Each is a long chain of dependent steps. With two in one loop, a processor cannot overlap its rounds.
_LONG_CHAINS = ("log", "sin", "cos", "exp", "random_bits")
_MANY = 10  # elements per run, from which that outweighs a kernel
_PRODUCTS = ("mul", "square", "integer_pow", "div", "exp", "erf_inv", "reduce_prod")  # or what ends in one
_FUSIBLE = {*shapes.ELEMENTWISE, *_COSTS}

Reads = dict[Hashable, float]  # for each loop nest and way of indexing, the elements that it computes


def _is_fusible(operation: Operation) -> bool:
    if operation.name.startswith("reduce_") and operation.name in reductions.RULES:
        return _fan_in(operation) <= reductions.UNROLLED
    return operation.name in _FUSIBLE and len(operation.outputs) == 1


def _fan_in(operation: Operation) -> float:
    if not operation.name.startswith("reduce_"):
        return 1
    return max(operation.inputs[0].size, 1) / max(operation.outputs[0].size, 1)


def _reads(operation: Operation, operand: Value, reads: Reads) -> Reads:
    """How `operand` is read, given how the operation's output is."""
    if operand.size == operation.outputs[0].size and operation.name not in ("transpose", "rev"):
        return reads
    indexing: Any = operand.aval.shape
    if operation.name not in shapes.ELEMENTWISE:
        indexing = indexing, operation.parameters
    return {hash((loop, indexing)): count * _fan_in(operation) for loop, count in reads.items()}


def stored_values(graph: Graph, branching: set[Operation]) -> set[Value]:
    """The values that must not be fused into their users. Nothing fuses with a `branching` operation."""
    stored, repeats = set(graph.results), dict[Value, float]()
    reads: dict[Value, Reads] = defaultdict(dict)
    for operation in reversed(graph.operations):
        if operation in branching or not _is_fusible(operation):
            stored.update(operation.outputs)
            if operation.name in reductions.SINGLE_PASS:
                reads[operation.inputs[0]][operation] = operation.inputs[0].size
            else:
                stored.update(operation.inputs)
            continue
        (output,) = operation.outputs
        if operation.name in _LONG_CHAINS and output.size >= _MANY:
            stored.add(output)
        if operation.name in ("div", "rem") and output.aval.dtype.kind in "iu":  # no processor vectorizes it
            stored.add(output)
        extra = sum(reads[output].values()) - output.size
        own = reads[output]
        if output in stored or (extra > 0 and _COSTS.get(operation.name) != 0):
            repeats[output], own = extra, {output: output.size}
        for operand in operation.inputs:
            reads[operand].update(_reads(operation, operand, own))

    # A value's cone is all that is computed again with it, as costs per element of the value.
    cones: dict[Value, dict[Value, float]] = defaultdict(dict)
    unrolled: dict[Value, float] = {}
    for operation in graph.operations:
        if operation in branching or not _is_fusible(operation):
            stored.update(operand for operand in operation.inputs if unrolled.get(operand, 1) > 1)
            continue
        (output,), fan_in = operation.outputs, _fan_in(operation)
        cone, unrolled[output] = {output: _COSTS.get(operation.name, 1) * fan_in}, fan_in
        for operand in operation.inputs:
            # XLA refuses to emit a producer many times over, and would store a larger array instead.
            if fan_in * unrolled.get(operand, 1) > reductions.UNROLLED:
                stored.add(operand)
            if operand in stored:
                continue
            unrolled[output] = max(unrolled[output], fan_in * unrolled.get(operand, 1))
            cone.update((value, cost * fan_in) for value, cost in cones[operand].items())
        if repeats.get(output, 0) * (sum(cone.values()) - 1) > _KERNEL + _MEMORY * output.size:
            stored.add(output)
        cones[output] = cone
    return {value for value in stored if value.source is not None}


def computes(operation: Operation, stored: set[Value]) -> bool:
    """Whether storing the output takes a fused kernel, and is not a view, a copy or a call."""
    if (
        operation.name in ("reshape", "squeeze", "broadcast_in_dim")
        and operation.inputs[0].size == operation.outputs[0].size
    ):
        source = operation.inputs[0].source
        return source is not None and operation.inputs[0] not in stored and computes(source, stored)
    return (
        _is_fusible(operation)
        or operation.name.startswith(("reduce_", "arg"))
        or operation.name in ("gather", "dynamic_slice", "dot_general")
    )


def adds_two_products(operation: Operation, stored: set[Value]) -> bool:
    """Whether it is a sum or a difference that could be fused with either of its operands."""

    def is_product(value: Value) -> bool:
        source = value.source
        if source is None or value in stored:
            return False
        if (
            source.name == "neg"
            or _COSTS.get(source.name) == 0
            or (source.name == "reduce_sum" and _fan_in(source) == 1)
        ):
            return any(map(is_product, source.inputs))
        return source.name in _PRODUCTS

    return operation.name in ("add", "sub") and all(map(is_product, operation.inputs))
