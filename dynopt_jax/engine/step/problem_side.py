"""The problem's side of a run: its environments, the values of a batch, and the noise on them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.problem import Box, Problem
from dynopt_jax.core import keys, trees
from dynopt_jax.core.contracts import Space
from dynopt_jax.engine.staging.stage import TracedFunction
from dynopt_jax.engine.step import checks
from dynopt_jax.engine.step.totals import ErrorReference

_WILD = 50  # the noise of a wild reading, in units of the usual
# Problems fold the environment's number into their key. It stays below this.
_STREAM = np.uint32(2**32 - 1)
_PENALTY_SAMPLE = 32


class Noise(NamedTuple):
    """That of an evaluation depends on the landscape's key and on its place in the run alone."""

    key: Array
    noise: Array
    constraint_noise: Array
    wild_readings: Array

    @classmethod
    def of(cls, problem: Problem, key: Array) -> "Noise | None":
        options = [problem._added_option(name) for name in cls._fields[1:]]
        if all(option is None for option in options):
            return None
        sizes = (jnp.asarray(0 if option is None else option, float) for option in options)
        return cls(jax.random.fold_in(key, _STREAM), *sizes)

    def read(self, places: Array, value: Array, constraints: Array) -> tuple[Array, Array]:
        """The readings of values (W,) and constraints (W, C) at these places (W,) in the run."""

        def draw(place: Array) -> Array:
            return jax.random.uniform(jax.random.fold_in(self.key, place), (1 + constraints.shape[1], 3))

        radius, angle, chance = jnp.moveaxis(jax.vmap(draw)(places.astype(jnp.uint32)), 2, 0)
        normal = jnp.sqrt(-2 * jnp.log(1 - radius)) * jnp.cos(2 * jnp.pi * angle)
        size = self.noise * jnp.where(chance[:, 0] < self.wild_readings, _WILD, 1)
        return value + size * normal[:, 0], constraints + self.constraint_noise * normal[:, 1:]


class Environment(NamedTuple):
    instance: Any
    state: Any  # what the problem's `next_environment` gives
    reference: ErrorReference
    context: Array | None = None  # (K,) and finite, if the algorithm is told it


class ProblemStart(NamedTuple):
    environment: Environment
    space: Space
    least_penalty: Array
    noise: Noise | None
    warm_up: Array | None  # a share of the budget


class Values(NamedTuple):
    """Of a batch, in the minimizing sign."""

    value: Array  # (W,)
    constraints: Array  # (W, C)
    gradient: Array | None  # (W, D)


class ProblemFlags(NamedTuple):
    """What a run asks of a problem."""

    static: bool  # one environment, so nothing to detect
    gradient: bool
    guard: bool  # points may lie outside the box. The built-in algorithms are tested to keep it
    penalty: bool  # errors are measured, and some may be missing
    slot_by_slot: bool  # changes come so often that evaluating the whole batch after each would be wasteful
    context: bool  # the problem supplies one, and the algorithm takes it


class ProblemSide(NamedTuple):
    """The three functions below, plain or traced. Each takes the problem, or its numbers, first."""

    begin: Any
    evaluate: Any
    change: Any

    @classmethod
    def plain(cls, flags: ProblemFlags) -> "ProblemSide":
        return cls(*(functools.partial(function, flags=flags) for function in (begin, evaluate, change)))

    @classmethod
    def traced(
        cls, problem: Problem, begun: TracedFunction, width: int, flags: ProblemFlags
    ) -> "ProblemSide":
        """The rest of a side whose `begin` is traced: the algorithm needs the space to tell its width."""
        plain, (environment, space, *_) = cls.plain(flags), begun.result
        points = jax.ShapeDtypeStruct((width, space.dimension), space.lower.dtype)
        t = jax.ShapeDtypeStruct((), jnp.int32)
        return cls(
            begun,
            TracedFunction(plain.evaluate, problem, environment, points),
            TracedFunction(plain.change, problem, environment, t),
        )


