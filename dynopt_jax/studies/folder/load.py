"""Reading a result folder. It needs no JAX, and imports nothing that the results name."""

import functools
import logging
import operator
import os
from pathlib import Path

from dynopt_jax.core.results import Results
from dynopt_jax.studies.folder.blocks import origin_of, readable_blocks
from dynopt_jax.studies.folder.gathering import Gathered, runs_in
from dynopt_jax.studies.folder.manifest import agreed_digests, name_of, read_manifest
from dynopt_jax.studies.folder.outline import results_of

_log = logging.getLogger(__name__)


def load(folder: str | os.PathLike[str], *more: str | os.PathLike[str]) -> Results:
    """Read the results that `dj.run(..., out=folder)` or `dynopt run --out` wrote.

    An unfinished study gives the runs that it has, logs a warning, and has `info["complete"]` false. A
    damaged block is named in a warning and left out. A warning also names the cells that mix two codes.

    Args:
        folder, more: several folders are joined, as by `+`.
    """
    return functools.reduce(operator.add, (_load(Path(each).expanduser()) for each in (folder, *more)))


def _load(path: Path) -> Results:
    manifest = read_manifest(path)
    records, gathered, mixed = manifest["cells"], {}, []

    def left_out(block: Path, error: ValueError) -> None:
        _log.warning("%s; its runs are left out", error)

    for cell_id, record in {record["id"]: record for record in records}.items():
        blocks = [block for _, block in readable_blocks(path, cell_id, left_out)]
        gathered[cell_id] = Gathered(runs_in(blocks), blocks)
        digests = {origin_of(block, record).digest for block in blocks}
        if len(digests) > 1 and not digests <= agreed_digests(record):
            mixed.append(name_of(record))
    if mixed:
        _log.warning("%s mixes two codes, which were not shown to agree, in %s", path, "; ".join(mixed))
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
    return results_of(cells, manifest | {"complete": finished == wanted})
