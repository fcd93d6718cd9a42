"""Cutting a program into kernels that run one after the other on one thread."""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np
from jax import Array, lax

from dynopt_jax.engine.lanes import target

_LAST_STORED = contextvars.ContextVar[list[Array]]("last_stored")


@contextlib.contextmanager
def in_order() -> Iterator[None]:
    """The scope of `store`."""
    token = _LAST_STORED.set([])
    try:
        yield
    finally:
        _LAST_STORED.reset(token)


def store(array: Array, *, computed: bool = True) -> Array:
    """Keep XLA from fusing `array` into its users. That holds only under the engine's `CPU_OPTIONS`.

    XLA hands independent kernels to its thread pool, and has no switch against that. Ours take under a
    microsecond and every core has a block of its own, so the hand-over doubles the cost. Each `computed`
    array (as against a view or a copy) is therefore made to depend on the one before, through a condition
    that XLA cannot see is always true. LLVM can, and removes it. One function needs none of that.
    """
    last = _LAST_STORED.get()
    if (
        target.current().one_function
        or not computed
        or not array.size
        or not isinstance(array.dtype, np.dtype)
    ):
        return lax.optimization_barrier(array)
    for previous in last:
        element = lax.reshape(lax.slice(previous, (0,) * previous.ndim, (1,) * previous.ndim), ())
        if element.dtype.kind == "f":  # converting NaN to an integer is undefined
            element = lax.bitcast_convert_type(element, f"int{8 * element.dtype.itemsize}")
        odd = lax.bitwise_or(lax.convert_element_type(element, np.int8), np.int8(1))
        array = lax.select(lax.ne(odd, np.int8(0)), array, lax.full_like(array, 0))
    stored = lax.optimization_barrier(array)
    if stored.dtype.kind in "biuf":
        last[:] = [stored]
    return stored
