"""Built-in code as this process holds it, as a digest that is the same in every process with that code.

The files alone would not do, since a module may be patched, or may have been edited after its import. So all
that the modules and their classes hold is read as well. Whatever cannot be read in full leaves no digest.
"""

import collections
import contextlib
import dataclasses
import enum
import functools
import hashlib
import re
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_origin

import jax
import numpy as np

import benchmarks_jax
import dynopt_jax
from dynopt_jax.engine.staging.user_code import PACKAGES

_PLAIN = frozenset({type(None), type(...), bool, int, float, complex, str, bytes, slice, range})
_LIBRARIES = {
    *sys.stdlib_module_names,
    "jax",
    "jaxlib",
    "ml_dtypes",
    "numpy",
    "annotated_types",
    "lazy_loader",
}
_LIBRARIES -= {"unittest"}  # its mocks
_ROOTS = benchmarks_jax, dynopt_jax
_ARITHMETIC = jax.numpy, jax.numpy.linalg, jax.lax, jax.nn, jax.random
_METHODS = types.FunctionType, classmethod, staticmethod, property
# Objects from these modules keep track of what the process is doing, and say nothing of what code does.
_BOOKKEEPING = frozenset({"logging", "threading", "_thread", "_contextvars", "weakref", "_abc"})


class _UnknownError(Exception):
    """The value may be a user's, or may hold more than can be read."""


def code_digest(*roots: Any) -> str | None:
    """Of these values, and of every module of ours that they lead to; None in case of doubt.

    Each module is read once, until `forget_modules`.
    """
    reader = _Reader(None)
    try:
        parts, waiting = [reader.describe(roots), *map(_exports, _ARITHMETIC)], list(reader.modules)
        for module in waiting:  # it grows meanwhile
            digest, others = _module_digest(module)
            parts.append(digest)
            waiting += [other for other in others if other not in waiting]
    except (_UnknownError, OSError, RuntimeError):  # also a missing file, or an import on another thread
        return None
    return _digest(parts)


def forget_modules() -> None:
    _module_digest.cache_clear()
    _exports.cache_clear()


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


@functools.cache
def _module_digest(module: types.ModuleType) -> tuple[str, list[types.ModuleType]]:
    """And the modules of ours that it names."""
    reader = _Reader(module)
    # What a module did at its import, such as to register a rule with JAX, shows only in its file.
    path = Path(str(module.__file__))
    source, status = path.read_bytes(), path.stat()
    if max(status.st_mtime, status.st_ctime) >= min(vars(package)["_IMPORTED"] for package in _ROOTS):
        raise _UnknownError(path)
    return _digest((hashlib.sha256(source).digest(), reader.members(vars(module)))), list(reader.modules)


def _home(value: Any) -> str:
    """The module that defines a value. A wrapper may claim the `__module__` of what it wraps."""
    if isinstance(value, types.FunctionType):
        return str(value.__globals__.get("__name__"))
    return str((value if isinstance(value, type) else type(value)).__module__)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] in PACKAGES


def _require_known(module: Any) -> None:
    package = str(module).partition(".")[0]
    if not (package in _LIBRARIES or package in PACKAGES or package.startswith("namedtuple_")):
        raise _UnknownError(module)


@functools.cache
def _exports(module: types.ModuleType) -> str:
    """The functions that a module offers, by their own names. None may be a user's."""
    functions = [(name, value) for name, value in vars(module).items() if callable(value)]
    for _, function in functions:
        _require_known(_home(function))
        _require_known(getattr(function, "__module__", None) or "builtins")
    return _digest([(name, getattr(value, "__name__", None)) for name, value in functions])


@functools.cache
def _instructions(code: types.CodeType) -> str:
    def constant(value: Any) -> Any:
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        return _instructions(value) if isinstance(value, types.CodeType) else value

    names = code.co_names, code.co_varnames, code.co_freevars, code.co_argcount, code.co_kwonlyargcount
    return _digest((code.co_code, names, *map(constant, code.co_consts)))


