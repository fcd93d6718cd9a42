"""Friedman rankings over those parts of a study in which every algorithm met every problem."""

import functools
import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas
from scipy import stats

from dynopt_jax.analysis import statistics
from dynopt_jax.analysis.comparison import Row
from dynopt_jax.analysis.contests import Contest, contests
from dynopt_jax.core.results import Results

RANK_COLUMNS = (
    *("ranking", "algorithm", "mean_rank", "wins", "losses", "ties", "p_holm", "p_friedman"),
    *("problems", "changes", "upkeep"),
)
_MAX_FIELDS = 4096  # each problem with gaps of its own may double their number


class Ranking(NamedTuple):
    """Algorithms, best first, with their ranks on each problem, or in each run if there is one problem."""

    algorithms: list[str]
    contests: list[Contest]
    ranks: np.ndarray  # (problems or runs, algorithms)

    @property
    def scope(self) -> str:
        if len(self.contests) > 1:
            return f"{len(self.contests)} problems"
        return f"{len(self.ranks)} runs of {self.contests[0].problem}"

    def rows(self) -> list[Row]:
        """Each algorithm's mean rank, and its sign test against the first."""
        friedman, cell = statistics.friedman_test(self.ranks), self.contests[0].cells[0]
        signs = [statistics.sign_test(column, self.ranks[:, 0]) for column in self.ranks.T]
        others = statistics.holm_against_first(
            list(self.ranks.T), lambda a, b: statistics.sign_test(a, b).p_value
        )
        adjusted = [np.nan, *others]
        shared = friedman.p_value, len(self.contests), cell.changes, cell.upkeep
        return [
            dict(zip(RANK_COLUMNS[1:], (name, mean, *test[:3], p_holm, *shared), strict=True))
            for name, mean, test, p_holm in zip(
                self.algorithms, friedman.mean_ranks, signs, adjusted, strict=True
            )
        ]


def _ranking(algorithms: list[str], block: list[Contest]) -> Ranking:
    cells = [{cell.algorithm: cell for cell in contest.cells} for contest in block]
    if len(block) > 1:
        standings = [
            [contest.standing(named[name]) for name in algorithms]
            for contest, named in zip(block, cells, strict=True)
        ]
        table = np.array([[sorted(row).index(standing) for standing in row] for row in standings])
    else:
        chosen = [cells[0][name] for name in algorithms]
        shared = functools.reduce(np.intersect1d, [cell.runs for cell in chosen])
        rows = [np.intersect1d(shared, cell.runs, return_indices=True)[2] for cell in chosen]
        table = np.column_stack([block[0].losses(c)[row] for c, row in zip(chosen, rows, strict=True)])
    ranks = stats.rankdata(table, axis=1)
    order = np.argsort(ranks.sum(axis=0), kind="stable")
    return Ranking([algorithms[index] for index in order], block, ranks[:, order])


def _fields(entered: Collection[frozenset[str]]) -> list[frozenset[str]]:
    """The sets of algorithms that one, two or more problems have in common."""
    fields = dict.fromkeys(a & b for a, b in itertools.combinations_with_replacement(entered, 2))
    for each in entered:
        if len(fields) < _MAX_FIELDS:
            fields |= dict.fromkeys(field & each for field in fields)
    return list(fields)


def _within_protocol(found: list[Contest]) -> list[Ranking]:
    entered = {contest: frozenset(cell.algorithm for cell in contest.contenders) for contest in found}
    names = list(dict.fromkeys(cell.algorithm for contest in found for cell in contest.cells))
    fields = _fields(dict.fromkeys(entered.values()))
    blocks = [(field, [each for each in found if field <= entered[each]]) for field in fields]
    blocks.sort(key=lambda block: (len(block[1]) > 1, len(block[0]) * len(block[1])), reverse=True)
    ranked: set[str] = set()
    chosen = []
    for field, block in blocks:
        if len(field) > 1 and not field <= ranked:
            ranking = _ranking([name for name in names if name in field], block)
            if len(ranking.ranks) > 1:
                ranked |= field
                chosen.append(ranking)
    return chosen


def rankings(found: list[Contest]) -> list[Ranking]:
    """For each protocol its largest complete crossing, then smaller ones that bring in more algorithms."""
    return [
        ranking
        for protocol in dict.fromkeys(contest.protocol for contest in found)
        for ranking in _within_protocol([contest for contest in found if contest.protocol == protocol])
    ]


def rank_frame(found: list[Ranking]) -> pandas.DataFrame:
    rows = [{"ranking": number, **row} for number, ranking in enumerate(found) for row in ranking.rows()]
    return pandas.DataFrame(rows, columns=RANK_COLUMNS)


def rank(results: Results, *, measure: str | None = None) -> pandas.DataFrame:
    """The Friedman ranks of the black-box algorithms by their means on each problem.

    A ranking covers algorithms that all met the same problems under one protocol, so a study may have
    several. One over a single problem ranks run by run.

    Args:
        results: from `dj.run` or `dj.load`.
        measure: a column of the results, with the same default as in `summarize`.

    Returns:
        One row per algorithm of each ranking, best first, with the columns `ranking` (from 0), `algorithm`
            and `mean_rank`; `wins`, `losses`, `ties` and `p_holm` of the sign test against the ranking's
            first, corrected over all pairs; and `p_friedman`, `problems`, `changes` and `upkeep`.
    """
    return rank_frame(rankings(contests(results, measure)))
