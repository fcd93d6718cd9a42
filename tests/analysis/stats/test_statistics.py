import itertools
import math

import numpy as np
import pandas
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from dynopt_jax.analysis import (
    confidence_interval,
    effect_size,
    friedman_test,
    holm,
    rank_sum_test,
    sign_test,
    signed_rank_test,
    t_test,
)

TESTS = [t_test, lambda a, b: t_test(a, b, paired=False), signed_rank_test, rank_sum_test, sign_test]

# The ranks in Table 6 of Demsar, "Statistical Comparisons of Classifiers over Multiple Data Sets" (2006).
DEMSAR = np.array(
    [
        [4, 1, 4, 4, 4, 1, 3, 2.5, 4, 2.5, 4, 3, 4, 3],
        [3, 2, 1, 1, 2, 2.5, 2, 2.5, 3, 2.5, 2.5, 2, 1, 1],
        [2, 3, 2, 3, 3, 4, 4, 4, 2, 2.5, 1, 4, 2, 4],
        [1, 4, 3, 2, 1, 2.5, 1, 1, 1, 2.5, 2.5, 1, 3, 2],
    ]
).T
# Two worked examples of SciPy's manual: differences in the height of corn plants, and ages at a diagnosis.
CORN = np.array([6, 8, 14, 16, 23, 24, 28, 29, 41, -48, 49, 56, 60, -67, 75.0])
MALES, FEMALES = [19, 22, 16, 29, 24], [20, 11, 17, 12]


def test_interval_and_paired_t_test_have_the_closed_forms_of_one_degree_of_freedom():
    # With two values, t follows the Cauchy distribution. These have mean 3 and standard error 2.
    half = 2 * math.tan(math.pi * 0.45)
    assert confidence_interval([1, 5], confidence=0.9) == pytest.approx((3 - half, 3 + half))
    assert t_test([11, 25], [10, 20]) == pytest.approx((1.5, 1 - 2 / math.pi * math.atan(1.5)))


def test_t_tests_agree_with_scipy_on_raw_samples():
    a, b = np.random.default_rng(0).normal([[0], [1]], [[1], [3]], (2, 12))
    assert t_test(a, b) == pytest.approx(tuple(stats.ttest_rel(a, b)))
    assert t_test(a, b[:7], paired=False) == pytest.approx(tuple(stats.ttest_ind(a, b[:7], equal_var=False)))


def test_signed_rank_worked_example():
    assert signed_rank_test(np.zeros(15), CORN) == pytest.approx((96 - 24, 0.041259765625))


def test_signed_rank_with_ties_equals_an_enumeration_of_all_signs():
    ranks = np.array([1.5, 1.5, 4, 4, 4, 6])
    sums = [abs(ranks @ signs) for signs in itertools.product([1, -1], repeat=6)]
    result = signed_rank_test(np.zeros(8), [0, 0, -1, 1, 2, 2, 2, 7])
    assert result == pytest.approx((18, np.mean(np.array(sums) >= 18)))


def test_rank_sum_worked_example():
    assert rank_sum_test(FEMALES, MALES) == pytest.approx((17, 1 / 9))
    assert effect_size(FEMALES, MALES) == 17 / 20


def test_sign_test_is_the_binomial_tail():
    tail = sum(math.comb(12, k) for k in range(3)) / 2**12
    assert sign_test(DEMSAR[:, 1], DEMSAR[:, 0]) == pytest.approx((10, 2, 2, 2 * tail))


def test_friedman_worked_example():
    result = friedman_test(DEMSAR)
    assert result.mean_ranks == pytest.approx([3.143, 2.000, 2.893, 1.964], abs=5e-4)
    # The paper's 9.28 is not corrected for ties. Its table has three ties of two and one of four.
    correction = 1 - (3 * (2**3 - 2) + (4**3 - 4)) / (14 * (4**3 - 4))
    assert result.statistic * correction == pytest.approx(9.28, abs=0.005)


def share_as_uneven(table, shuffles):
    """The share of `shuffles` (count, rows, columns) whose rank sums vary as much as those of `table`."""
    observed = stats.rankdata(table, axis=1).sum(axis=0).var()
    return np.mean(stats.rankdata(shuffles, axis=2).sum(axis=1).var(axis=1) >= observed - 1e-9)


@pytest.mark.parametrize("shape", [(2, 5), (3, 4), (5, 3)])
@pytest.mark.parametrize("levels", [2, 3, 1000])
def test_friedman_on_small_tables_equals_an_enumeration(shape, levels):
    table = np.random.default_rng(levels).integers(levels, size=shape)
    everything = np.array(list(itertools.product(*map(itertools.permutations, table))))
    assert friedman_test(table).p_value == pytest.approx(share_as_uneven(table, everything))


def test_friedman_on_rows_that_agree():
    assert friedman_test([[1, 2, 3, 4, 5]] * 2).p_value == pytest.approx(1 / 120)
    assert friedman_test([[0] + [1] * 7] * 12).p_value == pytest.approx(8.0**-11, abs=0)
    assert friedman_test([[1, 2, 3], [0, 0, 0]]).p_value == 1


