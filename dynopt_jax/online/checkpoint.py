"""The file of a saved `OnlineOptimizer`: an `.npz` of named arrays with a JSON header, and no pickle."""

import json
import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dynopt_jax.core import disk, specs
from dynopt_jax.core.contracts import Algorithm
from dynopt_jax.core.specs import Spec
from dynopt_jax.online.arguments import algorithm_of
from dynopt_jax.online.migrations import migrated as migrated

# A file has the newer format only if it holds what version 0.2 would misread.
PLAIN_FORMAT, FORMAT = 1, 2
_KIND = "dynopt-jax OnlineOptimizer"
_WORD = re.compile(r"[\w -]*")  # no import path is one


def write(
    path: str | os.PathLike[str], algorithm: Algorithm, header: dict[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Replace the file at `path` by a whole checkpoint, or leave it as it was. `header` has its format."""
    described = algorithm.to_dict()
    try:
        built_in = specs.build(_spec(described), Algorithm) == algorithm
    except ValueError:
        built_in = False
    header = {"kind": _KIND, "algorithm": described, "built_in": built_in, **header}
    text = np.frombuffer(json.dumps(header, default=repr).encode(), np.uint8)
    with disk.replacing(Path(path).expanduser()) as file:
        np.savez(file, allow_pickle=False, header=text, **arrays)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: np.asarray(archive[name]) for name in archive.files}
            header = json.loads(arrays.pop("header").tobytes())
            if header["kind"] != _KIND:
                raise ValueError
            version = header["format"]
        except (zipfile.BadZipFile, ValueError, LookupError, TypeError, EOFError, OSError, RuntimeError):
            raise ValueError("it is damaged, or is not a saved OnlineOptimizer") from None
    if version not in (PLAIN_FORMAT, FORMAT):
        raise ValueError(
            f"it has format {version}, and this version of dynopt-jax reads up to {FORMAT}; upgrade it"
        )
    return header, arrays


def saved_algorithm(header: dict[str, Any], given: Algorithm | str | None) -> Algorithm:
    """The built-in algorithm that the header describes, or `given` if that is what it describes."""
    saved = header["algorithm"]
    if given is None:
        if not header["built_in"]:
            raise ValueError(f"its algorithm, {saved['name']}, is not all built in: pass it as algorithm=")
        return specs.build(_spec(saved), Algorithm)
    algorithm = algorithm_of(given)
    described = json.loads(json.dumps(algorithm.to_dict(), default=repr))
    for option, value in saved.items():
        if described.get(option) != value:
            raise ValueError(
                f"its algorithm has {option}={value}, but the one given has {described.get(option)}"
            )
    return algorithm


def take(arrays: Mapping[str, np.ndarray], prefix: str, layout: Mapping[str, Any]) -> list[np.ndarray]:
    """The arrays under `prefix`, which must have exactly the names, shapes and dtypes of `layout`."""
    stored = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    for name in [*layout, *stored]:
        has, needs = (_described(side.get(name)) for side in (stored, layout))
        if has != needs:
            raise ValueError(f"it has {has} for {name}, where the algorithm needs {needs}")
    return [stored[name] for name in layout]


def _described(array: Any) -> str:
    return "nothing" if array is None else f"{array.dtype}{list(array.shape)}"


def _spec(value: Any) -> Any:
    """A configuration's `to_dict()` as a spec that names built-in parts only, so that nothing is imported."""
    if isinstance(value, dict):
        return Spec(_spec(value["name"]), {key: _spec(item) for key, item in value.items() if key != "name"})
    if isinstance(value, list):
        return [_spec(item) for item in value]
    if isinstance(value, str) and not _WORD.fullmatch(value):
        raise ValueError(f"it names {value}, which is not built in: pass the algorithm as algorithm=")
    return value
