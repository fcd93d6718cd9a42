"""Small edits to a fused program, which make it fit one function or run faster as one."""

import math
import re

from dynopt_jax.engine.blocks.one_function.hlo_text import Computation, Instruction, fused_in

_SMALL_OPERAND = 4096  # elements of a product that a plain loop computes sooner than a library


def edited(computations: list[Computation], *, fuse_products: bool) -> list[Computation]:
    """Only `fuse_products` changes how anything rounds."""
    fused = fused_in(computations)
    products = [p for c in computations if fuse_products and c.name not in fused for p in _fuse_products(c)]
    for computation in computations:
        (_avoid_masked_store if computation.name in fused else _drop_barriers)(computation)
    return _sharing_reducers([*products, *computations])


def _drop_barriers(computation: Computation) -> None:
    """They have done their work once fusion is over, and a region cannot hold one."""
    tuples = {i.name: i.arguments for i in computation.instructions if i.opcode == "tuple"}
    for i in computation.instructions:
        if i.opcode == "opt-barrier" and not i.is_tuple:
            i.opcode = "bitcast"
        elif i.opcode == "opt-barrier" and i.arguments in tuples:
            i.opcode, i.arguments = "tuple", tuples[i.arguments]


def _avoid_masked_store(fused: Computation) -> None:
    """Let a fusion that may keep an operand select once more, NaN for NaN.

    LLVM would turn a selection in place into a masked store, which takes an AMD processor ten times as long.
    """
    may_keep = set[str]()  # what may be an operand, unchanged
    for i in fused.instructions:
        if i.opcode == "parameter" or (i.opcode == "select" and may_keep.intersection(i.operands[1:])):
            may_keep.add(i.name)
    root = next(instruction for instruction in fused.instructions if instruction.name == fused.root)
    name, dtype, dimensions = root.name, root.shape[:3], root.shape[3:]
    if root.name in may_keep and dtype in ("f32", "f64") and dimensions != "[]":
        fused.root, twice = f"{name}.kept", f"{name}, {name}"
        fused.instructions += [
            Instruction(f"{name}.nan", f"{dtype}[]", "constant", "nan"),
            Instruction(f"{name}.nans", root.shape, "broadcast", f"{name}.nan", ", dimensions={}"),
            Instruction(f"{name}.nan_at", f"pred{dimensions}", "compare", twice, ", direction=NE"),
            Instruction(fused.root, root.shape, "select", f"{name}.nan_at, {name}.nans, {name}"),
        ]


def _fuse_products(computation: Computation) -> list[Computation]:
    """Make each small matrix product a fusion, which need not end a region. It gives their computations."""
    shapes, made = {i.name: i.shape for i in computation.instructions}, []
    for i in computation.instructions:
        if not all(_elements(shapes[name]) <= _SMALL_OPERAND for name in i.operands):
            continue
        i.attributes = i.attributes.replace("kind=kOutput", "kind=kLoop")  # a product and a sum
        if i.opcode == "dot":
            factors = [Instruction(f"%x{n}", shapes[i.operands[n]], "parameter", str(n)) for n in range(2)]
            product = Instruction("%product", i.shape, "dot", "%x0, %x1", i.attributes)
            made.append(Computation(f"{i.name}.fused", [*factors, product], product.name))
            i.opcode, i.attributes = "fusion", f", kind=kLoop, calls={made[-1].name}"
    return made


def _elements(shape: str) -> int:
    return math.prod(map(int, re.findall(r"\d+", shape.partition("[")[2].partition("]")[0])))


def _sharing_reducers(computations: list[Computation]) -> list[Computation]:
    """Each reduction has its own copy of its operator, and XLA allocates for every copy at every call."""
    reductions = [i for c in computations for i in c.instructions if i.opcode.startswith("reduce")]
    reducers, first = {name for i in reductions for name in i.called}, dict[str, str]()
    kept = {c.name: first.setdefault(c.without_names(), c.name) for c in computations if c.name in reducers}
    for i in reductions:
        for name in i.called:
            i.attributes = i.attributes.replace(name, kept[name])
    needed = {name for c in computations for i in c.instructions for name in i.called}
    return [c for c in computations if c.is_entry or c.name in needed]
