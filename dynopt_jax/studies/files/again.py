"""The study of a result folder, built again from its study.json."""

import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dynopt_jax.core import specs
from dynopt_jax.core.cells import options
from dynopt_jax.core.cells.options import SIDES
from dynopt_jax.core.results import checked_label
from dynopt_jax.engine.cell import Cell
from dynopt_jax.engine.tracing import Tracer
from dynopt_jax.studies import machine, plan
from dynopt_jax.studies.folder.manifest import SETTINGS, name_of, read_manifest
from dynopt_jax.studies.folder.outline import Outline, stored_outside
from dynopt_jax.studies.folder.requirements import code_named
from dynopt_jax.studies.plan import PlannedCell, Study

_log = logging.getLogger(__name__)


def stored_studies(folder: Path, *, import_code: bool = False, **overrides: Any) -> list[Study]:
    """One study for each number of runs that the folder's cells have. Together they fill a folder alike.

    Args:
        import_code: allow importing the modules that study.json names, which runs them.
        overrides: `runs`, `seed` and the other settings.
    """
    folder, overrides = folder.expanduser(), plan.checked_settings(**overrides)
    manifest = read_manifest(folder)
    records = manifest["cells"]
    if not records:
        raise ValueError(f"{folder} has no cells")
    plan.require_few(len(records))
    _require_importable(folder, code_named(manifest), import_code)
    settings = {name: manifest[name] for name in SETTINGS} | {
        n: v for n, v in overrides.items() if n != "runs"
    }
    tracer, built, by_runs, cells = Tracer(), dict[str, Any](), dict[int, list[PlannedCell]](), []
    for record in records:
        try:
            algorithm, problem = (_config(record[f"{side}_config"], side, built) for side in SIDES)
            cell = Cell(algorithm, problem, **dict[str, Any](record=record.get("record", ())) | settings)
            planned = PlannedCell(
                checked_label(record["algorithm"]), checked_label(record["problem"]), cell, tracer
            )
            if differing := planned.differs_from(record):
                raise ValueError(f"it had {differing}")
        except ValueError as error:
            raise ValueError(f"{folder}: cannot build {name_of(record)} again: {error}") from None
        cells.append(planned)
        by_runs.setdefault(overrides.get("runs", record["runs"]), []).append(planned)
    _warn_of_versions(folder, manifest["versions"])
    parts = {name: [tuple(labels) for labels in own] for name, own in manifest.get("parts", {}).items()}
    outline = Outline([planned.labels for planned in cells], parts, list(parts), stored_outside(manifest))
    whole = Study(
        cells=tuple(cells),
        runs=1,
        related=tuple(cells),
        title=manifest.get("title"),
        published=tuple(manifest.get("published") or ()),
        outline=outline,
    )
    return [dataclasses.replace(whole, cells=tuple(own), runs=runs) for runs, own in by_runs.items()]


def _config(stored: dict[str, Any], side: str, built: dict[str, Any]) -> Any:
    """Equal options give one object, which cells then share."""
    if (key := side + options.as_text(stored)) not in built:
        if not isinstance(stored.get("name"), str):
            raise ValueError(f"its {side} has no name")
        built[key] = specs.rebuild(stored, specs.KINDS[side])
    return built[key]


def _require_importable(folder: Path, paths: list[str], allowed: bool) -> None:
    if local := [path for path in paths if path.startswith("__main__.") or "<" in path]:
        raise ValueError(
            f"{folder} needs {local[0]}, which cannot be imported: it is a lambda, or was defined in a "
            "script, a notebook or a function. Run that script again, with another out="
        )
    if paths and not allowed:
        shown = [path for path in paths if not path.startswith(("benchmarks_jax.", "dynopt_jax."))] or paths
        raise ValueError(
            f"{folder} needs code that is not built in: {', '.join(shown)}. Importing it runs it, so read it "
            "first. Then put it in the current folder or install it, and add --import-code"
        )


def _other_versions(stored: dict[str, str]) -> Iterator[str]:
    for name, version in machine.versions().items():
        if stored.get(name, version) != version and name != "python":
            yield f"{name} {stored[name]}, not {version}"


def _warn_of_versions(folder: Path, stored: dict[str, str]) -> None:
    if others := "; ".join(_other_versions(stored)):
        _log.warning("%s was computed with other versions (%s), so the numbers may differ", folder, others)
