"""The error of an algorithm's population. It reads the algorithm's state, and changes nothing of it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from benchmarks_jax.problem import Problem
from dynopt_jax.core import scoring, trees
from dynopt_jax.core.contracts import Algorithm
from dynopt_jax.core.population import PopulationReportingAlgorithm
from dynopt_jax.engine.step import checks, problem_side
from dynopt_jax.engine.step.algorithm_side import AlgorithmState
from dynopt_jax.engine.step.problem_side import Environment, ProblemFlags
from dynopt_jax.engine.step.records import (
    POPULATION_ERROR,
    Measure,
    PopulationRecords,
    Recording,
    extend_curve,
)
from dynopt_jax.engine.step.totals import SlotCounts

# A member need not have been asked for, so even a built-in algorithm's may lie outside the box.
_GUARDED = ProblemFlags(*[False] * len(ProblemFlags._fields))._replace(guard=True)


def measures_of(algorithm: Algorithm, problem: Problem) -> tuple[str, ...]:
    """Those that can be recorded of it."""
    is_known = isinstance(algorithm, PopulationReportingAlgorithm) and problem.has_optimum
    return (POPULATION_ERROR,) if is_known else ()


def members(algorithm: Any, current: AlgorithmState, *, dimension: int) -> Array:
    return checks.population_points(algorithm, current.state, dimension)


def error(problem: Problem, environment: Environment, points: Array) -> Array:
    """That of the best usable one of the points (N, D); +inf if it is missing."""
    held = jnp.all(jnp.isfinite(points), axis=1)
    points = trees.where(held, points, problem_side.as_box(problem.box).lower[None])
    value, constraints, _ = problem_side.evaluate(problem, environment, points, flags=_GUARDED)
    return environment.reference.error(jnp.min(jnp.where(held, scoring.score(value, constraints), jnp.inf)))


def landscape_of(environment: Environment) -> Environment:
    """As much of it as `error` needs."""
    return environment._replace(instance=None, context=None)


def empty(recording: Recording, environment: Environment) -> PopulationRecords:
    return PopulationRecords(landscape_of(environment), Measure.empty(recording))


def follow(kept: PopulationRecords, environment: Environment, charged: Array) -> PopulationRecords:
    """After a visit to an environment, which may have `charged` something."""
    return kept._replace(environment=trees.where(charged, landscape_of(environment), kept.environment))


def record(
    kept: PopulationRecords,
    recording: Recording,
    stride: Array,
    before: Array,
    total: Array,
    width: int,
    error: Array,
) -> PopulationRecords:
    """Take in the `error` after a step of this `width`, which charged the evaluations up to `total`."""
    (curve, interval, average), measured = kept.measure, kept.environment.reference.measured
    if recording.curve_points:
        number = before + jnp.arange(1, width + 1, dtype=jnp.int32)
        charged, errors = number <= total, jnp.broadcast_to(error, width)
        counts = SlotCounts(charged, charged, number, errors, errors, errors, measured, total)
        curve, interval = extend_curve(curve, interval, recording.samples_per_step, stride, before, counts)
    return kept._replace(measure=Measure(curve, interval, average.add(error, (total > before) & measured)))
