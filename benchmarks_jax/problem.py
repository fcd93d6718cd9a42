"""The problem contract: a pure function of position and time, with a box, a direction and a clock."""

from typing import Annotated, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from annotated_types import Ge, Lt
from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax.options.config import Config, option
from benchmarks_jax.options.fields import MAX_BUDGET, Count, NonNegative, Share, is_traced

Changes = Literal["hidden", "announced"]
Upkeep = Literal["charged", "free"]


class Evaluation(NamedTuple):
    """A value in the problem's own sign, and constraint values (C,) that are met where they are <= 0."""

    value: Array
    constraints: Any = ()


def unconstrained(value: Array) -> Evaluation:
    """The evaluation of a problem that has no constraints."""
    return Evaluation(value, jnp.zeros((0,), value.dtype))


def equality(residual: Array, tolerance: ArrayLike = 1e-4) -> Array:
    """The constraint value for `residual == 0`, met within `tolerance`."""
    return jnp.abs(residual) - tolerance


class Box(NamedTuple):
    """The limits (D,) of a region."""

    lower: Array
    upper: Array

    @classmethod
    def cube(cls, lower: ArrayLike, upper: ArrayLike, dimension: int) -> "Box":
        """The same limits in every coordinate."""
        return cls(jnp.full(dimension, lower, float), jnp.full(dimension, upper, float))


