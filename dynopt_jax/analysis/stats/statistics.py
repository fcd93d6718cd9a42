"""Statistics on plain samples, from SciPy, with the degenerate cases settled.

Lower is better, and every test is two-sided. A missing value is left out, with its partner if samples are
paired. Pairs go by position, but pandas Series with the same labels are paired by label.
Samples that hold no evidence of a difference, such as equal ones or a single pair, give p = 1.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from dynopt_jax.analysis.stats import permutations, samples

_MAX_EXACT_PAIRS = 50
_MAX_EXACT_SAMPLE = 8  # as SciPy has it for the rank-sum test
_MAX_SHUFFLED_ROWS = 100  # with more, Friedman's statistic is close to chi-squared
_MAX_SHUFFLED_COLUMNS = 500  # the shuffles take time and memory in proportion


class Interval(NamedTuple):
    low: float
    high: float


class TestResult(NamedTuple):
    statistic: float
    p_value: float


class Signs(NamedTuple):
    wins: int
    losses: int
    ties: int
    p_value: float


class Friedman(NamedTuple):
    mean_ranks: np.ndarray  # (algorithms,), 1 is best
    statistic: float
    p_value: float


def gaps(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`a - b`, in which equal infinities are a tie and not a NaN."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(a == b, 0.0, a - b)


def _differences(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    a, b = samples.vector(a, "a"), samples.vector(samples.aligned(b, a), "b")
    if len(a) != len(b):
        raise ValueError(f"paired samples must have equal lengths, got {len(a)} and {len(b)}")
    return samples.known(gaps(a, b), "a - b")


def mean_and_std(values: ArrayLike) -> tuple[float, float]:
    """The mean and the sample standard deviation; NaN where there are too few values."""
    sample = samples.known(values, "values")
    if not len(sample) or np.isinf(sample).any():
        return (sum(sample.tolist()) if len(sample) else math.nan), math.nan
    if sample.min() == sample.max():
        return float(sample[0]), 0.0 if len(sample) > 1 else math.nan
    # Converged errors such as 1e-200 have squares that underflow. A power of two scales without rounding.
    exponent = math.frexp(np.abs(sample).max())[1]
    scaled = np.ldexp(sample, -exponent)
    return float(np.ldexp(scaled.mean(), exponent)), float(np.ldexp(scaled.std(ddof=1), exponent))


def confidence_interval(values: ArrayLike, *, confidence: float = 0.95) -> Interval:
    """Student's t interval for the mean.

    Args:
        values: a sample. NaN is left out.
        confidence: the level, between 0 and 1.

    Returns:
        A named tuple `(low, high)`. Both are NaN for fewer than two values, or if one is infinite.

    >>> [round(limit, 2) for limit in confidence_interval([1, 2, 3, 4, 5])]
    [1.04, 4.96]
    """
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence}")
    sample = samples.known(values, "values")
    mean, std = mean_and_std(sample)
    if math.isnan(std):
        return Interval(math.nan, math.nan)
    half = float(stats.t.ppf((1 + confidence) / 2, len(sample) - 1)) * std / math.sqrt(len(sample))
    return Interval(mean - half, mean + half)


def t_test(a: ArrayLike, b: ArrayLike, *, paired: bool = True) -> TestResult:
    """The two-sided t-test of equal means.

    Args:
        a, b: samples. NaN is left out, with its partner if they are paired.
        paired: pair the values by position, or by label for two pandas Series with the same labels.
            If False, it is Welch's test, for independent samples of any sizes and variances.

    Returns:
        A named tuple `(statistic, p_value)`, with a negative statistic if `a` is lower. Fewer than two values
            give p = 1. An infinity gives NaN, unless its partner equals it.
    """
    if paired:
        a = _differences(a, b)
        b = np.zeros_like(a)  # Welch's test against a constant is the one-sample test
    else:
        a, b = samples.known(a, "a"), samples.known(b, "b")
    if min(len(a), len(b)) < 2:
        return TestResult(math.nan, 1.0)
    (mean_a, std_a), (mean_b, std_b) = mean_and_std(a), mean_and_std(b)
    gap, scale = mean_a - mean_b, math.hypot(std_a, std_b)
    if scale == 0:
        return TestResult(math.copysign(math.inf, gap), 0.0) if gap else TestResult(0.0, 1.0)
    result = stats.ttest_ind_from_stats(
        gap / scale, std_a / scale, len(a), 0.0, std_b / scale, len(b), equal_var=False
    )
    return TestResult(float(result.statistic), float(result.pvalue))


def signed_rank_test(a: ArrayLike, b: ArrayLike) -> TestResult:
    """Wilcoxon's two-sided signed-rank test, without the equal pairs.

    The p-value is exact, also with ties, for up to 50 unequal pairs. Beyond that it is from the normal
    approximation, corrected for ties but not for continuity.

    Args:
        a, b: paired samples; lower is better. A pair with a NaN is left out. Pairs go by position, but two
            pandas Series with the same labels are paired by label.

    Returns:
        A named tuple `(statistic, p_value)`. The statistic is the rank sum of the pairs that `a` wins, less
            that of the pairs that it loses; SciPy's is the smaller of the two sums.
    """
    (statistic,), (p_value,) = signed_rank_tests(_differences(a, b)[None])
    return TestResult(float(statistic), float(p_value))


def _sorted_ranks(differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ranks by size in rising order, with 0 for a difference of 0; and which are of gains."""
    # Sizes sort as their bits do. With the sign as the last bit, a plain sort does for a far slower argsort.
    keys = np.sort(np.abs(differences).view(np.uint64) << np.uint64(1) | (differences < 0), axis=1)
    sizes, places = keys >> np.uint64(1), np.arange(1.0, keys.shape[1] + 1)
    ranks = np.tile(places, (len(keys), 1))
    tied = (sizes[:, 1:] == sizes[:, :-1]).any(axis=1) | (sizes[:, :1] == 0).any(axis=1)
    if tied.any():
        zeros = sizes[tied] == 0
        ranks[tied] = np.where(zeros, 0, stats.rankdata(sizes[tied], axis=1) - zeros.sum(axis=1)[:, None])
    return ranks, (keys & np.uint64(1)).astype(bool)


