"""A function traced once. What is checked, identified and compiled is then one and the same program."""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, subjaxprs

from dynopt_jax.engine.staging import conversions
from dynopt_jax.engine.staging.callbacks import calls_python, keeping_precision
from dynopt_jax.engine.staging.fingerprint import Fingerprint, fingerprint

FACTORIZATIONS = frozenset({"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"})
_LITTLE_WORK = 500  # multiplications per run
Edit = Callable[[JaxprEqn], JaxprEqn]


def shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def bytes_in(tree: Any) -> int:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


class TracedFunction:
    """It is called like the function, and sees no later change to the function's code or data.

    Attributes:
        result: the shapes of what it returns.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        # JAX would answer for a function that it has seen before with the trace that it made then.
        traced, result = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(
            *shapes_of(arguments)
        )
        self.traced, self.result = _detached(traced, keeping_precision), shapes_of(result)

    def __call__(self, *arguments: Any) -> Any:
        outputs = jaxpr_as_fun(self.traced)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result), map(jnp.asarray, outputs))

    def edited(self, edit: Edit) -> "TracedFunction":
        """The same function, with each operation as `edit` gives it."""
        edited = copy.copy(self)
        edited.traced = _detached(self.traced, edit)
        return edited

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint(self.traced)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and self.fingerprint == other.fingerprint

    @functools.cached_property
    def _sizes(self) -> list[int]:
        """The bytes that each operation makes."""
        return [_bytes_made(equation) for equation in _equations(self.traced.jaxpr)]

    @functools.cached_property
    def largest_bytes(self) -> int:
        return max(self._sizes, default=0)

    @functools.cached_property
    def work(self) -> int:
        """A rough measure of the time that one call takes."""
        return sum(self._sizes)

    @functools.cached_property
    def calls_python(self) -> bool:
        return any(map(calls_python, _equations(self.traced.jaxpr)))

    @functools.cached_property
    def calls_solver(self) -> bool:
        """Whether it gives any matrix to LAPACK or cuSOLVER."""
        return any(equation.primitive.name in FACTORIZATIONS for equation in _equations(self.traced.jaxpr))

    @functools.cached_property
    def factorizes(self) -> bool:
        """Whether it gives LAPACK so much to do that a block's share may be split among threads."""
        equations = (e for e in _equations(self.traced.jaxpr) if e.primitive.name in FACTORIZATIONS)
        matrices: list[Any] = [equation.invars[0].aval for equation in equations]
        return any(matrix.size * matrix.shape[-1] > _LITTLE_WORK for matrix in matrices)

    def facts(self) -> dict[str, Any]:
        """All that is known of it but the trace."""
        members = vars(TracedFunction).items()
        names = [name for name, member in members if isinstance(member, functools.cached_property)]
        return {name: getattr(self, name) for name in ("result", *names) if not name.startswith("_")}


class KnownFunction(TracedFunction):
    """One whose facts an earlier process has found. It is traced only if it is called."""

    def __init__(self, facts: dict[str, Any], trace: Callable[[], TracedFunction]) -> None:
        vars(self).update(facts)
        self._trace = trace

    @functools.cached_property
    def traced(self) -> ClosedJaxpr:
        return self._trace().traced


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from _equations(inner)


def _bytes_made(equation: JaxprEqn) -> int:
    made = [bytes_in(variable.aval) for variable in equation.outvars]
    if equation.primitive.name in FACTORIZATIONS:  # LAPACK needs its own copies, with the columns first
        return 2 * (sum(made) + bytes_in([variable.aval for variable in equation.invars]))
    return max(made, default=0)


def _copied(constant: Any) -> Any:
    """A trace points into the user's NumPy arrays, which they may go on to edit."""
    if not isinstance(constant, np.ndarray):
        return constant
    if constant.ndim:  # JAX's own functions hold on to many scalars
        conversions.note(constant)
    return constant.copy()


def _detached(value: Any, edit: Edit) -> Any:
    """A program, or a parameter of an operation, edited and with copies of its arrays; itself if alike."""
    if isinstance(value, Literal):
        return Literal(_copied(value.val), value.aval) if isinstance(value.val, np.ndarray) else value
    if isinstance(value, tuple | list):
        items = [_detached(item, edit) for item in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return value._make(items) if hasattr(value, "_make") else type(value)(items)
    if isinstance(value, ClosedJaxpr) and value.consts:
        return ClosedJaxpr(_with_copies(value.jaxpr, edit), [_copied(constant) for constant in value.consts])
    if isinstance(value, Jaxpr):
        return _with_copies(value, edit)
    if isinstance(value, ClosedJaxpr):
        inner = _with_copies(value.jaxpr, edit)
        return value if inner is value.jaxpr else ClosedJaxpr(inner, [])
    return value


def _with_copies(jaxpr: Jaxpr, edit: Edit) -> Jaxpr:
    def copied(equation: JaxprEqn) -> JaxprEqn:
        parts = [equation.invars, *equation.params.values()]
        if (copies := _detached(parts, edit)) is parts:
            return equation
        return equation.replace(invars=copies[0], params=dict(zip(equation.params, copies[1:], strict=True)))

    equations = [edit(copied(equation)) for equation in jaxpr.eqns]
    results = _detached(jaxpr.outvars, edit)
    if results is jaxpr.outvars and all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
        return jaxpr
    return jaxpr.replace(eqns=equations, outvars=results)
