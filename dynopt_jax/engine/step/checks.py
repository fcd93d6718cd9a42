"""One-line errors for a user's problem or algorithm that breaks its contract."""

import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.options.bounds import check_bounds
from benchmarks_jax.options.fields import is_traced
from benchmarks_jax.problem import Problem
from dynopt_jax.core.contracts import Algorithm, Batch

_COLUMNS = ("algorithm", "problem", "run", "changes", "upkeep", "black_box", "evaluations")
_MEASURES = ("offline_", "best_error_", "best_value_before", "free_evaluations", "penalized_evaluations")
# Version 0.1 had none of these, so an algorithm that was written for it may use their names.
_LATER_MEASURES = (
    *("online_error", "online_performance", "recommended_error", "recommended_performance"),
    *("violation_share", "absolute_recovery_rate", "constraint_queries", "context_readings"),
    *("peaks_found", "missed_peak_error", "population_error_per_generation"),
)
_log = logging.getLogger(__name__)


def require_box(problem: Problem) -> None:
    if is_traced(*jax.tree.leaves((problem.box, problem.start))):
        return
    try:
        (lower, upper), (first, last) = check_bounds(*problem.box), check_bounds(*problem.start)
    except ValueError as error:
        raise ValueError(f"{problem.name}: in its box or start region, {error}") from None
    limits = zip(lower, first, last, upper, strict=False)
    if len(first) != len(lower) or (problem.bounded and any(a > b or c > d for a, b, c, d in limits)):
        raise ValueError(f"{problem.name}: the start region must lie in the box")


def evaluation(problem: Problem, environment: Any, x: Array) -> tuple[Array, Array]:
    """The value () and the constraints (C,) of a point, also from a problem that returns a bare number."""
    result: Any = problem.evaluate_in(environment, x)
    value, constraints = result if isinstance(result, tuple) and len(result) == 2 else (result, ())
    if not isinstance(value, Array | int | float) or jnp.size(value) != 1:
        got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise TypeError(f"{problem.name}: evaluate must return one number or an Evaluation, got {got}")
    return jnp.asarray(value, float).reshape(()), jnp.asarray(constraints, float).reshape(-1)


def context(problem: Any, environment: Any, shape: tuple[int, ...] | None) -> Array:
    """The context (K,) of a `ContextualProblem`. After the first environment, its `shape` is known."""
    result = problem.context_in(environment)
    try:
        found = None if result is None or jnp.iscomplexobj(result) else jnp.asarray(result, float)
    except (TypeError, ValueError):
        found = None
    if found is None or found.ndim != 1 or not found.size or found.shape != (shape or found.shape):
        got = type(result).__name__ if found is None else f"shape {found.shape}"
        raise ValueError(f"{problem.name}: its context must be real, with shape {shape or '(K,)'}, got {got}")
    return found


def peaks(problem: Any, environment: Any, dimension: int) -> tuple[Array, Array]:
    """The centres (P, D) and the heights (P,) of a `PeakedProblem`."""
    result = problem.peaks_in(environment)
    try:
        centres, heights = (jnp.asarray(part, float) for part in result)
    except (TypeError, ValueError):
        got = type(result).__name__
    else:
        if heights.ndim == 1 and heights.size and centres.shape == (len(heights), dimension):
            return centres, heights
        got = f"shapes {centres.shape} and {heights.shape}"
    raise ValueError(
        f"{problem.name}: peaks_in must give centres (P, {dimension}) and heights (P,), got {got}"
    )


def peak_number(problem: Any, environment: Any, x: Array) -> Array:
    result = problem.peak_of(environment, x)
    number = jnp.asarray(result) if isinstance(result, Array | int | np.integer) else None
    if number is None or number.shape or not jnp.issubdtype(number.dtype, jnp.integer):
        got = type(result).__name__ if number is None else f"{number.dtype}{list(number.shape)}"
        raise TypeError(f"{problem.name}: peak_of must give one integer, got {got}")
    return number


def population_points(algorithm: Any, state: Any, dimension: int) -> Array:
    """The points (N, D) of a `PopulationReportingAlgorithm`."""
    result = algorithm.population_points(state)
    if isinstance(result, Array | np.ndarray) and result.shape[1:] == (dimension,) and len(result):
        return jnp.asarray(result, float)
    got = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
    raise ValueError(f"{algorithm.name}: population_points must give points (N, {dimension}), got {got}")


def require_batch(algorithm: Algorithm, asked: Any, dimension: int) -> None:
    if not (isinstance(asked, tuple) and len(asked) == 2 and isinstance(asked[0], Batch)):
        raise TypeError(f"{algorithm.name}: ask must return (Batch.of(points), state)")
    points, active, upkeep = map(jnp.asarray, asked[0])
    has_points = points.shape[1:] == (dimension,) and len(points) > 0
    if not (has_points and active.shape == upkeep.shape == points.shape[:1]):
        raise ValueError(
            f"{algorithm.name}: ask must give points (W, {dimension}) and masks (W,), "
            f"got {points.shape} and {active.shape}"
        )


def require_shape(algorithm: Algorithm, method: str, array: Array, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(f"{algorithm.name}: {method} must give shape {shape} or None, got {array.shape}")


def require_diagnostics(algorithm: Algorithm, diagnostics: dict[str, Any]) -> None:
    for name, reading in diagnostics.items():
        if name in _COLUMNS or name.startswith(_MEASURES):
            raise ValueError(f"{algorithm.name}: the diagnostic {name!r} has the name of a column of results")
        if name in _LATER_MEASURES:
            _log.warning(
                "%s: the diagnostic %r hides the measure of that name; rename it", algorithm.name, name
            )
        if jnp.shape(reading):
            raise ValueError(f"{algorithm.name}: the diagnostic {name!r} must be one number")


def require_stable(algorithm: Algorithm, before: Any, after: Any, methods: str = "ask and tell") -> None:
    if len({jax.tree.structure(before), jax.tree.structure(after)}) > 1:
        raise TypeError(f"{algorithm.name}: {methods} must return a state with the structure that init gave")
    for (path, old), new in zip(jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True):
        if (old.shape, old.dtype) != (new.shape, new.dtype):
            raise TypeError(
                f"{algorithm.name}: a step changes state{jax.tree_util.keystr(path)} from "
                f"{old.dtype}{list(old.shape)} to {new.dtype}{list(new.shape)}; shapes and dtypes must stay "
                "as init made them"
            )
