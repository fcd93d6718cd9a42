"""Reading a result folder. It needs no JAX, and imports nothing that the results name."""

import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import pydantic

from dynopt_jax.core.disk import read_text, shown
from dynopt_jax.core.results import Results
from dynopt_jax.studies.folder.blocks import Stored, block_files, read_block
from dynopt_jax.studies.folder.gathering import Gathered, runs_in

FORMAT = 1
FILES = ("study.json", "runs.csv", "summary.csv")  # beside the blocks
SETTINGS = ("seed", "precision", "curve_points", "trajectories")  # the same for all cells of a folder

_log = logging.getLogger(__name__)


class NewerFormatError(ValueError):
    """The folder is sound, but of a format that this version does not know."""


class _Trace(pydantic.BaseModel):
    digest: str
    software: str
    hardware: str | None
    ids: list[str]


class _Cell(pydantic.BaseModel):
    id: Annotated[str, pydantic.Field(pattern="^[0-9a-f]{16}$")]  # it becomes a path
    algorithm: str
    problem: str
    runs: pydantic.StrictInt
    changes: str
    upkeep: str
    maximize: bool
    black_box: bool
    algorithm_config: dict[str, Any]
    problem_config: dict[str, Any]
    trace: _Trace = _Trace(digest="", software="", hardware=None, ids=[])  # version 0.1 wrote none


class _Timing(pydantic.BaseModel):
    compile_seconds: float
    run_seconds: float
    compilations: int


class _Manifest(pydantic.BaseModel):
    format: Annotated[int, pydantic.Field(ge=1)]
    seed: int
    precision: str
    curve_points: int
    trajectories: bool
    versions: dict[str, str]
    device: str
    timing: _Timing
    cells: list[_Cell]


def read_manifest(folder: Path) -> dict[str, Any]:
    """What study.json holds."""
    path = folder / "study.json"
    if not path.is_file():
        raise ValueError(f"{shown(folder)} holds no results: it has no study.json")
    try:
        manifest = json.loads(read_text(path))
        if isinstance(manifest, dict) and isinstance(found := manifest.get("format"), int) and found > FORMAT:
            raise NewerFormatError(f"{path} has format {found}, and this version reads {FORMAT}; upgrade it")
        _Manifest.model_validate(manifest)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is damaged ({error})") from None
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{path} is damaged ({'.'.join(map(str, first['loc']))}: {first['msg']})") from None
    return manifest


def load(folder: str | os.PathLike[str]) -> Results:
    """Read the results that `dj.run(..., out=folder)` or `dynopt run --out` wrote.

    An unfinished study gives the runs that it has, logs a warning, and has `info["complete"]` false. A
    damaged block is named in a warning and left out.
    """
    path = Path(folder).expanduser()
    manifest = read_manifest(path)
    records, gathered = manifest["cells"], {}
    for cell_id in dict.fromkeys(record["id"] for record in records):
        blocks = list(_sound_blocks(path, cell_id))
        gathered[cell_id] = Gathered(runs_in(blocks), blocks)
    cells = tuple(gathered[r["id"]].result(r) for r in records if len(gathered[r["id"]].runs))
    if not cells:
        advice = "run the study again to compute them"
        if not (path / "blocks").is_dir():
            advice = f"if it is a copy, it lacks the folder blocks; otherwise {advice}"
        raise ValueError(f"{path} has no finished runs; {advice}")
    finished = sum(int((gathered[record["id"]].runs < record["runs"]).sum()) for record in records)
    wanted = sum(record["runs"] for record in records)
    if finished < wanted:
        _log.warning("%s has %d of its %d runs; run the study again to finish it", path, finished, wanted)
    return Results(cells=cells, info=manifest | {"complete": finished == wanted})


def _sound_blocks(folder: Path, cell_id: str) -> Iterator[Stored]:
    for path in block_files(folder, cell_id):
        try:
            yield read_block(path)
        except ValueError as error:
            _log.warning("%s; its runs are left out", error)
