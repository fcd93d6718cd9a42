"""Reading text as people save it, and writing files so that they are whole or absent."""

import codecs
import contextlib
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO

PARTIAL = ".partial"
MAX_FILE_BYTES = 256 * 2**20  # of a file that people write; a larger one was named by mistake
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def shown(path: Path) -> str:
    """A path for a message of one line, with a hint if backslashes seem to have spoilt it."""
    text = str(path)
    if any(sign < " " for sign in text):
        return f"{text!r} (a backslash in quotes starts an escape; write / between folders)"
    return f"{text} (write / between folders, not a backslash)" if "\\" in text and os.sep == "/" else text


def read_text(path: Path, *, windows: bool = False, max_bytes: int | None = None) -> str:
    """The file's text, with plain newlines, from UTF-8, UTF-16 or UTF-32.

    Args:
        windows: also from Windows-1252, in which Excel saves CSV.
    """
    try:
        data = path.read_bytes() if max_bytes is None else _read_at_most(path, max_bytes)
    except OSError as error:
        raise ValueError(f"cannot read {shown(path)}: {error.strerror}") from None
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0), "utf-8")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    # A file with any UTF-8 beyond ASCII is damaged or in a third encoding, and would come out garbled.
    legacy = windows and encoding == "utf-8" and data.decode("utf-8", "ignore").isascii()
    try:
        text = data.decode("cp1252" if legacy else encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not {encoding.upper()} text; save it as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _read_at_most(path: Path, max_bytes: int) -> bytes:
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size <= max_bytes:  # a pipe states no size, so it is counted too
            data = file.read(max_bytes + 1)
            if len(data) <= max_bytes:
                return data
    raise ValueError(f"{path} is too large: the limit is {max_bytes / 2**20:g} MiB")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once all of it is on the disk. Of several at once, one wins.

    As with a plain `open`, a symbolic link leads to the file that is written, and that keeps its permissions.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            old = path.stat()
        except FileNotFoundError:
            old = None
        is_file = old is None or stat.S_ISREG(old.st_mode)  # a pipe or a device must stay what it is
        with _successor(Path(os.path.realpath(path)), old) if is_file else path.open("wb") as file:
            yield file
    except OSError as error:
        message = f"cannot write {shown(path)}: {error.strerror}; what was there is kept"
        raise OSError(error.errno, message) from None


@contextlib.contextmanager
def _successor(path: Path, old: os.stat_result | None) -> Iterator[IO[bytes]]:
    # The name is cut, so that it stays within the system's limit wherever `path` does.
    partial = path.with_name(f"{path.name[:40]}.{secrets.token_hex(6)}{PARTIAL}")
    mode = 0o666 if old is None else 0o600  # no one may open it before it has the old file's permissions
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _inherit(partial, path, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _inherit(partial: Path, path: Path, old: os.stat_result) -> None:
    """Pass on the group, the owner, the mode and any access list, as far as the disk and our rights allow."""
    if hasattr(os, "chown"):
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with contextlib.suppress(OSError):
                os.chown(partial, owner, group)
    with contextlib.suppress(OSError):
        shutil.copystat(path, partial)
