"""DynPORTAL, in the form of the CEC 2027 competition."""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.options.config import PRESET, option
from benchmarks_jax.options.fields import Count, Dimension, NonNegative, Size
from benchmarks_jax.peaked import PeakedProblem
from benchmarks_jax.peaks import dynportal_transforms as transforms
from benchmarks_jax.peaks.cec_instances import require_room_for_rotations, settings
from benchmarks_jax.peaks.dynportal_landscape import PER_COORDINATE, PER_PEAK, Landscape, Peaks
from benchmarks_jax.problem import Box, Changes, Evaluation, unconstrained
from benchmarks_jax.shared.family import Family
from benchmarks_jax.shared.motion import all_planes, cut, mirror_fully, turn_rows, with_length
from benchmarks_jax.shared.sharding import varying

Instance = Literal["P1", "P2", "P3", "P4", "P5", "P6", "P7", "P8", "P9", "P10", "P11", "P12"]
_LIMIT = 50.0
_ANGLE_SEVERITY = math.pi / 8
_ATTEMPTS, _COVER_TOLERANCE = 1000, 1e-6


class Environment(NamedTuple):
    peaks: Peaks  # what changes
    landscape: Landscape  # what an evaluation needs of that


def _laws(dimension: int) -> Array:
    """The lower limit, upper limit and severity (3, 1, K) of each column of `Peaks.walkers`."""
    signed = np.repeat(list(PER_COORDINATE.values()), 2 * dimension, axis=0)
    return jnp.asarray(np.concatenate([list(PER_PEAK.values()), signed]).T[:, None], float)


def _first_rotation(angles: Array, dimension: int) -> Array:
    """The product of the rotations in all planes, in order."""

    def rotate(matrix: Array, turn: tuple[Array, Array, Array]) -> tuple[Array, None]:
        return turn_rows(matrix, *turn), None

    turns = all_planes(dimension), jnp.cos(angles), jnp.sin(angles)
    identity = varying(jnp.eye(dimension, dtype=float))
    return jax.lax.scan(rotate, identity, turns, reverse=True)[0] if dimension > 1 else identity


def _uncovered(key: Array, peaks: Peaks) -> Peaks:
    """The peaks with centres and heights that are drawn until no peak covers the centre of another."""
    (count, dimension), landscape = peaks.centres.shape, Landscape.of(peaks)
    lowest, highest, _ = PER_PEAK["height"]

    def draw(attempt: Array) -> Landscape:
        shares = jax.random.uniform(jax.random.fold_in(key, attempt), (count, dimension + 1))
        heights = lowest + (highest - lowest) * shares[:, 0]
        return landscape._replace(centres=_LIMIT * (2 * shares[:, 1:] - 1), heights=heights)

    def check(progress: tuple[Array, Array]) -> tuple[Array, Array]:
        """One centre at a time, so that a crowded draw is given up early."""
        attempt, peak = progress
        drawn = draw(attempt)
        covered = drawn.value(drawn.centres[peak]) > drawn.heights[peak] + _COVER_TOLERANCE
        return attempt + covered, jnp.where(covered, 0, peak + 1)

    start = varying((jnp.int32(1), jnp.int32(0)))
    drawn = draw(jax.lax.while_loop(lambda at: (at[0] < _ATTEMPTS) & (at[1] < count), check, start)[0])
    return peaks._replace(centres=drawn.centres, walkers=peaks.walkers.at[:, 0].set(drawn.heights))


