"""The ids that version 0.1 gave to cells, by which its folders are recognized. They must never change.

A user's code counted with its bytecode and the values that it seemed to refer to. That includes the bytecode
of `Config.__init__`, `Config.__repr__` and `FunctionProblem.__init__`, which a user's class inherits.
"""

import dis
import functools
import hashlib
import re
import secrets
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks_jax.options.config import Config
from dynopt_jax.core.contracts import Algorithm
from dynopt_jax.engine.cell import Cell
from dynopt_jax.studies.folder.identity import settings_of

_JITTED = type(jax.jit(abs)).__module__
_OURS = ("benchmarks_jax", "dynopt_jax")
_MOVES = (
    (r"algorithms\.\w+\.", "algorithms."),
    (r"algorithms\.(bbpso_jumps|levy_bbpso)", "algorithms.bbpso"),
    (r"algorithms\.(riga|hyperm)", "algorithms.ga"),
    (r"online\.optimizer", "online"),
    (r"(core|online)\.", ""),
)
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def released_id(cell: Cell) -> str:
    value = cell.algorithm, cell.problem, *settings_of(cell)
    try:
        return hashlib.sha256(repr(_describe(value, {})).encode()).hexdigest()[:16]
    except RecursionError:
        return secrets.token_hex(8)


def had_other_rules(cell: Cell) -> bool:
    """Whether the cell's algorithm took other steps then. That version stored no trace that would show it."""
    return cell.algorithm.name == "peak-tracker" or (cell.algorithm.name == "upso" and cell.problem.bounded)


def _former(module: str) -> str:
    """Where a public name of ours was defined then."""
    for pattern, former in _MOVES:
        module = re.sub(f"^dynopt_jax\\.{pattern}", f"dynopt_jax.{former}", module)
    return module


def _is_library(module: str | None) -> bool:
    package = (module or "").split(".")[0]
    files = [getattr(sys.modules.get(name or ""), "__file__", None) or "" for name in (module, package)]
    installed = package != "__main__" and any(file.startswith(_LIBRARY_FOLDERS) for file in files)
    return installed or package in (*_OURS, *sys.builtin_module_names)


def _describe(value: Any, seen: dict[int, Any]) -> Any:
    """`value` as nested lists of text. `seen` holds the code and objects that are already described."""

    def each(*values: Any) -> list[Any]:
        return [_describe(item, seen) for item in values]

    if value is None or isinstance(value, int | float | complex | str | bytes):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        content = each(array.tolist()) if array.dtype.hasobject else hashlib.sha256(array.tobytes()).digest()
        return [str(array.dtype), array.shape, content]
    if isinstance(value, Config):
        value = value._with_fixed_pool() if isinstance(value, Algorithm) else value
        options = {field.name: getattr(value, field.name) for field in value._options().values()}
        own = None if type(value).__module__.split(".")[0] in _OURS else type(value)
        # Without the unset options, a release that adds one keeps the digest.
        return each(value.name, own, sorted(item for item in options.items() if item[1] is not None))
    if isinstance(value, tuple):
        return each(*value) if type(value) is tuple else each(type(value), *value)
    if isinstance(value, set | frozenset):
        return sorted(repr(_describe(item, dict(seen))) for item in value)
    if isinstance(value, types.CodeType):
        return each(value.co_code, value.co_consts, value.co_names, value.co_varnames)
    if isinstance(value, types.ModuleType):
        return _former(value.__name__)
    if id(value) in seen:
        return f"again {seen[id(value)][0]}"
    seen[id(value)] = len(seen), value  # the reference keeps the id from being used again
    return each(*_contents(value))


def _contents(value: Any) -> list[Any]:
    """What makes a function, class or other object behave as it does."""
    if isinstance(value, list):
        return value
    if isinstance(value, dict):
        return list(value.items())
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if _is_library(str(module)) and getattr(sys.modules.get(str(module)), str(name), None) is value:
        return [_former(str(module)), name]
    if isinstance(value, types.FunctionType):
        return _function(value)
    if isinstance(value, type):
        own = [base for base in value.__mro__ if not _is_library(base.__module__)]
        members = [item for base in own for item in vars(base).items() if _acts(*item)]
        return [value.__module__, value.__qualname__, *members]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, classmethod | staticmethod):
        return [value.__func__]
    origin = type(value).__module__
    if origin in (_JITTED, "functools") and hasattr(value, "__wrapped__"):  # jitted or cached
        return [value.__wrapped__]
    if isinstance(value, types.MappingProxyType):
        return list(value.items())
    try:
        recipe = value.__reduce_ex__(4)  # the state that a copy would be made from
    except Exception:  # a lock holds no data; anything else is known to equal only itself
        return [] if origin == "_thread" else [repr(value)]
    if isinstance(recipe, str):
        return [module, recipe]
    return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in recipe[1:])]


def _acts(name: str, member: Any) -> bool:
    """Whether a class member is the user's, as against what Python and dataclasses add."""
    return isinstance(member, types.FunctionType) if name.startswith("__") else name != "_abc_impl"


def _function(function: types.FunctionType) -> list[Any]:
    library = _is_library(function.__globals__.get("__name__"))
    closure = []
    for cell in function.__closure__ or ():
        try:
            closure.append(cell.cell_contents)
        except ValueError:  # a variable that is not yet set
            closure.append(None)
    steps = [] if library else list(_instructions(function.__code__))
    names = dict.fromkeys(step.argval for step in steps if step.opcode in dis.hasname)
    used = [function.__globals__.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"]
    imported = [sys.modules.get(step.argval) for step in steps if step.opname == "IMPORT_NAME"]
    modules = list(dict.fromkeys(filter(_is_own_module, (*used, *closure, *imported))))
    for module in modules:  # grows, for `package.module.name`
        members = [vars(module)[name] for name in names if name in vars(module)]
        used += members
        modules += [member for member in members if _is_own_module(member) and member not in modules]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *closure, *used]


def _is_own_module(value: Any) -> bool:
    return isinstance(value, types.ModuleType) and not _is_library(value.__name__)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
