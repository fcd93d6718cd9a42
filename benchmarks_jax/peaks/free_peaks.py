"""Free Peaks: the box is cut into cells, and each holds one peak."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.options.fields import Dimension, NonNegative, Size
from benchmarks_jax.peaked import PeakedProblem
from benchmarks_jax.problem import Benchmark, Box, Changes, Evaluation, unconstrained
from benchmarks_jax.shared.formulas import safe_sqrt
from benchmarks_jax.shared.motion import cut, with_length
from benchmarks_jax.shared.sharding import varying

_LIMIT, _MAX_HEIGHT, _HEIGHT_SEVERITY = 50.0, 100.0, 7.0
_MAX_COORDINATES = 10_000_000
_SHAPES = 8


class CellPeaks(NamedTuple):
    """One environment."""

    centres: Array  # (peaks, D)
    heights: Array  # (peaks,)
    shapes: Array  # (peaks,), from 1 to 8
    moves: Array  # (peaks, D), what the next change adds to the centres


def _cells(count: int, dimension: int) -> np.ndarray:
    """The lower and upper corners (2, count, D) of cells of equal volume."""

    def split(corners: np.ndarray, count: int, axis: int) -> list[np.ndarray]:
        if count == 1:
            return [corners]
        below, above, half, following = corners.copy(), corners.copy(), count // 2, (axis + 1) % dimension
        below[1, axis] = above[0, axis] = corners[0, axis] + half / count * np.ptp(corners[:, axis])
        return split(below, half, following) + split(above, count - half, following)

    return np.stack(split(np.outer([-_LIMIT, _LIMIT], np.ones(dimension)), count, 0), axis=1)


def _cell_of(x: Array, lowers: Array, uppers: Array) -> Array:
    return jnp.argmax(jnp.all((lowers <= x[None]) & (x[None] <= uppers), axis=1))


def _drop(shape: Array, height: Array, d: Array, dimension: int) -> Array:
    """h - s(d), up to a factor. Taking it directly keeps the precision that shape 6 would lose."""
    root, angle = safe_sqrt(d), jnp.pi * d * jnp.where(shape == 7, 1 / 50, 0.48)
    plateau = jnp.expm1(2 * root / dimension**0.25)
    cosine = jnp.where(d <= 50, height * (1 - jnp.cos(angle)), 2 * height - 50 + d)
    rings = height * (1 - (jnp.cos(angle) - 0.33 * d) / jnp.sqrt(d + 1))
    drop = jnp.where(d <= 50, rings, 16.5 * math.sqrt(51) - 50 + d)
    for last, law in (7, cosine), (6, plateau), (5, d**2), (3, root), (1, d):
        drop = jnp.where(shape <= last, law, drop)
    return drop


def _step_heights(key: Array, heights: Array) -> Array:
    """A Gaussian step, and then half-Gaussian ones towards the range for as long as a height is outside."""

    def steps(number: Array) -> Array:
        return _HEIGHT_SEVERITY * jax.random.normal(jax.random.fold_in(key, number), heights.shape)

    def inward(values: Array) -> Array:
        return jnp.sign(jnp.clip(values, 0, _MAX_HEIGHT) - values)

    def push(progress: tuple[Array, Array]) -> tuple[Array, Array]:
        number, values = progress
        return number + 1, values + inward(values) * jnp.abs(steps(number))

    start = varying((jnp.int32(1), heights + steps(jnp.int32(0))))
    return jax.lax.while_loop(lambda progress: jnp.any(inward(progress[1]) != 0), push, start)[1]


class FreePeaks(Benchmark, PeakedProblem):
    """Free Peaks (Li and others): maximize over [-50, 50]^D, where a point sees only the peak of its cell.

        f(x) = h (s(d) - s(d_max)) / (h - s(d_max)),    d_max = 200 sqrt(D)
        d = d_max (1 - prod_j (1 - |x_j - c_j| / b_j))

    The peak has centre c, height h and one of six shapes s, and b_j is the distance from c_j to the wall on
    the side of x_j. So f is h at the centre and 0 on every wall. Heights take Gaussian steps. Each centre
    repeats its last move, and is folded back into its cell. docs/more-problems.md has the shapes and rules.

    It is built from the definition in EDOLAB's MATLAB version, not from the paper. As there, cells and
    shapes never change.

    Attributes:
        shift: the first move has this length times |N(0, 1)|, with one draw for all peaks of a run.

    >>> import jax, benchmarks_jax as bj
    >>> float(bj.FreePeaks(dimension=2).evaluate(jax.random.key(0), [50, 3], 0).value)
    0.0
    """

    name = "free-peaks"
    maximize = True

    peaks: Size = 10
    dimension: Dimension = 5
    shift: NonNegative = 1.0
    changes: Changes = "announced"

    def __post_init__(self) -> None:
        if (coordinates := self.peaks * self.dimension) > _MAX_COORDINATES:
            raise ValueError(f"peaks x dimension must be at most {_MAX_COORDINATES:,}, got {coordinates:,}")
        super().__post_init__()

    @property
    def box(self) -> Box:
        return Box.cube(-_LIMIT, _LIMIT, self.dimension)

    def _corners(self) -> Array:
        return jnp.asarray(_cells(self.peaks, self.dimension), float)

    def first_environment(self, instance: Array) -> CellPeaks:
        size, (lower, upper) = self.dimension, self._corners()
        peak_key, pace_key = jax.random.split(jax.random.fold_in(instance, 0))
        draws = jax.random.uniform(peak_key, (self.peaks, 2 * size + 2))
        centres, directions, height, shape = cut(draws, size, size, 1)
        return CellPeaks(
            centres=lower + centres * (upper - lower),
            heights=_MAX_HEIGHT * height[:, 0],
            shapes=1 + jnp.floor(_SHAPES * shape[:, 0]).astype(jnp.int32),
            moves=with_length(2 * directions - 1, self.shift * jax.random.normal(pace_key)),
        )

    def next_environment(self, instance: Array, environment: CellPeaks, t: Array) -> CellPeaks:
        (lower, upper), moved = self._corners(), environment.centres + environment.moves
        side = upper - lower
        from_above = lower + side**2 / jnp.maximum(moved - lower, side)
        from_below = lower + side * (lower - moved) / jnp.maximum(upper - moved, side)
        centres = jnp.where(moved > upper, from_above, jnp.where(moved < lower, from_below, moved))
        heights = _step_heights(jax.random.fold_in(instance, t), environment.heights)
        return CellPeaks(centres, heights, environment.shapes, centres - environment.centres)

    def evaluate_in(self, environment: CellPeaks, x: Array) -> Evaluation:
        x, (lowers, uppers) = jnp.clip(x, -_LIMIT, _LIMIT), self._corners()
        cell = _cell_of(x, lowers, uppers)
        centre, height, shape, lower, upper = (rows[cell] for rows in (*environment[:3], lowers, uppers))
        room = jnp.where(x > centre, upper - centre, centre - lower)
        farthest = jnp.asarray(4 * _LIMIT * math.sqrt(self.dimension), float)
        nearness = jnp.prod(1 - jnp.abs(x - centre) / jnp.where(room > 0, room, 1))
        here, wall = (_drop(shape, height, d, self.dimension) for d in (farthest * (1 - nearness), farthest))
        return unconstrained(height * (1 - here / wall))

    def peaks_in(self, environment: CellPeaks) -> tuple[Array, Array]:
        return environment.centres, environment.heights

    def peak_of(self, environment: CellPeaks, x: Array) -> Array:
        return _cell_of(jnp.clip(x, -_LIMIT, _LIMIT), *self._corners())

    def optimum_in(self, environment: CellPeaks) -> Array:
        return jnp.max(environment.heights)
