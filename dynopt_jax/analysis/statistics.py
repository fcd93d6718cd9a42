"""Statistics on plain samples, from SciPy, with the degenerate cases settled.

Lower is better, and every test is two-sided. NaN is left out, with its partner if samples are paired.
Pairs go by position, but pandas Series with the same labels are paired by label.
Samples that hold no evidence of a difference, such as equal ones or a single pair, give p = 1.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
from numpy.typing import ArrayLike
from scipy import stats

from dynopt_jax.analysis import permutations

_MAX_EXACT_PAIRS = 50
_MAX_SHUFFLED_ROWS = 100  # with more, Friedman's statistic is close to chi-squared


class Interval(NamedTuple):
    low: float
    high: float


class Outcome(NamedTuple):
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


def _vector(values: ArrayLike, name: str) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a sequence of numbers, got shape {array.shape}")
    return array


def _sample(values: ArrayLike, name: str) -> np.ndarray:
    array = _vector(values, name)
    return array[~np.isnan(array)]


def _aligned(values: Any, first: Any) -> Any:
    """`values` in the order of `first`, if both are Series that have labels in common."""
    if not (isinstance(values, pandas.Series) and isinstance(first, pandas.Series)):
        return values
    labels, wanted = set(values.index), set(first.index)
    # Two slices of one frame share no label, and pair by position.
    if values.index.equals(first.index) or labels.isdisjoint(wanted):
        return values
    if labels != wanted or not (values.index.is_unique and first.index.is_unique):
        raise ValueError(
            "paired Series must have the same labels, each once; align them, or pass .to_numpy() "
            "to pair them by position"
        )
    return values.reindex(first.index)


def _differences(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    a, b = _vector(a, "a"), _vector(_aligned(b, a), "b")
    if len(a) != len(b):
        raise ValueError(f"paired samples must have equal lengths, got {len(a)} and {len(b)}")
    # Equal infinities are a tie, not a NaN.
    return _sample(np.subtract(a, b, out=np.zeros_like(a), where=a != b), "a - b")


def mean_and_std(values: ArrayLike) -> tuple[float, float]:
    """The mean and the sample standard deviation; NaN where there are too few values."""
    sample = _sample(values, "values")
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
    sample = _sample(values, "values")
    mean, std = mean_and_std(sample)
    if math.isnan(std):
        return Interval(math.nan, math.nan)
    half = float(stats.t.ppf((1 + confidence) / 2, len(sample) - 1)) * std / math.sqrt(len(sample))
    return Interval(mean - half, mean + half)


def t_test(a: ArrayLike, b: ArrayLike, *, paired: bool = True) -> Outcome:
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
        a, b = _sample(a, "a"), _sample(b, "b")
    if min(len(a), len(b)) < 2:
        return Outcome(math.nan, 1.0)
    (mean_a, std_a), (mean_b, std_b) = mean_and_std(a), mean_and_std(b)
    gap, scale = mean_a - mean_b, math.hypot(std_a, std_b)
    if scale == 0:
        return Outcome(math.copysign(math.inf, gap), 0.0) if gap else Outcome(0.0, 1.0)
    result = stats.ttest_ind_from_stats(
        gap / scale, std_a / scale, len(a), 0.0, std_b / scale, len(b), equal_var=False
    )
    return Outcome(float(result.statistic), float(result.pvalue))


def signed_rank_test(a: ArrayLike, b: ArrayLike) -> Outcome:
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
    differences = _differences(a, b)
    differences = differences[differences != 0]
    ranks = np.sign(differences) * stats.rankdata(np.abs(differences))
    exact = len(ranks) <= _MAX_EXACT_PAIRS
    p_value = permutations.signed_rank_p_value(ranks) if exact else float(stats.wilcoxon(ranks).pvalue)
    return Outcome(0.0 - float(ranks.sum()), p_value)


def rank_sum_test(a: ArrayLike, b: ArrayLike) -> Outcome:
    """The two-sided Wilcoxon-Mann-Whitney test for independent samples.

    The p-value is SciPy's: exact if there are no ties and one sample has at most 8 values, and otherwise
    from the normal approximation, corrected for ties and for continuity.

    Args:
        a, b: samples of any sizes; lower is better. NaN is left out.

    Returns:
        A named tuple `(statistic, p_value)`. The statistic is U, the number of pairs of values in which `a`
            is lower, with ties as halves.
    """
    a, b = _sample(a, "a"), _sample(b, "b")
    if not len(a) or not len(b) or len(np.union1d(a, b)) == 1:
        return Outcome(len(a) * len(b) / 2, 1.0)
    result = stats.mannwhitneyu(b, a)
    return Outcome(float(result.statistic), float(result.pvalue))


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


def effect_size(a: ArrayLike, b: ArrayLike) -> float:
    """Vargha and Delaney's A, the chance that a value of `a` is lower than one of `b`, ties as halves.

    Their own A counts the higher values, and is 1 minus this.

    Args:
        a, b: samples of any sizes; lower is better. NaN is left out.

    Returns:
        1 if `a` is always better, 0.5 for no effect, and 0 if `b` is always better. NaN for an empty sample.
    """
    a, b = _sample(a, "a"), _sample(b, "b")
    return rank_sum_test(a, b).statistic / (len(a) * len(b)) if len(a) and len(b) else math.nan


def friedman_test(table: ArrayLike) -> Friedman:
    """Mean ranks of algorithms over problems, and Friedman's test of whether they differ.

    The p-value is exact for small tables, from seeded shuffles for up to 100 rows, and from the chi-squared
    distribution beyond. For two columns it is that of the sign test.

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
        table = [_aligned(row, table[0]) for row in table]
    table = np.asarray(table, float)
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
    few = len(telling) <= _MAX_SHUFFLED_ROWS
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
    adjusted = _vector(p_values, "p_values").copy()
    if np.any((adjusted < 0) | (adjusted > 1)):
        raise ValueError("p_values must lie between 0 and 1")
    order = np.argsort(adjusted)[: np.sum(~np.isnan(adjusted))]
    adjusted[order] = np.minimum(np.maximum.accumulate(adjusted[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def holm_against_first(entrants: Sequence[Any], p_value: Callable[[Any, Any], float]) -> np.ndarray:
    """Adjusted p-values of the others against a first entrant that was picked from the data.

    Any pair might have been the one on show, so the family is all pairs.
    """
    return holm([p_value(*pair) for pair in itertools.combinations(entrants, 2)])[: len(entrants) - 1]
