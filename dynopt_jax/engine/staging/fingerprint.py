"""What a traced program computes, as a digest that is the same in every process."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from dynopt_jax.core import keys

# Parameters that cannot change a value: labels, rules for derivatives that are no longer taken, and
# functions whose trace stands beside them.
_WITHOUT_EFFECT = {
    "jit": {"name"},
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "reduce": {"computation"},
    "remat2": {"policy"},
}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, slice, enum.Enum, np.dtype)
_DEPTH = 12  # of closures within closures


@dataclasses.dataclass(frozen=True, eq=False)
class Fingerprint:
    """Two are equal if one compiled program serves both.

    Attributes:
        digest: of the operations and the constants.
        opaque: what the trace only points to, such as callbacks. The digest says nothing of them.
    """

    digest: str
    opaque: tuple[Any, ...]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint):
            return NotImplemented
        return self.digest == other.digest and _act_alike(self.opaque, other.opaque, _DEPTH)


def digest_of(*parts: Any) -> str:
    """16 hexadecimal digits for values whose `repr` says all about them."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def fingerprint(traced: ClosedJaxpr) -> Fingerprint:
    reader = _Reader()
    return Fingerprint(digest_of(reader.describe(traced)), tuple(reader.opaque))


class _Reader:
    def __init__(self) -> None:
        self.opaque: list[Any] = []
        self._programs: dict[int, str] = {}

    def describe(self, value: Any) -> Any:
        """`value` as nested lists of text."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, ClosedJaxpr):
            return [self._program(value.jaxpr), *map(self._constant, value.consts)]
        if isinstance(value, Jaxpr):
            return self._program(value)
        if isinstance(value, np.ndarray | np.generic):
            return self._constant(value)
        if type(value).__name__ == "PRNGImpl":
            return value.name
        if isinstance(value, tuple | list):
            return [self.describe(item) for item in value]
        if isinstance(value, Mapping):
            return [self.describe(item) for item in value.items()]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item)) for item in value)
        # JAX's own descriptions, such as shapes and shardings, print all that they hold.
        passive = isinstance(value, jax.sharding.Mesh) or not callable(value)
        is_description = passive and type(value).__module__.startswith(("jax.", "jaxlib."))
        if is_description and not isinstance(value, jax.tree_util.PyTreeDef) and "0x" not in repr(value):
            return repr(value)
        return self._unknown(value)

    def _unknown(self, value: Any) -> str:
        self.opaque.append(value)
        return "opaque"

    def _constant(self, value: Any) -> Any:
        if isinstance(value, jax.Ref | jax.core.Tracer):  # it has no one value
            return self._unknown(value)
        array = np.asarray(keys.plain(value) if isinstance(value, jax.Array) else value)
        if array.dtype.hasobject:
            return self._unknown(value)
        return [str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()]

    def _program(self, jaxpr: Jaxpr) -> str:
        if id(jaxpr) in self._programs:
            return self._programs[id(jaxpr)]
        numbers: dict[Any, int] = {}

        def declare(*variables: Any) -> list[str]:
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
            return [_type_of(variable.aval) for variable in variables]

        def read(atom: Any) -> Any:
            return (
                [_type_of(atom.aval), self._constant(atom.val)]
                if isinstance(atom, Literal)
                else numbers[atom]
            )

        lines: list[Any] = [declare(*jaxpr.constvars, *jaxpr.invars)]
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            kept = sorted(equation.params.keys() - _WITHOUT_EFFECT.get(name, ()))
            parameters = [(key, self.describe(equation.params[key])) for key in kept]
            bits = getattr(equation.ctx, "threefry_partitionable", None)  # a setting that changes the draws
            lines.append(
                (name, parameters, bits, list(map(read, equation.invars)), declare(*equation.outvars))
            )
        self._programs[id(jaxpr)] = digest_of(lines, list(map(read, jaxpr.outvars)))
        return self._programs[id(jaxpr)]


def _type_of(aval: Any) -> str:
    return f"{getattr(aval, 'dtype', None)}{getattr(aval, 'shape', None)}"


def _act_alike(a: Any, b: Any, depth: int) -> bool:
    """Whether calling `a` now is sure to do what calling `b` does. Each trace makes its closures anew."""
    if a is b:
        return True
    if type(a) is not type(b) or not depth:
        return False
    if isinstance(a, _PLAIN):
        return repr(a) == repr(b)
    first, second = _components(a), _components(b)
    if first is None or second is None or len(first) != len(second):
        return False
    return all(_act_alike(*pair, depth - 1) for pair in zip(first, second, strict=True))


def _components(value: Any) -> list[Any] | None:
    """All that a value consists of; None if it may hold more, or may come to differ from a copy."""
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, types.FunctionType):
        try:
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # a variable that is not yet set
            return None
        keywords = (value.__kwdefaults__ or {}).items()
        return [value.__code__, value.__globals__, value.__defaults__, *keywords, *closure]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.items()]
    if isinstance(value, jax.tree_util.PyTreeDef):
        kind, data = value.node_data() or (None, None)
        return [kind, tuple(data) if isinstance(data, list) else data, *value.children()]
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):  # a wrapped callback
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None
