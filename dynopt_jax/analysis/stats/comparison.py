"""Summaries of cells, and tests between the algorithms on each problem."""

import functools
import math
from typing import Any

import numpy as np
import pandas

from dynopt_jax.analysis.grouping import ProblemGroup, Test, finite_values, part_groups, violation_share
from dynopt_jax.analysis.stats import pairing, standings, statistics
from dynopt_jax.core.cells.selection import labels_for
from dynopt_jax.core.results import CellResult, Results

SIGNIFICANCE = 0.05
TEST_COLUMNS = (
    *("problem", "algorithm", "baseline", "measure", "wins", "losses", "ties", "effect_size"),
    *("p_sign", "p_t", "p_rank_sum", "p_signed_rank", "p_holm", "verdict"),
    *("shared_runs", "violation_share", "baseline_violation_share", "test"),
)
SIGNED_RANK, RANK_SUM = "signed-rank", "rank-sum"

Row = dict[str, Any]


def describe(values: np.ndarray) -> Row:
    """The statistics of one sample, in which NaN stands for a run without a value."""
    known = values[~np.isnan(values)]
    mean, std = statistics.mean_and_std(known)
    low, high = statistics.confidence_interval(known)
    return {
        "runs": len(values),
        "missing": len(values) - len(known),
        "mean": mean,
        "std": std,
        "standard_error": std / math.sqrt(max(len(known), 1)),
        "ci_low": low,
        "ci_high": high,
        "median": float(np.median(known)) if len(known) else math.nan,
    }


def runs_needed(algorithms: int) -> int:
    """The fewest runs with which winning every one of them is significant, corrected for all pairs."""
    return math.floor(math.log2(2 * max(math.comb(algorithms, 2), 1) / SIGNIFICANCE)) + 1


@functools.cache
def _least_p_value(runs: int, others: int) -> float:
    return statistics.rank_sum_test(np.arange(runs), np.arange(runs, runs + others)).p_value


def _can_succeed(group: ProblemGroup, a: CellResult, b: CellResult) -> bool:
    """Whether the two have enough runs for a significant result, corrected for all pairs."""
    count = len(group.ranked_cells)
    if (runs := pairing.pairs(a.runs, b.runs)) is not None:
        return len(runs) >= runs_needed(count)
    return _least_p_value(len(a.runs), len(b.runs)) * math.comb(count, 2) < SIGNIFICANCE


def _paired_tests(a: standings.Scores, b: standings.Scores) -> tuple[Row, float, bool]:
    gaps = standings.differences(a, b)
    paired, unpaired = (gaps, np.zeros_like(gaps)), standings.levels([a, b])
    signs, ranks = statistics.sign_test(*paired), statistics.signed_rank_test(*paired)
    row = {
        "wins": signs.wins,
        "losses": signs.losses,
        "ties": signs.ties,
        "effect_size": statistics.effect_size(*unpaired),
        "p_sign": signs.p_value,
        "p_t": statistics.t_test(*paired).p_value,
        "p_rank_sum": statistics.rank_sum_test(*unpaired).p_value,
        "p_signed_rank": ranks.p_value,
        "shared_runs": len(gaps),
        "test": SIGNED_RANK,
    }
    return row, ranks.p_value, ranks.statistic > 0


def _unpaired_tests(a: standings.Scores, b: standings.Scores) -> tuple[Row, float, bool]:
    ours, theirs = standings.levels([a, b])
    by_value = not (a.violations.any() or b.violations.any())
    row: Row = dict.fromkeys(("wins", "losses", "ties", "p_sign", "p_signed_rank"), math.nan)
    row |= {
        "effect_size": statistics.effect_size(ours, theirs),
        "p_t": statistics.t_test(a.losses, b.losses, paired=False).p_value if by_value else math.nan,
        "p_rank_sum": float(statistics.rank_sum_tests(ours, theirs[None])[0]),
        "shared_runs": 0,
        "test": RANK_SUM,
    }
    return row, row["p_rank_sum"], row["effect_size"] > 0.5


def _tests(group: ProblemGroup, cell: CellResult, baseline: CellResult) -> tuple[Row, float, bool]:
    """The uncorrected tests, the p-value of the one that decides, and whether `cell` is ahead."""
    runs = pairing.pairs(cell.runs, baseline.runs)
    tests = _unpaired_tests if runs is None else _paired_tests
    row, p_value, ahead = tests(group.scores[cell].on(runs), group.scores[baseline].on(runs))
    row |= {
        "problem": group.problem,
        "algorithm": cell.algorithm,
        "baseline": baseline.algorithm,
        "measure": group.measure,
        "violation_share": violation_share(cell, runs),
        "baseline_violation_share": violation_share(baseline, runs),
    }
    return row, p_value, ahead


