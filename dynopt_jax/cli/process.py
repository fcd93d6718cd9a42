"""Settings of the whole process, which the command line may make and a library may not."""

import atexit
import contextlib
import gc
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator

import click

_INTERRUPTED = 130  # as a shell reports SIGINT


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _repeat_lost_interrupt(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that falls into a callback of the garbage collector, and JAX installs one."""
    if unraisable.exc_type is not KeyboardInterrupt:
        sys.__unraisablehook__(unraisable)
    elif os.name == "posix":  # a real signal also ends a wait
        threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()
    else:
        threading.Timer(0.02, signal.raise_signal, (signal.SIGINT,)).start()


@contextlib.contextmanager
def plain_messages(interrupted: str = "Interrupted.") -> Iterator[None]:
    """Tell warnings and errors in one line each. With DYNOPT_TRACEBACK set, errors keep their traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the terminal's encoding
    log, problems, handler = logging.getLogger("dynopt_jax"), logging.getLogger("benchmarks_jax"), _Echo()
    level, hook = log.level, sys.unraisablehook
    sys.unraisablehook = _repeat_lost_interrupt
    log.addHandler(handler)
    problems.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    except KeyboardInterrupt:
        click.echo(interrupted, err=True)
        sys.exit(_INTERRUPTED)
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError) as error:
        if os.environ.get("DYNOPT_TRACEBACK") or isinstance(error, BrokenPipeError):
            raise
        named = isinstance(error, OSError) and error.strerror and not error.filename
        text = str(error.strerror if named else error).strip()  # type: ignore[union-attr]
        raise click.ClickException(text.split("\n")[0] or type(error).__name__) from None
    finally:
        log.removeHandler(handler)
        problems.removeHandler(handler)
        log.setLevel(level)
        sys.unraisablehook = hook


@contextlib.contextmanager
def sparing_the_collector() -> Iterator[None]:
    """Round the import of JAX. It and the traces make many objects that live on, which take long to scan.

    No user's code may run within it: what JAX keeps of their arrays must stay free to be collected.
    """
    gc.set_threshold(1_000_000)
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)


def share_the_gpu() -> None:
    """JAX would reserve three quarters of a card, which leaves a second command no room."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def allow_local_imports() -> None:
    """Make the current folder importable. It comes last, so that its files hide no library."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
