"""A process that does work for the check, and whose error, abort or silence becomes one line."""

import logging
import multiprocessing
import os
import re
import signal
import tempfile
import traceback
from collections.abc import Callable, Mapping
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, Self

PATIENCE = 600  # seconds for one call
_FATAL = re.compile(r"^F\d{4} |Check failed|LLVM ERROR")  # how XLA and LLVM end a process


class ChildError(Exception):
    """A call that gave no answer, or that warned."""


def answer(function: Callable[..., Any], *arguments: Any) -> tuple[Any, str | None]:
    """What the function returns, and what went wrong. A warning counts, such as that a fast path gave way."""
    log, warnings = logging.getLogger("dynopt_jax"), BufferingHandler(1000)
    warnings.setLevel(logging.WARNING)
    log.addHandler(warnings)
    try:
        result = function(*arguments)
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        text = " ".join(str(error).split())[:500] or f"in {where.name}, at `{where.line}`"
        return None, f"{type(error).__name__}: {text}"
    finally:
        log.removeHandler(warnings)
    return result, warnings.buffer[0].getMessage() if warnings.buffer else None


def _serve(connection: Any, settings: Mapping[str, str], errors: Path) -> None:
    os.environ.update(settings)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    os.dup2(os.open(errors, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    while True:
        connection.send(answer(*connection.recv()))


class Child:
    """It has these environment variables, and starts anew after it has died."""

    def __init__(self, **settings: str) -> None:
        self._settings, self._folder = settings, tempfile.TemporaryDirectory()
        self._errors = Path(self._folder.name, "errors")
        self._process: Any = None
        self._closed = False

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._closed:
            raise ChildError("the check was stopped")
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._connection, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, self._settings, self._errors))
            with theirs:
                self._process.start()
        try:
            self._connection.send((function, *arguments))
            if not self._connection.poll(PATIENCE):
                self.end()
                raise ChildError(f"it gave no answer in {PATIENCE} s")
            result, fault = self._connection.recv()
        except (EOFError, OSError):
            raise ChildError(self._last_words()) from None
        if fault:
            raise ChildError(fault)
        return result

    def logged(self) -> list[str]:
        """The lines that it has written to its standard error."""
        text = self._errors.read_text(errors="replace") if self._errors.exists() else ""
        return [line.strip() for line in text.splitlines() if line.strip()]

    def _last_words(self) -> str:
        status = self.end(after=5)
        lines = self.logged()
        cause = next((line for line in lines if _FATAL.search(line)), lines[-1] if lines else "no message")
        how = f"signal {signal.Signals(-status).name}" if status < 0 else f"status {status}"
        return f"the process ended with {how}: {cause[:500]}"

    def end(self, *, after: float = 0) -> int:
        """Its exit status. The next call gets a new process."""
        process, self._process = self._process, None
        if process is None:
            return 0
        process.join(after)
        process.kill()
        process.join()
        self._connection.close()
        return process.exitcode

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._closed = True
        self.end()
        self._folder.cleanup()
