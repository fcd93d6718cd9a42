"""A generator of plants: a shape whose optimum moves at every evaluation."""

import math
from typing import Annotated, Literal, NamedTuple

import jax
import jax.numpy as jnp
from annotated_types import Ge, Le
from jax import Array

from benchmarks_jax.options.fields import Count, NonNegative, Share, is_traced
from benchmarks_jax.problem import Box, Evaluation, unconstrained
from benchmarks_jax.shared.family import Family
from benchmarks_jax.shared.motion import DEVIATIONS, mirror, orthogonal_factor, warn_of_clipping, with_length

_UNIT = 0.25  # a bowl loses 1 at this distance, on average over directions
_MISTUNING = 0.05  # from the first point to the first optimum
_ROOM = 0.45  # optima stay this near the middle of the box
_WELLS, _RING, _WELL_WIDTH, _WELL_CYCLES = 5, 0.3, 0.1, 2
_JUMPS, _VISITS, _PLACES = 6, 8, 3


class Design(NamedTuple):
    """All that is random about one plant."""

    key: Array  # for the steps of a walk, and for jumps
    rotation: Array  # (D, D)
    directions: Array  # (4, D), of length 1: three places to visit, and the way to the first point
    frequencies: Array  # (D + 1,), in cycles per run; the last is the level's
    phases: Array  # (D + 2,), in cycles; the last is that of jumps and visits
    order: Array  # (5,), in which the wells are deepest


class Moment(NamedTuple):
    """One environment."""

    rotation: Array
    offset: Array  # (D,), of the shape from the middle of the box
    depths: Array  # (5,)
    level: Array


