import itertools
from typing import Annotated, Literal

import numpy as np
import pytest
from annotated_types import Ge, Lt

import benchmarks_jax as bj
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


def test_a_value_that_passes_without_pydantic_is_what_pydantic_gives():
    annotations = [
        int,
        float,
        bool,
        str,
        Count,
        Positive,
        Share,
        Size,
        Share | None,
        Size | None,
        int | float,
    ]
    annotations += [Literal["cone", "1"], Literal[1], Annotated[float, Ge(0), Lt(1)], tuple[float, ...]]
    annotations += [float | Literal["cone"], float | Literal[1], Literal["cone"] | bj.Problem | None]
    values = [0, 1, -1, 2**53 + 1, 10**400, 100_000, 100_001, 0.0, -0.0, 0.5, 1.0, 1.5, np.inf, np.nan]
    values += [True, None, "0", "1", "007", "1.5", "²", "1\n", "", "cone", "bell", (1.0,)]
    values += [bj.MovingPeaks(), bj.MovingPeaks]
    passed = 0
    for annotation, value in itertools.product(annotations, values):
        if plain := fields._plain(annotation, value):
            assert repr(plain) == repr(fields._validator(annotation).validate_python((value,)))
            passed += 1
    assert passed > 50
