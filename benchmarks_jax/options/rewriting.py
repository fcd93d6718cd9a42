"""A configuration as the user wrote it, from which one with other options is built.

Its fields will not do for that, since they also hold what presets have filled in.
"""

import copy
import dataclasses
import inspect
import numbers
import types
import weakref
from collections.abc import Iterator, KeysView, ValuesView
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from benchmarks_jax.options import fields, notices

if TYPE_CHECKING:
    from benchmarks_jax.options.config import Config

AnyConfig = TypeVar("AnyConfig", bound="Config")


class Call(NamedTuple):
    """The arguments of a constructor."""

    arguments: tuple[Any, ...]
    options: dict[str, Any]

    @classmethod
    def of(cls, arguments: tuple[Any, ...], options: dict[str, Any]) -> "Call":
        return cls(tuple(map(_kept, arguments)), {name: _kept(value) for name, value in options.items()})

    def is_plain(self) -> bool:
        """Whether it can be pickled if the configuration can. A user's constructor may take anything."""
        return _is_plain([*self.arguments, *self.options.values()])


class Record:
    """An attribute for the `Call`. `vars` must have only options, and a slot would clash with a user's."""

    def __init__(self) -> None:
        self._calls: dict[int, Call] = {}

    def __get__(self, config: Any, owner: type) -> Call | None:
        return self._calls.get(id(config))

    def __set__(self, config: Any, call: Call | None) -> None:
        if call is not None:
            self._calls[id(config)] = call
            weakref.finalize(config, self._calls.pop, id(config), None).atexit = False


def _kept(value: Any) -> Any:
    """Safe from what the user does to it later."""
    if isinstance(value, KeysView | ValuesView):
        return list(value)
    return (
        copy.copy(value) if isinstance(value, list | dict | np.ndarray) or hasattr(value, "iloc") else value
    )


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    simple = isinstance(value, numbers.Number | str | range | None) or callable(value)
    return simple or hasattr(value, "__array__") or hasattr(value, "_written")


def _option_name(config: "Config", spelling: str) -> str:
    """One that is no option stays as it is, for the constructor to take or to refuse."""
    try:
        return config._option_named(spelling)
    except ValueError:
        return spelling


def _values(config: "Config") -> dict[str, Any]:
    return {name: getattr(config, field.name) for name, field in config._options().items()}


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, types.FunctionType) and isinstance(second, types.FunctionType):
        parts = [(f.__code__, f.__closure__, f.__defaults__) for f in (first, second)]
        first, second = parts  # a default that is made anew for each configuration
    try:
        return bool(first == second)
    except (ValueError, TypeError):  # arrays, and numbers that are traced
        return False


def _differences(first: "Config", second: "Config") -> list[str]:
    theirs = _values(second)
    return [name for name, value in _values(first).items() if not _same(value, theirs[name])]


def _attempt(config: AnyConfig, options: dict[str, Any]) -> AnyConfig | None:
    try:
        with notices.muted():
            return type(config)(**options)
    except (ValueError, TypeError):
        return None


def written(config: "Config") -> dict[str, Any]:
    """The arguments that it was built from, by name."""
    call, values = getattr(config, "_written", None), _values(config)
    if call is None:
        return _inferred(config)
    parameters = list(inspect.signature(type(config).__init__).parameters.values())[1:]
    names = [parameter.name for parameter in parameters if parameter.kind is parameter.POSITIONAL_OR_KEYWORD]
    if len(names) < len(call.arguments):  # it takes *arguments
        return _inferred(config)
    given = dict(zip(names, call.arguments, strict=False)) | call.options
    options = {_option_name(config, spelling): value for spelling, value in given.items()}
    # The constructor has used up any iterator.
    return {n: values.get(n, v) if isinstance(v, Iterator) else v for n, v in options.items()}


def _inferred(config: "Config") -> dict[str, Any]:
    """The options without which it would differ. One that has been through a PyTree has no record."""
    if (plain := _attempt(config, {})) is not None and not _differences(config, plain):
        return {}
    options = _values(config)
    whole = _attempt(config, options)
    if whole is None:
        return options
    for name in list(options):
        fewer = {other: value for other, value in options.items() if other != name}
        if (built := _attempt(config, fewer)) is not None and not _differences(whole, built):
            options = fewer
    return options


