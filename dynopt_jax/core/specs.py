"""From a name or an import path, with options, to a configuration."""

import contextlib
import pkgutil
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from benchmarks_jax import rewriting
from benchmarks_jax.config import Config
from benchmarks_jax.names import match
from benchmarks_jax.problem import Problem
from dynopt_jax.core import registry
from dynopt_jax.core.contracts import Algorithm
from dynopt_jax.core.syntax import Spec, parse


def build(spec: Spec | str, *kinds: type[Config]) -> Any:
    """The configuration that `spec` describes, which is an instance of one of `kinds`."""
    name, options = parse(spec) if isinstance(spec, str) else spec
    found = find(name, *kinds)
    if isinstance(found, Config) and not options:
        return found
    made, given = (type(found), rewriting.written(found)) if isinstance(found, Config) else (found, {})
    known, seen = made._options(), set()
    accepted = {field.name: key for key, field in known.items()} | {key: key for key in known}
    try:
        for spelling, value in options.items():
            key = accepted[match(spelling, accepted, "option")]
            if key in seen:
                raise ValueError(f"{spelling} is given twice")
            seen.add(key)
            given[key] = _option(spelling, value, made._types()[known[key].name])
    except ValueError as error:
        raise ValueError(f"{made.name}: {error}") from None
    return made(**given)


def find(name: str, *kinds: type[Config]) -> Any:
    """The class with this name, or the class or instance at this import path."""
    if "." in name:
        found = _imported(name)
        if not (issubclass(found, kinds) if isinstance(found, type) else isinstance(found, kinds)):
            wanted = " or ".join(kind.__name__ for kind in kinds)
            hint = "; wrap a function in benchmarks_jax.FunctionProblem" if kinds == (Problem,) else ""
            raise ValueError(f"{name} is neither a subclass nor an instance of {wanted}{hint}")
        return found
    if kinds == (Algorithm,):
        return registry.algorithm_class(name)
    if kinds == (Problem,):
        return registry.problem_class(name)
    named = {part.name: part for kind in kinds for part in _family(kind) if "." not in part.name}
    return named[match(name, named, "name")]


def _imported(path: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except Exception as error:  # importing runs the user's module, which may raise anything
        raise ValueError(f"cannot import {path}: {type(error).__name__}: {error}") from error


def _family(kind: type[Config]) -> Iterator[type[Config]]:
    if kind.name:
        yield kind
    for child in kind.__subclasses__():
        yield from _family(child)


def _mentioned(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _mentioned(argument)


def _option(name: str, value: Any, annotation: Any) -> Any:
    """Build the configurations within `value`. All else is left for the field's own check."""
    if isinstance(value, list):
        return [_option(name, item, annotation) for item in value]
    parts = list(_mentioned(annotation))
    kinds = [part for part in parts if isinstance(part, type) and issubclass(part, Config)]
    if isinstance(value, Spec):
        if not kinds and Any not in parts:
            raise ValueError(f"{name} takes no (name:key=value); a list is written [a,b]")
        return build(value, *(kinds or [Config]))
    if isinstance(value, str) and kinds and str not in parts and value.lower() != "none":
        words = [str(word) for part in parts if get_origin(part) is Literal for word in get_args(part)]
        with contextlib.suppress(ValueError):
            return match(value, words, name)
        return build(value[1:-1] if value.startswith("(") and value.endswith(")") else value, *kinds)
    return value
