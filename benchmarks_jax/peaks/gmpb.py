"""The Generalized Moving Peaks Benchmark, in the form of the CEC 2025 competition."""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options.config import PRESET, option
from benchmarks_jax.options.fields import Count, Dimension, NonNegative, Positive, Size
from benchmarks_jax.peaked import PeakedProblem
from benchmarks_jax.peaks.cec_instances import require_room_for_rotations, settings
from benchmarks_jax.problem import Box, Changes, Evaluation, unconstrained
from benchmarks_jax.shared import motion
from benchmarks_jax.shared.family import Family

Instance = Literal["F1", "F2", "F3", "F4", "F5", "F6", "F7", "F8", "F9", "F10", "F11", "F12"]
_WALKERS = "height", "width", "angle", "tau", "eta"


class IrregularPeaks(NamedTuple):
    """One environment."""

    centres: Array  # (peaks, D)
    heights: Array  # (peaks,)
    widths: Array  # (peaks, D)
    angles: Array  # (peaks,)
    taus: Array  # (peaks,), the strength of the ripples
    etas: Array  # (peaks, 4), their frequencies: two for positive coordinates, two for negative ones
    rotations: Array  # (peaks, D, D)
    first_rotations: Array  # (peaks, D, D), those of environment 0


def _rotate_in_all_planes(matrix: Array, angle: Array, ranks: Array) -> Array:
    """`matrix` (D, D) times the rotations by `angle` in all coordinate planes, ordered by their `ranks`."""
    if not len(ranks):
        return matrix
    planes = motion.all_planes(len(matrix))
    cosine, sine = jnp.cos(angle), jnp.sin(angle)

    def rotate(columns: Array, plane: Array) -> tuple[Array, None]:
        return motion.turn_rows(columns, plane, cosine, sine), None

    return jax.lax.scan(rotate, matrix.T, planes[jnp.argsort(ranks)])[0].T


