"""The digest of built-in code changes with anything that could change a trace, or else there is none."""

import functools
import importlib
import math
import sys
import time
import types
from unittest import mock

import jax
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.algorithms import multi_swarm
from dynopt_jax.algorithms.multi_swarm import mqso
from dynopt_jax.core import registry
from dynopt_jax.engine.blocks.program import Program
from dynopt_jax.engine.staging import user_code
from dynopt_jax.engine.staging.code_digest import code_digest, forget_modules
from dynopt_jax.parts import detection, moves


def digest(*roots):
    forget_modules()
    return code_digest(*roots)


def test_all_built_in_code_has_one():
    algorithms = map(registry.algorithm_class, registry.ALGORITHMS)
    classes = [Program, *algorithms, *map(registry.problem_class, registry.PROBLEMS)]
    forget_modules()
    assert len(set(map(code_digest, classes)) - {None}) == len(classes)


def own(*arguments):
    return arguments


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (dj.MQSO, "ask", own),
        (dj.Algorithm, "tell", own),
        (dj.MQSO, "ask", functools.wraps(dj.MQSO.ask)(lambda *arguments: None)),
        (dj.MQSO.ask, "__code__", own.__code__),
        (moves, "repair", functools.partial(own)),
        (moves, "repair", jax.jit(own)),
        (moves, "repair", jax.vmap(own)),
        (moves, "repair", mock.Mock()),
        (mqso, "parts", types.SimpleNamespace(repair=own)),
        (dj, "Batch", own),
        (jax.random, "normal", own),
    ],
)
def test_a_users_code_in_ours_leaves_none(monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    assert digest(dj.MQSO) is None


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (detection, "_ENOUGH", 0.5),
        (detection, "_ROUNDING", float(detection._ROUNDING)),
        (dj.MQSO, "uses_gradient", True),
        (dj.MQSO, "ask", dj.PSO.ask),
        (dj.Algorithm.tell, "__defaults__", (1,)),
        (jax.random, "normal", jax.random.uniform),
    ],
)
def test_any_other_patch_gives_another(monkeypatch, owner, name, value):
    before = digest(dj.MQSO)
    monkeypatch.setattr(owner, name, value)
    assert digest(dj.MQSO) not in (None, before)
    monkeypatch.undo()
    assert digest(dj.MQSO) == before


@pytest.fixture
def source(tmp_path, monkeypatch):
    """The file of one more module of ours, and a function that imports it as a new process would."""
    name, path = f"{multi_swarm.__name__}.extra", tmp_path / "extra.py"

    def start():
        for package in bj, dj:
            monkeypatch.setattr(package, "_IMPORTED", math.nextafter(path.stat().st_ctime + 1e-6, math.inf))
        time.sleep(0.02)  # a file's clock is coarse
        sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    monkeypatch.setattr(multi_swarm, "__path__", [str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    path.write_text("def f():\n    return 1\n")
    yield path, start
    del sys.modules[name], multi_swarm.extra


def test_an_edited_file_gives_another_and_none_where_it_was_imported_before(source):
    path, start = source
    first = digest(start().f)
    assert first == digest((module := start()).f) is not None
    path.write_text(path.read_text() + "len('what it does at its import leaves no name behind')\n")
    assert digest(module.f) is None and digest(importlib.reload(module).f) is None
    assert digest(start().f) not in (None, first)


def test_a_reload_or_a_patch_is_remembered(source, monkeypatch):
    module, history = source[1](), user_code._History()
    assert not history.was_patched() and not history.was_patched()
    importlib.reload(module)
    assert history.was_patched()
    history = user_code._History()
    history.was_patched()
    with monkeypatch.context() as patch:
        patch.setattr(detection, "_ENOUGH", 0.5)
        history.was_patched()
    assert history.was_patched()
