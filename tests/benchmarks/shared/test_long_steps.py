import itertools
from typing import get_args

import pytest

import dynopt_jax as dj
from benchmarks_jax import GMPB, MovingPeaks, Plant
from benchmarks_jax.options import notices
from benchmarks_jax.peaks.gmpb import Instance
from tests.helpers import Probe


@pytest.fixture(autouse=True)
def no_earlier_warnings():
    notices.forget()


@pytest.mark.parametrize(
    ("kind", "options", "named"),
    [
        (MovingPeaks, {"height_severity": 40}, "height_severity=40"),
        (MovingPeaks, {"min_height": 1, "max_height": 10}, "height_severity=7"),
        (MovingPeaks, {"scenario": 1, "width_severity": 1}, "width_severity=1"),
        (MovingPeaks, {"upper": 0.5}, "shift=1"),
        (GMPB, {"shift": 500}, "shift=500"),
        *((GMPB, {f"{name}_severity": 20}, name) for name in ("height", "width", "angle", "tau", "eta")),
        (Plant, {"shape": "wells", "motion": "jumps", "travel": 1}, "travel=1"),
    ],
)
def test_steps_that_outrun_a_reflection_get_one_warning(caplog, kind, options, named):
    for period in 10, 20:
        str(kind(period=period, **options))
    (record,) = caplog.records
    assert record.levelname == "WARNING" and named in record.message and "ends on a limit" in record.message


@pytest.mark.slow
def test_a_second_study_is_warned_too(caplog, plain_backend):
    for _ in range(2):
        dj.run(Probe(), [f"mpb:height_severity=40,period={n},environments=1" for n in (8, 9)], runs=1)
    assert caplog.text.count("height_severity=40") == 2


def test_usual_settings_get_none(caplog):
    problems = [GMPB(instance=name) for name in get_args(Instance)]
    problems += [MovingPeaks(scenario=number) for number in (1, 2, 3)]
    kinds = itertools.product(Plant._names("shape"), Plant._names("motion"))
    problems += [Plant(shape=shape, motion=motion) for shape, motion in kinds]
    problems += [
        MovingPeaks(min_height=50, max_height=50),
        MovingPeaks(min_height=1, max_height=10, height_severity=1),
    ]
    assert all(map(str, problems)) and not caplog.records
