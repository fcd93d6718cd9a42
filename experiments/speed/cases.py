"""What is timed. `python cases.py NAME SCALAR.c` times one case and prints a line of JSON."""

import functools
import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import peers

EXPERIMENTS = Path(__file__).resolve().parents[1]
GRID = [f"--algorithm={name}" for name in ("mqso", "amqso", "ftmpso", "chpsols")]

RIVALS = (
    *("cpso", "cpsor", "gi-amppso", "spso-ap-ad", "cde", "dynpopde", "mnafsa", "cellular-pso", "tp-cpso"),
    *("ga-repair", "drepair-ga", "drepair-riga", "drepair-hyperm", "genocop", "dgenocop"),
)
# Cases that are timed beside another of this version, with that other.
BESIDE = {
    "dynopt PSO on the 30-D sphere, 100 runs": "evosax PSO on the 30-D sphere, 100 runs",
    "dynopt CHPSOLS, 8 cells of 8 runs, whole command": "dynopt CHPSOLS, 1 cell of 64 runs, whole command",
}


def ours(algorithm: str, problem, runs: int, cores: int | None = None, repeats: int = 1) -> tuple:
    """A short case is repeated, and its median time is taken."""
    if cores:  # before JAX starts its threads
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import dynopt_jax as dj

    trials = [timed(dj.run(algorithm, problem, runs=runs, progress=False)) for _ in range(repeats)]
    return trials[0][0], float(np.median([trial[1] for trial in trials])), *trials[0][2:]


def timed(results) -> tuple:
    timing, evaluations = results.info["timing"], int(results.metrics["evaluations"].sum())
    return evaluations, timing["run_seconds"], timing["compile_seconds"], timing["compilations"]


def command(*arguments: str, cache: str = "off") -> float:
    began, environment = time.perf_counter(), os.environ | {"DYNOPT_CACHE_DIR": cache}
    subprocess.run(  # -P, so that the current folder does not hide the version under test
        [sys.executable, "-P", "-m", "dynopt_jax", *arguments],
        check=True,
        capture_output=True,
        env=environment,
    )
    return time.perf_counter() - began


def whole_study(*arguments: str) -> tuple:
    """From the command to its exit, with nothing cached. The run seconds include the compiling."""
    import dynopt_jax as dj

    with tempfile.TemporaryDirectory() as folder:
        seconds = command("run", *arguments, "--out", folder)
        evaluations, _, *compiling = timed(dj.load(folder))
        if kept := os.environ.get("KEEP_SUMMARY"):
            shutil.copy(Path(folder, "summary.csv"), kept)
    return evaluations, seconds, *compiling


def grid(shifts: list[float], environments: int = 100) -> tuple:
    return whole_study(*GRID, *(f"--problem=mpb:shift={s},environments={environments}" for s in shifts))


def radii(values: Iterable[int], runs: int) -> tuple:
    """At the smaller radii, pools fill."""
    algorithms = (f"--algorithm=chpsols:density_radius={value}" for value in values)
    return whole_study(*algorithms, "--problem=mpb", f"--runs={runs}")


def small_study(*algorithms: str, warm: bool) -> tuple:
    """30 runs of two environments. The first command finds the cache empty, and fills it."""
    study = ("run", "--problem=mpb:environments=2", *(f"--algorithm={name}" for name in algorithms))
    with tempfile.TemporaryDirectory() as cache:
        seconds = command(*study, cache=cache)
        return 0, command(*study, cache=cache) if warm else seconds, 0


def own_problem(algorithm: str, runs: int) -> tuple:
    """A user's code, which is compiled as kernels."""
    import jax.numpy as jnp

    import benchmarks_jax as bj

    def cones(x, t):
        centres = 50 + 40 * jnp.sin(jnp.arange(50).reshape(10, 5) ** 2 + t / 50)
        return jnp.min(jnp.linalg.norm(x[None] - centres, axis=1) + jnp.arange(10))

    limits = {"lower": 0, "upper": 100, "dimension": 5}
    return ours(algorithm, bj.FunctionProblem(cones, **limits, period=5000, environments=30), runs)


