"""A real scheduler and two workers, each a process of its own, on loopback."""

import contextlib
import importlib
import json
import logging
import os
import re
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.studies.cluster import client as cluster_module
from dynopt_jax.studies.folder.writer import FolderWriter
from dynopt_jax.studies.plan import study_of
from dynopt_jax.studies.run import run_study
from tests.helpers import Probe, block_size, problem_of
from tests.studies.small import PROBLEM, shared_cache

pytestmark = pytest.mark.slow
distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
ROOT = Path(__file__).parents[2]


class Cluster(NamedTuple):
    address: str
    scheduler: subprocess.Popen
    workers: list[subprocess.Popen]
    folder: Path  # on the workers' import path


@contextlib.contextmanager
def started(folder, cache):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONPATH": str(ROOT)}
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            process = subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        scheduler, address = start("scheduler", "--port", "0", "--scheduler-file", "address.json"), None
        while address is None:
            assert scheduler.poll() is None
            time.sleep(0.05)
            with contextlib.suppress(OSError, ValueError):
                address = json.loads((folder / "address.json").read_text())["address"]
        processes = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield Cluster(address, scheduler, processes, folder)


@pytest.fixture(scope="module")
def clusters():
    with contextlib.ExitStack() as stack:
        yield stack, []


@pytest.fixture
def cluster(clusters, tmp_path_factory):
    """The one of the test before, unless that killed its scheduler."""
    stack, made = clusters
    if not made or made[-1].scheduler.poll() is not None:
        folder = tmp_path_factory.mktemp("cluster")
        made.append(stack.enter_context(started(folder, shared_cache(tmp_path_factory))))
    return made[-1]


@pytest.fixture
def runs():
    return 8 * block_size("rpso", PROBLEM) + 1


def kill_at_first_block(monkeypatch, process):
    add = FolderWriter.add

    def kill_and_add(writer, block):
        process.kill()
        process.wait()
        add(writer, block)

    monkeypatch.setattr(FolderWriter, "add", kill_and_add)


def test_a_killed_worker_changes_nothing(small, cluster, runs, tmp_path, monkeypatch):
    algorithms = ["rpso", "rpso:c1=1"]
    here = small(algorithms, runs=runs, out=tmp_path / "here")
    small(algorithms, runs=3, out=tmp_path / "there")
    kill_at_first_block(monkeypatch, cluster.workers[0])
    there = small(algorithms, runs=runs, out=tmp_path / "there", scheduler=cluster.address)
    assert cluster.workers[0].returncode
    assert (tmp_path / "there/runs.csv").read_text() == (tmp_path / "here/runs.csv").read_text()
    np.testing.assert_array_equal(there.cells[1].curve, here.cells[1].curve)


def test_workers_record_more_of_stored_runs_and_each_cell_gets_a_line(cluster, tmp_path, capsys):
    def run(record, runs, **options):
        problem = "mpb:dimension=1,period=8,environments=2"
        study = study_of(Probe(), problem, runs=runs, curve_points=2, record=record)
        return run_study(study, out=tmp_path, scheduler=cluster.address, **options).cells[0]

    before = run([], 2)
    after = run("missed_peak_error", 3, quiet_seconds=0)
    np.testing.assert_array_equal(after.curve[:2], before.curve)
    np.testing.assert_allclose(
        after.recorded["missed_peak_error"].mean(axis=1), after.metrics["missed_peak_error"]
    )
    assert re.search(
        r"Computing 3 runs of 1 cell\n(.*\n)*Finished .*: 1 of 1 cell, 100%", capsys.readouterr().err
    )


def test_a_lambda_reaches_the_workers_and_one_with_an_old_module_is_named(cluster, monkeypatch):
    def run(*, traced, called):
        source = f"LEVEL = {traced}\ndef read(x): return 0 * x + {called}"
        (cluster.folder / "edited.py").write_text(source)
        module = importlib.reload(importlib.import_module("edited"))
        problem = problem_of(
            lambda x, t: module.LEVEL + jax.pure_callback(module.read, x[0], x[0], vmap_method="expand_dims")
        )
        return dj.run(Probe(), problem, runs=1, curve_points=0, scheduler=cluster.address)

    monkeypatch.syspath_prepend(cluster.folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert run(traced=1, called=2).metrics["offline_error"] == 3
    with distributed.Client(cluster.address, set_as_default=False) as client:
        client.run(lambda: importlib.import_module("edited").__name__)
    for traced, called in (100, 2), (1, 2000):
        with pytest.raises(ValueError, match=r"the worker tcp://127.0.0.1:\d+ has other code or data"):
            run(traced=traced, called=called)


def test_a_module_that_workers_lack_is_named(cluster, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("import dynopt_jax as dj\nclass Own(dj.RPSO): pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match=r"worker tcp://127.0.0.1:\d+ cannot import .*only_here"):
        dj.run("only_here.Own", PROBLEM, scheduler=cluster.address)


def test_workers_with_other_versions_are_refused(cluster, monkeypatch):
    monkeypatch.setattr(cluster_module, "versions", lambda: {"dynopt-jax": "0.0.1", "jax": "0"})
    with pytest.raises(ValueError, match=r"the worker .* has dynopt-jax .* this machine has 0\.0\.1"):
        dj.run("rpso", PROBLEM, runs=1, scheduler=cluster.address)


@contextlib.contextmanager
def warned_of(text):
    """An event that is set once a warning has this text."""
    heard, handler, log = threading.Event(), logging.Handler(), logging.getLogger("dynopt_jax")
    handler.emit = lambda record: text in record.getMessage() and heard.set()
    log.addHandler(handler)
    try:
        yield heard
    finally:
        log.removeHandler(handler)


def test_a_worker_that_pauses_for_memory_is_named_once(small, cluster, monkeypatch, caplog):
    def limit_memory(dask_worker, limit):
        dask_worker.memory_manager.memory_limit = limit

    def relieve():
        heard.wait(60)
        client.run(limit_memory, limit=2**50)

    monkeypatch.setattr(cluster_module, "_WATCH_SECONDS", 0.05)
    with distributed.Client(cluster.address, set_as_default=False) as client, warned_of("paused") as heard:
        client.run(limit_memory, limit=2**20)
        while any(worker["status"] != "paused" for worker in client.scheduler_info()["workers"].values()):
            time.sleep(0.05)
        relief = threading.Thread(target=relieve)
        relief.start()
        assert small(runs=1, scheduler=cluster.address).info["complete"]
        relief.join()
    assert len(re.findall(r"the worker tcp://127.0.0.1:\d+ has paused.*--memory-limit", caplog.text)) == 1


def test_an_address_without_a_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match="cannot reach a Dask scheduler"):
            dj.run("rpso", PROBLEM, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_losing_every_worker_gets_a_warning(cluster, monkeypatch):
    monkeypatch.setattr(cluster_module, "_WATCH_SECONDS", 0.05)
    with warned_of("has no worker") as heard, cluster_module.connect(cluster.address) as connected:
        connected.describe_machine()
        assert not heard.is_set()
        for process in cluster.workers:
            process.kill()
        assert heard.wait(60)
    cluster.scheduler.kill()
    cluster.scheduler.wait()


def test_a_lost_scheduler_is_named_and_finished_runs_are_kept(small, cluster, runs, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 2)
    kill_at_first_block(monkeypatch, cluster.scheduler)
    with pytest.raises(RuntimeError, match="lost the scheduler"):
        small(runs=10 * runs, out=tmp_path, scheduler=cluster.address)
    assert 0 < len(dj.load(tmp_path).cells[0].runs) < 10 * runs
