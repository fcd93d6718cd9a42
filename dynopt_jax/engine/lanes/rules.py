"""What rules work on, and what each declares that it knows. Any other equation is left to `jax.vmap`.

So a parameter, a value or a type that a later JAX adds costs speed, and cannot change an answer.
A value is `Laned` if it differs between runs, and a plain array if not.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from dynopt_jax.core import keys

Test = Callable[[Any], bool]

BOOLEANS = frozenset({"bool"})
INTEGERS = frozenset(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
FLOATS = frozenset({"float32", "float64"})  # XLA computes narrower ones in a wider type
KEYS = frozenset({keys.DTYPE_NAME})
NUMBERS = BOOLEANS | INTEGERS | FLOATS


class Laned(NamedTuple):
    array: Array  # (..., lanes)


def spread(value: Any, lanes: int, shape: tuple[int, ...] | None = None) -> Array:
    """`value` as an array (*shape, lanes). It must be a scalar or have the rank of `shape`."""
    if isinstance(value, Laned):
        array, own = value.array, value.array.shape[:-1]
    else:
        array, own = value, np.shape(value)
    shape = own if shape is None else shape
    if isinstance(value, Laned) and own == shape:
        return array
    axes = (*range(len(own)), len(shape)) if isinstance(value, Laned) else tuple(range(len(own)))
    return lax.broadcast_in_dim(array, (*shape, lanes), axes)


def anything(value: Any) -> bool:
    return True


def unset(value: Any) -> bool:
    return value is None


def one_of(*known: Any) -> Test:
    return lambda value: value in known


@functools.cache  # NumPy builds the name anew each time
def type_name(dtype: Any) -> str:
    return dtype.name


@dataclasses.dataclass(frozen=True)
class Rule:
    """A function for the equations of one primitive, and the equations that it is right for.

    Attributes:
        apply: unless its table says otherwise, `apply(equation, lanes, *inputs)` gives the output with its
            lanes last, or None for shapes that it does not serve.
        parameters: every parameter that an equation may have, with a test of its value.
        types: those that inputs and outputs may have; None if `apply` never looks at an element.
        empty: whether arrays may have no elements.
    """

    apply: Callable[..., Any]
    parameters: Mapping[str, Test]
    types: frozenset[str] | None
    empty: bool = False

    def knows(self, equation: JaxprEqn) -> bool:
        for name, value in equation.params.items():
            if name not in self.parameters or not self.parameters[name](value):
                return False
        if self.types is None:
            return True
        avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        return all(
            type_name(aval.dtype) in self.types and (self.empty or 0 not in aval.shape) for aval in avals
        )


def rule_for(equation: JaxprEqn, table: Mapping[str, Rule]) -> Callable[..., Any] | None:
    rule = table.get(equation.primitive.name)
    return rule.apply if rule is not None and rule.knows(equation) else None
