"""Friedman rankings over those parts of a study in which every algorithm met every problem."""

import collections
import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas
from scipy import stats

from dynopt_jax.analysis.grouping import ProblemGroup, contests, violation_share
from dynopt_jax.analysis.stats import standings, statistics
from dynopt_jax.analysis.stats.comparison import Row
from dynopt_jax.core.results import Results

RANK_COLUMNS = (
    *("ranking", "algorithm", "mean_rank", "wins", "losses", "ties", "p_holm", "p_friedman"),
    *("problems", "changes", "upkeep", "shared_runs", "violation_share"),
)
_MAX_FIELDS = 4096  # each problem with gaps of its own may double their number


class Ranking(NamedTuple):
    """Algorithms, best first, with their ranks on each problem, or in each run if there is one problem."""

    algorithms: list[str]
    contests: list[ProblemGroup]
    ranks: np.ndarray  # (problems or runs, algorithms)
    runs: list[int]  # on each problem, how many all the algorithms have
    left_out: bool  # whether some have further runs
    violations: list[float]  # each algorithm's mean share in those runs, over the problems with constraints

    @property
    def scope(self) -> str:
        if len(self.contests) > 1:
            return f"{len(self.contests)} problems"
        return f"{len(self.ranks)} runs of {self.contests[0].problem}"

    def rows(self) -> list[Row]:
        """Each algorithm's mean rank, and its sign test against the first."""
        friedman, cell = statistics.friedman_test(self.ranks), self.contests[0].cells[0]
        signs = [statistics.sign_test(column, self.ranks[:, 0]) for column in self.ranks.T]
        columns = self.ranks.T
        family = [statistics.sign_tests(columns[k + 1 :] - columns[k]) for k in range(len(columns) - 1)]
        adjusted = [np.nan, *statistics.holm_within(family[0], family)]
        shared = friedman.p_value, len(self.contests), cell.changes, cell.upkeep, min(self.runs)
        return [
            dict(zip(RANK_COLUMNS[1:], (name, mean, *test[:3], p_holm, *shared, share), strict=True))
            for name, mean, test, p_holm, share in zip(
                self.algorithms, friedman.mean_ranks, signs, adjusted, self.violations, strict=True
            )
        ]


def _ranking(algorithms: list[str], block: list[ProblemGroup]) -> Ranking:
    table, runs, shares, left_out = [], [], [], False
    for contest in block:
        named = {cell.algorithm: cell for cell in contest.cells}
        cells = [named[name] for name in algorithms]
        scores = standings.on_shared_runs([contest.scores[cell] for cell in cells])
        table.append(standings.places(scores) if len(block) > 1 else standings.levels(scores).T)
        runs.append(len(scores[0].runs))
        shares.append([violation_share(cell, scores[0].runs) for cell in cells])
        left_out |= any(len(cell.runs) > runs[-1] for cell in cells)
    ranks = stats.rankdata(np.vstack(table), axis=1)
    order = np.argsort(ranks.sum(axis=0), kind="stable")
    violations = [statistics.mean_and_std(column)[0] for column in np.transpose(shares)[order]]
    return Ranking([algorithms[index] for index in order], block, ranks[:, order], runs, left_out, violations)


def _entries(contest: ProblemGroup) -> list[frozenset[str]]:
    """The sets of algorithms that met on one of its landscapes, the largest first."""
    if contest.same_runs:
        return [frozenset(cell.algorithm for cell in contest.contenders)]
    by_run = collections.defaultdict(list)
    for cell in contest.contenders:
        for run in cell.runs.tolist():
            by_run[run].append(cell.algorithm)
    return sorted(dict.fromkeys(map(frozenset, by_run.values())), key=len, reverse=True)


def _fields(entered: Collection[frozenset[str]]) -> list[frozenset[str]]:
    """The sets of algorithms that one, two or more problems have in common."""
    fields: dict[frozenset[str], None] = {}
    for a, b in itertools.combinations_with_replacement(entered, 2):
        if a is b or len(fields) < _MAX_FIELDS:
            fields[a & b] = None
    for each in entered:
        if len(fields) < _MAX_FIELDS:
            fields |= dict.fromkeys(field & each for field in fields)
    return list(fields)


def _within_protocol(found: list[ProblemGroup]) -> list[Ranking]:
    entered = {contest: _entries(contest) for contest in found}
    names = list(dict.fromkeys(cell.algorithm for contest in found for cell in contest.cells))
    fields = _fields(dict.fromkeys(met for entries in entered.values() for met in entries))
    blocks = [
        (field, [each for each in found if any(field <= met for met in entered[each])]) for field in fields
    ]
    blocks.sort(key=lambda block: (len(block[1]) > 1, len(block[0]) * len(block[1])), reverse=True)
    ranked: set[str] = set()
    chosen: list[Ranking] = []
    for field, block in blocks:
        wider = [each for each in chosen if each.contests == block and field <= set(each.algorithms)]
        cut_short = bool(wider) and all(each.left_out for each in wider)
        if len(field) > 1 and (cut_short or not field <= ranked):
            ranking = _ranking([name for name in names if name in field], block)
            if len(ranking.ranks) > 1 and all(sum(ranking.runs) >= 2 * sum(each.runs) for each in wider):
                ranked |= field
                chosen.append(ranking)
    return chosen


def rankings(found: list[ProblemGroup]) -> list[Ranking]:
    """For each protocol its largest complete crossing, then smaller ones that bring in more algorithms.

    One is also made without a cell that has barely begun, if that at least doubles the runs.
    """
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
    several. On each problem it uses the runs that all of them have. One over a single problem ranks run by
    run. As in `compare`, a failed run or a broken constraint wins nothing.

    Args:
        results: from `dj.run` or `dj.load`.
        measure: a column of the results, with the same default as in `summarize`.

    Returns:
        One row per algorithm of each ranking, best first, with the columns `ranking` (from 0), `algorithm`
            and `mean_rank`; `wins`, `losses`, `ties` and `p_holm` of the sign test against the ranking's
            first, corrected over all pairs; `p_friedman`, `problems`, `changes` and `upkeep`; `shared_runs`,
            the fewest on any problem; and the mean `violation_share` in the runs that were used.
    """
    return rank_frame(rankings(contests(results, measure)))