def test_friedman_on_middling_tables_agrees_with_other_shuffles_however_it_is_arranged():
    generator, draws = np.random.default_rng(5), 50_000
    table = np.round(generator.normal(np.arange(10) / 4, 1, (3, 10)), 1)
    expected = share_as_uneven(table, generator.permuted(np.tile(table, (draws, 1, 1)), axis=2))
    error = math.sqrt(expected * (1 - expected) * (1 / draws + 1 / 20_000))
    assert friedman_test(table).p_value == pytest.approx(expected, abs=4 * error)
    assert friedman_test(table[::-1, ::-1]).p_value == friedman_test(table).p_value


def test_friedman_on_large_tables_is_chi_squared():
    table = np.random.default_rng(0).normal(size=(101, 4))
    assert friedman_test(table).p_value == pytest.approx(stats.friedmanchisquare(*table.T).pvalue)


@pytest.mark.parametrize("pairs", [2, 17, 50, 51])
def test_signed_rank_agrees_with_scipy(pairs):
    a, b = np.random.default_rng(pairs).normal([[0], [0.4]], 1, (2, pairs))
    assert signed_rank_test(a, b).p_value == pytest.approx(stats.wilcoxon(a, b).pvalue)


@pytest.mark.parametrize("test", [t_test, signed_rank_test, sign_test])
def test_series_are_paired_by_their_labels(test):
    a, b = pandas.Series(CORN), pandas.Series(CORN + np.linspace(1, 2, 15))
    expected = test(a.to_numpy(), b.to_numpy())
    assert test(a, b[::-1]) == expected
    assert test(a, b.set_axis(range(15, 30))) == expected
    for unlike in (b.set_axis(range(1, 16)), b.set_axis([0, *range(14)])):
        with pytest.raises(ValueError, match="same labels"):
            test(a, unlike)


def test_friedman_aligns_rows_that_are_series():
    row = pandas.Series({"a": 1, "b": 2, "c": 3})
    assert friedman_test([row, row[::-1]]).mean_ranks.tolist() == [1, 2, 3]


def test_holm_worked_example():
    # The same paper rejects the first two of these at 5%, where Bonferroni's correction rejects one.
    assert holm([0.607, 0.016, 0.019]) == pytest.approx([0.607, 0.048, 0.048])
    assert holm([0.6, np.nan, 0.7]) == pytest.approx([1, np.nan, 1], nan_ok=True)
    assert holm([0.01, np.nan]) == pytest.approx([0.01, np.nan], nan_ok=True)
    assert len(holm([])) == 0


def test_friedman_on_two_algorithms_ties_and_gaps():
    assert friedman_test([[1, 2]] * 6 + [[3, 3], [np.nan, 0]]).p_value == 2 / 2**6
    assert friedman_test(np.ones((5, 3))).mean_ranks.tolist() == [2, 2, 2]
    for table in (np.ones((5, 3)), [[1, 2, 3]], [[np.nan, 1, 2]]):
        assert friedman_test(table).p_value == 1


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("a", "b"), [([0.1] * 30, [0.1] * 30), ([0, 0], [0, 0]), ([1], [2]), ([], []), ([np.nan] * 3, [1, 2, 3])]
)
def test_no_evidence_gives_p_1(test, a, b):
    assert test(a, b).p_value == 1


@pytest.mark.parametrize("test", TESTS)
def test_unequal_constants_differ(test):
    assert test([0.1] * 30, [0.3] * 30).p_value < 1e-6


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
def test_scale_does_not_matter(test, scale):
    a, b = CORN, CORN[::-1] / 2
    assert test(a * scale, b * scale) == pytest.approx(test(a, b))


@pytest.mark.parametrize("test", [t_test, signed_rank_test, sign_test])
def test_nan_takes_its_partner_out(test):
    assert test([*CORN, np.nan, 5], [*np.zeros(15), 1, np.nan]) == test(CORN, np.zeros(15))


def test_infinity_is_worst_and_ties_with_itself():
    assert sign_test([1, np.inf, np.inf], [np.inf, np.inf, 1])[:3] == (1, 1, 1)
    assert signed_rank_test([1, 2, 3], [np.inf, 1, 1]).statistic == 3 - 1 - 2
    assert math.isnan(t_test([1, 2, np.inf], [0, 0, 0]).p_value)


def test_intervals_of_degenerate_samples():
    assert confidence_interval([0.1] * 7) == (0.1, 0.1)
    assert np.isnan([*confidence_interval([3, np.nan]), *confidence_interval([])]).all()
    tiny = confidence_interval([1e-200, 5e-200])
    assert np.array(tiny) * 1e200 == pytest.approx(confidence_interval([1, 5]))


@given(*[st.lists(st.integers(0, 4), min_size=1, max_size=12)] * 2)
def test_effect_size_counts_pairs(a, b):
    assert effect_size(a, b) == pytest.approx(np.mean([(x < y) + (x == y) / 2 for x in a for y in b]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sign_test([1, 2], [1]), "equal lengths"),
        (lambda: rank_sum_test([[1, 2]], [1]), "a must be"),
        (lambda: confidence_interval([1, 2], confidence=95), "confidence"),
        (lambda: friedman_test([1, 2, 3]), "table"),
        (lambda: holm([2]), "p_values"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
