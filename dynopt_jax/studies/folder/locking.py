"""Keeping a second study out of a result folder."""

import contextlib
import errno
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dynopt_jax.core.disk import shown

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
_log = logging.getLogger(__name__)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Have the folder to ourselves. The system frees the lock however the process ends."""
    import filelock

    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; results need a folder")
    # Where the disk has no locks, filelock would use a marker file, which outlives a study that is killed.
    options: dict[str, Any] = (
        {"fallback_to_soft": False} if hasattr(filelock.FileLock, "fallback_to_soft") else {}
    )
    lock = filelock.FileLock(folder / ".lock", **options)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        message = f"another study is writing to {folder}; wait for it, or use another folder"
        if isinstance(lock, filelock.SoftFileLock):  # some versions of filelock cannot be kept from it
            message += f". If that study has ended, delete {lock.lock_file}"
        raise ValueError(message) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise OSError(error.errno, f"cannot write to {shown(folder)}: {error.strerror}") from None
        _log.warning("%s is on a disk without locks; let no other study write to it meanwhile", folder)
    try:
        yield
    finally:
        lock.release()
