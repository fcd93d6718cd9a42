"""The Generalized Dynamic Benchmark Generator of the CEC 2009 competition, with its six kinds of change."""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.options.fields import Dimension, Size
from benchmarks_jax.peaked import PeakedProblem
from benchmarks_jax.peaks.cec_instances import require_room_for_rotations
from benchmarks_jax.problem import Box, Evaluation, unconstrained
from benchmarks_jax.shared.family import Family
from benchmarks_jax.shared.formulas import FORMULAS, safe_sqrt
from benchmarks_jax.shared.motion import cut, turn_in_pairs

Function = Literal["rotation-peaks", "sphere", "rastrigin", "griewank", "ackley", "hybrid"]
ChangeType = Literal["small-step", "large-step", "random", "chaotic", "recurrent", "noisy-recurrent"]
_LIMIT = 5.0
_LOWEST, _HIGHEST, _SEVERITIES = (10.0, 1.0), (100.0, 10.0), (5.0, 0.5)  # of heights and widths
_CYCLE, _NOISE = 12, 0.8
_CHAOS_OF_CENTRES, _CHAOS_OF_SIZES = 3.67, 3.54
_RANGES = {"sphere": 100.0, "rastrigin": 5.0, "weierstrass": 0.5, "griewank": 100.0, "ackley": 32.0}
_FIRST_HEIGHT, _FIRST_WIDTH = 50.0, 5.0
_CORNER_VALUE = 2000.0


class Peaks(NamedTuple):
    centres: Array  # (peaks, D)
    sizes: Array  # (peaks, 2), height and width
    first_centres: Array  # (peaks, D), those of environment 0


class Environment(NamedTuple):
    peaks: Peaks
    rotations: Array | None = None  # (peaks, D, D), of a composition's parts; they never change
    scales: Array | None = None  # (peaks,), likewise


def _rows(*numbers: tuple[float, float]) -> Array:
    return jnp.asarray(numbers, float)[:, None]


def _if_inside(sizes: Array, otherwise: Array) -> Array:
    lowest, highest = _rows(_LOWEST, _HIGHEST)
    return jnp.where((lowest <= sizes) & (sizes <= highest), sizes, otherwise)


def _turned(key: Array, centres: Array, angles: Array) -> Array:
    lots = jax.random.uniform(key, centres.shape)
    return jnp.clip(jax.vmap(turn_in_pairs)(centres, lots, angles), -_LIMIT, _LIMIT)


def _small_step(key: Array, ranges: Array) -> Array:
    return 0.04 * jax.random.uniform(key, ranges.shape, minval=-1) * ranges


def _large_step(key: Array, ranges: Array) -> Array:
    share = jax.random.uniform(key, ranges.shape, minval=-1)
    return (0.04 * jnp.sign(share) + 0.06 * share) * ranges


def _random_step(key: Array, ranges: Array) -> Array:
    return jax.random.normal(key, ranges.shape)


