"""The user's own settings and processes."""

import contextlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import dynopt_jax as dj
from tests.helpers import problem_of

pytestmark = pytest.mark.slow

SWITCHES = {
    "debug_nans": lambda: jax.debug_nans(True),
    "debug_infs": lambda: jax.debug_infs(True),
    "disable_jit": jax.disable_jit,
    "transfer_guard": lambda: jax.transfer_guard("disallow"),
    "strict promotion": lambda: jax.numpy_dtype_promotion("strict"),
}


@pytest.mark.parametrize("names", [list(SWITCHES), ["debug_nans", "debug_infs"]])
def test_debugging_switches_change_nothing(plain_backend, tmp_path, names):
    def answers():
        algorithm = dj.PSO(population=4, inertia=lambda step: 0.5)
        study = dj.run(algorithm, problem_of(lambda x, t: x[0] + len(names)), runs=1, trajectories=True)
        best = dj.minimize(jnp.sum, lower=[0], upper=[1], budget=8, algorithm=algorithm)
        optimizer = dj.OnlineOptimizer(algorithm, lower=[0], upper=[1])
        optimizer.tell(optimizer.ask()[:, 0])
        optimizer.save(tmp_path / "state")
        return study.metrics["offline_error"][0], best.value, optimizer.ask().tolist()

    with contextlib.ExitStack() as stack:
        for name in names:
            stack.enter_context(SWITCHES[name]())
        switched = answers()
    assert switched == answers()


FORKING = """
import multiprocessing, dynopt_jax as dj
def attempt(work):
    try:
        calls = lambda: dj.run("rpso", "mpb"), lambda: dj.minimize(sum, lower=[0], upper=[1]), work[1].ask
        calls[work[0]]()
    except RuntimeError as error:
        return str(error)
def shapes(_):
    return dj.OnlineOptimizer("rpso", lower=[0], upper=[1]).ask().shape
dj.run, dj.OnlineOptimizer
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(shapes, [0]).get(120))  # before JAX has started, a fork is fine
optimizer = dj.OnlineOptimizer("rpso", lower=[0], upper=[1])
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map_async(attempt, [(i, optimizer) for i in range(3)]).get(120), sep="\\n")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_is_told_to_spawn():
    first, *others = subprocess.check_output([sys.executable, "-c", FORKING], text=True).splitlines()
    assert first == "[(31, 1)]"
    assert len(others) == 3 and all("get_context('spawn')" in line for line in others)