class DynPORTAL(Family, PeakedProblem):
    """DynPORTAL: maximize the highest of several peaks, each with its own form and chain of distortions.

    On [-50, 50]^D, a peak passes R (x - centre) through its chain to give z. It keeps one of two forms:

        A:  height - sum_j rho_j kappa_j |z_j|^(2 p_j),     rho_j = (50 / D) / (mean(kappa) 5^(2 p_j))
        B:  height - rho (sum_j kappa_j^(1/p) z_j^2)^p,     rho = 50 / (25 sum_j m_j^(1/p))^p

    kappa_j and p_j have one value for each sign of z_j, and m_j is the mean of the two kappa_j. A chain is a
    log-sinusoidal transform and up to three of four other kinds. At a change a centre moves by `shift` in
    a random direction, R turns in one random plane, every parameter takes a mirrored Gaussian step, and a
    chain may be edited. docs/more-problems.md has the transforms and the ranges.

    It is built from the definition in EDOLAB's Python version, with other random numbers, so its landscapes
    are not the competition's own. At the start all centres and heights are drawn again while one peak covers
    another. The 1000th draw is kept in any case, where EDOLAB gives up.

    Attributes:
        instance: "P1" to "P12". It supplies `peaks`, `period`, `dimension` and `shift` where they are left
            at None, as GMPB's "F1" to "F12" do. It is read back as `instance_name`.

    >>> import benchmarks_jax as bj
    >>> bj.DynPORTAL(instance="P10").dimension
    20
    """

    name = "dynportal"
    maximize = True
    _named_leaves = ("instance_name",)

    instance_name: Instance = option(default="P2", alias="instance")
    peaks: Size = PRESET
    period: Count = PRESET
    changes: Changes = "announced"
    dimension: Dimension = PRESET
    shift: NonNegative = PRESET

    def __post_init__(self) -> None:
        self._fill(**settings(self.instance_name))
        require_room_for_rotations(self.peaks, self.dimension)
        super().__post_init__()

    def _presets(self) -> tuple[str, ...]:
        return ("instance",)

    @property
    def box(self) -> Box:
        return Box.cube(-_LIMIT, _LIMIT, self.dimension)

    def first_environment(self, instance: Array) -> Environment:
        size, (lower, upper, _) = self.dimension, _laws(self.dimension)
        shape_key, place_key = jax.random.split(jax.random.fold_in(instance, 0))
        lengths = 1, transforms.LINKS + 1, math.comb(size, 2)
        draws = jax.random.uniform(shape_key, (self.peaks, sum(lengths) + lower.size))
        form, chains, angles, walkers = cut(draws, *lengths)
        peaks = Peaks(
            centres=jnp.zeros((self.peaks, size), float),
            rotations=jax.vmap(lambda own: _first_rotation(own, size))(math.pi * (2 * angles - 1)),
            separable=form < 0.5,
            chains=jax.vmap(transforms.first_chain)(chains),
            walkers=lower + walkers * (upper - lower),
        )
        peaks = _uncovered(place_key, peaks)
        return Environment(peaks, Landscape.of(peaks))

    def next_environment(self, instance: Array, environment: Environment, t: Array) -> Environment:
        old, size, (lower, upper, severity) = environment.peaks, self.dimension, _laws(self.dimension)
        step_key, choice_key = jax.random.split(jax.random.fold_in(instance, t))
        direction, angle, steps = cut(
            jax.random.normal(step_key, (self.peaks, size + 1 + lower.size)), size, 1
        )
        plane, edits = cut(jax.random.uniform(choice_key, (self.peaks, 1 + transforms.EDIT_DRAWS)), 1)
        rotations, angle = old.rotations, _ANGLE_SEVERITY * angle[:, 0]
        if size > 1:
            planes = all_planes(size)[transforms.pick(plane[:, 0], math.comb(size, 2))]
            rotations = jax.vmap(turn_rows)(rotations, planes, jnp.cos(angle), jnp.sin(angle))
        peaks = old._replace(
            centres=mirror_fully(old.centres + with_length(direction, self.shift), -_LIMIT, _LIMIT),
            rotations=rotations,
            chains=jax.vmap(transforms.edit_chain)(old.chains, edits),
            walkers=mirror_fully(old.walkers + severity * steps, lower, upper),
        )
        return Environment(peaks, Landscape.of(peaks))

    def evaluate_in(self, environment: Environment, x: Array) -> Evaluation:
        return unconstrained(environment.landscape.value(jnp.clip(x, -_LIMIT, _LIMIT)))

    def peaks_in(self, environment: Environment) -> tuple[Array, Array]:
        return environment.landscape.centres, environment.landscape.heights

    def peak_of(self, environment: Environment, x: Array) -> Array:
        return jnp.argmax(environment.landscape.peak_values(jnp.clip(x, -_LIMIT, _LIMIT)))

    def optimum_in(self, environment: Environment) -> Array:
        return jnp.max(environment.landscape.heights)
