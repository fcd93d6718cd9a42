import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks_jax.options.bounds import check_bounds


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (((1, 0), (1, 2)), ((1, 0), (1, 2))),
        ((-5, 5, 2), ((-5, -5), (5, 5))),
        ((0, [1, 2.5]), ((0, 0), (1, 2.5))),
        ((np.arange(2), np.float32(3), np.int64(2)), ((0, 1), (3, 3))),
        ((["0", "1e0"], "2"), ((0, 1), (2, 2))),
    ],
)
def test_bounds_that_work(given, expected):
    lower, upper = check_bounds(*given)
    assert (lower, upper) == expected
    assert {type(limit) for limit in lower + upper} == {float}


def test_jax_arrays_work():
    assert check_bounds(jnp.asarray([0]), jnp.asarray(2)) == ((0,), (2,))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([0, 3], [1, 2]), r"lower \(3.0\) must not exceed upper \(2.0\), in coordinate 1"),
        (([0, np.nan], 1), "lower must be finite, got nan"),
        ((0, np.inf, 2), "upper must be finite, got inf"),
        (([0, 0], [1, 1, 1]), "lower and upper must have the same length, got 2 and 3"),
        (([0], [1, 1]), "same length"),
        ((0, 1), "dimension is required"),
        ((0, [1, 1], 3), "upper has 2 entries, but dimension is 3"),
        ((0, 1, 0), "dimension must be greater"),
        ((0, 1, 10**6), "dimension must be less than or equal to 10000"),
        ((np.zeros(10**6), 1), "lower must have 1 to 10,000 entries"),
        (([], []), "lower must have 1 to"),
        (([[0, 1], [0, 1]], 2), "lower must be a number or a flat list"),
        (([0, [1]], 2), "lower must be a number or a list"),
        ((0, "ten", 1), "upper must be a number or a list"),
        ((None, 1, 1), "lower must be a number or a list"),
        ((0, True, 1), "upper must be a number or a list"),
        ((0, 1j, 1), "upper must be a number or a list"),
        ((-1e308, 1e308, 1), "upper - lower must be finite"),
    ],
)
def test_bad_bounds_get_one_line_that_names_the_argument(given, message):
    with pytest.raises(ValueError, match=message) as caught:
        check_bounds(*given)
    assert "\n" not in str(caught.value)
