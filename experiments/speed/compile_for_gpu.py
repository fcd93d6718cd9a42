"""Compile every algorithm and problem for an H100 without having one, and count the read-backs per step.

Each algorithm is compiled in a study, with and without the graph, in `simulate` and in `OnlineOptimizer`. The
exit status is 1 if any of these fails. It says nothing about speed. It needs the CUDA plugin of the installed
JAX version, about 570 MB:

\b
    pip install --no-deps jax-cuda12-pjrt==VERSION jax-cuda12-plugin==VERSION nvidia-cuda-nvcc-cu12
    python experiments/speed/compile_for_gpu.py --out FOLDER
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import click
import jax
import pandas as pd
from jax.experimental import topologies
from xla_dumps import Dump

import dynopt_jax as dj
from dynopt_jax.core.registry import ALGORITHMS, PROBLEMS
from dynopt_jax.engine.blocks import backends, schedule
from dynopt_jax.engine.blocks.program import Lane, ProgramKey
from dynopt_jax.engine.scope import scope
from dynopt_jax.studies.plan import study_of

MEMORY = 80 * 2**30
H100 = f"""
platform_name: "CUDA"
device_description_str: "H100 80GB"
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  driver_version: "12.8.0"  runtime_version: "12.8.0"
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  l2_cache_size: 52428800  memory_bandwidth: 3352000000000  device_memory_size: {MEMORY}
}}
"""
# A device that is only described cannot tell its memory.
STAND_IN = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 0.75 * MEMORY})
CELLS = [(name, "mpb") for name in ALGORITHMS] + [("rpso", name) for name in PROBLEMS if name != "mpb"]
CELLS += [("peak-tracker", "gmpb"), ("upso", "drifting"), ("smn-bbpso", "g24"), ("sma-bbpso", "static")]
SIMULATED_RUNS = 500


def dumped(lowered, options: dict, runs: int) -> tuple[jax.stages.Compiled, Dump]:
    """With all of the options: one that XLA does not know is a failure here."""
    with tempfile.TemporaryDirectory() as folder:
        compiled, dump = lowered.compile(options | {"xla_dump_to": folder}), Dump(folder)
    if faults := dump.faults(runs):
        raise click.ClickException(faults[0])
    return compiled, dump


def in_a_study(traced, device) -> dict:
    size = schedule.block_size(traced, STAND_IN)
    with mock.patch.dict(os.environ, DYNOPT_GPU_GRAPH="off"):
        plain = ProgramKey.of(traced, size, device)
    with mock.patch.dict(os.environ, DYNOPT_GPU_GRAPH="on"):
        graph = ProgramKey.of(traced, size, device).backend
    start, advance = plain.trace(plain.inputs([Lane(traced, 0)]))
    dumped(start.lower(), plain.backend.start_options, size)
    compiled, dump = dumped(advance.lower(), plain.backend.step_options, size)
    in_graph = dump if graph is plain.backend else dumped(advance.lower(), graph.step_options, size)[1]
    megabytes = round(backends.bytes_used(compiled) / 1e6)
    counts = {"study": dump.read_backs(), "graph": in_graph.read_backs()}
    return {"kernels": dump.kernels(), "megabytes": megabytes, **counts}


def in_simulate(cell, device) -> int:
    """As a user would compile it: under `vmap`, with XLA's own options."""
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), SIMULATED_RUNS))
    runs = jax.jit(jax.vmap(lambda key: dj.simulate(key, cell.algorithm, cell.problem)))
    placed = keys.update(sharding=jax.sharding.make_single_device_sharding(device))
    return dumped(runs.lower(placed), {}, SIMULATED_RUNS)[1].read_backs()


def in_ask_and_tell(algorithm, device) -> int:
    """One more than the program's own, for the points that it hands to Python."""
    dumps = []

    def compile_and_keep(lowered, options):
        compiled, dump = dumped(lowered, options, 1)
        dumps.append(dump)
        return compiled

    with jax.default_device(device):
        programs = dj.OnlineOptimizer(algorithm, lower=0, upper=100, dimension=5)._stepper(0)._programs
    with mock.patch.object(backends, "compile_with", compile_and_keep):
        programs.start, programs.step  # noqa: B018
    return dumps[-1].read_backs() + 1


def compile_cell(algorithm: str, problem: str) -> dict:
    (device,) = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=H100).devices
    traced = study_of(algorithm, problem).cells[0].traced
    with scope("float64"):
        row = in_a_study(traced, device) | {"simulate": in_simulate(traced.cell, device)}
        return row | ({"online": in_ask_and_tell(algorithm, device)} if problem == "mpb" else {})


def in_own_process(cell: tuple[str, str], out: Path) -> dict:
    """XLA ends the process on some faults."""
    names, path = dict(zip(("algorithm", "problem"), cell, strict=True)), out / f"{'_'.join(cell)}.json"
    if not path.exists():
        command = [sys.executable, __file__, "--here", "--cell", *cell]
        done = subprocess.run(
            command, capture_output=True, text=True, env=os.environ | {"JAX_PLATFORMS": "cpu"}
        )
        if done.returncode:
            click.echo(f"{' on '.join(cell)} failed:\n{done.stderr[-2000:]}", err=True)
            return names | {"failed": True}
        path.write_text(done.stdout)
    click.echo(f"{' on '.join(cell)}: {path.read_text().strip()}", err=True)
    return names | json.loads(path.read_text())


@click.command(help=__doc__)
@click.option("--cell", "cells", nargs=2, multiple=True, help="An algorithm and a problem, in place of all.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="For gpu.csv. It resumes.")
@click.option("--jobs", default=backends.CORES, help="Processes at a time.")
@click.option("--here", is_flag=True, hidden=True)
def main(cells, out, jobs, here):
    if here:
        click.echo(json.dumps(compile_cell(*cells[0])))
        return
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(jobs) as pool:
        (out := out or Path(scratch)).mkdir(parents=True, exist_ok=True)
        table = pd.DataFrame(
            pool.map(lambda cell: in_own_process(cell, out), cells or CELLS)
        ).convert_dtypes()
        table.assign(jax=jax.__version__).to_csv(out / "gpu.csv", index=False)
    click.echo(table.to_string(index=False))
    sys.exit("failed" in table)


if __name__ == "__main__":
    main()
