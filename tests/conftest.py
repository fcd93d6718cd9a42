import gc
import os
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from dynopt_jax.engine.blocks import backends, placement, program
from tests.helpers import QUICK

gc.set_threshold(50_000)  # tracing makes many objects that live long
# Many tests expect a CPU's bits, and each worker would reserve most of a GPU.
jax.config.update("jax_platforms", "cpu")
os.environ["JAX_PLATFORMS"] = "cpu"  # for the programs that tests start
jax.config.update("jax_numpy_rank_promotion", "raise")
# XLA copies each operation's traceback through all its passes, which is about a tenth of a compilation.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


# In a worker's heap of gigabytes, glibc's allocator takes over a quarter of the compiler's time.
_TBB = [Path(sys.prefix, "lib", name) for name in ("libtbbmalloc_proxy.so.2", "libtbbmalloc.so.2")]
_PRELOAD = ":".join(map(str, _TBB))
if os.environ.get("LD_PRELOAD") == _PRELOAD:
    del os.environ["LD_PRELOAD"]  # not for the programs that a worker starts


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    if all(path.exists() for path in _TBB):
        os.environ.setdefault("LD_PRELOAD", _PRELOAD)


def pytest_addoption(parser):
    parser.addoption(
        "--fail-on-skip",
        action="store_true",
        help='fail a skipped test, unless its reason says "needs a GPU"',
    )


def _refuse_skip(report, config):
    if config.getoption("fail_on_skip") and report.skipped and not hasattr(report, "wasxfail"):
        path, line, reason = report.longrepr
        if "needs a GPU" not in reason:
            report.outcome, report.longrepr = "failed", f"{path}:{line}: {reason} (--fail-on-skip)"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)  # outermost, so that it sees what the marks have decided
def pytest_runtest_makereport(item):
    return _refuse_skip((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _refuse_skip((yield), collector.config)


@pytest.fixture
def x64():
    """float64 for code that calls JAX itself; the engine sets its own precision."""
    with jax.enable_x64(True):
        yield


program._KEPT_PROGRAMS = 48  # many tests share their programs


def _quick(platform, **facts):
    return QUICK


@pytest.fixture
def plain_backend(monkeypatch):
    """Run blocks as an accelerator does, with `vmap`, and unoptimized: a third of the compile time."""
    monkeypatch.setattr(backends, "backend_for", _quick)
    monkeypatch.setattr(placement, "_CPU_LANES", 8)


@pytest.fixture
def in_lanes_throughout(caplog):
    """Fails the test if the fast path gives way to `vmap`, which would give the right numbers too."""
    caplog.set_level("DEBUG", "dynopt_jax.engine.lanes")
    yield
    logged = " ".join(record.getMessage() for record in caplog.get_records("call"))
    assert "slower way" not in logged and "replay failed" not in logged


@pytest.fixture
def small_heap():
    """For tests that make the engine collect garbage, which need not visit all that other tests have left."""
    gc.freeze()
    yield
    gc.unfreeze()