def replace(config: AnyConfig, /, **options: Any) -> AnyConfig:
    """A configuration with other options, as if written so.

    The options that `config` was given stay, unless they are replaced. Those that it took from a preset, or
    worked out from others, follow the new ones. Within `jit` or `vmap`, all numbers of a configuration that
    was passed in count as given.

    Args:
        config: an algorithm, a problem or a part of one, built in or your own. It is left as it is.
        **options: as for its constructor. For an option of a part, pass that part, replaced in turn.

    Raises:
        ValueError: as the constructor does.

    >>> import benchmarks_jax as bj, dynopt_jax as dj
    >>> problem = dj.replace(bj.GMPB(instance="F2", shift=3), instance="F5")
    >>> problem.peaks, problem.shift
    (100, 3.0)
    """
    if isinstance(config, type) or not hasattr(type(config), "_written"):
        got = f"the class {config.__name__}" if isinstance(config, type) else f"a {type(config).__name__}"
        raise TypeError(f"replace needs an instance of an algorithm, a problem or a part of one, got {got}")
    changes: dict[str, Any] = {}
    for spelling, value in options.items():
        if (name := _option_name(config, spelling)) in changes:
            raise ValueError(f"{config.name}: {name.rstrip('_')} is given twice")
        changes[name] = value
    return type(config)(**config._completed(written(config) | changes))


def replaced_by_dataclasses(caller: types.FrameType | None) -> "Config | None":
    """The original, if the constructor's caller is `dataclasses.replace` or `copy.replace`.

    They offer no hook, and pass every field as if the user had written it. Only the stack tells them apart.
    """
    while caller is not None and caller.f_code.co_name == "__new__":
        caller = caller.f_back
    if caller is None or caller.f_globals is not vars(dataclasses) or "replace" not in caller.f_code.co_name:
        return None
    return caller.f_locals[caller.f_code.co_varnames[0]]


def _changes(original: "Config", passed: dict[str, Any]) -> dict[str, Any]:
    """The user's part of what `dataclasses.replace` passes: it appends the other fields in their order."""
    changes = dict(passed)
    for field in reversed(dataclasses.fields(original)):
        if next(reversed(changes), None) == field.name and changes[field.name] is getattr(
            original, field.name
        ):
            changes.popitem()
    return changes


def checked_replacement(original: "Config", passed: dict[str, Any]) -> Call | None:
    """The call that a `dataclasses.replace` stands for. Raises if it would give anything else."""
    changes = _changes(original, passed)
    if any(isinstance(value, Iterator) for value in changes.values()):  # it can be read only once
        return None
    advice = f"{original.name}: use dj.replace(config, ...), since dataclasses.replace would"
    naive = _attempt(original, passed)
    try:
        with notices.muted():
            right = replace(original, **changes)
    except (ValueError, TypeError) as error:
        if naive is None:
            return None  # the constructor says why
        cause = str(error).removeprefix(f"{original.name}: ")
        raise ValueError(f"{advice} keep defaults that no longer apply; without them, {cause}") from None
    if naive is None:
        raise ValueError(f"{advice} keep defaults that do not fit the new options")
    if kept := _not_updated(original, naive, right, changes):
        raise ValueError(f"{advice} not update {', '.join(name.rstrip('_') for name in kept)}")
    return getattr(right, "_written", None)


def _not_updated(original: "Config", naive: "Config", right: "Config", changes: dict[str, Any]) -> list[str]:
    differences = _differences(naive, right)
    if not differences:
        return []
    again, ours, before = _attempt(original, written(original)), _values(naive), _values(original)
    # A default that is drawn anew each time proves nothing, and traced numbers cannot be compared.
    unrepeatable = [] if again is None else _differences(original, again)
    named = {_option_name(original, spelling) for spelling in changes}
    return [
        name
        for name in differences
        if (name in named or name not in unrepeatable)
        and not (fields.is_traced(ours[name]) and ours[name] is not before[name])
    ]
