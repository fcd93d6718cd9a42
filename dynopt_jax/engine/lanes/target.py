"""What a replay is made for, as far as its rules need to know."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple

import jaxlib.version
import numpy as np
from jax import Array, lax

_LLVM_FUSES_PRODUCTS = jaxlib.version.__version_info__ < (0, 12, 2)  # since then, XLA itself chooses


class Target(NamedTuple):
    """Neither holds for a user's code.

    Attributes:
        built_in: it takes no sine of an angle beyond 1e8 unless its value has ceased to matter, and it must
            round alike as one function and as kernels.
        one_function: the program will be compiled as one.
    """

    built_in: bool = False
    one_function: bool = False


_CURRENT = contextvars.ContextVar[Target]("target")


def current() -> Target:
    return _CURRENT.get(Target())


@contextlib.contextmanager
def replaying_for(target: Target) -> Iterator[None]:
    token = _CURRENT.set(target)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def fixes_rounding() -> bool:
    """Whether the replay must see to it that kernels and one function round alike."""
    return _LLVM_FUSES_PRODUCTS and current().built_in


def rounded(product: Array) -> Array:
    """The second of two products that are added. The first is fused with the sum, and so not rounded.

    LLVM would choose by the order of its loads, which differs between kernels and one function. Here it fuses
    the second with a zero instead, which costs nothing.
    """
    if not (fixes_rounding() and product.dtype.kind == "f"):
        return product
    with_zero = lax.optimization_barrier(np.zeros((), product.dtype))
    return lax.add(product, with_zero)
