"""A drifting plant whose optimum and level also follow a context."""

import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from annotated_types import Ge, Le
from jax import Array

from benchmarks_jax.context import ContextualProblem
from benchmarks_jax.options.fields import NonNegative, Share
from benchmarks_jax.plants.generator import Design, Moment, Plant
from benchmarks_jax.problem import Evaluation
from benchmarks_jax.shared.motion import mirror, with_length

_SHIFT, _LEVEL = 0.5, 2.0  # their amplitudes at full effect
_STREAM = np.uint32(2**32 - 2)  # apart from the keys of `Plant`, and from that of a run's noise


class Response(NamedTuple):
    """All that is random about one plant and its context."""

    design: Design
    key: Array
    directions: Array  # (D + 1, K), of length 1; the last is the level's
    phases: Array  # (D + 1,)
    means: Array  # (K,), of the context, in its own units
    deviations: Array  # (K,)


class Conditions(NamedTuple):
    """One environment."""

    moment: Moment
    drift: Array  # (D,), the offset that `Plant` has
    causes: Array  # (K,), the true context, standardized
    context: Array  # (K,), as measured


class ContextualPlant(Plant, ContextualProblem):
    """A `Plant` with K measured causes c, which move its optimum and its level on top of its drift.

    Each cause is a standard normal series, and is measured in units of its own: with a deviation of 0.1 to
    100, and a mean within 10 deviations of 0. With directions w_j of length 1 and phases p_j, all random,

        coordinate j of the optimum moves by  context_effect * 0.5 / sqrt(D) * sin(w_j . c + p_j)
        and the level by                      context_effect * 2 * sin(w_0 . c + p_0)

    The design is our own.

    Attributes:
        contexts: K.
        context_speed: 1 less the correlation of a cause from one environment to the next. At 0.01 it takes
            about 100 to change, and at 1 each is independent.
        context_noise: the standard deviation of the measurement's noise, as a share of the cause's.
        context_effect: at 0 the context is of no use, and the values are those of `Plant`.

    >>> import jax, benchmarks_jax as bj
    >>> plant = bj.ContextualPlant(contexts=3, noise=0.03)
    >>> plant.context(plant.instance(jax.random.key(0)), 10).shape
    (3,)
    """

    name = "contextual-plant"

    contexts: Annotated[int, Ge(1), Le(100)] = 2
    context_speed: Share = 0.02
    context_noise: NonNegative = 0.05
    context_effect: Share = 0.5

    def instance(self, key: Array) -> Any:
        own, normal_key, uniform_key = jax.random.split(jax.random.fold_in(key, _STREAM), 3)
        size, count = self.dimension + 1, self.contexts
        directions = with_length(jax.random.normal(normal_key, (size, count)), 1)
        phases, means, powers = jnp.split(
            jax.random.uniform(uniform_key, (size + 2 * count,)), [size, size + count]
        )
        deviations = jnp.exp(math.log(10) * (3 * powers - 1))
        means = (20 * means - 10) * deviations
        return Response(super().instance(key), own, directions, 2 * jnp.pi * phases, means, deviations)

    def first_point(self, instance: Any) -> Array:
        return self._near_optimum(instance.design, self.first_environment(instance).moment)

    def first_environment(self, instance: Any) -> Any:
        return self._conditions(instance, super().first_environment(instance.design), 0, 0, jnp.int32(0))

    def next_environment(self, instance: Any, environment: Any, t: Array) -> Any:
        drifted = self._moment(instance.design, environment.drift, t)
        return self._conditions(instance, drifted, environment.causes, 1 - self.context_speed, t)

    def _conditions(
        self, response: Response, drifted: Moment, before: Any, kept: Any, t: Array
    ) -> Conditions:
        fresh, noise = jax.random.normal(jax.random.fold_in(response.key, t), (2, self.contexts))
        causes = kept * before + (1 - kept**2) ** 0.5 * fresh
        waves = self.context_effect * jnp.sin(response.directions @ causes + response.phases)
        offset, room = drifted.offset + _SHIFT / math.sqrt(self.dimension) * waves[:-1], self._room()
        moment = drifted._replace(
            offset=mirror(offset, -room, room), level=drifted.level + _LEVEL * waves[-1]
        )
        measured = response.means + response.deviations * (causes + self.context_noise * noise)
        return Conditions(moment, drifted.offset, causes, measured)

    def evaluate_in(self, environment: Any, x: Array) -> Evaluation:
        return super().evaluate_in(environment.moment, x)

    def optimum_in(self, environment: Any) -> Array:
        return super().optimum_in(environment.moment)

    def context_in(self, environment: Conditions) -> Array:
        return environment.context
