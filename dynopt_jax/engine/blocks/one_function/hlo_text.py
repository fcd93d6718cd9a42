"""Reading and writing the text of an optimized HLO module, as far as regrouping its instructions needs."""

import dataclasses
import re

_NAME = re.compile(r"%[\w.-]+")
_HEADER = re.compile(r"(ENTRY )?(%[\w.-]+) .*\{")
_INSTRUCTION = re.compile(r" *(ROOT )?(%[\w.-]+) = (\(.*?\)|\S+) ([a-z0-9-]+)\((.*?)\)(, .*)?")
_PREDECESSORS = re.compile(r", control-predecessors=\{(.*?)\}")


@dataclasses.dataclass(eq=False)
class Instruction:
    """Names begin with %.

    Attributes:
        arguments: what stands in its brackets: operands, a parameter's number or a constant's value.
        after: the instructions that must run first, although it does not read them.
    """

    name: str
    shape: str
    opcode: str
    arguments: str
    attributes: str = ""
    after: list[str] = dataclasses.field(default_factory=list)

    @property
    def operands(self) -> list[str]:
        return _NAME.findall(self.arguments)

    @property
    def called(self) -> list[str]:
        return _NAME.findall(self.attributes)

    @property
    def is_tuple(self) -> bool:
        return self.shape.startswith("(")

    def __str__(self) -> str:
        after = f", control-predecessors={{{', '.join(self.after)}}}" if self.after else ""
        return f"{self.name} = {self.shape} {self.opcode}({self.arguments}){self.attributes}{after}"


@dataclasses.dataclass(eq=False)
class Computation:
    """Each instruction comes after all that it needs."""

    name: str
    instructions: list[Instruction]
    root: str = ""
    is_entry: bool = False

    def __str__(self) -> str:
        lines = (f"  {'ROOT ' * (line.name == self.root)}{line}" for line in self.instructions)
        return "\n".join([f"{'ENTRY ' * self.is_entry}{self.name} {{", *lines, "}"])

    def without_names(self) -> str:
        """Equal for computations that differ only in what they call themselves and their instructions."""
        numbers = {line.name: f"%{number}" for number, line in enumerate(self.instructions)} | {
            self.name: "%"
        }
        return _NAME.sub(lambda name: numbers.get(name[0], name[0]), str(self))


def fused_in(computations: list[Computation]) -> set[str]:
    """The names of those that are the body of a fusion."""
    return {name for c in computations for i in c.instructions if i.opcode == "fusion" for name in i.called}


def parse(text: str) -> tuple[str, list[Computation]]:
    """The module's first line, and its computations, each after those that it calls."""
    first, *lines = text.splitlines()
    computations: list[Computation] = []
    for line in lines:
        if found := _INSTRUCTION.fullmatch(line):
            root, name, shape, opcode, arguments, attributes = found.groups("")
            after = _NAME.findall("".join(_PREDECESSORS.findall(attributes)))
            attributes = _PREDECESSORS.sub("", attributes)
            computations[-1].instructions.append(
                Instruction(name, shape, opcode, arguments, attributes, after)
            )
            if root:
                computations[-1].root = name
        elif found := _HEADER.fullmatch(line):
            computations.append(Computation(found[2], [], is_entry=bool(found[1])))
        elif line not in ("", "}"):
            raise ValueError(f"XLA wrote a line of an unknown form: {line[:80]}")
    return first, computations
