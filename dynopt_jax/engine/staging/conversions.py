"""Tracing a user's code with its NumPy arrays as they are now, and in the right precision.

JAX converts a NumPy array once, and reuses the result for as long as any trace holds it: at either precision,
and after the array has been edited. Our run would get the user's data old or rounded, or their next call
would crash on ours. Emptying JAX's caches ends that, but makes their jitted functions compile again. So it is
done only if a conversion outlives our own trace.
"""

import contextlib
import contextvars
import gc
import weakref
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from dynopt_jax.engine.scope import ambient_precision, scope

Result = TypeVar("Result")
_NARROW = ("float32", "int32", "uint32", "complex64")  # only these can be copies
_WIDE = ("float64", "int64", "uint64", "complex128")
_NOTED = contextvars.ContextVar[list[weakref.ref[np.ndarray]] | None]("noted", default=None)


def note(constant: np.ndarray) -> None:
    """Tell `afresh` of an array in a trace."""
    if (noted := _NOTED.get()) is not None:
        noted.append(weakref.ref(constant))


def afresh(precision: str, work: Callable[[], Result]) -> Result:
    """Do `work` in this precision. It makes `TracedFunction`s, and may be called twice."""
    doubtful, clash = _NARROW if precision == "float64" else _NARROW + _WIDE, ambient_precision() != precision
    noted: list[weakref.ref[np.ndarray]] = []

    def held(dtypes: tuple[str, ...]) -> bool:
        return any((array := weak()) is not None and array.dtype.name in dtypes for weak in noted)

    def release(dtypes: tuple[str, ...]) -> None:
        if held(dtypes):
            gc.collect()
        if held(dtypes):
            _forget()

    token = _NOTED.set(noted)
    try:
        with scope(precision):
            try:
                result = work()
            except TypeError:  # as a conversion to the other precision would cause
                result = None
            if result is None:
                _forget()
            elif held(doubtful):
                release(doubtful)
            else:
                return result
            return work()
    finally:
        _NOTED.reset(token)
        if clash:
            release(_WIDE if precision == "float64" else _NARROW)


@contextlib.contextmanager
def unshared() -> Iterator[None]:
    """For code that makes no `TracedFunction`s: no conversion passes into this scope, or out of it."""
    _forget()
    try:
        yield
    finally:
        _forget()


def _forget() -> None:
    """Let go of all conversions that JAX's caches hold."""
    jax.clear_caches()
    gc.collect()
