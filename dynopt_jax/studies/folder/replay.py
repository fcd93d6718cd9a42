"""Computing stored runs again, to judge code whose trace cannot be compared with the stored one."""

import enum
from collections.abc import Mapping

import numpy as np

from dynopt_jax.engine.blocks.execute import execute
from dynopt_jax.engine.blocks.stopwatch import Stopwatch
from dynopt_jax.engine.cell import Block, Cell
from dynopt_jax.engine.tracing import Traced
from dynopt_jax.studies.folder.blocks import Stored, first_rows

_RUNS = 4
_EARLY = 2000  # evaluations, within which rounding has not yet sent a search another way


class Agreement(enum.Enum):
    FULL = enum.auto()
    EARLY = enum.auto()  # the runs begin alike, or the curve is too coarse to tell
    UNREPEATABLE = enum.auto()  # two computations of the same run differ, as with a noisy callback
    NONE = enum.auto()


def agreements(stored: Mapping[Traced, Stored]) -> dict[Traced, Agreement]:
    """How each cell agrees with the first runs of one of its stored blocks."""
    first, found = _computed(stored), {}
    for traced, arrays in stored.items():
        columns = {name.removeprefix("metrics."): arrays[name][:_RUNS] for name in arrays if "." in name}
        old = first[traced]._replace(metrics=columns, curve=first_rows(arrays["curve"], _RUNS))
        found[traced] = _agreement(traced, old, first[traced])
    doubtful = {t: stored[t] for t, agreement in found.items() if t.opaque and agreement != Agreement.FULL}
    for traced, again in _computed(doubtful).items():
        if _agreement(traced, first[traced], again) != Agreement.FULL:
            found[traced] = Agreement.UNREPEATABLE
    return found


def _computed(stored: Mapping[Traced, Stored]) -> dict[Traced, Block]:
    def keep(cell: Cell, block: Block) -> None:
        pieces[id(cell)].append(block._replace(trajectories=None))  # they are large, and not compared

    pieces: dict[int, list[Block]] = {id(traced.cell): [] for traced in stored}
    jobs = [(traced, arrays["run"][:_RUNS]) for traced, arrays in stored.items()]
    execute(jobs, keep, Stopwatch())
    return {traced: _joined(pieces[id(traced.cell)], runs) for traced, runs in jobs}


def _joined(blocks: list[Block], runs: np.ndarray) -> Block:
    """The measures and curves of the `runs`, in that order."""
    place = {run: row for row, run in enumerate(np.concatenate([block.runs for block in blocks]))}

    def column(parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts)[[place[run] for run in runs]]

    metrics = {name: column([block.metrics[name] for block in blocks]) for name in blocks[0].metrics}
    return blocks[0]._replace(runs=runs, metrics=metrics, curve=column([block.curve for block in blocks]))


def _agreement(traced: Traced, old: Block, new: Block) -> Agreement:
    if old.curve.shape != new.curve.shape or not old.metrics.keys() <= new.metrics.keys():
        return Agreement.NONE
    rounding = np.finfo(traced.cell.precision).eps ** 0.75
    pairs = [(old.curve, new.curve), *((values, new.metrics[name]) for name, values in old.metrics.items())]
    if all(np.allclose(a, b, rtol=rounding, atol=0, equal_nan=True) for a, b in pairs):
        return Agreement.FULL
    if traced.cell.stride > _EARLY or not old.curve.size:
        return Agreement.EARLY
    begins = np.isclose(old.curve[:, 0], new.curve[:, 0], rtol=rounding**0.5, atol=rounding, equal_nan=True)
    return Agreement.EARLY if begins.any() else Agreement.NONE
