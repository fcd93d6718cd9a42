"""Branke's Moving Peaks benchmark."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options import notices
from benchmarks_jax.options.bounds import within_rounding
from benchmarks_jax.options.config import PRESET
from benchmarks_jax.options.fields import Count, Dimension, NonNegative, Positive, Share, Size, is_traced
from benchmarks_jax.peaked import PeakedProblem
from benchmarks_jax.problem import Benchmark, Box, Evaluation, unconstrained
from benchmarks_jax.shared import motion

_SCENARIO_2: dict[str, Any] = {
    "peaks": 10,
    "period": 5000,
    "shape": "cone",
    "base": "off",
    "lambda_": 0.0,
    "first_height": 50.0,
    "min_height": 30.0,
    "max_height": 70.0,
    "height_severity": 7.0,
    "first_width": "random",
    "min_width": 1.0,
    "max_width": 12.0,
    "width_severity": 1.0,
}
_SCENARIOS: dict[int, dict[str, Any]] = {
    1: _SCENARIO_2
    | {"peaks": 5, "shape": "bell", "first_width": 0.1, "min_width": 1e-4, "max_width": 0.2}
    | {"width_severity": 0.01},
    2: _SCENARIO_2,
    3: _SCENARIO_2
    | {"peaks": 50, "period": 1000, "base": 10.0, "lambda_": 0.5, "first_height": "random"}
    | {"height_severity": 1.0, "width_severity": 0.5},
}


class Peaks(NamedTuple):
    """One environment."""

    centres: Array  # (peaks, D)
    heights: Array  # (peaks,)
    widths: Array  # (peaks,)
    moves: Array  # (peaks, D), the last shift of each centre


class MovingPeaks(Benchmark, PeakedProblem):
    """Moving Peaks: maximize the highest of several peaks that move, grow and shrink.

    At distance d from its centre a peak is `height - width * d` (cone) or `height / (1 + width * d^2)`
    (bell). At a change a centre moves by `shift`, in a direction that mixes a random one with the last
    one in the ratio `1 - lambda` to `lambda`; heights and widths take Gaussian steps. All are reflected
    once at their limits, and then clipped.

    The default is scenario 2 as the literature uses it, with lambda 0; DEAP's has lambda 0.5. The move
    is normalized as in Branke's code. Eq. 16 of the PSOLS paper agrees with that for lambda 0 only.

    Attributes:
        scenario: 1, 2 or 3. It supplies each option that is left at None.
        base: a constant floor under the peaks, or "off".
        first_height, first_width: a number, or "random" for uniform within the limits. If the scenario's
            number lies outside your limits, the default is their middle. Yours is kept, with a warning.

    >>> import jax, benchmarks_jax as bj
    >>> problem = bj.MovingPeaks(peaks=20)
    >>> float(problem.optimum(problem.instance(jax.random.key(0)), 0))
    50.0
    """

    name = "mpb"
    maximize = True

    scenario: Literal[1, 2, 3] = 2
    peaks: Size = PRESET
    period: Count = PRESET
    dimension: Dimension = 5
    shift: NonNegative = 1.0
    lambda_: Share = PRESET
    shape: Literal["cone", "bell"] = PRESET
    base: float | Literal["off"] = PRESET
    lower: float = 0.0
    upper: float = 100.0
    first_height: float | Literal["random"] = PRESET
    min_height: float = _SCENARIO_2["min_height"]
    max_height: float = _SCENARIO_2["max_height"]
    height_severity: NonNegative = PRESET
    first_width: Positive | Literal["random"] = PRESET
    min_width: NonNegative = PRESET
    max_width: Positive = PRESET
    width_severity: NonNegative = PRESET

    def __post_init__(self) -> None:
        scenario = _SCENARIOS[self.scenario]
        self._fill(**{name: value for name, value in scenario.items() if not name.startswith("first_")})
        motion.require_ordered(
            self, ("lower", "upper"), ("min_height", "max_height"), ("min_width", "max_width")
        )
        for quantity in "height", "width":
            self._start_within_limits(quantity, scenario[f"first_{quantity}"])
        if self.shape == "bell" and not is_traced(self.min_height) and self.min_height < 0:
            raise ValueError("min_height must not be negative for bell-shaped peaks")
        motion.warn_of_long_steps(self, "height", "width")
        super().__post_init__()

    def _start_within_limits(self, quantity: str, usual: Any) -> None:
        name = f"first_{quantity}"
        lower, upper = getattr(self, f"min_{quantity}"), getattr(self, f"max_{quantity}")
        given = getattr(self, name)
        first = usual if given is None else given
        if isinstance(first, str) or is_traced(first):
            pass
        elif is_traced(lower, upper):
            kept = (first != usual) | ((lower <= first) & (first <= upper))
            first = jnp.where(kept, first, lower / 2 + upper / 2)
        elif within_rounding(first, lower, upper):
            first = min(max(first, lower), upper)
        elif given is None:
            first = lower / 2 + upper / 2
        else:
            notices.warn(
                f"{self.name}: {name}={first:g} lies outside min_{quantity}={lower:g} and max_{quantity}="
                f"{upper:g}, so the first environment is unlike all others"
            )
        object.__setattr__(self, name, first)

    def _presets(self) -> tuple[str, ...]:
        limits, usual = ("min_height", "max_height", "min_width", "max_width"), _SCENARIOS[self.scenario]
        return ("scenario", *(name for name in limits if getattr(self, name) != usual[name]))

    @property
    def box(self) -> Box:
        return Box.cube(self.lower, self.upper, self.dimension)

    def first_environment(self, instance: Array) -> Peaks:
        centre_key, height_key, width_key, move_key = jax.random.split(jax.random.fold_in(instance, 0), 4)
        shape = (self.peaks, self.dimension)

        def first(key: Array, value: float | str, lower: float, upper: float) -> Array:
            if isinstance(value, str):
                return jax.random.uniform(key, (self.peaks,), minval=lower, maxval=upper)
            return jnp.full(self.peaks, value, float)

        return Peaks(
            centres=jax.random.uniform(centre_key, shape, minval=self.lower, maxval=self.upper),
            heights=first(height_key, self.first_height, self.min_height, self.max_height),
            widths=first(width_key, self.first_width, self.min_width, self.max_width),
            moves=jax.random.uniform(move_key, shape) - 0.5,
        )

    def next_environment(self, instance: Array, environment: Peaks, t: Array) -> Peaks:
        move_key, height_key, width_key = jax.random.split(jax.random.fold_in(instance, t), 3)
        centres, heights, widths, moves = environment
        random = motion.with_length(jax.random.uniform(move_key, centres.shape) - 0.5, self.shift)
        moves = (1 - self.lambda_) * random + self.lambda_ * moves
        if self.dimension == 1:  # opposite moves cancel, and what rounding leaves must not become a full move
            moves = jnp.where(jnp.abs(moves) <= 8 * jnp.finfo(moves.dtype).eps * self.shift, 0, moves)
        moves = motion.with_length(moves, self.shift)
        target = centres + moves
        return Peaks(
            centres=motion.mirror(target, self.lower, self.upper),
            heights=motion.walk(self, "height", heights, jax.random.normal(height_key, heights.shape)),
            widths=motion.walk(self, "width", widths, jax.random.normal(width_key, widths.shape)),
            moves=jnp.where((target < self.lower) | (target > self.upper), -moves, moves),
        )

    def _peak_values(self, environment: Peaks, x: Array) -> Array:
        centres, heights, widths, _ = environment
        squared = jnp.sum((x[None] - centres) ** 2, axis=1)
        cone = self.shape == "cone"
        return heights - widths * jnp.sqrt(squared) if cone else heights / (1 + widths * squared)

    def evaluate_in(self, environment: Peaks, x: Array) -> Evaluation:
        return unconstrained(self._above_base(jnp.max(self._peak_values(environment, x))))

    def peaks_in(self, environment: Peaks) -> tuple[Array, Array]:
        return environment.centres, environment.heights

    def peak_of(self, environment: Peaks, x: Array) -> Array:
        values = self._peak_values(environment, x)
        peak = jnp.argmax(values)
        return peak if isinstance(self.base, str) else jnp.where(jnp.max(values) > self.base, peak, -1)

    def optimum_in(self, environment: Peaks) -> Array:
        return self._above_base(jnp.max(environment.heights))

    def _above_base(self, value: Array) -> Array:
        return value if isinstance(self.base, str) else jnp.maximum(value, self.base)
