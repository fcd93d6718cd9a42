"""Grouping the instructions of a fused program into regions, each of which XLA emits as one function.

XLA does that for a call that is marked as small, and aborts the process on much that such a call might hold.
So a region takes only what is listed here. Anything else, such as a sort, stays a kernel between two regions.
Most programs are one region.
"""

import dataclasses
import re
from collections import defaultdict

from dynopt_jax.engine.blocks.one_function.hlo_text import Computation, Instruction, fused_in

_MARK = ', frontend_attributes={xla_cpu_small_call="true"}'
_CONTROL = frozenset({"while", "conditional"})
_WITHOUT_WORK = frozenset({"parameter", "constant", "bitcast", "tuple", "get-tuple-element"})
_KNOWN_WORK = """
    abs add and atan2 bitcast-convert broadcast ceil clamp compare concatenate convert copy cosine divide
    dynamic-slice dynamic-update-slice exponential exponential-minus-one floor fma fusion gather iota
    is-finite log log-plus-one maximum minimum multiply negate not or pad power reduce reduce-window remainder
    reshape reverse round-nearest-afz round-nearest-even rsqrt select shift-left shift-right-arithmetic
    shift-right-logical sign sine slice sqrt subtract tan tanh transpose xor
"""
_KNOWN = _CONTROL | _WITHOUT_WORK | frozenset(_KNOWN_WORK.split())
_FOR_THREADS = re.compile(r'outer_dimension_partitions":\["')
_KNOWN_SHAPE = re.compile(r"(pred|[su](8|16|32|64)|f32|f64)\[[\d,]*\](\{[\d,]*\})?")
_BETWEEN_SHAPES = re.compile(r"[(), ]*(/\*index=\d+\*/[(), ]*)*")


def regrouped(computations: list[Computation]) -> list[Computation]:
    """A module's computations, with their instructions in as few regions as they allow."""
    fused, known = fused_in(computations), set[str]()  # the computations that a region may call
    for computation in computations:
        is_fused = computation.name in fused
        if all(_is_known(i, known) or (is_fused and i.opcode == "dot") for i in computation.instructions):
            known.add(computation.name)

    stepwise, written = {c.name for c in computations if c.is_entry}, []
    for computation in reversed(computations):
        if computation.name not in stepwise:
            written.append(computation)
            continue
        written += (own := _split(computation, known))
        stepwise.update(name for i in own[0].instructions if i.opcode in _CONTROL for name in i.called)
    return written[::-1]


def _is_known(instruction: Instruction, known: set[str]) -> bool:
    return (
        instruction.opcode in _KNOWN
        and (instruction.opcode != "fusion" or "kind=kLoop" in instruction.attributes)
        and not _FOR_THREADS.search(instruction.attributes)
        and _BETWEEN_SHAPES.fullmatch(_KNOWN_SHAPE.sub("", instruction.shape)) is not None
        and known.issuperset(instruction.called)
    )


def _stages(computation: Computation, known: set[str]) -> dict[str, int]:
    """When each instruction runs. An odd stage is a region, and an even one has all that is in none.

    Only arrays may enter or leave a region: within it a tuple is a table of pointers, which nothing outside
    reads or writes.
    """
    instructions = computation.instructions
    tuples = {i.name for i in instructions if i.is_tuple}
    outside = {i.name for i in instructions if i.opcode == "parameter" or not _is_known(i, known)}
    outside |= tuples & {computation.root}
    users = defaultdict(list)
    for instruction in instructions:
        for name in (*instruction.operands, *instruction.after):
            users[name].append(instruction.name)
    while True:
        stages: dict[str, int] = {}
        for i in instructions:
            earliest = max((stages[name] for name in (*i.operands, *i.after)), default=0)
            stages[i.name] = earliest + (earliest % 2 == (i.name in outside))
        for i in reversed(instructions):  # a tuple is made where it is needed
            if i.opcode == "tuple" and i.name not in outside and users[i.name]:
                stages[i.name] = min(stages[name] for name in users[i.name])
        crossing = {
            name
            for i in instructions
            for operand in tuples.intersection(i.operands)
            if stages[operand] != stages[i.name]
            for name in (operand, i.name)
        }
        if crossing <= outside:
            return stages
        outside |= crossing


def _split(computation: Computation, known: set[str]) -> list[Computation]:
    """The computation with calls in place of its regions, and then those."""
    stages, by_name = _stages(computation, known), {i.name: i for i in computation.instructions}
    members = defaultdict(list)
    for instruction in computation.instructions:
        members[stages[instruction.name]].append(instruction)
    exported = {computation.root} | {
        name for i in computation.instructions for name in i.operands if stages[name] != stages[i.name]
    }
    kept: list[Instruction] = []
    regions: list[Computation] = []
    calls: dict[str, str] = {}  # for each member of a region, the call that runs it

    def waiting_for(names: list[str]) -> list[str]:
        return list(dict.fromkeys(calls.get(name, name) for name in names))

    for stage, group in sorted(members.items()):
        if stage % 2 == 0 or all(i.opcode in _WITHOUT_WORK for i in group):
            kept += [dataclasses.replace(i, after=waiting_for(i.after)) for i in group]
            continue
        name, results = f"{computation.name}.region.{stage}", [i for i in group if i.name in exported]
        given = list(dict.fromkeys(n for i in group for n in i.operands if stages[n] != stage))
        regions.append(region := _region(name, [by_name[n] for n in given], group, results))
        after = waiting_for([n for i in group for n in i.after if stages[n] != stage])
        shape = region.instructions[-1].shape
        call = Instruction(
            f"{name}.call", shape, "call", ", ".join(given), f", to_apply={name}{_MARK}", after
        )
        kept.append(call)
        kept += [
            Instruction(i.name, i.shape, "get-tuple-element", call.name, f", index={place}")
            for place, i in enumerate(results)
        ]
        calls |= dict.fromkeys((i.name for i in group), call.name)
    return [dataclasses.replace(computation, instructions=kept), *regions]


def _region(
    name: str, given: list[Instruction], group: list[Instruction], results: list[Instruction]
) -> Computation:
    inside = {i.name for i in group}
    lines = [Instruction(i.name, i.shape, "parameter", str(place)) for place, i in enumerate(given)]
    lines += [dataclasses.replace(i, after=[n for n in i.after if n in inside]) for i in group]
    shape, names = ", ".join(i.shape for i in results), ", ".join(i.name for i in results)
    root = Instruction(f"{name}.results", f"({shape})", "tuple", names)
    return Computation(name, [*lines, root], root.name)
