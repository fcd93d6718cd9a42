"""Warnings about settings that are allowed, but probably not meant."""

import contextlib
import contextvars
import functools
import logging
from collections.abc import Iterator

_log = logging.getLogger("benchmarks_jax")
_muted = contextvars.ContextVar("muted", default=False)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """For configurations that are built only to be compared, and that no user has asked for."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str) -> None:
    """Once per process, since a sweep builds the same setting many times."""
    if not _muted.get():
        _log_once(message)


@functools.lru_cache(maxsize=1024)
def _log_once(message: str) -> None:
    _log.warning("%s", message)