def minimize_again() -> tuple:
    """The seconds of a further call with an unchanged function, its run of 10,000 evaluations included."""
    import jax
    import jax.numpy as jnp

    import dynopt_jax as dj

    target, compilations = np.linspace(1, 2, 5), []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))

    def cost(x):
        return jnp.sum((x - target) ** 2)

    def call():
        dj.minimize(cost, lower=-5, upper=5, dimension=5)

    first = timeit.timeit(call, number=1)
    compilations.clear()
    again = float(np.median(timeit.repeat(call, number=1, repeat=9)))
    return 0, again, first, sum("backend_compile" in event for event in compilations)


def ask_and_tell(algorithm: str = "peak-tracker", dimension: int = 5, cycles: int = 2000) -> tuple:
    """The seconds of one cycle, without the objective."""
    import dynopt_jax as dj

    began = time.perf_counter()
    optimizer, seconds = dj.OnlineOptimizer(algorithm, lower=0, upper=9, dimension=dimension), []
    for _ in range(cycles):
        points = optimizer.ask()
        asked = time.perf_counter()
        values = np.sum((points - 3) ** 2, axis=1)
        evaluated = time.perf_counter()
        optimizer.tell(values)
        seconds.append(asked - began + time.perf_counter() - evaluated)
        began = time.perf_counter()
    return 0, float(np.mean(seconds[2:])), sum(seconds[:2])


def ask_and_tell_in_context(dimension: int = 10, contexts: int = 3, cycles: int = 2000) -> tuple:
    """Likewise, for one noisy reading at a time of a bowl whose optimum follows the context."""
    import dynopt_jax as dj

    random, began = np.random.default_rng(0), time.perf_counter()
    optimizer = dj.OnlineOptimizer("drift-tracker", lower=0, upper=9, dimension=dimension, context=contexts)
    seconds, effects = [], random.normal(0, 0.5, (contexts, dimension))
    for cycle in range(cycles):
        context = np.sin(cycle / (50 + 17 * np.arange(contexts)))
        began = time.perf_counter() if cycle else began
        points = optimizer.ask(1, context=context)
        asked = time.perf_counter()
        values = np.sum((points - 4 - context @ effects) ** 2, axis=1) + random.normal(0, 0.1)
        evaluated = time.perf_counter()
        optimizer.tell(values)
        seconds.append(asked - began + time.perf_counter() - evaluated)
    return 0, float(np.mean(seconds[2:])), sum(seconds[:2])


def trajectories(kept: bool) -> tuple:
    """They take 784 MB, which is what the two cases' peak memory should differ by."""
    import dynopt_jax as dj

    return timed(dj.run("mqso", "mpb", runs=32, trajectories=kept, progress=False))


def summarize(algorithms: int) -> tuple:
    import growth_analysis

    return 0, growth_analysis.summarize_seconds(algorithms), 0


