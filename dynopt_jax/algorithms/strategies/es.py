"""The self-adaptive evolution strategy."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options.config import PRESET
from dynopt_jax.algorithms.strategies.offspring import CommaStrategy
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Batch, Feedback, Space
from dynopt_jax.parts import Size, normal
from dynopt_jax.parts.population import Memory, Population, ranks


class Steps(NamedTuple):
    """In percent of the box."""

    parents: Array  # (mu, D)
    offspring: Array  # (lambda, D)
    changed: Array  # () bool, the next generation is the first after a change


class ES(CommaStrategy):
    """The (mu/rho, lambda) evolution strategy, with one self-adapted step size per coordinate.

        x, sigma <- the means over rho distinct parents, drawn for each offspring
        sigma_d <- sigma_d exp(tau0 z + tau z_d),  tau0 = 1 / sqrt(2 D),  tau = 1 / sqrt(2 sqrt(D))
        x_d <- x_d + sigma_d z'_d

    Beyer and Schwefel (2002), with the settings of Campos et al. (2014). That paper gives no equations, so
    recombination by averaging and the first step size are our choices. Offspring are clipped to the box,
    and a step is at most as wide as the box. `CommaStrategy` describes the response to change.

    Attributes:
        mixing: the number rho of parents per offspring; by default 7, or all if there are fewer.

    >>> import dynopt_jax as dj
    >>> strategy = dj.ES(population=5)
    >>> strategy.mixing, strategy.offspring
    (5, 35)
    """

    name = "es"

    mixing: Size = PRESET

    def __post_init__(self) -> None:
        super().__post_init__()
        self._fill(mixing=min(7, self.population))
        if self.mixing > self.population:
            raise ValueError(f"mixing must be at most population ({self.population}), got {self.mixing}")

    def start(self, key: Array, space: Space, points: Array) -> Steps:
        unborn = jnp.zeros((self.offspring, space.dimension), float)
        return Steps(jnp.full(points.shape, self.step, float), unborn, jnp.asarray(False))

    def propose(self, key: Array, state: Population) -> tuple[Batch, Steps]:
        mate_key, shared_key, own_key, change_key, move_key, scout_key = jax.random.split(key, 6)
        space, steps, shape = state.space, state.own, state.own.offspring.shape
        lots = jax.random.uniform(mate_key, (self.offspring, self.population), jnp.float32)
        weights = (jax.vmap(ranks)(lots) < self.mixing).astype(float) / self.mixing
        tau0, tau = 1 / math.sqrt(2 * space.dimension), 1 / math.sqrt(2 * math.sqrt(space.dimension))
        growth = jnp.exp(tau0 * normal(shared_key, (self.offspring, 1)) + tau * normal(own_key, shape))
        sigma = self.limited(change_key, (weights @ steps.parents) * growth, steps.changed)
        points = weights @ state.memory.points + space.scaled(sigma * normal(move_key, shape))
        return self.batch_of(scout_key, space, points, steps.changed), steps._replace(offspring=sigma)

    def update(self, state: Population, feedback: Feedback) -> tuple[Memory, Steps]:
        chosen, usable, moved = self.select(state.space, feedback, state.own.changed)
        selected = trees.take((Memory.of(feedback), state.own.offspring), chosen)
        memory, sigma = trees.where(usable, selected, (state.memory, state.own.parents / 2))
        sigma = jnp.where(moved, self.step, sigma)
        return memory, state.own._replace(parents=sigma, changed=jnp.asarray(False))

    def respond(self, state: Population) -> Steps:
        return state.own._replace(changed=state.generation > 0)
