"""The cache's entries for built-in code. The code itself finds them, so nothing need be traced."""

import contextlib
import functools
import hashlib
import importlib.metadata
import logging
import os
import pickle
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jaxlib
import numpy as np

from dynopt_jax.core.disk import replacing
from dynopt_jax.engine.staging import user_code
from dynopt_jax.engine.staging.code_digest import code_digest, forget_modules

PREFIX = "dynopt-entry-"
Item = TypeVar("Item")
# All but those that bear on no trace and no program. Modules that are imported later may add their own.
_SETTINGS = [
    name
    for name in sorted(jax.config.values)
    if not any(word in name for word in ("_cache", "_log_", "_logging_", "_default_device"))
]
_log = logging.getLogger(__name__)


class _Place:
    """Where the entries are, for all threads."""

    def __init__(self) -> None:
        self.folder: Path | None = None


_place = _Place()


@contextlib.contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    forget_modules()
    _place.folder = folder
    try:
        yield
    finally:
        _place.folder = None


def are_kept() -> bool:
    return _place.folder is not None and jax.config.jax_enable_compilation_cache


def settings() -> str:
    """JAX's, on this thread."""
    values = jax.config.values
    return repr(([values[name] for name in _SETTINGS], jax.sharding.get_abstract_mesh()))


@functools.cache
def _versions() -> tuple[str, ...]:
    """Of the libraries that built-in code calls. Optax takes long to import."""
    optax = getattr(sys.modules.get("optax"), "__version__", None)
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        optax = optax or importlib.metadata.version("optax")
    return sys.version, jax.__version__, jaxlib.__version__, np.__version__, str(optax)


class Entry(NamedTuple):
    """A file that may not exist yet. One that cannot be read or written costs only what it would save."""

    path: Path

    @classmethod
    def of(cls, *roots: Any) -> "Entry | None":
        """The entry for these values and all the code that they lead to, under JAX's present settings.

        It is None if there is no cache, or if there is any doubt about the code.
        """
        folder = _place.folder
        if folder is None or not are_kept() or user_code.was_patched():
            return None
        if (code := code_digest(*roots)) is None:
            return None
        name = hashlib.sha256(repr((code, _versions(), settings())).encode()).hexdigest()
        return cls(folder / f"{PREFIX}{name}")

    def _seal(self, data: bytes) -> bytes:
        """With the name in it, no entry can pass for another."""
        return hashlib.sha256(self.path.name.encode() + data).digest()

    def read(self, load: Callable[[Any], Item]) -> Item | None:
        """`load` of what was written."""
        try:
            content = self.path.read_bytes()
            seal, data = content[:32], content[32:]
            if seal != self._seal(data):
                return None
            item = load(pickle.loads(zlib.decompress(data)))
        except Exception:  # from the disk, from pickle or from XLA
            _log.debug("%s is not used", self.path, exc_info=True)
            return None
        with contextlib.suppress(OSError):
            os.utime(self.path)  # those that were used longest ago make room
        return item

    def write(self, dump: Callable[[], Any]) -> None:
        """Keep what `dump` gives, unless the code has changed meanwhile."""
        if user_code.was_patched():
            return
        try:
            data = zlib.compress(pickle.dumps(dump()), 1)
            with replacing(self.path) as file:
                file.write(self._seal(data) + data)
        except Exception:  # likewise
            _log.debug("%s is not written", self.path, exc_info=True)

    def drop(self) -> None:
        with contextlib.suppress(OSError):
            self.path.unlink()