def _walk(step: Callable[[Array, Array], Array], instance: Array, old: Peaks, t: Array) -> Peaks:
    (count, dimension), (lowest, highest, severity) = old.centres.shape, _rows(_LOWEST, _HIGHEST, _SEVERITIES)
    step_key, plane_key = jax.random.split(jax.random.fold_in(instance, t))
    ranges = jnp.append(highest - lowest, jnp.full(dimension // 2, 2 * jnp.pi, float))
    steps = step(step_key, jnp.tile(ranges, (count, 1)))
    sizes = _if_inside(old.sizes + severity * steps[:, :2], old.sizes)
    return old._replace(centres=_turned(plane_key, old.centres, steps[:, 2:]), sizes=sizes)


def _logistic(value: Array, lower: Array | float, upper: Array | float, constant: float) -> Array:
    return lower + constant * (value - lower) * (upper - value) / (upper - lower)


def _chaotic(instance: Array, old: Peaks, t: Array) -> Peaks:
    lowest, highest = _rows(_LOWEST, _HIGHEST)
    return old._replace(
        centres=_logistic(old.centres, -_LIMIT, _LIMIT, _CHAOS_OF_CENTRES),
        sizes=_logistic(old.sizes, lowest, highest, _CHAOS_OF_SIZES),
    )


def _recurrent(noise: float, instance: Array, old: Peaks, t: Array) -> Peaks:
    (count, dimension), (lowest, highest) = old.centres.shape, _rows(_LOWEST, _HIGHEST)
    phase = (t - 1) % _CYCLE
    noises = noise * jax.random.normal(jax.random.split(jax.random.fold_in(instance, t))[0], (2 * count + 1,))
    turns = jnp.asarray(phase, float) / _CYCLE + jnp.arange(count, dtype=float)[:, None] / count
    swing = (1 + jnp.sin(2 * jnp.pi * turns)) / 2
    sizes = lowest + (highest - lowest) * swing
    angles = jnp.full((count, dimension // 2), jnp.pi / 6 * swing[0, 0] + noises[0])
    # Every cycle starts from the first centres, and takes the planes that the first cycle took.
    plane_key = jax.random.split(jax.random.fold_in(instance, phase + 1))[1]
    centres = _turned(plane_key, jnp.where(phase == 0, old.first_centres, old.centres), angles)
    return old._replace(centres=centres, sizes=_if_inside(sizes + noises[1:].reshape(count, 2), sizes))


def _rotation_peaks(heights: Array, widths: Array, distances: Array) -> Array:
    return heights / (1 + widths * distances)


_CHANGES: dict[str, Callable[[Array, Peaks, Array], Peaks]] = {
    "small-step": functools.partial(_walk, _small_step),
    "large-step": functools.partial(_walk, _large_step),
    "random": functools.partial(_walk, _random_step),
    "chaotic": _chaotic,
    "recurrent": functools.partial(_recurrent, 0.0),
    "noisy-recurrent": functools.partial(_recurrent, _NOISE),
}


class GDBG(Family, PeakedProblem):
    """GDBG (Li and Yang): rotation peaks or a composition of test functions, on [-5, 5]^D.

        rotation peaks, maximized:  max_i h_i / (1 + w_i sqrt(mean_j (x_j - c_ij)^2))
        a composition, minimized:   sum_i v_i (h_i + 2000 f_i(z_i(x - c_i)) / f_i(z_i(5, ..., 5)))

    z_i rotates, stretches the box to the range of f_i, and clips to that. The weights v_i start as
    exp(-|x - c_i| / sqrt(2 D)); all but the largest, v, are multiplied by 1 - v^10; and they are scaled to
    sum to 1. A change alters heights and widths, and rotates the centres about the origin.
    docs/more-problems.md has the rules.

    It is built from the definition in OFEC, its authors' framework, and is not EDOLAB's problem of the same
    name. It departs from OFEC in that a change turns each plane once, and a part has weight 1 at its centre.
    The default sizes and run length are this library's, not the competition's.

    Attributes:
        function: "rotation-peaks", or the f_i of a composition. "hybrid" has sphere, Rastrigin, Weierstrass,
            Griewank and Ackley in turn for the first ten parts, and spheres after that.
        change_type: the law that heights, widths and centres follow.

    >>> import jax, benchmarks_jax as bj
    >>> float(bj.GDBG(function="ackley", change_type="recurrent").optimum(jax.random.key(0), 0))
    50.0
    """

    name = "gdbg"
    _named_leaves = _called = ("change_type",)

    function: Function = "rotation-peaks"
    change_type: ChangeType = "small-step"
    peaks: Size = 10
    dimension: Dimension = 10

    def __post_init__(self) -> None:
        require_room_for_rotations(self.peaks, self.dimension)
        super().__post_init__()

    @property
    def maximize(self) -> bool:  # type: ignore[override]
        return self.function == "rotation-peaks"

    @property
    def box(self) -> Box:
        return Box.cube(-_LIMIT, _LIMIT, self.dimension)

    def _parts(self, rotations: Array, offsets: Array) -> Array:
        """Each f_i(z_i) (peaks,), at the `offsets` (peaks, D) from the centres."""
        names: list[str] = [self.function] * self.peaks
        if self.function == "hybrid":
            names = [*_RANGES, *_RANGES, *["sphere"] * self.peaks][: self.peaks]
        shares = jnp.clip(jnp.sum(rotations * offsets[:, None], axis=2) / _LIMIT, -1, 1)
        rows = {name: np.flatnonzero(np.array(names) == name) for name in dict.fromkeys(names)}
        values = [
            jax.vmap(FORMULAS[name].function)(_RANGES[name] * shares[own]) for name, own in rows.items()
        ]
        return jnp.concatenate(values)[np.argsort(np.concatenate(list(rows.values())))]

    def first_environment(self, instance: Array) -> Environment:
        size = self.dimension
        draws = jax.random.uniform(jax.random.fold_in(instance, 0), (self.peaks, 2 * size + 1 + size // 2))
        centres, height, lots, angles = cut(draws, size, 1, size)
        centres = _LIMIT * (2 * centres - 1)
        # Under the logistic map, heights that started equal would stay so.
        chaotic = self._position("change_type") == self._names("change_type").index("chaotic")
        heights = jnp.where(chaotic, _LOWEST[0] + (_HIGHEST[0] - _LOWEST[0]) * height, _FIRST_HEIGHT)
        peaks = Peaks(centres, jnp.hstack([heights, jnp.full_like(heights, _FIRST_WIDTH)]), centres)
        if self.maximize:
            return Environment(peaks)
        rotation = jax.vmap(turn_in_pairs, (0, None, None), 1)
        rotations = jax.vmap(rotation, (None, None, 0))(jnp.eye(size), lots[0], 2 * jnp.pi * angles)
        corners = self._parts(rotations, jnp.full_like(centres, _LIMIT))
        return Environment(peaks, rotations, _CORNER_VALUE / corners)

    def next_environment(self, instance: Array, environment: Environment, t: Array) -> Environment:
        return environment._replace(peaks=self._call("change_type", _CHANGES, instance, environment.peaks, t))

    def evaluate_in(self, environment: Environment, x: Array) -> Evaluation:
        (centres, sizes, _), rotations, scales = environment
        (heights, widths), offsets = sizes.T, x[None] - centres
        distances = safe_sqrt(jnp.mean(offsets**2, axis=1))
        if rotations is None or scales is None:
            return unconstrained(jnp.max(_rotation_peaks(heights, widths, distances)))
        exponents = -distances / math.sqrt(2)
        # By its row, since XLA may compute a number twice and round the two differently.
        nearest = jnp.arange(self.peaks) == jnp.argmax(exponents)
        weights = jnp.exp(exponents) * jnp.where(nearest, 1, -jnp.expm1(10 * jnp.max(exponents)))
        values = heights + scales * self._parts(rotations, offsets)
        return unconstrained(jnp.sum(weights * values) / jnp.sum(weights))

    def peaks_in(self, environment: Environment) -> tuple[Array, Array]:
        return environment.peaks.centres, environment.peaks.sizes[:, 0]

    def peak_of(self, environment: Environment, x: Array) -> Array:
        if not self.maximize:  # the nearest part has the largest weight
            return super().peak_of(environment, x)
        centres, sizes, _ = environment.peaks
        distances = safe_sqrt(jnp.mean((x[None] - centres) ** 2, axis=1))
        return jnp.argmax(_rotation_peaks(sizes[:, 0], sizes[:, 1], distances))

    def optimum_in(self, environment: Environment) -> Array:
        heights = environment.peaks.sizes[:, 0]
        return jnp.max(heights) if self.maximize else jnp.min(heights)