def against(group: ProblemGroup, baseline: CellResult, rivals: list[CellResult], *, named: bool) -> list[Row]:
    """One row of `TEST_COLUMNS` for each rival.

    Holm's correction is over these tests if the baseline was `named` beforehand, and else over all pairs.
    """
    if not rivals:
        return []
    rows, p_values, ahead = zip(*(_tests(group, cell, baseline) for cell in rivals), strict=True)
    if named:
        adjusted = statistics.holm(p_values)
    else:
        family = standings.p_values_of_all_pairs([group.scores[cell] for cell in (baseline, *rivals)])
        adjusted = statistics.holm_within(p_values, family)
    for row, p_holm, better in zip(rows, adjusted.tolist(), ahead, strict=True):
        verdict = "undecided" if p_holm >= SIGNIFICANCE else "better" if better else "worse"
        row.update(p_holm=p_holm, verdict=verdict)
    return list(rows)


def against_leader(group: ProblemGroup) -> list[Row]:
    """The tests against the best mean. Cells with too few runs take part only if no test can succeed."""
    ranked_cells = group.ranked_cells
    longest = max(ranked_cells, key=lambda cell: len(cell.runs), default=None)
    cells = [cell for cell in ranked_cells if longest and _can_succeed(group, cell, longest)]
    # Ordered anew, so that a few lucky runs of a cell that is left out do not choose the leader.
    cells = group.in_order(cells) if 1 < len(cells) < len(ranked_cells) else ranked_cells
    return against(group, cells[0], cells[1:], named=False) if cells else []


def against_baseline(group: ProblemGroup, label: str) -> list[Row]:
    """The tests against the algorithm with this label; none if it did not meet the problem."""
    cells = group.ranked_cells
    baseline = next((cell for cell in cells if cell.algorithm == label), None)
    return against(group, baseline, [c for c in cells if c is not baseline], named=True) if baseline else []


def baselines(
    results: Results, parts: dict[str | None, list[ProblemGroup]], baseline: object
) -> dict[str | None, str]:
    """The baseline's label in each part that has it."""
    cells = {part: [c for group in found for c in group.ranked_cells] for part, found in parts.items()}
    labels = {part: labels_for(baseline, "algorithm", cells[part], results) for part in parts}
    if not any(labels.values()) or any(len(own) > 1 for own in labels.values()):
        known = dict.fromkeys(cell.algorithm for own in cells.values() for cell in own)
        raise ValueError(f"baseline must be one of the black boxes {'; '.join(known)}; got {baseline!r}")
    return {part: own[0] for part, own in labels.items() if own}


def frame_of(parts: dict[str | None, list[Row]], columns: tuple[str, ...] | None = None) -> pandas.DataFrame:
    """The rows of all parts, with a last column `part` if the results name any."""
    if None in parts:
        return pandas.DataFrame(parts[None], columns=columns)
    rows = [row | {"part": part} for part, own in parts.items() for row in own]
    return pandas.DataFrame(rows, columns=columns and (*columns, "part"))


def require_direction(parts: dict[str | None, list[ProblemGroup]]) -> None:
    found = [group for own in parts.values() for group in own]
    if not any(group.sign for group in found):
        raise ValueError(f"{found[0].measure} has no better and worse; choose an error or a performance")


def summary_rows(group: ProblemGroup, tests: list[Row]) -> list[Row]:
    """One row per cell, given the group's tests against its leader."""
    cells = {cell.algorithm: cell for cell in group.cells}
    telling = [
        test for test in tests if _can_succeed(group, cells[test["algorithm"]], cells[test["baseline"]])
    ]
    used = {test["algorithm"]: test["test"] for test in telling}
    used |= {test["baseline"]: " and ".join(sorted(set(used.values()), reverse=True)) for test in telling[:1]}
    best = {test["baseline"] for test in telling}
    best |= {test["algorithm"] for test in telling if test["verdict"] != "worse"}
    shared = {test["algorithm"]: test["shared_runs"] for test in tests}
    shared |= {test["baseline"]: max(shared.values()) for test in tests[:1]}
    return [
        {
            "problem": group.problem,
            "algorithm": cell.algorithm,
            "measure": group.measure,
            **describe(group.values(cell)),
            "best": cell.algorithm in best and bool(np.isfinite(group.scores[cell].losses).any()),
            "changes": cell.changes,
            "upkeep": cell.upkeep,
            "black_box": cell.black_box,
            "evaluations": statistics.mean_and_std(finite_values(cell, "evaluations"))[0],
            "free_evaluations": statistics.mean_and_std(finite_values(cell, "free_evaluations"))[0],
            "pool_full_runs": int(np.sum(finite_values(cell, "pool_full") > 0)),
            "min": float(np.fmin.reduce(group.values(cell))),
            "max": float(np.fmax.reduce(group.values(cell))),
            "shared_runs": shared.get(cell.algorithm, 0),
            "violation_share": violation_share(cell),
            "context_readings": float(np.mean(cell.metrics.get("context_readings", 0))),
            "test": used.get(cell.algorithm, ""),
        }
        for cell in group.cells
    ]


