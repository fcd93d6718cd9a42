"""Frozen, checked dataclasses that are PyTrees. Problems and algorithms are both built on them."""

import dataclasses
import functools
import inspect
import sys
from typing import Any, ClassVar, Self, dataclass_transform, get_type_hints

import jax

from benchmarks_jax.options import fields, notices, rewriting
from benchmarks_jax.options.labels import require_same_order
from benchmarks_jax.options.names import match

PRESET: Any = None  # the default of a field that `__post_init__` fills in with `_fill`


def option(*, default: Any, alias: str) -> Any:
    """A field that users set under the name `alias`, for a name that an attribute cannot have."""
    return dataclasses.field(default=default, metadata={"alias": alias})


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(option,))
class Config:
    """Subclasses become frozen, keyword-only dataclasses and PyTrees; they need no decorator.

    Floats, `Count`s, tuples of floats and nested configurations are leaves, so changing one does not
    compile again. All else is static. Values are converted to the annotated type, also from text.
    `dj.replace` gives one with other options. `dataclasses.replace` is refused where it would give another,
    by keeping what a preset has filled in.
    """

    _written = rewriting.Record()

    name: ClassVar[str] = ""
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    # Options that came after subclasses could have used their names. Such a subclass keeps its own meaning.
    _later_options: ClassVar[tuple[str, ...]] = ()
    _read_by_label: ClassVar[tuple[str, ...]] = ()  # options whose labels `__post_init__` gets to see

    def __init_subclass__(cls) -> None:
        cls._adopt_plain_defaults()
        dataclasses.dataclass(cls, init=False, repr=False, frozen=True, kw_only=True)
        for name in filter(cls._redefines, cls._later_options):
            if name not in inspect.get_annotations(cls._definer(name)):
                del cls.__dataclass_fields__[name]
        # This lets a user's own `@dataclass(frozen=True)` pass, and keeps it from replacing the checks.
        del cls.__setattr__, cls.__delattr__
        for method in ("__init__", "__repr__"):
            setattr(cls, method, getattr(cls, method))
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        if "name" not in vars(cls):
            cls.name = f"{cls.__module__}.{cls.__qualname__}"
        cls.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
            [
                inspect.Parameter(
                    name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=inspect.Parameter.empty if f.default is dataclasses.MISSING else f.default,
                )
                for name, f in cls._options().items()
            ]
        )

    @classmethod
    def _definer(cls, name: str) -> type:
        return next(
            base for base in cls.__mro__ if name in vars(base) or name in inspect.get_annotations(base)
        )

    @classmethod
    def _redefines(cls, name: str) -> bool:
        """Whether one of the `_later_options` is a subclass's own."""
        return name in cls._later_options and "_later_options" not in vars(cls._definer(name))

    def _added_option(self, name: str) -> Any:
        """One of the `_later_options`; None if it is unset, or a subclass's own."""
        return None if self._redefines(name) else getattr(self, name)

    @classmethod
    def _adopt_plain_defaults(cls) -> None:
        """Make `period = 100` in a subclass set the default of that inherited option."""
        annotations = dict(inspect.get_annotations(cls))
        for parent in (base for base in cls.__bases__ if dataclasses.is_dataclass(base)):
            for name, field in parent._options().items():  # type: ignore[attr-defined]
                value = vars(cls).get(name, dataclasses.MISSING)
                aliased = name != field.name
                if (
                    value is dataclasses.MISSING
                    or (name in annotations and not aliased)
                    or cls._redefines(name)
                ):
                    continue
                if aliased and (callable(value) or isinstance(value, property)):  # the method of that name
                    continue
                delattr(cls, name)
                annotations.pop(name, None)
                annotations[field.name] = parent._types()[field.name]  # type: ignore[attr-defined]
                setattr(cls, field.name, dataclasses.field(default=value, metadata=field.metadata))
        cls.__annotations__ = annotations

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to {name!r}: {self.name} is frozen")

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot delete {name!r}: {self.name} is frozen")

    def __new__(cls, /, *arguments: Any, **options: Any) -> Self:
        # Before the labels are lost.
        require_same_order(
            **{name: value for name, value in options.items() if name not in cls._read_by_label}
        )
        self, call = super().__new__(cls), None
        if (original := rewriting.replaced_by_dataclasses(sys._getframe(1))) is not None:
            call = rewriting.checked_replacement(original, options)
        elif arguments or options:  # `copy` and `pickle` pass none
            call = rewriting.Call.of(arguments, options)
        object.__setattr__(self, "_written", call)
        return self

    def __getstate__(self) -> dict[str, Any]:
        call = getattr(self, "_written", None)
        return vars(self) | ({"_written": tuple(call)} if call is not None and call.is_plain() else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        call = vars(self).pop("_written", None)
        object.__setattr__(self, "_written", call and rewriting.Call(*call))

    def __init__(self, **options: Any) -> None:
        try:
            given = {self._option_named(key): value for key, value in options.items()}
            for name, field in self._options().items():
                default = field.default
                if field.default_factory is not dataclasses.MISSING:
                    default = field.default_factory()
                value = given.get(name, default)
                if value is dataclasses.MISSING:
                    raise ValueError(f"{name} is required")
                if not (value is None and default is None) and not isinstance(value, jax.core.Tracer):
                    value = fields.check(name.rstrip("_"), self._types()[field.name], value)
                object.__setattr__(self, field.name, value)
            self.__post_init__()
            self._finish_init()
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None

    def __post_init__(self) -> None:
        """Fill in dependent defaults, and raise ValueError if fields contradict each other."""

    def _finish_init(self) -> None:
        """A base class's own last step, which a subclass cannot skip by forgetting `super()`."""

    def _fill(self, **defaults: Any) -> None:
        """In `__post_init__`: set those of these fields that the user left at None."""
        for name, value in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, fields.check(name, self._types()[name], value))

    def _presets(self) -> tuple[str, ...]:
        """The options that choose the defaults of others."""
        return ()

    def _completed(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options of a replacement, with any that it lacks and can take from this one."""
        return options

    @classmethod
    def _shown(cls, name: str) -> str:
        """An option's name in text: `lambda` for `lambda_`, unless that is another option's."""
        short = name.rstrip("_")
        return name if short != name and short in cls._options() else short

    @classmethod
    def _options(cls) -> dict[str, dataclasses.Field[Any]]:
        return {field.metadata.get("alias", field.name): field for field in dataclasses.fields(cls)}

    @classmethod
    def _option_named(cls, spelling: str) -> str:
        """The option that a user means, also by its field's name; or a ValueError that gives the nearest."""
        known = cls._options()
        accepted = {field.name: name for name, field in known.items()} | {name: name for name in known}
        return accepted[match(spelling, accepted, "option")]

    @classmethod
    @functools.cache
    def _types(cls) -> dict[str, Any]:
        return get_type_hints(cls, include_extras=True)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        names, leaves, static = [], [], []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            numeric = fields.holds_numbers(self._types()[field.name])
            if isinstance(value, Config) or (numeric and not isinstance(value, str) and not callable(value)):
                names.append(field.name)
                leaves.append(value)
            else:
                static.append((field.name, value))
        return leaves, (tuple(names), tuple(static))

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], leaves: Any) -> Self:
        names, static = structure
        config = object.__new__(cls)
        vars(config).update(static, **dict(zip(names, leaves, strict=True)))
        return config

    @notices.muted()
    def _chosen(self) -> dict[str, Any]:
        """The options that it takes to build this configuration again."""
        options = self._options()
        values = {name: getattr(self, field.name) for name, field in options.items()}
        chosen = {name: value for name, value in values.items() if value != options[name].default}
        needed = {
            name: value
            for name, value in chosen.items()
            if name in self._presets() or options[name].default is dataclasses.MISSING
        }
        try:
            plain = type(self)(**needed)
            short = {n: v for n, v in values.items() if n in needed or v != getattr(plain, options[n].name)}
            return short if type(self)(**short) == self else chosen
        except (ValueError, TypeError):
            return chosen

    def to_dict(self) -> dict[str, Any]:
        """The name and the options, as JSON data. A function appears as its import path."""
        options = {self._shown(n): _plain(getattr(self, f.name)) for n, f in self._options().items()}
        for name in self._later_options:  # unset, they are left out, as in results from before they existed
            if not self._redefines(name) and options[name] is None:
                del options[name]
        return {"name": self.name, **options}

    def __str__(self) -> str:
        """`name:key=value,...` with the options that differ from the defaults."""
        options = ",".join(f"{self._shown(name)}={_text(value)}" for name, value in self._chosen().items())
        return f"{self.name}:{options}" if options else self.name

    def __repr__(self) -> str:
        traced = any(not isinstance(leaf, int | float) for leaf in jax.tree.leaves(self))
        options = vars(self) if traced else self._chosen()
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in options.items())})"


def _plain(value: Any) -> Any:
    if isinstance(value, Config):
        return value.to_dict()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if callable(value):
        named = value if hasattr(value, "__qualname__") else type(value)
        return f"{named.__module__}.{named.__qualname__}"
    return value


def _text(value: Any) -> str:
    if isinstance(value, Config):
        return f"({value})"
    if isinstance(value, tuple):
        return f"[{','.join(map(_text, value))}]"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(_plain(value))