class Problem(Config):
    """A problem has no counter and no hidden state. Subclasses define `box` and `evaluate`.

    Attributes:
        period: charged evaluations per environment.
        environments: environments per run; a run has `period * environments` charged evaluations.
        budget: ends the run at exactly this evaluation instead, and sets `environments` to match.
        changes: whether an algorithm must detect a change, or is told.
        upkeep: whether detectors and re-evaluated memories count against the budget.
        noise, constraint_noise: the standard deviation of Gaussian noise on each value, and on each
            constraint value, that an algorithm reads. `evaluate` and all measures are true.
        wild_readings: the share of values whose noise is 50 times as large.
        warm_up: the share of a run that `online_error`, `recommended_error` and `violation_share` leave out.
    """

    maximize = False  # the direction
    bounded = True  # if False, points may leave the box, which then only sets the scale
    _later_options = ("noise", "constraint_noise", "wild_readings", "warm_up")

    period: Count = 5000
    environments: Count = 100
    exact_budget: Count | None = option(default=None, alias="budget")
    changes: Changes = "hidden"
    upkeep: Upkeep = "charged"
    noise: NonNegative | None = None
    constraint_noise: NonNegative | None = None
    wild_readings: Share | None = None
    warm_up: Annotated[float, Ge(0), Lt(1)] | None = None

    def _finish_init(self) -> None:
        if self._added_option("wild_readings") is not None and self._added_option("noise") is None:
            raise ValueError("wild_readings needs noise, which sets their size")
        if self.exact_budget is not None:
            object.__setattr__(self, "environments", -(-self.exact_budget // self.period))
        if not is_traced(self.budget) and self.budget > MAX_BUDGET:
            raise ValueError(f"period x environments must be at most {MAX_BUDGET:,}, got {self.budget:,}")

    def _is_static(self) -> bool:
        """Whether there is only one environment. Algorithms then post no sentries, so it sets shapes."""
        return (
            self.environments == 1 if isinstance(self.environments, int) else vars(self).get("_static", False)
        )

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, (names, static) = super()._flatten()
        known = vars(self)["_static"] if "_static" in vars(self) else self._is_static()
        return leaves, (names, (*static, ("_static", known)))

    def _selectors(self) -> tuple[int, ...]:
        """The places of the leaves that choose a branch. Only runs that agree on them should be batched."""
        return ()

    @property
    def budget(self) -> int:
        """Charged evaluations per run."""
        return self.period * self.environments if self.exact_budget is None else self.exact_budget

    @property
    def has_optimum(self) -> bool:
        """Whether `optimum` is defined, so that errors can be measured."""
        return type(self).optimum is not Problem.optimum

    @property
    def box(self) -> Box:
        """The search space."""
        raise NotImplementedError(f"{self.name} must define the property box")

    @property
    def start(self) -> Box:
        """The region in which a run's first points lie."""
        return self.box

    def first_point(self, instance: Any) -> Array | None:
        """The point (D,) that a run evaluates first, such as where a plant is running; None for any."""
        return None

    def instance(self, key: Array) -> Any:
        """All that is random about one run, as a PyTree."""
        return key

    def evaluate(self, instance: Any, x: Array, t: ArrayLike) -> Evaluation:
        """The value and constraints of the point `x` (D,) in environment `t` = 0, 1, ..."""
        raise NotImplementedError(f"{self.name} must define evaluate(instance, x, t)")

    def optimum(self, instance: Any, t: ArrayLike) -> Array:
        """The best feasible value in environment `t`; NaN if nothing is feasible or it is unknown."""
        return jnp.asarray(jnp.nan, float)

    # A driver that visits the environments in order uses the methods below, which do the work of a
    # change once and not at every evaluation.

    def first_environment(self, instance: Any) -> Any:
        """Environment 0, as a PyTree."""
        return instance, jnp.int32(0)

    def next_environment(self, instance: Any, environment: Any, t: Array) -> Any:
        """Environment `t`, given environment `t - 1`."""
        return instance, t

    def evaluate_in(self, environment: Any, x: Array) -> Evaluation:
        """As `evaluate`, for one point (D,)."""
        instance, t = environment
        return self.evaluate(instance, x, t)

    def optimum_in(self, environment: Any) -> Array:
        """As `optimum`."""
        return self.optimum(*environment)

    def worst_in(self, environment: Any) -> Array:
        """The value that a run is charged until it has a feasible point; NaN if the problem states none."""
        return jnp.asarray(jnp.nan, float)

    def moved(self, environment: Any) -> Array | bool:
        """False if this environment is the same as the one before, so that no change took place."""
        return True


class Benchmark(Problem):
    """A problem that is defined environment by environment, in constant memory.

    Subclasses define `first_environment`, `next_environment`, `evaluate_in` and `optimum_in`.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in ("evaluate", "optimum"):
            if name in vars(cls) and f"{name}_in" not in vars(cls):
                raise TypeError(f"{cls.__name__} must override {name}_in, which a run calls, and not {name}")

    def environment(self, instance: Any, t: ArrayLike) -> Any:
        """Environment `t`, at the cost of `t` changes."""

        def change(before: Array, environment: Any) -> Any:
            return self.next_environment(instance, environment, before + 1)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(t), change, self.first_environment(instance))

    def evaluate(self, instance: Any, x: ArrayLike, t: ArrayLike) -> Evaluation:
        """The values (...) and constraints (..., C) of points (..., D) in environment `t`."""
        points, dimension = jnp.asarray(x, float), len(self.box.lower)
        if points.shape[-1:] != (dimension,):
            raise ValueError(f"x must have shape (..., {dimension}), got {points.shape}")
        evaluate = jax.vmap(self.evaluate_in, in_axes=(None, 0))
        value, constraints = evaluate(self.environment(instance, t), points.reshape(-1, dimension))
        shape = points.shape[:-1]
        return Evaluation(value.reshape(shape), constraints.reshape(*shape, constraints.shape[-1]))

    def optimum(self, instance: Any, t: ArrayLike) -> Array:
        return self.optimum_in(self.environment(instance, t))


class ClosedForm(Benchmark):
    """A benchmark that defines `environment`, with a field `optimum`, and needs no earlier one for it."""

    def first_environment(self, instance: Any) -> Any:
        return self.environment(instance, 0)

    def next_environment(self, instance: Any, environment: Any, t: Array) -> Any:
        return self.environment(instance, t)

    def optimum_in(self, environment: Any) -> Array:
        return environment.optimum
