"""Telling built-in code, which may be traced once for good, from a user's, which may read anything."""

import sys
import threading
from collections.abc import Mapping
from typing import Any

import jax

from benchmarks_jax.options.config import Config

PACKAGES = ("benchmarks_jax", "dynopt_jax")
_TRACED = ("benchmarks_jax", *(f"dynopt_jax.{name}" for name in ("algorithms", "parts", "core", "engine")))
_NOTES = {"__slotnames__", "__annotations__", "__annotations_cache__"}  # which Python adds on first use
_PLAIN = (type(None), bool, int, float, str)


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in PACKAGES


def is_built_in(value: Any) -> bool:
    """Whether a configuration holds nothing but our classes, words and numbers."""
    if isinstance(value, Config):
        children, static = value._flatten()
        nested = tuple(child for child in children if isinstance(child, Config))
        return is_ours(type(value)) and is_built_in((static, nested))
    return all(map(is_built_in, value)) if type(value) is tuple else isinstance(value, _PLAIN)


def structure(config: Config) -> tuple[Any, ...]:
    """Equal for configurations that differ only in their numbers. It holds for as long as they live."""

    def fixed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(fixed, value))
        return (type(value), repr(value)) if isinstance(value, _PLAIN) else id(value)

    def varying(value: Any) -> Any:
        if isinstance(value, Config):
            return structure(value)
        leaves, tree = jax.tree.flatten(value)
        return tree, tuple(isinstance(leaf, int) for leaf in leaves)

    children, static = config._flatten()
    return type(config), fixed(static), tuple(map(varying, children))


class BuiltInCode:
    """Our modules and classes as they are now, to notice a reload or a patch."""

    def __init__(self) -> None:
        modules = [vars(module) for name, module in sys.modules.copy().items() if name.startswith(_TRACED)]
        members = [member for module in modules for member in list(module.values())]
        classes = {member for member in members if isinstance(member, type) and is_ours(member)}
        self._modules = [(module, dict(module)) for module in modules]
        self._classes = [(vars(kind), dict(vars(kind))) for kind in classes]

    def has_changed(self) -> bool:
        """A module gains names as others are imported; a class that gains one overrides it."""

        def differs(now: Mapping[str, Any], then: dict[str, Any]) -> bool:
            return any(now.get(name) is not member for name, member in then.items())

        grown = any(
            len(now) != len(then) and now.keys() - then.keys() - _NOTES for now, then in self._classes
        )
        return grown or any(differs(*pair) for pair in (*self._modules, *self._classes))


class _History:
    def __init__(self) -> None:
        self._lock, self._patched, self._modules = threading.Lock(), False, 0
        self._last: BuiltInCode | None = None

    def was_patched(self) -> bool:
        with self._lock:
            self._patched = self._patched or (self._last is not None and self._last.has_changed())
            if not self._patched and self._modules != len(sys.modules):
                self._last, self._modules = BuiltInCode(), len(sys.modules)
            return self._patched


_history = _History()


def was_patched() -> bool:
    """Whether our code has ever changed between two calls of this. Call it before each trace.

    Undoing a patch does not undo it here, since JAX's caches and ours may still hold what it gave.
    """
    return _history.was_patched()
