import os
import threading
import warnings

import jax
import numpy as np
import pytest

from dynopt_jax.engine.blocks.compile_cache import compile_cache
from tests.helpers import error_of


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DYNOPT_CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.slow
def test_it_is_used_on_request_only(plain_backend, folder, request):
    before = dict(jax.config.values)
    assert error_of(lambda x, t: 0.25 + x[0], cache=True) == 0.25
    entries = set(folder.iterdir())
    assert entries and dict(jax.config.values) == before
    shortest = "jax_persistent_cache_min_compile_time_secs"
    request.addfinalizer(lambda: jax.config.update(shortest, before[shortest]))
    jax.config.update(shortest, 0)
    jax.jit(lambda x: x + 0.123)(1.0)
    assert set(folder.iterdir()) == entries


def test_the_programs_used_longest_ago_make_room(folder, monkeypatch):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (folder / name).write_bytes(bytes(400_000))
        os.utime(folder / name, (1e9 - age,) * 2)
    monkeypatch.setenv("DYNOPT_CACHE_MB", "1")
    with compile_cache():
        pass
    assert {path.name for path in folder.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}
    monkeypatch.setenv("DYNOPT_CACHE_MB", "lots")
    with pytest.raises(ValueError, match="DYNOPT_CACHE_MB must be"):
        error_of(lambda x, t: x[0], cache=True)


@pytest.mark.parametrize("setting", ["off", f"{__file__}/inside"], ids=["off", "unwritable"])
def test_a_cache_that_is_off_or_cannot_be_made_is_done_without(monkeypatch, caplog, setting):
    monkeypatch.setenv("DYNOPT_CACHE_DIR", setting)
    before = jax.config.jax_compilation_cache_dir
    with compile_cache():
        assert jax.config.jax_compilation_cache_dir == before
    assert not caplog.records


def test_what_xla_keeps_for_a_gpu_is_pruned_too(folder, monkeypatch):
    tuning = "xla_gpu_per_fusion_autotune_cache_dir"
    names = [f"{tuning}/new", "a-cache", f"{tuning}/tmp/old", "xla_gpu_kernel_cache_file", "notes/b-cache"]
    for age, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(bytes(400_000))
        os.utime(folder / name, (1e9 - age,) * 2)
    monkeypatch.setenv("DYNOPT_CACHE_MB", "1")
    with compile_cache():
        pass
    assert [(folder / name).exists() for name in names] == [True, True, False, False, True]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kept", [0, 100], ids=["empty", "cut"])
def test_a_cut_entry_is_written_again(folder, kept):
    def entry_after_compiling():
        with compile_cache():
            assert jax.jit(lambda x: x * 3)(np.float32(2)) == 6
        (entry,) = folder.glob("*lambda*-cache")
        return entry

    entry = entry_after_compiling()
    entry.write_bytes(entry.read_bytes()[:kept])
    assert entry_after_compiling().stat().st_size > kept
    os.utime(entry, (1e9, 1e9))
    assert entry_after_compiling().stat().st_mtime == 1e9  # it was read, and not written once more


def test_overlapping_threads_leave_the_settings_as_they_were(folder):
    def state():
        return dict(jax.config.values), list(warnings.filters), dict(vars(jax._src.compilation_cache))

    def second():
        with compile_cache():
            entered.set()
            first_left.wait()
            seen.append(jax.config.jax_compilation_cache_dir)

    with compile_cache():  # so that JAX's own notes of a cache are cleared
        pass
    before, seen, entered, first_left = state(), [], threading.Event(), threading.Event()
    thread = threading.Thread(target=second, daemon=True)
    with compile_cache():
        thread.start()
        assert entered.wait(60)
    first_left.set()
    thread.join()
    assert seen == [str(folder)] and state() == before
