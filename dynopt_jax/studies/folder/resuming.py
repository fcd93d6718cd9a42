"""Whether a study may go on in a folder, and which cells the folder then holds."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dynopt_jax.studies.folder.blocks import block_files
from dynopt_jax.studies.folder.listed import Listed, has_rows
from dynopt_jax.studies.folder.load import FILES, NewerFormatError, read_manifest

if TYPE_CHECKING:
    from dynopt_jax.studies.plan import Study

Record = dict[str, Any]  # a cell's entry in study.json
_log = logging.getLogger(__name__)


def earlier_manifest(folder: Path, study: "Study") -> dict[str, Any] | None:
    """The folder's study.json, or None if there is none to go on from and nothing that could be lost."""
    stored = {path.parent.name for path in block_files(folder)}
    if not stored and not any((folder / name).exists() for name in FILES):
        return None
    try:
        manifest = read_manifest(folder)
    except NewerFormatError:
        raise
    except ValueError as error:
        # A cell's id covers its settings, so blocks that have this study's ids are this study's.
        if not stored or not stored <= {planned.id for planned in study.cells}:
            raise ValueError(f"{error}; its files would be overwritten, so use another folder") from None
        _log.warning("%s; it is written again from the blocks", error)
        return None
    return manifest if stored or manifest.get("complete") or has_rows(folder) else None


def split_by_runs(folder: Path, earlier: dict[str, Any]) -> tuple[list[Record], list[Record]]:
    """The folder's cells that have runs to protect, and those that were only planned."""
    records = earlier["cells"]
    begun = {path.parent.name for path in block_files(folder)}
    if earlier.get("complete") or all(record["id"] in begun for record in records):
        return records, []
    listed = Listed(folder, records, {})
    begun |= {record["id"] for record in records if listed.strange or len(listed.runs(record["id"]))}
    return [r for r in records if r["id"] in begun], [r for r in records if r["id"] not in begun]


def still_planned(planned: list[Record], study: "Study", kept: list[Record]) -> list[Record]:
    """Cells without a run bind no later study. They stay only while its file names them in another part."""
    others = {cell.labels for cell in study.related} - {(r["algorithm"], r["problem"]) for r in kept}
    ids = {record["id"] for record in kept}
    return [r for r in planned if (r["algorithm"], r["problem"]) in others and r["id"] not in ids]


def runs_to_hold(asked: int, stored: np.ndarray) -> int:
    """What is asked for, and the stored runs that follow without a gap. A larger, earlier wish lapses."""
    later = stored[stored >= asked]
    return asked + int(np.count_nonzero(later == np.arange(asked, asked + len(later))))


def require_settings(folder: Path, earlier: dict[str, Any], study: "Study") -> None:
    for name, value in study.settings.items():
        if earlier[name] != value:
            raise refusal(folder, f"its {name} is {earlier[name]}, not {value}")


def merged_cells(folder: Path, earlier: dict[str, Any], study: "Study") -> list[dict[str, Any]]:
    """The cells of a folder once `study` joins it. It must cover the folder's cells, or be among them."""
    held = {record["id"]: record["runs"] for record in earlier["cells"]}
    asked = {planned.id for planned in study.cells}
    runs = held | {cell_id: max(study.runs, held.get(cell_id, 0)) for cell_id in asked}
    family = {planned.labels: planned for planned in (*study.related, *study.cells)}
    foreign = held.keys() - {planned.id for planned in family.values()}
    if not foreign:
        return [planned.record(runs[planned.id]) for planned in family.values() if planned.id in runs]
    if asked <= held.keys():
        return [record | {"runs": runs[record["id"]]} for record in earlier["cells"]]
    record = next(record for record in earlier["cells"] if record["id"] in foreign)
    cell = f"{record['algorithm']} on {record['problem']}"
    if namesake := family.get((record["algorithm"], record["problem"])):
        difference = option_that_differs(record, namesake.record(study.runs))
        raise refusal(folder, f"its {cell} has {difference or 'other code or data behind the same name'}")
    raise refusal(folder, f"it has {cell}, which a study that extends it must name too")


def option_that_differs(held: dict[str, Any], asked: dict[str, Any]) -> str | None:
    """Between two records of a cell. An option that one of them predates counts as unset."""
    for config in ("algorithm_config", "problem_config"):
        for option in asked[config] | held[config]:
            if (old := held[config].get(option)) != (new := asked[config].get(option)):
                return f"{option}={old}, not {new}"
    return None


def refusal(folder: Path, reason: str) -> ValueError:
    return ValueError(f"{folder} holds a different study: {reason}; use another folder for this one")