def cases(scalar: str) -> dict:
    """Each gives (evaluations, run seconds, compile seconds[, compilations]). Ours are "dynopt ..."."""
    return {
        "C mQSO, one core": lambda: peers.scalar(scalar, "mqso", 100),
        "dynopt mQSO, 512 runs": lambda: ours("mqso", "mpb", 512),
        "dynopt mQSO, 96 runs, one core": lambda: ours("mqso", "mpb", 96, cores=1, repeats=3),
        "DEAP multi-swarm": lambda: peers.deap_multi_swarm(200_000),
        "C CHPSOLS, one core": lambda: peers.scalar(scalar, "chpso", 100),
        "dynopt CHPSOLS, 256 runs": lambda: ours("chpsols", "mpb", 256),
        "dynopt CHPSOLS, 96 runs, one core": lambda: ours("chpsols", "mpb", 96, cores=1),
        "dynopt PeakTracker on GMPB F2, 31 runs": lambda: ours("peak-tracker", "gmpb:instance=F2", 31),
        "gmpb F2, no optimizer": lambda: peers.gmpb_alone(200_000),
        "dynopt PSO on the 30-D sphere, 100 runs": lambda: ours("pso", "static:ranges=full", 100, repeats=9),
        "evosax PSO on the 30-D sphere, 100 runs": lambda: peers.evosax_pso(100),
        "PySwarms PSO on the 30-D sphere": lambda: peers.pyswarms_pso(10),
        "dynopt CHPSOLS, 30 runs": lambda: ours("chpsols", "mpb", 30),
        "dynopt CHPSOLS, 4 runs": lambda: ours("chpsols", "mpb", 4),
        "dynopt CHPSOLS on a user's problem, 64 runs": lambda: own_problem("chpsols", 64),
        "dynopt PSO on a user's problem, 64 runs": lambda: own_problem("pso", 64),
        "dynopt SMN-BBPSO on G24, 50 runs": lambda: ours("smn-bbpso", "g24", 50, repeats=9),
        "dynopt PeakTracker on G24, 50 runs": lambda: ours("peak-tracker", "g24", 50, repeats=9),
        "dynopt SMA-BBPSO on Rastrigin, 30 runs": lambda: ours("sma-bbpso", "static:function=rastrigin", 30),
        "dynopt mQSO, 500 runs, 10 environments": lambda: ours("mqso", "mpb:environments=10", 500),
        "dynopt mQSO, 5,000 runs, 10 environments": lambda: ours("mqso", "mpb:environments=10", 5000),
        "dynopt mQSO, 64 runs, 100 environments": lambda: ours("mqso", "mpb", 64),
        "dynopt mQSO, 64 runs, 1,000 environments": lambda: ours("mqso", "mpb:environments=1000", 64),
        "dynopt mQSO, 64 runs, 200 peaks": lambda: ours("mqso", "mpb:peaks=200", 64),
        "dynopt mQSO, 32 runs": lambda: trajectories(False),
        "dynopt mQSO, 32 runs, 784 MB of trajectories": lambda: trajectories(True),
        "dynopt summarize, 10 algorithms": lambda: summarize(10),
        "dynopt summarize, 100 algorithms": lambda: summarize(100),
        "dynopt OnlineOptimizer, one ask and tell": ask_and_tell,
        "dynopt DriftTracker in 10-D, one ask and tell": lambda: ask_and_tell("drift-tracker", 10),
        "dynopt DriftTracker in 10-D with 3 contexts, one ask and tell": ask_and_tell_in_context,
        "dynopt DriftTracker in 100-D, one ask and tell": lambda: ask_and_tell("drift-tracker", 100, 200),
        "dynopt PSO on a plant, period 1": lambda: ours("pso", "plant:budget=30000", 32, repeats=3),
        "dynopt PSO on a plant, period 1,000": lambda: ours(
            "pso", "plant:budget=30000,period=1000", 32, repeats=3
        ),
        "dynopt minimize, a further call": minimize_again,
        "dynopt CHPSOLS, 1 cell of 64 runs, whole command": lambda: radii([20], 64),
        "dynopt CHPSOLS, 8 cells of 8 runs, whole command": lambda: radii(range(12, 27, 2), 8),
        "dynopt grid of 16 cells, whole command": lambda: grid([1, 2, 3, 5]),
        "dynopt grid of 160 cells, 10 environments, whole command": lambda: grid(np.arange(1, 41) / 8, 10),
        "dynopt UPSO, 120 cells of 100 runs, whole command": lambda: whole_study(
            str(EXPERIMENTS / "parsopoulos2005.toml"), "--part=main"
        ),
        "dynopt cec2025.toml, whole command": lambda: whole_study(str(EXPERIMENTS / "cec2025.toml")),
        "dynopt small study, cold cache, whole command": lambda: small_study("chpsols", warm=False),
        "dynopt small study, warm cache, whole command": lambda: small_study("chpsols", warm=True),
        "dynopt small study of two cells, warm cache, whole command": lambda: small_study(
            "chpsols", "mqso", warm=True
        ),
        "dynopt --help, whole command": lambda: (0, command("--help"), 0),
    } | {f"dynopt rival {name}, 31 runs": functools.partial(ours, name, "mpb", 31) for name in RIVALS}


def peak_megabytes() -> float:
    """Of this process or a child. On Linux `ru_maxrss` starts at the parent's size, so /proc is asked."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    if sys.platform != "linux":
        return max(children, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    own = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return max(children, own) * 1024 / 1e6


if __name__ == "__main__":
    began = time.perf_counter()
    measured = cases(sys.argv[2])[sys.argv[1]]()
    names = "evaluations", "run_seconds", "compile_seconds", "compilations"
    usage = {
        "cores_busy": sum(os.times()[:4]) / (time.perf_counter() - began),
        "peak_megabytes": peak_megabytes(),
    }
    print(json.dumps(dict(zip(names, measured, strict=False)) | usage))