def signed_rank_tests(differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The statistics and p-values of `signed_rank_test` for rows of `a - b` that hold no NaN."""
    ranks, won = _sorted_ranks(differences)
    statistic = 2 * np.einsum("ij,ij->i", ranks, won) - ranks.sum(axis=1)
    exact = np.count_nonzero(ranks, axis=1) <= _MAX_EXACT_PAIRS
    spread = np.sqrt(np.einsum("ij,ij->i", ranks, ranks))
    p_values = 2 * special.ndtr(-np.abs(statistic) / np.maximum(spread, 1))
    p_values[exact] = permutations.signed_rank_p_values(ranks[exact, -_MAX_EXACT_PAIRS:], statistic[exact])
    return statistic, p_values


def rank_sum_test(a: ArrayLike, b: ArrayLike) -> TestResult:
    """The two-sided Wilcoxon-Mann-Whitney test for independent samples.

    The p-value is SciPy's: exact if there are no ties and one sample has at most 8 values, and otherwise
    from the normal approximation, corrected for ties and for continuity.

    Args:
        a, b: samples of any sizes; lower is better. NaN is left out.

    Returns:
        A named tuple `(statistic, p_value)`. The statistic is U, the number of pairs of values in which `a`
            is lower, with ties as halves.
    """
    a, b = samples.known(a, "a"), samples.known(b, "b")
    if not len(a) or not len(b) or len(np.union1d(a, b)) == 1:
        return TestResult(len(a) * len(b) / 2, 1.0)
    result = stats.mannwhitneyu(b, a)
    return TestResult(float(result.statistic), float(result.pvalue))


def rank_sum_tests(a: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The p-values of `rank_sum_test` for `a` against each row, to the same bits if the two change places.

    SciPy's normal approximation is written out, since it takes too long for all pairs of a large study.
    """
    both = sorted([np.broadcast_to(a, (len(rows), len(a))), rows], key=lambda each: each.shape[1])
    pairs, count = len(a) * rows.shape[1], len(a) + rows.shape[1]
    rises, places = np.diff(np.sort(np.hstack(both), axis=1), axis=1) != 0, np.arange(1, count)
    equal_before = places - np.maximum.accumulate(rises * places, axis=1)
    ties = 3.0 * np.sum(equal_before * (equal_before + 1), axis=1)  # the sum of t^3 - t over groups of t
    u = np.sum(np.searchsorted(np.sort(a), rows) + np.searchsorted(np.sort(a), rows, "right"), axis=1) / 2
    variance = pairs / 12 * (count + 1 - ties / (count * (count - 1)))
    p_values = np.minimum(
        2 * special.ndtr((0.5 - np.abs(u - pairs / 2)) / np.sqrt(np.maximum(variance, 1e-9))), 1
    )
    if (exact := (ties == 0) & (both[0].shape[1] <= _MAX_EXACT_SAMPLE)).any():
        p_values[exact] = stats.mannwhitneyu(*(each[exact] for each in both), axis=1, method="exact").pvalue
    return p_values


def sign_test(a: ArrayLike, b: ArrayLike) -> Signs:
    """The sign test, which is the exact two-sided binomial test on wins and losses, without the ties.

    Args:
        a, b: paired samples; lower is better. A pair with a NaN is left out. Pairs go by position, but two
            pandas Series with the same labels are paired by label.

    Returns:
        A named tuple `(wins, losses, ties, p_value)`, counted for `a`.

    >>> sign_test([1, 1, 1, 5], [2, 2, 2, 5])
    Signs(wins=3, losses=0, ties=1, p_value=0.25)
    """
    differences = _differences(a, b)
    wins, losses = int(np.sum(differences < 0)), int(np.sum(differences > 0))
    p_value = float(stats.binomtest(wins, wins + losses).pvalue) if wins + losses else 1.0
    return Signs(wins, losses, len(differences) - wins - losses, p_value)


def sign_tests(differences: np.ndarray) -> np.ndarray:
    """The p-values of `sign_test` for rows of `a - b`."""
    wins, losses = np.sum(differences < 0, axis=1), np.sum(differences > 0, axis=1)
    return np.minimum(2 * stats.binom.cdf(np.minimum(wins, losses), wins + losses, 0.5), 1)


def effect_size(a: ArrayLike, b: ArrayLike) -> float:
    """Vargha and Delaney's A, the chance that a value of `a` is lower than one of `b`, ties as halves.

    Their own A counts the higher values, and is 1 minus this.

    Args:
        a, b: samples of any sizes; lower is better. NaN is left out.

    Returns:
        1 if `a` is always better, 0.5 for no effect, and 0 if `b` is always better. NaN for an empty sample.
    """
    a, b = samples.known(a, "a"), samples.known(b, "b")
    return rank_sum_test(a, b).statistic / (len(a) * len(b)) if len(a) and len(b) else math.nan


def friedman_test(table: ArrayLike) -> Friedman:
    """Mean ranks of algorithms over problems, and Friedman's test of whether they differ.

    The p-value is exact for small tables, from seeded shuffles for up to 100 rows and 500 columns, and from
    the chi-squared distribution beyond. For two columns it is that of the sign test.

    Args:
        table: a row for each problem and a column for each of two or more algorithms; lower is better.
            Rows with a NaN are left out.

    Returns:
        A named tuple `(mean_ranks, statistic, p_value)`. Rank 1 is best, and ties share their mean rank.
            The statistic is Friedman's chi-squared, corrected for ties.

    >>> round(1 / friedman_test([[1, 2, 3, 4, 5]] * 2).p_value)
    120
    """
    if isinstance(table, list | tuple):
        table = [samples.aligned(row, table[0]) for row in table]
    table = samples.floats(table, "table")
    if table.ndim != 2 or table.shape[1] < 2:
        raise ValueError(f"table must have one column for each of 2 or more algorithms, got {table.shape}")
    table = table[~np.isnan(table).any(axis=1)]
    if not len(table):
        return Friedman(np.full(table.shape[1], np.nan), math.nan, 1.0)
    ranks = stats.rankdata(table, axis=1)
    if np.ptp(ranks) == 0:
        return Friedman(ranks[0], 0.0, 1.0)
    if len(ranks) == 1:
        return Friedman(ranks[0], math.nan, 1.0)
    if table.shape[1] == 2:
        wins, losses, _, p_value = sign_test(*ranks.T)
        return Friedman(ranks.mean(axis=0), (wins - losses) ** 2 / (wins + losses), p_value)
    result = stats.friedmanchisquare(*ranks.T)
    telling = ranks[np.ptp(ranks, axis=1) > 0]
    few = len(telling) <= _MAX_SHUFFLED_ROWS and table.shape[1] <= _MAX_SHUFFLED_COLUMNS
    p_value = permutations.friedman_p_value(telling) if few else float(result.pvalue)
    return Friedman(ranks.mean(axis=0), float(result.statistic), p_value)


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's step-down correction for multiple tests.

    Args:
        p_values: one for each test of the family. A NaN stays NaN and does not count as a test.

    Returns:
        The adjusted p-values, in the given order. Rejecting those below a level keeps the chance of any
            false rejection within that level.

    >>> holm([0.01, 0.04, 0.03]).tolist()
    [0.03, 0.06, 0.06]
    """
    adjusted = samples.vector(p_values, "p_values").copy()
    if np.any((adjusted < 0) | (adjusted > 1)):
        raise ValueError("p_values must lie between 0 and 1")
    order = np.argsort(adjusted)[: np.sum(~np.isnan(adjusted))]
    adjusted[order] = np.minimum(np.maximum.accumulate(adjusted[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def holm_within(p_values: ArrayLike, family: Iterable[np.ndarray]) -> np.ndarray:
    """Holm's adjustment of some p-values of a family, which comes in parts.

    If a baseline is picked from the data, any pair might have been the one on show, so the family is all
    pairs. Those may be millions, but rank tests have few distinct p-values, so only these are kept.
    """
    parts = [np.unique(part, return_counts=True) for part in family]
    values, counts = map(np.concatenate, zip(*parts, strict=True))
    distinct, which = np.unique(values, return_inverse=True)
    not_smaller = np.cumsum(np.bincount(which, counts)[::-1])[::-1]
    adjusted = np.minimum(np.maximum.accumulate(distinct * not_smaller), 1)
    return adjusted[np.searchsorted(distinct, p_values)]
