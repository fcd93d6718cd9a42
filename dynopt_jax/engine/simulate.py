"""`simulate`: one run as a pure function."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options import fields
from benchmarks_jax.problem import Problem
from benchmarks_jax.shared.sharding import varying
from dynopt_jax.core import keys
from dynopt_jax.core.contracts import Algorithm
from dynopt_jax.engine import tracing
from dynopt_jax.engine.cell import CurvePoints, require_instances, stride_of
from dynopt_jax.engine.scope import ambient_precision, scope
from dynopt_jax.engine.staging import user_code
from dynopt_jax.engine.staging.stage import TracedFunction
from dynopt_jax.engine.step import algorithm_side, checks, loop, measures, one_step
from dynopt_jax.engine.step.algorithm_side import AlgorithmSide
from dynopt_jax.engine.step.functions import Parameters
from dynopt_jax.engine.step.problem_side import ProblemFlags, ProblemSide
from dynopt_jax.engine.step.records import Recording
from dynopt_jax.engine.step.totals import Clock


class Outcome(NamedTuple):
    """What a study reports for one run.

    Attributes:
        metrics: one number for each column of a study's results, such as `offline_error`.
        curve: the current error at `curve_evaluations`; the best value, if there is no known optimum.
    """

    metrics: dict[str, Array]
    curve: Array
    curve_evaluations: Array


def simulate(key: Array, algorithm: Algorithm, problem: Problem, *, curve_points: int = 1000) -> Outcome:
    """One run of an algorithm on a problem, in JAX's current precision.

    It works under `jit`, `vmap` and `shard_map`, over the key and over any float of the algorithm or the
    problem. It takes the step that a study takes, so with `run_key(seed, i)` it is run `i` of that seed's
    study, up to rounding. Shapes are fixed, so a pool does not grow here: see `pool_full`.

    Args:
        key: one JAX key. It decides the landscape and the search.
        curve_points: the most samples of the curve. If the problem's length is traced, as when the problem is
            an argument of `jit`, there are exactly this many, and those past the end are NaN.

    >>> import jax, benchmarks_jax as bj, dynopt_jax as dj
    >>> problem = bj.MovingPeaks(period=100, environments=2)
    >>> int(dj.simulate(jax.random.key(0), dj.RPSO(), problem).metrics["evaluations"])
    200
    """
    require_instances(algorithm, problem)
    curve_points = fields.check("curve_points", CurvePoints, curve_points)
    budget = problem.budget if isinstance(problem.budget, int) else None
    built_in = user_code.is_built_in((algorithm, problem))
    flags = tracing.flags_of(algorithm, problem, measured=True)
    with scope(ambient_precision()):
        if not user_code.is_ours(type(problem)):
            checks.require_box(problem)
        # JAX would answer for the user's code with the trace that it made the first time.
        run = _built_in if built_in else jax.jit(functools.partial(_simulate), static_argnums=(3, 4, 5))
        return run(keys.checked(key), *_typed((algorithm, problem)), flags, curve_points, budget)


_ALONE = one_step.Batching(lambda function, *arguments: varying(function(*arguments)), branches=False)


def _typed(configs: Any) -> Any:
    def typed(leaf: Any) -> Array:
        if jnp.ndim(leaf):
            raise ValueError(
                f"an option must be one number, got shape {jnp.shape(leaf)}: use jax.vmap for many"
            )
        return jnp.asarray(leaf, jnp.int32 if jnp.issubdtype(jnp.result_type(leaf), jnp.integer) else float)

    return jax.tree.map(typed, configs)


def _simulate(
    key: Array,
    algorithm: Algorithm,
    problem: Problem,
    flags: ProblemFlags,
    curve_points: int,
    budget: int | None,
) -> Outcome:
    # The traces check the contracts and tell the shapes. The run itself calls the plain functions, whose
    # operations `shard_map` must see as they are made.
    plain = ProblemSide.plain(flags)
    begun = TracedFunction(plain.begin, problem, key)
    environment, space, *_ = begun.result
    searching = AlgorithmSide.traced(algorithm, key, space, algorithm_side.diagnostics, environment.context)
    evaluating = ProblemSide.traced(problem, begun, tracing.points_at_once(searching, flags), flags)
    known_stride = 1 if budget is None else stride_of(budget, curve_points)
    samples = 1 if flags.slot_by_slot else min(-(-searching.width // known_stride), max(curve_points, 1))
    functions = dataclasses.replace(
        tracing.step_functions(searching, evaluating, problem, flags, Recording(curve_points, samples)),
        algorithm=AlgorithmSide.plain(space.dimension, algorithm_side.diagnostics),
        problem=plain,
    )
    counts = problem.period, problem.environments, problem.budget, stride_of(problem.budget, curve_points)
    params = Parameters(algorithm, problem, Clock(*(jnp.asarray(count, jnp.int32) for count in counts)))

    params, key = varying((params, key))
    run = varying(functions.start(params, key))
    run = jax.lax.while_loop(
        functools.partial(loop.unfinished, params),
        lambda run: varying(one_step.step(functions, params, run, _ALONE)),
        run,
    )
    samples = curve_points if budget is None else min(curve_points, budget // known_stride)
    evaluations = params.clock.stride * jnp.arange(1, samples + 1, dtype=jnp.int32)
    curve = jnp.where(
        evaluations <= run.totals.charged, measures.curve(jnp, functions.flags, run, samples), jnp.nan
    )
    ended = ~params.clock.running(run.totals)  # or else the algorithm has stopped asking for points
    metrics = {
        name: value
        if name.endswith(("evaluations", "queries", "context_readings"))
        else jnp.where(ended, value, jnp.nan)
        for name, value in measures.metrics(jnp, functions.flags, run).items()
    }
    return Outcome(metrics, curve, evaluations)


_built_in = jax.jit(_simulate, static_argnums=(3, 4, 5))
