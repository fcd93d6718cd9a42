"""Checks of what users pass to `minimize`, `maximize` and `OnlineOptimizer`."""

import reprlib
from typing import Any

import numpy as np

from benchmarks_jax.options import fields
from benchmarks_jax.options.bounds import check_bounds, check_point
from benchmarks_jax.options.labels import aligned
from dynopt_jax.core import specs
from dynopt_jax.core.contracts import Algorithm
from dynopt_jax.engine.cell import Precision


def algorithm_of(given: Any) -> Algorithm:
    """The algorithm that `given` is or names; PeakTracker for None. Its pool has a fixed size."""
    if given is None or isinstance(given, str):
        return specs.build("peak-tracker" if given is None else given, Algorithm)._with_fixed_pool()
    if isinstance(given, type) and issubclass(given, Algorithm):
        raise TypeError(f"algorithm must be an instance: write {given.__name__}()")
    if not isinstance(given, Algorithm):
        raise TypeError(f"algorithm must be an Algorithm or the name of one, got {reprlib.repr(given)}")
    return given._with_fixed_pool()


def box_of(lower: Any, upper: Any, dimension: int | None, precision: str, x0: Any = None) -> np.ndarray:
    """The limits (2, D) in this precision, rounded inwards so that no point leaves the user's box.

    With `x0`, that point is a third row. The columns are in the order of `coordinate_labels`.
    """
    lower, upper, x0 = aligned(lower, upper, x0)
    exact = np.array(check_bounds(lower, upper, dimension))
    with np.errstate(over="ignore", invalid="ignore"):
        box = exact.astype(fields.check("precision", Precision, precision))
        if not np.all(np.isfinite(box[1] - box[0])):
            raise ValueError(f"lower and upper are too large for {precision}")
    outside = np.stack([box[0] < exact[0], box[1] > exact[1]])
    box = np.where(outside, np.nextafter(box, box[::-1]), box) if np.any(outside) else box
    if x0 is None:
        return box
    return np.vstack([box, np.clip(np.array(check_point("x0", x0, *exact), box.dtype), *box)])
