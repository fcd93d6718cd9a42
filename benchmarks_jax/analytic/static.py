"""Fifteen standard functions that do not change."""

from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.options.config import PRESET, option
from benchmarks_jax.options.fields import Count, Dimension, Share, is_traced
from benchmarks_jax.problem import Box, Evaluation, unconstrained
from benchmarks_jax.shared.family import Family
from benchmarks_jax.shared.formulas import FORMULAS, require_dimension
from benchmarks_jax.shared.motion import random_orthogonal, require_ordered

MAX_ROTATED_DIMENSION = 1000
Function = Literal[
    "sphere",
    "schwefel-2.22",
    "schwefel-1.2",
    "rosenbrock",
    "schwefel",
    "rastrigin",
    "noncontinuous-rastrigin",
    "ackley",
    "griewank",
    "weierstrass",
    "penalized-1",
    "penalized-2",
    "schaffer-f6",
    "expanded-schaffer",
    "griewank-rosenbrock",
]
# The CLPSO paper (Liang et al., 2006) searches [-limit, limit] and starts in [-limit, end]: (limit, end).
_CLPSO_RANGES = {
    "sphere": (100, 50),
    "rosenbrock": (2.048, 2.048),
    "schwefel": (500, 500),
    "rastrigin": (5.12, 2),
    "noncontinuous-rastrigin": (5.12, 2),
    "ackley": (32.768, 16),
    "griewank": (600, 200),
    "weierstrass": (0.5, 0.2),
}


class Placement(NamedTuple):
    """Where the function lies in one run."""

    offset: Array  # (D,), from the usual minimizer to this run's
    rotation: Array | None  # (D, D), about the minimizer


class Static(Family):
    """Minimize a standard function. The minimum is 0, also when it is shifted or rotated.

    The first four functions are the ones usually classed as unimodal, and the other eleven are multimodal.
    The size of the suite, the dimension and the budget are those of the SMA-BBPSO paper (Campos et al.,
    2014). The choice of functions and ranges is ours: the paper's table of them was not available to us.

    Attributes:
        budget: evaluations per run. It is another name for `period`.
        shift: from 0 to 1. Each run draws a point from the middle half of the box, and the minimizer moves
            this share of the way to it. It stays in the box and out of the asymmetric start region.
        rotated: each run rotates the function about its minimizer by a uniformly random orthogonal matrix.
        ranges: supplies the limits that are left at None. "asymmetric" starts in the quarter of the range
            at its upper end (for Schwefel, the lower end), which excludes the minimizer. "full" starts in
            the whole box. "clpso" has the box and start region of the CLPSO paper, for its eight functions.

    >>> import benchmarks_jax as bj
    >>> print(bj.Static(function="Rastrigin", ranges="clpso", budget=200_000))
    static:budget=200000,function=rastrigin,ranges=clpso
    """

    name = "static"
    _named_leaves = ("function", "ranges")
    _called = ("function",)

    function: Function = "sphere"
    dimension: Dimension = 30
    shift: Share = 0.0
    rotated: bool = False
    ranges: Literal["asymmetric", "full", "clpso"] = "asymmetric"
    lower: float = PRESET
    upper: float = PRESET
    start_lower: float = PRESET
    start_upper: float = PRESET
    period: Count = option(default=45_000, alias="budget")
    environments: Count = 1
    exact_budget: ClassVar[None] = None  # type: ignore[misc]  # the period is the budget

    def __post_init__(self) -> None:
        self._fill_ranges()
        require_ordered(self, ("lower", "upper"), ("lower", "start_lower"), ("start_upper", "upper"))
        require_ordered(self, ("start_lower", "start_upper"))
        require_dimension(self.function, self.dimension)
        minimizer = FORMULAS[self.function].minimizer
        if not is_traced(self.lower, self.upper) and not self.lower <= minimizer <= self.upper:
            raise ValueError(f"lower and upper must enclose {minimizer:g}, the minimizer of {self.function}")
        if self.rotated and self.dimension > MAX_ROTATED_DIMENSION:
            raise ValueError(f"dimension must be at most {MAX_ROTATED_DIMENSION:,} if rotated is true")
        if self.environments != 1:
            raise ValueError(f"environments must be 1, got {self.environments}; set budget for a longer run")
        super().__post_init__()

    def _fill_ranges(self) -> None:
        limit, end = FORMULAS[self.function].limit, float("inf")
        if self.ranges == "clpso":
            if self.function not in _CLPSO_RANGES:
                raise ValueError(f"ranges=clpso needs one of the functions {', '.join(_CLPSO_RANGES)}")
            limit, end = _CLPSO_RANGES[self.function]
        self._fill(lower=-limit, upper=limit)
        quarter = (self.upper - self.lower) / 4
        xp = jnp if is_traced(self.lower, self.upper) else np
        if self.ranges != "asymmetric":
            self._fill(start_lower=self.lower, start_upper=xp.minimum(end, self.upper))
        else:
            at_the_top = FORMULAS[self.function].minimizer < self.upper - quarter
            self._fill(
                start_lower=xp.where(at_the_top, self.upper - quarter, self.lower),
                start_upper=xp.where(at_the_top, self.upper, self.lower + quarter),
            )

    def _presets(self) -> tuple[str, ...]:
        return ("function", "ranges")

    @property
    def box(self) -> Box:
        return Box.cube(self.lower, self.upper, self.dimension)

    @property
    def start(self) -> Box:
        return Box.cube(self.start_lower, self.start_upper, self.dimension)

    def _usual_minimizer(self) -> Array:
        return self._look_up("function", {name: formula.minimizer for name, formula in FORMULAS.items()})

    def first_environment(self, instance: Array) -> Placement:
        target_key, rotation_key = jax.random.split(instance)
        share = jax.random.uniform(target_key, (self.dimension,), minval=0.25, maxval=0.75)
        target = self.lower + share * (self.upper - self.lower)
        rotation = random_orthogonal(rotation_key, self.dimension) if self.rotated else None
        return Placement(self.shift * (target - self._usual_minimizer()), rotation)

    def next_environment(self, instance: Array, environment: Placement, t: Array) -> Placement:
        return environment

    def evaluate_in(self, environment: Placement, x: Array) -> Evaluation:
        z = x - environment.offset
        if environment.rotation is not None:
            minimizer = self._usual_minimizer()
            z = minimizer + environment.rotation @ (z - minimizer)
        functions = {name: formula.function for name, formula in FORMULAS.items()}
        return unconstrained(self._call("function", functions, z))

    def optimum_in(self, environment: Placement) -> Array:
        return jnp.zeros((), float)
