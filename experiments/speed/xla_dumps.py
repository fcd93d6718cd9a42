"""Counting in what XLA writes out when it compiles for a GPU."""

import re
from pathlib import Path

KERNEL = re.compile(r" (fusion|custom-call|copy|sort|scatter)\(")
HOST = re.compile(r" (infeed|outfeed|send|recv)\(|custom_call_target=\"[^\"]*callback")


class Dump:
    """The one program that was compiled with `xla_dump_to` set to this folder."""

    def __init__(self, folder: str) -> None:
        def read(ending: str) -> str:
            (path,) = Path(folder).glob(f"*{ending}")
            return path.read_text()

        self.text, self.thunks = read("after_optimizations.txt"), read("after_thunk_passes.txt")
        names = re.findall(r'annotation: "([^"]+)"\s+thunk_id: (\d+)', read("thunk_metadata.txt"))
        self.names = {int(number): name for name, number in names}
        loops = re.findall(r'%([\w.-]+) = [^\n]* while\([^\n]*"known_trip_count":\{"n":"(\d+)"', self.text)
        self.fixed_loops = {name: int(turns) for name, turns in loops}

    def kernels(self) -> int:
        """Those in the largest outer loop, which is the step, with inner loops and branches counted once."""
        found = re.findall(r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", self.text, re.MULTILINE | re.DOTALL)
        bodies = dict(found)

        def within(line: str) -> int:
            if not re.search(r" (while|conditional)\(", line):
                return bool(KERNEL.search(line))
            called = [bodies[name] for name in re.findall(r"%([\w.-]+)", line) if name in bodies]
            return sum(within(inner) for body in called for inner in body.splitlines())

        entry = bodies[re.search(r"^ENTRY %([\w.-]+)", self.text, re.MULTILINE)[1]]
        return max(map(within, entry.splitlines()))

    def read_backs(self) -> int:
        """The loops and branches whose condition the host must read, each counted once.

        Those in a command buffer are nodes of a CUDA graph, and a loop of fixed length needs no reading.
        """
        count, graph_depth = 0, None
        for indent, number, kind in re.findall(r"^( *)(\d+): (k\w+)", self.thunks, re.MULTILINE):
            if graph_depth is None or len(indent) <= graph_depth:
                graph_depth = len(indent) if kind == "kCommandBuffer" else None
                is_open_loop = kind == "kWhile" and self.names[int(number)] not in self.fixed_loops
                count += is_open_loop or kind == "kConditional"
        return count

    def faults(self, runs: int) -> list[str]:
        """What would compile, and then take the runs of a block one by one or wait for Python."""
        found = [f"it talks to the host: {match[0]}" for match in HOST.finditer(self.text)]
        if runs > 1:
            found += [f"{name} takes {n} turns" for name, n in self.fixed_loops.items() if n % runs == 0]
            found += re.findall(r"cusolver_(?:orgqr|geqrf)\w*", self.text)
        return found
