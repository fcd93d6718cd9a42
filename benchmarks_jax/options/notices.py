"""Warnings about settings that are allowed, but probably not meant; and keeping others quiet."""

import contextlib
import contextvars
import functools
import logging
import threading
import warnings
from collections.abc import Iterator

_log = logging.getLogger("benchmarks_jax")
_muted = contextvars.ContextVar("muted", default=False)
_filtering = threading.RLock()


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """For configurations that are built only to be compared, and that no user has asked for."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


@contextlib.contextmanager
def ignoring(message: str = "") -> Iterator[None]:
    """Python's warnings that begin so. Threads take turns, or one would restore the filters of another."""
    with _filtering, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def warn(message: str) -> None:
    """Once until `forget`, since a sweep builds the same setting many times."""
    if not _muted.get():
        _log_once(message)


def forget() -> None:
    """For a new study or optimizer, from which an earlier one must hide no warning."""
    _log_once.cache_clear()


@functools.lru_cache(maxsize=1024)
def _log_once(message: str) -> None:
    _log.warning("%s", message)
