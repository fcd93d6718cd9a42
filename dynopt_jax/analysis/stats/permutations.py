"""P-values of rank tests, from the rearrangements of the ranks that are equally likely by chance.

SciPy's are exact only without ties, or by an enumeration that is too slow for all pairs of a study.
Ties give ranks that end in a half, so ranks are doubled to count in whole numbers.
"""

import functools
import itertools
import math

import numpy as np

_MAX_EXACT_COLUMNS = 8
_MAX_EXACT_WORK = 1_000_000  # vectors of rank sums formed in all, which bounds time and memory
_DRAWS = 20_000


def _doubled(ranks: np.ndarray) -> np.ndarray:
    return np.rint(2 * ranks).astype(np.int64)


@functools.lru_cache(maxsize=256)
def _rank_sum_distribution(ranks: tuple[int, ...]) -> np.ndarray:
    """The chance that a random subset of the ranks has at most each sum."""
    counts = np.zeros(sum(ranks) + 1, np.int64)
    counts[0] = 1
    ranks = tuple(filter(None, ranks))
    for rank in ranks:
        counts[rank:] = counts[rank:] + counts[:-rank]
    return np.cumsum(counts) / 2 ** len(ranks)


def signed_rank_p_values(ranks: np.ndarray, statistics: np.ndarray) -> np.ndarray:
    """Exact and two-sided, for rows of at most 62 sorted ranks and their signed sums. A rank of 0 is none."""
    ranks = _doubled(ranks)
    smaller = (ranks.sum(axis=1) - _doubled(np.abs(statistics))) // 2
    chances = np.empty(len(ranks))
    # All rows without ties have the same ranks, and so one distribution.
    untied = (ranks == 2 * np.arange(1, ranks.shape[1] + 1)).all(axis=1)
    if untied.any():
        chances[untied] = _rank_sum_distribution(tuple(ranks[untied.argmax()].tolist()))[smaller[untied]]
    for row in np.flatnonzero(~untied):
        chances[row] = _rank_sum_distribution(tuple(ranks[row].tolist()))[smaller[row]]
    return np.minimum(2 * chances, 1)


@functools.lru_cache(maxsize=16)
def _arrangements(row: tuple[int, ...]) -> np.ndarray:
    return np.array(sorted(set(itertools.permutations(row))))


def _exact_spreads(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The sums of squared rank sums that can occur, and their chances. None if there are too many."""
    count, columns = rows.shape
    if columns > _MAX_EXACT_COLUMNS:
        return None
    sums, chances, work = rows[:1], np.ones(1), 0
    for index in range(1, count):
        arrangements = _arrangements(tuple(rows[index].tolist()))
        work += len(sums) * len(arrangements)
        if work > _MAX_EXACT_WORK:
            return None
        # The columns are interchangeable, so sums that differ only in their order are one state.
        sums = np.sort((sums[:, None] + arrangements).reshape(-1, columns), axis=1)
        shape = (np.ptp(sums, axis=0) + 1).tolist()
        if math.prod(shape) > np.iinfo(np.intp).max:
            return None
        keys = np.ravel_multi_index(tuple((sums - sums.min(axis=0)).T), shape)
        _, first, state = np.unique(keys, return_index=True, return_inverse=True)
        chances = np.bincount(state, np.repeat(chances / len(arrangements), len(arrangements)))
        sums = sums[first]
    return np.square(sums).sum(axis=1), chances


@functools.lru_cache(maxsize=8)  # a report shows each ranking twice, and a large one takes seconds
def _drawn_spreads(rows: tuple[tuple[int, ...], ...]) -> np.ndarray:
    generator = np.random.default_rng(0)
    sums = sum(generator.permuted(np.tile(row, (_DRAWS - 1, 1)), axis=1) for row in rows)
    return np.asarray(np.square(sums).sum(axis=1))


def friedman_p_value(ranks: np.ndarray) -> float:
    """The chance of rank sums this uneven if each row is shuffled: exact, or else from seeded draws."""
    ranks = _doubled(ranks)
    # Shuffling keeps the ties, so Friedman's statistic rises with this sum.
    observed = np.square(ranks.sum(axis=0)).sum()
    # In a fixed order, so that the draws do not depend on how the table is arranged.
    rows = np.array(sorted(np.sort(ranks, axis=1).tolist()))
    if exact := _exact_spreads(rows):
        spreads, chances = exact
        return min(float(chances[spreads >= observed].sum()), 1.0)
    spreads = _drawn_spreads(tuple(map(tuple, rows.tolist())))
    # The table itself counts as a draw, which keeps the test valid and p above 0.
    return (1 + int(np.sum(spreads >= observed))) / _DRAWS
