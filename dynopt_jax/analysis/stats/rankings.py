"""Friedman rankings over those parts of a study in which every algorithm met every problem."""

import collections
import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas
from scipy import stats

from dynopt_jax.analysis.grouping import ProblemGroup, Test, part_groups, violation_share
from dynopt_jax.analysis.stats import pairing, standings, statistics
from dynopt_jax.analysis.stats.comparison import Row, frame_of
from dynopt_jax.core.results import CellResult, Results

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
    runs: list[int]  # on each problem, the fewest that are used of any algorithm
    left_out: bool  # whether some have further runs
    violations: list[float]  # each algorithm's mean share in those runs, over the problems with constraints
    paired: bool  # whether all met the same landscapes

    @property
    def scope(self) -> str:
        if len(self.groups) > 1:
            return f"{len(self.groups)} problems"
        return f"{len(self.ranks)} runs of {self.groups[0].problem}"

    def p_values(self) -> np.ndarray:
        """Of the sign test between each two algorithms, with Holm's correction over all pairs."""
        columns, count = self.ranks.T, len(self.algorithms)
        family = [statistics.sign_tests(columns[k + 1 :] - columns[k]) for k in range(count - 1)]
        adjusted = np.zeros((count, count))
        adjusted[np.triu_indices(count, 1)] = statistics.holm_within(np.concatenate(family), family)
        return adjusted + adjusted.T + np.eye(count)

    def rows(self) -> list[Row]:
        """Each algorithm's mean rank, and its sign test against the first."""
        friedman, cell = statistics.friedman_test(self.ranks), self.groups[0].cells[0]
        signs = [statistics.sign_test(column, self.ranks[:, 0]) for column in self.ranks.T]
        columns = self.ranks.T
        family = [statistics.sign_tests(columns[k + 1 :] - columns[k]) for k in range(len(columns) - 1)]
        adjusted = [np.nan, *statistics.holm_within(family[0], family)]
        shared = friedman.p_value, len(self.groups), cell.changes, cell.upkeep, min(self.runs) * self.paired
        return [
            dict(zip(RANK_COLUMNS[1:], (name, mean, *test[:3], p_holm, *shared, share), strict=True))
            for name, mean, test, p_holm, share in zip(
                self.algorithms, friedman.mean_ranks, signs, adjusted, self.violations, strict=True
            )
        ]


def _ranking(algorithms: list[str], groups: list[ProblemGroup]) -> Ranking | None:
    """None if there is nothing to test: one problem, with one run or with runs that are not paired."""
    table, runs, shares, left_out, paired = [], [], [], False, True
    for group in groups:
        named = {cell.algorithm: cell for cell in group.cells}
        cells = [named[name] for name in algorithms]
        paired &= pairing.are_paired([cell.runs for cell in cells])
        scores = standings.on_common_runs([group.scores[cell] for cell in cells])
        if len(groups) == 1 and not (paired and len(scores[0].runs) > 1):
            return None
        table.append(standings.places(scores) if len(groups) > 1 else np.transpose(standings.levels(scores)))
        runs.append(min(len(each.runs) for each in scores))
        shares.append([violation_share(cell, each.runs) for cell, each in zip(cells, scores, strict=True)])
        left_out |= any(len(cell.runs) > len(each.runs) for cell, each in zip(cells, scores, strict=True))
    ranks = stats.rankdata(np.vstack(table), axis=1)
    order = np.argsort(ranks.sum(axis=0), kind="stable")
    violations = [statistics.mean_and_std(column)[0] for column in np.transpose(shares)[order]]
    return Ranking(
        [algorithms[index] for index in order], groups, ranks[:, order], runs, left_out, violations, paired
    )


def ranks_on(group: ProblemGroup, cells: list[CellResult]) -> list[float]:
    """By their means, as a ranking over several problems has them."""
    scores = standings.on_common_runs([group.scores[cell] for cell in cells])
    return stats.rankdata(standings.places(scores)).tolist()


def _entries(group: ProblemGroup) -> list[frozenset[str]]:
    """The sets of algorithms that can be ranked on it, the largest first.

    They are: all, those that met on one of its landscapes, and these with the other paired sets.
    """
    cells = group.ranked_cells
    every = frozenset(cell.algorithm for cell in cells)
    sets = [every]
    for members in () if group.same_runs and group.paired else pairing.paired_sets([c.runs for c in cells]):
        by_run = collections.defaultdict(list)
        for index in members if len(members) > 1 else ():
            for run in cells[index].runs.tolist():
                by_run[run].append(cells[index].algorithm)
        for met in dict.fromkeys(map(frozenset, by_run.values())):
            sets += [met, met | every - {cells[index].algorithm for index in members}]
    return sorted(dict.fromkeys(sets), key=len, reverse=True)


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
            if ranking and all(sum(ranking.runs) >= 2 * sum(each.runs) for each in wider):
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


def part_rankings(parts: dict[str | None, list[ProblemGroup]]) -> dict[str | None, list[Ranking]]:
    return {part: rankings(found) for part, found in parts.items()}


def rank_frame(parts: dict[str | None, list[Ranking]]) -> pandas.DataFrame:
    numbers = itertools.count()
    rows: dict[str | None, list[Row]] = {part: [] for part in parts}
    for part, found in parts.items():
        for ranking, number in zip(found, numbers, strict=False):
            rows[part] += [{"ranking": number, **row} for row in ranking.rows()]
    return frame_of(rows, RANK_COLUMNS)


def rank(
    results: Results, *, measure: str | None = None, floor: float | None = None, test: Test = None
) -> pandas.DataFrame:
    """The Friedman ranks of the black-box algorithms by their means on each problem.

    A ranking covers algorithms of one part that all met the same problems under one protocol, so a study may
    have several. On each problem, those that are paired count with the runs that all of them have. One over
    a single problem ranks run by run, and so has only paired algorithms. As in `compare`, a failed run or a
    broken constraint wins nothing.

    Args:
        results: from `dj.run` or `dj.load`.
        measure, floor, test: as in `summarize`.

    Returns:
        One row per algorithm of each ranking, best first, with the columns `ranking` (from 0), `algorithm`
            and `mean_rank`; `wins`, `losses`, `ties` and `p_holm` of the sign test against the ranking's
            first, corrected over all pairs; `p_friedman`, `problems`, `changes` and `upkeep`; `shared_runs`,
            the fewest on any problem, or 0 unless all are paired; the mean `violation_share` in the runs that
            were used; and `part` if the results name any.
    """
    return rank_frame(part_rankings(part_groups(results, measure, floor=floor, test=test)))
