"""Whether two cells are paired. Every test, order, ranking and sweep asks here.

Runs are known by the numbers of their landscapes. A negative number stands for one that nobody else met.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from dynopt_jax.core.results import CellResult

_RUNS_PER_SEED = 2**32


def landscapes(cells: Sequence[CellResult]) -> list[np.ndarray]:
    """For each cell, a number per run. Two runs share it if they have one seed, precision and run number.

    Cells that were made by hand have no seed, and are taken to share one that no other cell has.
    """
    seeds: dict[tuple[int | None, str | None], int] = {}
    return [
        unknown_landscapes(len(cell.runs))
        if cell.outside and cell.seed is None
        else np.asarray(cell.runs, np.int64)
        + _RUNS_PER_SEED * seeds.setdefault((cell.seed, cell.precision), len(seeds))
        for cell in cells
    ]


def unknown_landscapes(count: int) -> np.ndarray:
    return np.arange(-count, 0, dtype=np.int64)


def pairs(a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """The sorted landscapes on which two cells are compared run by run, or None if they are not paired.

    They are paired if both met the landscapes of at least half of the smaller one's runs. A few pairs must
    not take the place of many runs.
    """
    shared = np.intersect1d(a[a >= 0], b)
    return shared if len(shared) and 2 * len(shared) >= min(len(a), len(b)) else None


def shared_runs(runs: Iterable[np.ndarray]) -> np.ndarray:
    """The sorted landscapes that all met."""
    distinct = {each.tobytes(): np.sort(each[each >= 0]) for each in runs}
    return functools.reduce(np.intersect1d, distinct.values())


def paired_sets(runs: Sequence[np.ndarray]) -> list[list[int]]:
    """The cells, by their places, in the smallest sets such that none is paired with one of another set."""
    alike: dict[bytes | int, list[int]] = {}
    for index, each in enumerate(runs):
        alike.setdefault(each.tobytes() if each[0] >= 0 else index, []).append(index)
    sets = {members[0]: members for members in alike.values()}
    for a, b in itertools.combinations([first for first in sets if runs[first][0] >= 0], 2):
        if sets[a] is not sets[b] and pairs(runs[a], runs[b]) is not None:
            joined = sorted(sets[a] + sets[b])
            sets |= {first: joined for first in joined if first in sets}
    return list({id(members): members for members in sets.values()}.values())


def common_runs(runs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For cells that stand side by side, the sorted landscapes to use of each.

    Those of a paired set use the ones that all of the set met, if there are any. Others use their own.
    """
    found = [np.sort(each) for each in runs]
    for members in paired_sets(runs):
        if len(shared := shared_runs(runs[index] for index in members)):
            for index in members:
                found[index] = shared
    return found


def are_paired(runs: Sequence[np.ndarray]) -> bool:
    """Whether `common_runs` gives all of them the same landscapes."""
    return len(runs) < 2 or (len(paired_sets(runs)) == 1 and len(shared_runs(runs)) > 0)
