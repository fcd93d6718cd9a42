"""Every way to mark a value as missing means what NaN does."""

import numpy as np
import pandas
import pytest
from scipy import stats

from dynopt_jax import analysis

VALUES = [1, 2, 3, 4, 5, 6, -9999, -9999]
OTHERS = [0, 0.5, 1, 1.5, 2, 2.5, 3, 3]


def marked(mark, values=VALUES):
    return [mark if value == -9999 else value for value in values]


FORMS = {
    "masked": np.ma.masked_equal(VALUES, -9999),
    "masked objects": np.ma.masked_equal(np.array(VALUES, object), -9999),
    "list of masked": list(np.ma.masked_equal(VALUES, -9999)),
    "None": marked(None),
    "NA": marked(pandas.NA),
    "objects": pandas.Series(marked(pandas.NA), dtype=object),
    "Int64": pandas.Series(marked(None), dtype="Int64"),
    "Float64": pandas.array(marked(None), dtype="Float64"),
    "dict values": dict(enumerate(marked(None))).values(),
}


def test_masked_pairs_are_left_out_as_scipy_does():
    expected = stats.wilcoxon(VALUES[:6], OTHERS[:6]).pvalue
    assert analysis.signed_rank_test(FORMS["masked"], OTHERS).p_value == expected == 0.03125


@pytest.mark.parametrize("form", FORMS)
def test_every_function_takes_every_form(form):
    given, plain = FORMS[form], marked(np.nan)
    assert analysis.confidence_interval(given) == analysis.confidence_interval(VALUES[:6])
    for name in "t_test", "signed_rank_test", "rank_sum_test", "sign_test", "effect_size":
        test = getattr(analysis, name)
        assert (test(given, OTHERS), test(OTHERS, given)) == (test(plain, OTHERS), test(OTHERS, plain))


@pytest.mark.parametrize("given", [np.ma.masked_equal([0.01, 9, 0.04], 9), [0.01, pandas.NA, 0.04]])
def test_holm_counts_no_missing_test(given):
    np.testing.assert_array_equal(analysis.holm(given), [0.02, np.nan, 0.04])


def test_friedman_leaves_out_rows_with_a_gap():
    rows = [[1, 2, 3], [1, 3, 2], [2, 1, 3], [3, -9999, 1]]
    masked, frame = (
        np.ma.masked_equal(rows, -9999),
        pandas.DataFrame([marked(pandas.NA, row) for row in rows]),
    )
    for table in masked, list(masked), frame, frame.astype("Int64"), [marked(None, row) for row in rows]:
        found = analysis.friedman_test(table)
        assert found.statistic == pytest.approx(stats.friedmanchisquare(*np.transpose(rows[:3])).statistic)


@pytest.mark.parametrize("given", [["one", "two"], [1j, 2], [[1], [1, 2]], {"a": 1}, {1, 2}])
def test_what_is_no_sample_is_named(given):
    with pytest.raises(ValueError, match=r"^b must hold real numbers"):
        analysis.rank_sum_test([1, 2], given)
