from typing import Literal

import numpy as np
import pytest

from benchmarks_jax.options import fields
from benchmarks_jax.options.fields import Count, Dimension, Positive, Share, Size


@pytest.mark.parametrize(
    ("annotation", "typed", "expected"),
    [
        (Count, "5e3", 5000),
        (Count, 5000.0, 5000),
        (Count, "5000.0", 5000),
        (Size, np.int64(3), 3),
        (Positive, 2, 2.0),
        (Positive, np.float32(0.5), 0.5),
        (bool, "false", False),
        (Literal["cone", "bell"], "Cone", "cone"),
        (Literal[1, 2], "2", 2),
        (float | Literal["off"], "OFF", "off"),
        (float | Literal["off"], "1.5", 1.5),
        (Positive | None, "none", None),
        (tuple[float, ...], np.arange(2), (0.0, 1.0)),
    ],
)
def test_a_value_is_converted_to_its_type(annotation, typed, expected):
    value = fields.check("field", annotation, typed)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("annotation", "typed", "cause"),
    [
        (Size, "ten", "must be a valid integer, got 'ten'"),
        (Size, 2.5, "must be a valid integer"),
        (Size, True, "cannot be True"),
        (Size, None, "must be a valid integer"),
        (Count, 0, "greater than or equal to 1"),
        (Dimension, 10**6, "less than or equal to 10000"),
        (Share, 1.5, "less than or equal to 1"),
        (Positive, 0, "greater than 0"),
        (float, float("nan"), "finite number"),
        (float, "inf", "finite number"),
        (Literal["cone", "bell"], "cones", "did you mean 'cone'"),
    ],
)
def test_a_bad_value_gets_one_line_with_the_field_and_the_cause(annotation, typed, cause):
    with pytest.raises(ValueError, match=f"field.*{cause}") as caught:
        fields.check("field", annotation, typed)
    assert "\n" not in str(caught.value)