class Plant(Family):
    """Minimize over the unit box a shape that drifts, starting near its optimum.

    With y = R (x - centre) / 0.25 and z_j = sqrt(h_j) y_j, where the h_j have mean 1 and are evenly spaced in
    the logarithm, the value is a level plus:

        bowl      |z|^2                 gaussian  1 - exp(-|z|^2)
        cone      |z|                   valley    the bowl, with y_D + y_1^2 in place of y_D
        wells     the lowest of five Gaussian wells on a ring, whose depths rise and fall in turn

    Staying at the start loses about 1, so `noise=0.03` is about 3% of that. The design is our own.

    Attributes:
        motion: "line"; "sines", of 0.5 to 2 cycles per run in each coordinate; "walk", which is Gaussian;
            "jumps", six in random directions; or "returns", eight visits to three places in turn.
        travel: about how far the optimum gets in a run, as a share of the box.
        condition: h_D / h_1.
        level_drift: the amplitude of the level, a sine of 0.5 to 2 cycles per run.

    >>> import benchmarks_jax as bj
    >>> bj.Plant(shape="cone", motion="walk", noise=0.03, budget=500).environments
    500
    """

    name = "plant"
    _named_leaves = _called = ("shape", "motion")

    shape: Literal["bowl", "gaussian", "cone", "valley", "wells"] = "bowl"
    motion: Literal["line", "sines", "walk", "jumps", "returns"] = "sines"
    dimension: Annotated[int, Ge(1), Le(1000)] = 2
    travel: Share = 0.35
    condition: Annotated[float, Ge(1)] = 10.0
    level_drift: NonNegative = 0.5
    period: Count = 1
    environments: Count = 1000

    def __post_init__(self) -> None:
        if self.shape == "valley" and self.dimension < 2:
            raise ValueError("a valley needs a dimension of at least 2")
        super().__post_init__()

    def _finish_init(self) -> None:
        super()._finish_init()  # it sets `environments` from a budget
        if is_traced(self.shape, self.motion, self.travel, self.environments) or self.environments == 1:
            return
        room, size = _ROOM - _RING * (self.shape == "wells"), self.dimension
        beyond_the_room = {
            "sines": self.travel / math.sqrt(2 * size) - room,
            "walk": DEVIATIONS * self.travel / math.sqrt(size * self.environments),
            "jumps": self.travel / 2,
        }.get(self.motion, self.travel / 2 - room)
        if beyond_the_room > 2 * room:
            warn_of_clipping(self, f"travel={self.travel:g} is large for {self.shape} and {self.motion}")

    @property
    def box(self) -> Box:
        return Box.cube(0, 1, self.dimension)

    def instance(self, key: Array) -> Design:
        size, (key, normal_key, uniform_key) = self.dimension, jax.random.split(key, 3)
        normal = jax.random.normal(normal_key, (size + _PLACES + 1, size))
        frequencies, phases, order = jnp.split(
            jax.random.uniform(uniform_key, (2 * size + 3 + _WELLS,)), [size + 1, 2 * size + 3]
        )
        rotation, directions = orthogonal_factor(normal[:size]), with_length(normal[size:], 1)
        ranks = jnp.sum(order[None] < order[:, None], axis=1, dtype=float)
        return Design(key, rotation, directions, 0.5 + 1.5 * frequencies, phases, ranks)

    def first_point(self, instance: Design) -> Array:
        return self._near_optimum(instance, self.first_environment(instance))

    def _near_optimum(self, design: Design, first: Moment) -> Array:
        deepest = jnp.sum(jnp.where(design.order[:, None] == 0, self._ring(), 0), axis=0)
        return 0.5 + first.offset + self._has_wells() * deepest + _MISTUNING * design.directions[-1]

    def first_environment(self, instance: Design) -> Moment:
        return self._moment(instance, jnp.zeros(self.dimension, float), jnp.int32(0))

    def next_environment(self, instance: Design, environment: Moment, t: Array) -> Moment:
        return self._moment(instance, environment.offset, t)

    def _moment(self, design: Design, before: Array, t: Array) -> Moment:
        size, time = self.dimension, jnp.asarray(t, float) / self.environments
        waves = jnp.sin(2 * jnp.pi * (design.frequencies * time + design.phases[:-1]))

        def step() -> Array:
            return jnp.where(t > 0, jax.random.normal(jax.random.fold_in(design.key, t), (size,)), 0)

        def stage(count: int, t: Array) -> Array:
            return jnp.floor(count * jnp.asarray(t, float) / self.environments + design.phases[-1])

        def place() -> Array:
            here = jnp.arange(_PLACES, dtype=float) == stage(_VISITS, t) % _PLACES
            return jnp.sum(jnp.where(here[:, None], design.directions[:_PLACES], 0), axis=0)

        motions = {
            "line": lambda: self.travel * (time - 0.5) * design.directions[0],
            "sines": lambda: self.travel / math.sqrt(2 * size) * waves[:-1],
            "walk": lambda: (
                before + self.travel / jnp.sqrt(size * jnp.asarray(self.environments, float)) * step()
            ),
            "jumps": lambda: (
                before + with_length(step(), self.travel / 2) * (stage(_JUMPS, t) > stage(_JUMPS, t - 1))
            ),
            "returns": lambda: self.travel / 2 * place(),
        }
        room = self._room()
        depths = 1 + 0.5 * jnp.cos(2 * jnp.pi * (_WELL_CYCLES * time - design.order / _WELLS))
        offset = mirror(self._call("motion", motions), -room, room)
        return Moment(design.rotation, offset, depths, self.level_drift * waves[-1])

    def evaluate_in(self, environment: Moment, x: Array) -> Evaluation:
        rotation, offset, depths, level = environment
        weights = jnp.exp(jnp.log(self.condition) * jnp.linspace(-1, 0, self.dimension))
        weights, apart = weights / jnp.mean(weights), x - 0.5 - offset
        y = rotation @ apart / _UNIT
        squared = jnp.sum(weights * y**2)

        def valley() -> Array:
            bent = jnp.where(jnp.arange(self.dimension) == self.dimension - 1, y + y[0] ** 2, y)
            return jnp.sum(weights * bent**2)

        def wells() -> Array:
            distances = ((apart[None] - self._ring()) @ rotation.T) ** 2 @ weights
            return -jnp.max(depths * jnp.exp(-distances / (2 * _WELL_WIDTH**2)))

        shapes = {
            "bowl": lambda: squared,
            "gaussian": lambda: -jnp.expm1(-squared),
            "cone": lambda: jnp.sqrt(jnp.maximum(squared, jnp.finfo(squared.dtype).tiny)),
            "valley": valley,
            "wells": wells,
        }
        return unconstrained(level + self._call("shape", shapes))

    def optimum_in(self, environment: Moment) -> Array:
        return environment.level - self._has_wells() * jnp.max(environment.depths)

    def _room(self) -> Array:
        """The largest offset that keeps every optimum in the box."""
        return _ROOM - _RING * self._has_wells()

    def _has_wells(self) -> Array:
        return self._look_up("shape", {name: float(name == "wells") for name in self._names("shape")})

    def _ring(self) -> Array:
        """The wells' places (5, D): a circle in the first two coordinates, or a row if there is only one."""
        if self.dimension == 1:
            return jnp.linspace(-_RING, _RING, _WELLS)[:, None]
        angles = 2 * jnp.pi * jnp.arange(_WELLS) / _WELLS
        circle = _RING * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
        return jnp.pad(circle, ((0, 0), (0, self.dimension - 2)))
