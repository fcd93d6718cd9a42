"""Keeping compiled programs on disk, from one process to the next."""

import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from benchmarks_jax.options import fields
from dynopt_jax.engine.blocks import hooks
from dynopt_jax.engine.staging import entries

_MEGABYTES = 1000
_JAX_CACHE = "jax._src.compilation_cache"
_in_an_entry = contextvars.ContextVar("in_an_entry", default=False)
_by_default = threading.Event()


def _folder() -> Path | None:
    """DYNOPT_CACHE_DIR, by default the user's cache folder; None if it is "off" or cannot be made."""
    import platformdirs

    chosen = os.environ.get("DYNOPT_CACHE_DIR", platformdirs.user_cache_dir("dynopt-jax", appauthor=False))
    if chosen.strip().lower() in ("", "off"):
        return None
    try:
        folder = Path(chosen).expanduser()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)  # what it holds gets executed
    except (OSError, RuntimeError):
        return None
    return folder


def _limit() -> float:
    megabytes = os.environ.get("DYNOPT_CACHE_MB") or _MEGABYTES
    return fields.check("DYNOPT_CACHE_MB", fields.NonNegative, megabytes)


def _files(folder: Path) -> Iterator[Path]:
    """The programs, and the kernels and tuning results that XLA keeps for a GPU. Nothing else is ours."""
    yield from folder.glob("*-cache")
    yield from folder.glob(f"{entries.PREFIX}*")
    for path in folder.glob("xla_gpu_*"):
        if not path.is_dir():
            yield path
        elif not path.is_symlink():
            yield from (Path(parent, name) for parent, _, names in os.walk(path) for name in names)


def _prune(folder: Path, megabytes: float) -> None:
    """Delete the files that were used longest ago. JAX's own limit fails on entries made without one."""
    files = []
    for path in _files(folder):
        with contextlib.suppress(OSError):  # another process may be at it too
            status = path.stat()
            files.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    room = megabytes * 1e6
    for _, size, path in sorted(files, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _dropping_on_failure(access: Callable[..., Any], nothing: Any) -> Callable[..., Any]:
    def guarded(cache_key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return access(cache_key, *arguments, **options)
        except Exception:  # from the disk, from one of two decompressors, or from XLA
            if jax.config.values.get("jax_raise_persistent_cache_errors"):
                raise
            if folder := jax.config.values["jax_compilation_cache_dir"]:
                with contextlib.suppress(OSError):
                    Path(folder, f"{cache_key}-cache").unlink()
            return nothing

    return guarded


@hooks.Shared
@contextlib.contextmanager
def dropping_bad_entries() -> Iterator[None]:
    """Within it an entry that cannot be read or written is deleted, and costs only one compilation.

    JAX itself warns, and never writes over an entry. It has no hook for this, and its warning does not name
    the file. Should it move these two functions, the warning is back and nothing else changes.
    """
    with (
        hooks.replaced(
            _JAX_CACHE, "get_executable_and_time", lambda get: _dropping_on_failure(get, (None, None))
        ),
        hooks.replaced(_JAX_CACHE, "put_executable_and_time", lambda put: _dropping_on_failure(put, None)),
    ):
        yield


@contextlib.contextmanager
def for_an_entry() -> Iterator[None]:
    """What this thread compiles within it goes into an entry of ours, so JAX need not keep it as well."""
    token = _in_an_entry.set(True)
    try:
        yield
    finally:
        _in_an_entry.reset(token)


def _unless_in_an_entry(is_used: Callable[..., bool]) -> Callable[..., bool]:
    return lambda *arguments: not _in_an_entry.get() and is_used(*arguments)


@hooks.Shared
@contextlib.contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    def apply(settings: dict[str, object]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()  # JAX settles on a cache at its first compilation

    ours: dict[str, object] = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_min_entry_size_bytes": -1,
    }
    theirs = {name: getattr(jax.config, name) for name in ours}
    try:
        apply(ours)
        with entries.kept_in(folder), hooks.replaced(_JAX_CACHE, "is_cache_used", _unless_in_an_entry):
            yield
    finally:
        apply(theirs)


@contextlib.contextmanager
def compile_cache(wanted: bool | None = True) -> Iterator[None]:
    """Within it all threads use the cache. Once all have left, JAX's settings are as before.

    Args:
        wanted: None leaves it to `use_cache`.
    """
    wanted = _by_default.is_set() if wanted is None else wanted
    limit = _limit() if wanted else 0
    if not wanted or (folder := _folder()) is None:
        yield
        return
    try:
        with dropping_bad_entries(), _caching_in(folder):
            yield
    finally:
        _prune(folder, limit)


def use_cache() -> None:
    """From now on, keep compiled programs on disk and take them from there, as the command line does.

    Put it at the top of a notebook, and a restart compiles nothing again. It holds for `run`, unless that
    is given `cache=False`, and for `minimize`, `maximize` and `OnlineOptimizer`. Your own calls of JAX
    outside these are left alone. `DYNOPT_CACHE_DIR` names the folder, and `DYNOPT_CACHE_MB` limits it.
    """
    _by_default.set()