class GMPB(Family, PeakedProblem):
    """Generalized Moving Peaks: maximize the highest of several rotated, rippled, ill-conditioned cones.

        f(x) = max_k  height_k - sqrt(sum_j width_kj * T_k(y_kj)^2),    y_k = R_k (x - centre_k)
        T(y) = y * exp(tau * (sin(a ln|y|) + sin(b ln|y|)))

    (a, b) is (eta_1, eta_2) for y > 0 and (eta_3, eta_4) for y < 0. Every quantity starts uniform within
    its limits. At a change a centre moves by `shift` in a random direction, and the rest take Gaussian
    steps of their severity; all are reflected once at their limits, and then clipped. R starts as the
    orthogonal factor Q of a matrix of U(0, 1) entries. Later it is Q times the rotations by the peak's angle
    in all coordinate planes, in an order that is drawn anew for each peak and environment.

    Versions of the benchmark from before September 2024 have another box, and the first one squares the
    widths. Their results are not comparable.

    Attributes:
        instance: "F1" to "F12". It supplies `peaks`, `period`, `dimension` and `shift` where they are left
            at None. It is read back as `instance_name`, since `instance(key)` is a method of all problems.

    >>> import benchmarks_jax as bj
    >>> bj.GMPB(instance="F8").period
    500
    """

    name = "gmpb"
    maximize = True
    _named_leaves = ("instance_name",)

    instance_name: Instance = option(default="F2", alias="instance")
    peaks: Size = PRESET
    period: Count = PRESET
    changes: Changes = "announced"
    dimension: Dimension = PRESET
    shift: NonNegative = PRESET
    lower: float = -50.0
    upper: float = 50.0
    min_height: float = 30.0
    max_height: float = 70.0
    height_severity: NonNegative = 7.0
    min_width: NonNegative = 1.0
    max_width: Positive = 12.0
    width_severity: NonNegative = 1.0
    min_angle: float = -math.pi
    max_angle: float = math.pi
    angle_severity: NonNegative = math.pi / 9
    min_tau: float = 0.1
    max_tau: float = 1.0
    tau_severity: NonNegative = 0.2
    min_eta: float = 0.0
    max_eta: float = 50.0
    eta_severity: NonNegative = 10.0

    def __post_init__(self) -> None:
        self._fill(**settings(self.instance_name))
        limits = [(f"min_{name}", f"max_{name}") for name in _WALKERS]
        motion.require_ordered(self, ("lower", "upper"), *limits)
        require_room_for_rotations(self.peaks, self.dimension)
        motion.warn_of_long_steps(self, *_WALKERS)
        super().__post_init__()

    def _presets(self) -> tuple[str, ...]:
        return ("instance",)

    @property
    def box(self) -> Box:
        return Box.cube(self.lower, self.upper, self.dimension)

    def first_environment(self, instance: Array) -> IrregularPeaks:
        size = self.dimension
        draws = jax.random.uniform(jax.random.fold_in(instance, 0), (self.peaks, 2 * size + 7 + size**2))
        centres, height, widths, angle, tau, etas, entries = motion.cut(draws, size, 1, size, 1, 1, 4)

        def between(lower: float, upper: float, share: Array) -> Array:
            return lower + share * (upper - lower)

        rotations = motion.orthogonal_factor(entries.reshape(-1, size, size))
        return IrregularPeaks(
            centres=between(self.lower, self.upper, centres),
            heights=between(self.min_height, self.max_height, height[:, 0]),
            widths=between(self.min_width, self.max_width, widths),
            angles=between(self.min_angle, self.max_angle, angle[:, 0]),
            taus=between(self.min_tau, self.max_tau, tau[:, 0]),
            etas=between(self.min_eta, self.max_eta, etas),
            rotations=rotations,
            first_rotations=rotations,
        )

    def next_environment(self, instance: Array, environment: IrregularPeaks, t: Array) -> IrregularPeaks:
        old, size = environment, self.dimension
        shape = (self.peaks, 2 * size + 7 + math.comb(size, 2))
        draws = jax.random.normal(jax.random.fold_in(instance, t), shape)
        direction, height, widths, angle, tau, etas, ranks = motion.cut(draws, size, 1, size, 1, 1, 4)
        angles = motion.walk(self, "angle", old.angles, angle[:, 0])
        heights = motion.walk(self, "height", old.heights, height[:, 0])
        return IrregularPeaks(
            centres=motion.mirror(
                old.centres + motion.with_length(direction, self.shift), self.lower, self.upper
            ),
            heights=heights,
            widths=motion.walk(self, "width", old.widths, widths),
            angles=angles,
            taus=motion.walk(self, "tau", old.taus, tau[:, 0]),
            etas=motion.walk(self, "eta", old.etas, etas),
            rotations=jax.vmap(_rotate_in_all_planes)(old.first_rotations, angles, ranks),
            first_rotations=old.first_rotations,
        )

    def _peak_values(self, environment: IrregularPeaks, x: Array) -> Array:
        centres, heights, widths, _, taus, etas, rotations, _ = environment
        y = jnp.sum(rotations * (x[None] - centres)[:, None], axis=2)  # (peaks, D)
        tiny = jnp.finfo(y.dtype).tiny  # keeps values and gradients finite where y is 0
        logarithm = jnp.log(jnp.maximum(jnp.abs(y), tiny))
        a = jnp.where(y > 0, etas[:, 0:1], etas[:, 2:3])
        b = jnp.where(y > 0, etas[:, 1:2], etas[:, 3:4])
        ripples = jnp.exp(2 * taus[:, None] * (jnp.sin(a * logarithm) + jnp.sin(b * logarithm)))
        squared = jnp.sum(widths * y**2 * ripples, axis=1)
        return heights - jnp.sqrt(jnp.maximum(squared, tiny))

    def evaluate_in(self, environment: IrregularPeaks, x: Array) -> Evaluation:
        return unconstrained(jnp.max(self._peak_values(environment, x)))

    def peaks_in(self, environment: IrregularPeaks) -> tuple[Array, Array]:
        return environment.centres, environment.heights

    def peak_of(self, environment: IrregularPeaks, x: Array) -> Array:
        return jnp.argmax(self._peak_values(environment, x))

    def optimum_in(self, environment: IrregularPeaks) -> Array:
        return jnp.max(environment.heights)