class _Reader:
    """It reads what one module defines in full, and only notes the other `modules` that this leads to."""

    def __init__(self, own: types.ModuleType | None) -> None:
        self.modules: dict[types.ModuleType, None] = {}
        self._own = own
        self._seen: dict[int, tuple[int, Any]] = {}  # it holds on to each value, so that no `id` comes twice

    def describe(self, value: Any) -> Any:
        """`value` as nested lists, whose `repr` says all about it."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if kind is types.ModuleType:
            return self._meet(value)
        if kind is not types.FunctionType and not isinstance(value, type):
            return self.describe(kind), self._contents(value)
        if seen := self._seen.get(id(value)):
            return "seen", seen[0]
        self._seen[id(value)] = len(self._seen), value
        _require_known(_home(value))
        home, name = sys.modules.get(value.__module__), str(getattr(value, "__name__", ""))
        if home is not None and home is not self._own and vars(home).get(name) is value:
            return self._meet(home), name
        return self._function(value) if kind is types.FunctionType else self._class(value)

    def members(self, namespace: Mapping[str, Any]) -> list[Any]:
        """Without Python's own notes, some of which come and go."""
        members = sorted(namespace.items())
        kept = ((n, v) for n, v in members if not n.startswith("__") or isinstance(v, _METHODS))
        return [(name, self.describe(value)) for name, value in kept]

    def _meet(self, module: types.ModuleType) -> str:
        _require_known(module.__name__)
        if module in _ROOTS:  # which of its names are loaded depends on the process
            _exports(module)
        elif _is_ours(module.__name__):
            self.modules[module] = None
        return module.__name__

    def _class(self, kind: type) -> Any:
        name = kind.__module__, kind.__qualname__
        if not _is_ours(kind.__module__):
            return name
        home = sys.modules.get(kind.__module__)
        return name, self.describe((home, *kind.__bases__)), self.members(vars(kind))

    def _function(self, function: types.FunctionType) -> Any:
        home, code = _home(function), function.__code__
        if _is_ours(home):
            module = sys.modules.get(home)
            if module is None or vars(module) is not function.__globals__:
                raise _UnknownError(function)
            if code.co_filename not in (module.__file__, "<string>"):  # the latter is a dataclass's
                raise _UnknownError(function)
            self._meet(module)
        try:
            closure = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # a variable that is not yet set
            raise _UnknownError(function) from None
        held = function.__defaults__, function.__kwdefaults__, *closure
        return home, _instructions(code), [self.describe(value) for value in held]

    def _contents(self, value: Any) -> Any:
        home = type(value).__module__
        if home in _BOOKKEEPING or isinstance(value, collections.defaultdict):
            return None
        if isinstance(value, enum.Enum):
            return value.name, self.describe(value.value)
        if isinstance(value, tuple | list):
            return [self.describe(item) for item in value]
        if isinstance(value, Mapping):
            return [(self.describe(key), self.describe(item)) for key, item in value.items()]
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item)) for item in value)
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if (parts := _parts(value)) is not None:
            return [self.describe(part) for part in parts]
        if _is_ours(home):  # all our constants are records; anything else is a cache
            return None
        text = repr(value)
        if get_origin(value) is not None:  # an annotation
            return re.sub(r" at 0x\w+", "", text)
        if " at 0x" in text and home == "dataclasses":  # its marks for "no default"
            return None
        if " at 0x" in text or isinstance(value, jax.Array):
            raise _UnknownError(text)
        return text


def _parts(value: Any) -> list[Any] | None:
    """What a record or a wrapper consists of."""
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.BuiltinFunctionType):
        return [value.__name__, value.__self__]
    if isinstance(value, contextlib.ContextDecorator) and hasattr(value, "kwds"):  # `contextmanager` made it
        return [vars(value).get(name) for name in ("func", "args", "kwds")]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.node_data(), value.num_leaves, *value.children()]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, classmethod) or (callable(value) and hasattr(value, "__wrapped__")):
        return [value.__wrapped__]
    return None