def begin(problem: Problem, key: Array, *, flags: ProblemFlags) -> ProblemStart:
    instance = problem.instance(key)
    environment = _environment(problem, instance, problem.first_environment(instance))
    if flags.context:
        environment = _with_context(problem, environment, None)
    box, start = as_box(problem.box), as_box(problem.start)
    probe = jax.eval_shape(lambda: checks.evaluation(problem, environment.state, box.lower))
    x0, warm_up = problem.first_point(instance), problem._added_option("warm_up")
    if x0 is not None and jnp.shape(x0 := jnp.asarray(x0, float)) != box.lower.shape:
        raise ValueError(f"{problem.name}: first_point must give shape {box.lower.shape}, got {x0.shape}")
    space = Space(
        x0=x0,
        lower=box.lower,
        upper=box.upper,
        start_lower=start.lower,
        start_upper=start.upper,
        bounded=problem.bounded,
        constraints=len(probe[1]),
        changes="none" if flags.static else problem.changes,
        context=0 if environment.context is None else len(environment.context),
    )
    penalty = _least_penalty(problem, environment, space) if flags.penalty else jnp.asarray(-jnp.inf, float)
    return trees.typed(ProblemStart(environment, space, penalty, Noise.of(problem, key), warm_up))


def evaluate(problem: Problem, environment: Environment, points: Array, *, flags: ProblemFlags) -> Values:
    def minimized(x: Array) -> tuple[Array, Array]:
        value, constraints = checks.evaluation(problem, environment.state, x)
        if flags.guard and problem.bounded:
            lower, upper = as_box(problem.box)
            value = jnp.where(jnp.all((lower <= x) & (x <= upper)), value, jnp.nan)
        return sign_of(problem) * value, constraints

    if not flags.gradient:
        return Values(*jax.vmap(minimized)(points), None)
    (value, constraints), gradient = jax.vmap(jax.value_and_grad(minimized, has_aux=True))(points)
    return Values(value, constraints, gradient)


def change(
    problem: Problem, environment: Environment, t: Array, *, flags: ProblemFlags
) -> tuple[Environment, Array | None]:
    """Environment `t`, and whether it differs from the one before; None if it always does."""
    if not flags.static:
        instance, state, _, before = environment
        environment = _environment(problem, instance, problem.next_environment(instance, state, t))
        if flags.context:
            environment = _with_context(problem, environment, before)
    moved = problem.moved(environment.state)
    return environment, None if moved is True else jnp.asarray(moved, bool)


def sign_of(problem: Problem) -> int:
    return -1 if problem.maximize else 1


def as_box(limits: Any) -> Box:
    return Box(*jnp.broadcast_arrays(*(jnp.asarray(limit, float) for limit in limits)))


def _environment(problem: Problem, instance: Any, state: Any) -> Environment:
    known = problem.has_optimum
    optimum = sign_of(problem) * problem.optimum_in(state) if known else 0.0
    worst = sign_of(problem) * problem.worst_in(state)
    numbers = optimum, jnp.where(jnp.isnan(worst), jnp.inf, worst), 0.0 if known else -jnp.inf
    return Environment(instance, state, ErrorReference(*(jnp.asarray(number, float) for number in numbers)))


def _with_context(problem: Problem, environment: Environment, before: Array | None) -> Environment:
    """A quantity that is not finite keeps the value that it had `before`, which is 0 at the start."""
    measured = checks.context(problem, environment.state, None if before is None else before.shape)
    kept = jnp.where(jnp.isfinite(measured), measured, 0 if before is None else before)
    return environment._replace(context=kept)


def _least_penalty(problem: Problem, environment: Environment, space: Space) -> Array:
    """The largest error over a fixed sample of the box, feasible or not. It is not charged or shown.

    Without it, a run that found only good feasible points would pay nothing for the time without any.
    """
    points = space.sample(keys.wrap(keys.seed_words(0)), _PENALTY_SAMPLE)
    values = jax.lax.map(lambda x: checks.evaluation(problem, environment.state, x)[0], points)
    errors = sign_of(problem) * values - environment.reference.optimum
    errors = jnp.abs(errors) if problem.has_optimum else errors
    return jnp.max(jnp.where(jnp.isfinite(errors), errors, -jnp.inf))