def summarize(
    results: Results, *, measure: str | None = None, floor: float | None = None, test: Test = None
) -> pandas.DataFrame:
    """Each cell's mean with its 95% confidence interval, and whether it is among the best on its problem.

    `best` marks the best mean on a problem, and every algorithm that is not significantly worse than
    it by `compare`. It marks nothing that had gradients, no rival or too few runs for a test.
    Runs without a finite value are counted in `missing`, and left out of the other statistics.
    These cover all of a cell's runs, while `best` rests on the `shared_runs` of its test against the best,
    and follows `compare` in giving nothing for a broken constraint.

    Args:
        results: from `dj.run` or `dj.load`.
        measure: a column of the results; by default the one with the most published figures. Without any it
            is `offline_error`, `best_error_before_change` on a problem that never changes, or `online_error`
            on one that changes at every evaluation. A problem without a known optimum uses the performance
            that corresponds to the error.
        floor: errors below it count as equal to it, in means too.
        test: "rank-sum" pairs no runs.

    Returns:
        One row per cell of each part, with the columns `problem`, `algorithm`, `measure`, `runs`, `missing`,
            `mean`, `std`, `standard_error`, `ci_low`, `ci_high`, `median`, `best`, `changes`, `upkeep`,
            `black_box`, `evaluations`, `free_evaluations`, `pool_full_runs`, `min`, `max`, `shared_runs`,
            `violation_share`, which is NaN without constraints, `context_readings`, which is 0 for an
            algorithm that was told no context, the `test` behind `best`, and `part` if the results name any.
    """
    parts = part_groups(results, measure, floor=floor, test=test)
    return frame_of(
        {
            part: [row for each in found for row in summary_rows(each, against_leader(each))]
            for part, found in parts.items()
        }
    )


def compare(
    results: Results,
    *,
    baseline: object = None,
    measure: str | None = None,
    floor: float | None = None,
    test: Test = None,
) -> pandas.DataFrame:
    """Test each black-box algorithm against a baseline, problem by problem and part by part.

    The verdict is "better", "worse" or "undecided", at 5% after Holm's correction within the problem. Two
    cells that met the same landscapes get the signed-rank test, on the runs that both have. Others get the
    rank-sum test, on all their runs.

    A run without a finite value counts as worst. If the measure could reward breaking a constraint, the run
    with the lower `violation_share` wins, and values decide only between shares of the same whole percent.

    Args:
        results: from `dj.run` or `dj.load`.
        baseline: an algorithm, its label or a spec; by default the one with the best mean on each problem.
            That one is picked from the data, so the correction is then over all pairs of algorithms, and
            cells with too few runs for a significant result are left out if two others have enough.
        measure, floor, test: as in `summarize`.

    Returns:
        One row per problem and rival, with the columns `problem`, `algorithm`, `baseline` and `measure`;
            the algorithm's `wins`, `losses`, `ties` and `effect_size`; the uncorrected `p_sign`, `p_t`,
            `p_rank_sum` and `p_signed_rank`; `p_holm` and `verdict`; the number of `shared_runs`,
            with the `violation_share` and the `baseline_violation_share` in the runs that were used; the
            `test` behind the verdict; and `part` if the results name any. With the rank-sum test, `p_t` is
            Welch's, `shared_runs` is 0, and what needs pairs is NaN.

    Raises:
        ValueError: if the baseline is not a black box of the results, or the measure has no better and worse.
    """
    parts = part_groups(results, measure, floor=floor, test=test)
    require_direction(parts)
    if baseline is None:
        rows = {part: [row for group in parts[part] for row in against_leader(group)] for part in parts}
    else:
        labels = baselines(results, parts, baseline)
        rows = {
            part: [row for g in parts[part] for row in against_baseline(g, labels[part])] for part in labels
        }
    return frame_of(rows, TEST_COLUMNS)
