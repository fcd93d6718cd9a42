"""Friedman rankings over those parts of a study in which every algorithm met every problem."""

import collections
import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas
from scipy import stats

from dynopt_jax.analysis.grouping import ProblemGroup, problem_groups, violation_share
from dynopt_jax.analysis.stats import standings, statistics
from dynopt_jax.analysis.stats.comparison import Row
from dynopt_jax.core.results import Results

RANK_COLUMNS = (
    *("ranking", "algorithm", "mean_rank", "wins", "losses", "ties", "p_holm", "p_friedman"),
    *("problems", "changes", "upkeep", "shared_runs", "violation_share"),
)
_MAX_SETS = 4096  # each problem with gaps of its own may double their number


class Ranking(NamedTuple):
    """Algorithms, best first, with their ranks on each problem, or in each run if there is one problem."""

    algorithms: list[str]
    groups: list[ProblemGroup]
    ranks: np.ndarray  # (problems or runs, algorithms)
    runs: list[int]  # on each problem, how many all the algorithms have
    left_out: bool  # whether some have further runs
    violations: list[float]  # each algorithm's mean share in those runs, over the problems with constraints

    @property
    def scope(self) -> str:
        if len(self.groups) > 1:
            return f"{len(self.groups)} problems"
        return f"{len(self.ranks)} runs of {self.groups[0].problem}"

    def rows(self) -> list[Row]:
        """Each algorithm's mean rank, and its sign test against the first."""
        friedman, cell = statistics.friedman_test(self.ranks), self.groups[0].cells[0]
        signs = [statistics.sign_test(column, self.ranks[:, 0]) for column in self.ranks.T]
        columns = self.ranks.T
        family = [statistics.sign_tests(columns[k + 1 :] - columns[k]) for k in range(len(columns) - 1)]
        adjusted = [np.nan, *statistics.holm_within(family[0], family)]
        shared = friedman.p_value, len(self.groups), cell.changes, cell.upkeep, min(self.runs)
        return [
            dict(zip(RANK_COLUMNS[1:], (name, mean, *test[:3], p_holm, *shared, share), strict=True))
            for name, mean, test, p_holm, share in zip(
                self.algorithms, friedman.mean_ranks, signs, adjusted, self.violations, strict=True
            )
        ]


def _ranking(algorithms: list[str], groups: list[ProblemGroup]) -> Ranking:
    table, runs, shares, left_out = [], [], [], False
    for group in groups:
        named = {cell.algorithm: cell for cell in group.cells}
        cells = [named[name] for name in algorithms]
        scores = standings.on_shared_runs([group.scores[cell] for cell in cells])
        table.append(standings.places(scores) if len(groups) > 1 else standings.levels(scores).T)
        runs.append(len(scores[0].runs))
        shares.append([violation_share(cell, scores[0].runs) for cell in cells])
        left_out |= any(len(cell.runs) > runs[-1] for cell in cells)
    ranks = stats.rankdata(np.vstack(table), axis=1)
    order = np.argsort(ranks.sum(axis=0), kind="stable")
    violations = [statistics.mean_and_std(column)[0] for column in np.transpose(shares)[order]]
    return Ranking(
        [algorithms[index] for index in order], groups, ranks[:, order], runs, left_out, violations
    )


def _entries(group: ProblemGroup) -> list[frozenset[str]]:
    """The sets of algorithms that met on one of its landscapes, the largest first."""
    if group.same_runs:
        return [frozenset(cell.algorithm for cell in group.ranked_cells)]
    by_run = collections.defaultdict(list)
    for cell in group.ranked_cells:
        for run in cell.runs.tolist():
            by_run[run].append(cell.algorithm)
    return sorted(dict.fromkeys(map(frozenset, by_run.values())), key=len, reverse=True)


def _common_sets(entered: Collection[frozenset[str]]) -> list[frozenset[str]]:
    """The sets of algorithms that one, two or more problems have in common."""
    sets: dict[frozenset[str], None] = {}
    for a, b in itertools.combinations_with_replacement(entered, 2):
        if a is b or len(sets) < _MAX_SETS:
            sets[a & b] = None
    for each in entered:
        if len(sets) < _MAX_SETS:
            sets |= dict.fromkeys(rivals & each for rivals in sets)
    return list(sets)


def _within_protocol(found: list[ProblemGroup]) -> list[Ranking]:
    entered = {group: _entries(group) for group in found}
    names = list(dict.fromkeys(cell.algorithm for group in found for cell in group.cells))
    sets = _common_sets(dict.fromkeys(met for entries in entered.values() for met in entries))
    crossings = [
        (rivals, [each for each in found if any(rivals <= met for met in entered[each])]) for rivals in sets
    ]
    crossings.sort(key=lambda pair: (len(pair[1]) > 1, len(pair[0]) * len(pair[1])), reverse=True)
    ranked: set[str] = set()
    chosen: list[Ranking] = []
    for rivals, groups in crossings:
        wider = [each for each in chosen if each.groups == groups and rivals <= set(each.algorithms)]
        cut_short = bool(wider) and all(each.left_out for each in wider)
        if len(rivals) > 1 and (cut_short or not rivals <= ranked):
            ranking = _ranking([name for name in names if name in rivals], groups)
            if len(ranking.ranks) > 1 and all(sum(ranking.runs) >= 2 * sum(each.runs) for each in wider):
                ranked |= rivals
                chosen.append(ranking)
    return chosen


def rankings(found: list[ProblemGroup]) -> list[Ranking]:
    """For each protocol its largest complete crossing, then smaller ones that bring in more algorithms.

    One is also made without a cell that has barely begun, if that at least doubles the runs.
    """
    return [
        ranking
        for protocol in dict.fromkeys(group.protocol for group in found)
        for ranking in _within_protocol([group for group in found if group.protocol == protocol])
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
    return rank_frame(rankings(problem_groups(results, measure)))
