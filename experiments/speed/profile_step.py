"""Time per fused kernel of one cell on the CPU. ALGORITHM and PROBLEM are specs.

One function has no kernels to time, so this compiles them apart. They do the same work.
"""

import os
import re
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import click
import jax
import numpy as np

from benchmarks_jax import Problem
from dynopt_jax import Algorithm
from dynopt_jax.core.specs import build
from dynopt_jax.engine.blocks.program import Lane, Program, ProgramKey
from dynopt_jax.engine.blocks.schedule import block_size
from dynopt_jax.engine.cell import Cell
from dynopt_jax.engine.scope import scope
from dynopt_jax.engine.tracing import Tracer


@click.command(help=__doc__)
@click.argument("algorithm")
@click.argument("problem")
@click.option(
    "--steps", default=200, help="Steps to profile. The best of five stretches as long is timed first."
)
@click.option("--skip", default=0, help="Steps to take before that.")
@click.option("--top", default=15, help="Kernels to list.")
@click.option("--hlo", type=click.File("w"), help="Write the compiled program here, to look kernels up in.")
def main(algorithm, problem, steps, skip, top, hlo):
    os.environ["DYNOPT_ONE_FUNCTION"] = "off"
    traced, device = (
        Tracer().cell(Cell(build(algorithm, Algorithm), build(problem, Problem))),
        jax.devices("cpu")[0],
    )
    key = ProgramKey.of(traced, block_size(traced, device), device)
    lanes = [Lane(traced, run) for run in range(key.size)]
    program, inputs = Program(key, lanes[0]), key.inputs(lanes)

    def stretch(runs, steps=steps):
        return jax.block_until_ready(program.advance(inputs.params, runs, np.int32(steps)))

    with scope(key.precision), tempfile.TemporaryDirectory() as folder:
        runs, seconds = stretch(program.start(inputs), skip), np.inf
        for _ in range(5):
            began = time.process_time()
            runs = stretch(runs)
            seconds = min(seconds, time.process_time() - began)
        with jax.profiler.trace(folder):
            runs = stretch(runs)
        if np.max(runs.totals.charged) == traced.cell.problem.budget:
            raise click.UsageError("the run ends within the profile; give fewer --steps or a longer run")
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))

    text, durations = program.advance.as_text(), defaultdict(list)
    shapes = dict(re.findall(r"%([\w.-]+) = (\w+\[[\d,]*\])", text))
    for event in (event for plane in profile.planes for line in plane.lines for event in line.events):
        if event.name in shapes:
            durations[event.name].append(event.duration_ns)
    overhead = min(map(np.median, durations.values()))  # the profiler's own, and a kernel's fixed cost
    costs = {name: (np.median(times) - overhead) * len(times) / steps for name, times in durations.items()}
    kernels = sum(map(len, durations.values())) / steps
    click.echo(f"{1e6 * seconds / steps:.1f} us and {kernels:.0f} kernels per step of {key.size} runs")
    for name in sorted(costs, key=costs.get, reverse=True)[:top]:
        click.echo(f"{costs[name] / 1000:9.2f} us  {name}  {shapes[name]}")
    if hlo:
        hlo.write(text)


if __name__ == "__main__":
    main()
