"""Computing what a study still lacks, here or on a cluster."""

import contextlib
import logging
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks_jax import fields, notices
from dynopt_jax.core.results import Results
from dynopt_jax.engine.cell import Block, Cell
from dynopt_jax.engine.execute import execute
from dynopt_jax.engine.stopwatch import Stopwatch
from dynopt_jax.studies.blocks import arrays_of
from dynopt_jax.studies.cluster import connect
from dynopt_jax.studies.compile_cache import compile_cache
from dynopt_jax.studies.machine import describe_machine
from dynopt_jax.studies.plan import PlannedCell, Study
from dynopt_jax.studies.progress import progress_bar
from dynopt_jax.studies.writer import Writer, writing

_log = logging.getLogger(__name__)


def run_study(
    study: Study,
    *,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
    scheduler: str | None = None,
    cache: bool = False,
) -> Results:
    """Check the study, compute its missing runs, and return all that it asks for."""
    if out == "":
        raise ValueError("out must name a folder")
    folder = None if out is None else Path(out).expanduser()
    with contextlib.ExitStack() as stack:
        stack.callback(notices.forget)
        if fields.check("cache", bool, cache):
            stack.enter_context(compile_cache())
        study.check()
        cluster = None if scheduler is None else stack.enter_context(connect(scheduler))
        machine = cluster.describe_machine() if cluster else describe_machine()
        writer = stack.enter_context(writing(study, machine, folder, here=cluster is None))
        cells = {planned.id: planned for planned in writer.study.cells}.values()
        missing = {planned: runs for planned in cells if len(runs := writer.missing(planned.id))}
        total = study.runs * len(cells)
        if finished := total - sum(map(len, missing.values())):
            _log.info("%s already has %d of the %d runs", folder, finished, total)
        advance = stack.enter_context(progress_bar(total, finished, wanted=progress))
        (cluster.compute if cluster else _compute)(missing, writer, advance)
    results = writer.results()
    _warn_of_full_pools(results)
    return results


def _compute(
    missing: dict[PlannedCell, np.ndarray], writer: Writer, advance: Callable[[float], None]
) -> None:
    ids, stopwatch = {id(planned.cell): planned.id for planned in missing}, Stopwatch()

    def keep(cell: Cell, block: Block) -> None:
        writer.add(arrays_of(block, cell, ids[id(cell)]))
        writer.add_timing(**stopwatch.lap()._asdict())

    execute(
        [(planned.traced, runs) for planned, runs in missing.items()], keep, stopwatch, on_progress=advance
    )


def _warn_of_full_pools(results: Results) -> None:
    for cell in results.cells:
        if count := np.count_nonzero(cell.metrics.get("pool_full", np.zeros(0)) > 0):
            _log.warning(
                "%s on %s: the algorithm's pool was full in %d of %d runs (see pool_full), "
                "so a larger pool may give other results",
                cell.algorithm,
                cell.problem,
                count,
                len(cell.runs),
            )
