import os

import jax
import pytest

from dynopt_jax.studies.compile_cache import compile_cache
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
