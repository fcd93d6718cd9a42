"""`dynopt run DIR`: whether the runs came out as the folder has them."""

from pathlib import Path

import numpy as np

from dynopt_jax.core.results import CellResult, Results
from dynopt_jax.studies.folder.load import load


def _same_runs(stored: CellResult, new: CellResult) -> np.ndarray:
    """For each run that both have, whether every measure that both have is the same."""
    _, ours, theirs = np.intersect1d(stored.runs, new.runs, return_indices=True)
    pairs = [(stored.metrics[n][ours], new.metrics[n][theirs]) for n in stored.metrics if n in new.metrics]
    return np.all([(a == b) | (np.isnan(a) & np.isnan(b)) for a, b in pairs], axis=0)


def agreement(folder: Path, results: Results) -> str:
    """A sentence; empty if there is nothing to compare."""
    try:
        stored = {
            (c.algorithm, c.problem, c.seed, c.precision): c for c in load(folder).cells if not c.outside
        }
    except ValueError as error:
        return f"The runs were not compared with the stored ones: {error}"
    same = {
        cell: _same_runs(stored[key], cell)
        for cell in results.cells
        if (key := (cell.algorithm, cell.problem, cell.seed, cell.precision)) in stored
    }
    total, count = sum(map(len, same.values())), sum(int(each.sum()) for each in same.values())
    if count == total:
        return f"All {total:,} runs that {folder} has too came out the same, in every measure." * bool(total)
    first = next(cell for cell in same if not same[cell].all())
    return (
        f"{total - count:,} of {total:,} runs came out otherwise than in {folder}, such as of "
        f"{first.algorithm} on {first.problem}. Another processor, version or code does that; "
        "compare the means."
    )
