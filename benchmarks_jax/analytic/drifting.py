"""The drifting test functions of Parsopoulos and Vrahatis (2005)."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options.config import PRESET
from benchmarks_jax.options.fields import Count, Dimension, NonNegative, Share
from benchmarks_jax.problem import Benchmark, Box, Changes, Evaluation, Upkeep, unconstrained
from benchmarks_jax.shared.formulas import FORMULAS, require_dimension
from benchmarks_jax.shared.motion import require_ordered


class Drift(NamedTuple):
    """One environment."""

    offset: Array  # (D,), how far the function has moved from its usual place
    moved: Array  # whether it moved at the last change


class Drifting(Benchmark):
    """Minimize a standard function whose minimizer takes an unbounded Gaussian random walk.

    After each period the function moves, with probability `move_probability`, by N(0, `shift_std`^2) in
    every coordinate. The minimum is always 0. Points may leave the box, which is where a run starts.

    The defaults are those of "Unified Particle Swarm Optimization in Dynamic Environments" (2005), in which
    a period is one iteration. The paper does not state the size of its swarm; 30 is our reading. Set
    `period` to the swarm size if you use another.

    Attributes:
        function: test problems 1 to 5 of the paper, in this order. "schaffer" is short for "schaffer-f6".
        shift_std: the paper's MStD, which is 0.01, 0.1 or 0.5.
        dimension: by default 30, and 2 for Schaffer's F6.
        lower, upper: by default the paper's start range for the function.

    >>> import benchmarks_jax as bj
    >>> bj.Drifting(function="rastrigin", shift_std=0.5).upper
    5.12
    """

    name = "drifting"
    bounded = False

    function: Literal["sphere", "rosenbrock", "rastrigin", "griewank", "schaffer-f6", "schaffer"] = "sphere"
    shift_std: NonNegative = 0.01
    move_probability: Share = 0.5
    dimension: Dimension = PRESET
    lower: float = PRESET
    upper: float = PRESET
    period: Count = 30
    environments: Count = 1000
    changes: Changes = "announced"
    upkeep: Upkeep = "free"

    def __post_init__(self) -> None:
        if self.function == "schaffer":
            object.__setattr__(self, "function", "schaffer-f6")
        limit = FORMULAS[self.function].limit
        self._fill(dimension=2 if self.function == "schaffer-f6" else 30, lower=-limit, upper=limit)
        require_dimension(self.function, self.dimension)
        require_ordered(self, ("lower", "upper"))
        super().__post_init__()

    def _presets(self) -> tuple[str, ...]:
        return ("function",)

    @property
    def box(self) -> Box:
        return Box.cube(self.lower, self.upper, self.dimension)

    def first_environment(self, instance: Array) -> Drift:
        return Drift(jnp.zeros(self.dimension, float), jnp.asarray(False))

    def next_environment(self, instance: Array, environment: Drift, t: Array) -> Drift:
        coin_key, step_key = jax.random.split(jax.random.fold_in(instance, t))
        moved = (jax.random.uniform(coin_key) < self.move_probability) & (self.shift_std > 0)
        step = self.shift_std * jax.random.normal(step_key, (self.dimension,))
        return Drift(environment.offset + jnp.where(moved, step, 0), moved)

    def evaluate_in(self, environment: Drift, x: Array) -> Evaluation:
        return unconstrained(FORMULAS[self.function].function(x - environment.offset))

    def optimum_in(self, environment: Drift) -> Array:
        return jnp.zeros((), float)

    def moved(self, environment: Drift) -> Array:
        return environment.moved
