"""Benchmarks whose members are chosen by name and still share one compilation."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, get_args

import jax
import jax.numpy as jnp

from benchmarks_jax.problem import Benchmark
from benchmarks_jax.shared.sharding import varying


class Family(Benchmark):
    """Each `Literal` field in `_named_leaves` is a PyTree leaf: the position of its name in the `Literal`.

    Such a field holds a name as users see it, and an integer array inside compiled code.
    """

    _named_leaves: ClassVar[tuple[str, ...]] = ()
    _called: ClassVar[tuple[str, ...]] = ()  # those of them that `_call` branches on

    @classmethod
    def _names(cls, field: str) -> tuple[str, ...]:
        return get_args(cls._types()[field])

    def _position(self, field: str) -> Any:
        value = getattr(self, field)
        return self._names(field).index(value) if isinstance(value, str) else value

    def _selectors(self) -> tuple[int, ...]:
        return tuple(self._named_leaves.index(field) - len(self._named_leaves) for field in self._called)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, (fields, static) = super()._flatten()
        leaves += [self._position(field) for field in self._named_leaves]
        static = tuple((field, value) for field, value in static if field not in self._named_leaves)
        return leaves, (fields + self._named_leaves, static)

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], leaves: Any) -> Self:
        config = super()._unflatten(structure, leaves)
        for field in cls._named_leaves:
            position = getattr(config, field)
            if isinstance(position, int) and 0 <= position < len(cls._names(field)):
                object.__setattr__(config, field, cls._names(field)[position])
        return config

    def _look_up(self, field: str, table: Mapping[str, float]) -> jax.Array:
        """`table[self.field]`, also in compiled code."""
        return jnp.asarray([table[name] for name in self._names(field)], float)[self._position(field)]

    def _call(self, field: str, table: Mapping[str, Callable[..., Any]], *operands: Any) -> Any:
        """`table[self.field](*operands)`, also in compiled code. Names that cannot occur may be left out.

        Only one branch is executed, if the field is the same for all runs of a batch: list it in `_called`.
        """
        value, branches = getattr(self, field), list(dict.fromkeys(table.values()))
        if isinstance(value, str):
            return table[value](*operands)
        numbers = [branches.index(table.get(name, branches[0])) for name in self._names(field)]
        marked = [lambda *given, branch=branch: varying(branch(*given)) for branch in branches]
        return jax.lax.switch(jnp.asarray(numbers)[value], marked, *operands)
