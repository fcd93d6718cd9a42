"""Summaries of cells, and paired tests between the algorithms on each problem."""

import math
from typing import Any

import numpy as np
import pandas

from dynopt_jax.analysis.grouping import ProblemGroup, finite_values, problem_groups, violation_share
from dynopt_jax.analysis.stats import standings, statistics
from dynopt_jax.core.results import CellResult, Results

SIGNIFICANCE = 0.05
TEST_COLUMNS = (
    *("problem", "algorithm", "baseline", "measure", "wins", "losses", "ties", "effect_size"),
    *("p_sign", "p_t", "p_rank_sum", "p_signed_rank", "p_holm", "verdict"),
    *("shared_runs", "violation_share", "baseline_violation_share"),
)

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


def _tests(group: ProblemGroup, cell: CellResult, baseline: CellResult) -> tuple[Row, bool]:
    """The uncorrected tests on the landscapes that both met, and whether `cell` is ahead."""
    pair = standings.on_shared_runs([group.scores[cell], group.scores[baseline]])
    runs, gaps = pair[0].runs, standings.differences(*pair)
    paired, unpaired = (gaps, np.zeros_like(gaps)), standings.levels(pair)
    signs, ranks = statistics.sign_test(*paired), statistics.signed_rank_test(*paired)
    row = {
        "problem": group.problem,
        "algorithm": cell.algorithm,
        "baseline": baseline.algorithm,
        "measure": group.measure,
        "wins": signs.wins,
        "losses": signs.losses,
        "ties": signs.ties,
        "effect_size": statistics.effect_size(*unpaired),
        "p_sign": signs.p_value,
        "p_t": statistics.t_test(*paired).p_value,
        "p_rank_sum": statistics.rank_sum_test(*unpaired).p_value,
        "p_signed_rank": ranks.p_value,
        "shared_runs": len(runs),
        "violation_share": violation_share(cell, runs),
        "baseline_violation_share": violation_share(baseline, runs),
    }
    return row, ranks.statistic > 0


def against(group: ProblemGroup, baseline: CellResult, rivals: list[CellResult], *, named: bool) -> list[Row]:
    """One row of `TEST_COLUMNS` for each rival.

    Holm's correction is over these tests if the baseline was `named` beforehand, and else over all pairs.
    """
    if not rivals:
        return []
    rows, ahead = zip(*(_tests(group, cell, baseline) for cell in rivals), strict=True)
    p_values = [row["p_signed_rank"] for row in rows]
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
    cells = [cell for cell in ranked_cells if len(cell.runs) >= runs_needed(len(ranked_cells))]
    # Ordered anew, so that a few lucky runs of a cell that is left out do not choose the leader.
    cells = group.in_order(cells) if 1 < len(cells) < len(ranked_cells) else ranked_cells
    return against(group, cells[0], cells[1:], named=False) if cells else []


def summary_rows(group: ProblemGroup, tests: list[Row]) -> list[Row]:
    """One row per cell, given the group's tests against its leader."""
    needed = runs_needed(len(group.ranked_cells))
    telling = [test for test in tests if test["shared_runs"] >= needed]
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
        }
        for cell in group.cells
    ]


def summarize(results: Results, *, measure: str | None = None) -> pandas.DataFrame:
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

    Returns:
        One row per cell, with the columns `problem`, `algorithm`, `measure`, `runs`, `missing`, `mean`,
            `std`, `standard_error`, `ci_low`, `ci_high`, `median`, `best`, `changes`, `upkeep`, `black_box`,
            `evaluations`, `free_evaluations`, `pool_full_runs`, `min`, `max`, `shared_runs`,
            `violation_share`, which is NaN without constraints, and `context_readings`, which is 0 for an
            algorithm that was told no context.
    """
    found = problem_groups(results, measure)
    return pandas.DataFrame([row for each in found for row in summary_rows(each, against_leader(each))])


def compare(results: Results, *, baseline: object = None, measure: str | None = None) -> pandas.DataFrame:
    """Test each black-box algorithm against a baseline, problem by problem.

    The verdict is "better", "worse" or "undecided", by the signed-rank test over paired runs, at 5% after
    Holm's correction within the problem. Every column rests on the runs that both sides have. A run without
    a finite value counts as worst. If the measure could reward breaking a constraint, the run with the lower
    `violation_share` wins, and values decide only between shares of the same whole percent.

    Args:
        results: from `dj.run` or `dj.load`.
        baseline: an algorithm or its label; by default the one with the best mean on each problem.
            That one is picked from the data, so the correction is then over all pairs of algorithms, and
            cells with too few runs for a significant result are left out if two others have enough.
        measure: a column of the results, with the same default as in `summarize`.

    Returns:
        One row per problem and rival, with the columns `problem`, `algorithm`, `baseline` and `measure`;
            the algorithm's `wins`, `losses`, `ties` and `effect_size`; the uncorrected `p_sign`, `p_t`,
            `p_rank_sum` and `p_signed_rank`; `p_holm` and `verdict`; and the number of `shared_runs`,
            with the `violation_share` and the `baseline_violation_share` in them.

    Raises:
        ValueError: if the baseline is not a black box of the results, or the measure has no better and worse.
    """
    found = problem_groups(results, measure)
    if not any(group.sign for group in found):
        raise ValueError(f"{found[0].measure} has no better and worse; choose an error or a performance")
    if baseline is None:
        rows = [row for group in found for row in against_leader(group)]
        return pandas.DataFrame(rows, columns=TEST_COLUMNS)
    labels = dict.fromkeys(cell.algorithm for group in found for cell in group.ranked_cells)
    if str(baseline) not in labels:
        raise ValueError(f"baseline must be one of the black boxes {'; '.join(labels)}; got {baseline!r}")
    rows = [
        row
        for group in found
        for cell in group.ranked_cells
        if cell.algorithm == str(baseline)
        for row in against(group, cell, [each for each in group.ranked_cells if each is not cell], named=True)
    ]
    return pandas.DataFrame(rows, columns=TEST_COLUMNS)
