"""The id of a cell: equal for cells that give equal numbers, so that a store never mixes two."""

import hashlib
from typing import Any

import jax

from benchmarks_jax.options.config import Config
from dynopt_jax.engine.cell import Cell
from dynopt_jax.engine.staging.fingerprint import digest_of
from dynopt_jax.engine.tracing import Traced
from dynopt_jax.studies.folder.load import SETTINGS


def settings_of(cell: Cell) -> tuple[Any, ...]:
    return tuple(getattr(cell, name) for name in SETTINGS)


def built_in_id(cell: Cell) -> str:
    """From the names and options, so that it is the same in every release and with every JAX."""
    described = _described((cell.algorithm, cell.problem, *settings_of(cell)))
    return hashlib.sha256(repr(described).encode()).hexdigest()[:16]


def _described(value: Any) -> Any:
    if isinstance(value, Config):
        options = {field.name: getattr(value, field.name) for field in value._options().values()}
        # Without the unset options, a release that adds one keeps the id.
        return _described(
            (value.name, None, tuple(sorted(item for item in options.items() if item[1] is not None)))
        )
    return [_described(item) for item in value] if isinstance(value, tuple) else repr(value)


def traced_id(traced: Traced, labels: tuple[str, str]) -> str:
    """For a user's code: from the program, its constants and the numbers. Callbacks go by the labels."""
    numbers = [leaf.item() for leaf in jax.tree.leaves(traced.numbers)]
    return digest_of(traced.digest, numbers, settings_of(traced.cell), labels if traced.opaque else None)
