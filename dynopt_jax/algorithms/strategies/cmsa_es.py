"""The evolution strategy with covariance matrix self-adaptation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.strategies.offspring import CommaStrategy
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Batch, Feedback, Space
from dynopt_jax.parts import Memory, Population, normal


class Distribution(NamedTuple):
    """Steps are in percent of the box."""

    step: Array  # ()
    covariance: Array  # (D, D), with a mean diagonal of 1
    offspring_steps: Array  # (lambda, 1)
    changed: Array  # () bool, the next generation is the first after a change


class CMSAES(CommaStrategy):
    """The (mu/mu, lambda) evolution strategy with covariance matrix self-adaptation.

        sigma_l = sigma exp(z / sqrt(2 D));  s_l ~ N(0, C);  x_l = m + sigma_l s_l
        m, sigma <- the means of x_l and sigma_l over the best mu
        C <- (1 - 1 / tau_c) C + mean(s_l s_l^T) / tau_c,  tau_c = 1 + D (D + 1) / (2 mu)

    Beyer and Sendhoff (2008), with the settings of Campos et al. (2014). That paper also lists rho = 7, but
    the method has a single mean, here that of all mu parents. Our choices: the first step size; offspring
    are clipped to the box, and s is the step after clipping; C is reset after a change, to which
    `CommaStrategy` describes the response. C's overall size is moved into sigma in each generation, which
    changes no sample and keeps both from overflowing.

    >>> import dynopt_jax as dj
    >>> str(dj.CMSAES(population=10, offspring=40))
    'cmsa-es:population=10,offspring=40'
    """

    name = "cmsa-es"

    def start(self, key: Array, space: Space, points: Array) -> Distribution:
        identity, unborn = jnp.eye(space.dimension, dtype=float), jnp.ones((self.offspring, 1), float)
        return Distribution(jnp.asarray(self.step, float), identity, unborn, jnp.asarray(False))

    def propose(self, key: Array, state: Population) -> tuple[Batch, Distribution]:
        step_key, change_key, move_key, scout_key = jax.random.split(key, 4)
        space, own = state.space, state.own
        growth = jnp.exp(normal(step_key, (self.offspring, 1)) / math.sqrt(2 * space.dimension))
        sigma = self.limited(change_key, own.step * growth, own.changed)
        s = normal(move_key, (self.offspring, space.dimension)) @ _root(own.covariance).T
        points = _mean(state.memory) + space.scaled(sigma * s)
        return self.batch_of(scout_key, space, points, own.changed), own._replace(offspring_steps=sigma)

    def update(self, state: Population, feedback: Feedback) -> tuple[Memory, Distribution]:
        space, own = state.space, state.own._replace(changed=jnp.asarray(False))
        chosen, usable, moved = self.select(space, feedback, state.own.changed)
        memory, sigma = trees.take((Memory.of(feedback), own.offspring_steps), chosen)
        s = space.percent(memory.points - space.clip(_mean(state.memory))) / sigma
        rate = 1 / (1 + space.dimension * (space.dimension + 1) / (2 * self.population))
        covariance = (1 - rate) * own.covariance + rate * (s.T @ s) / self.population
        size = jnp.mean(jnp.diagonal(covariance))
        learned = own._replace(step=jnp.mean(sigma) * jnp.sqrt(size), covariance=covariance / size)
        learned = trees.where(jnp.isfinite(size), learned, own)
        learned = trees.where(moved, own._replace(step=jnp.asarray(self.step, float)), learned)
        return trees.where(usable, (memory, learned), (state.memory, own._replace(step=own.step / 2)))

    def respond(self, state: Population) -> Distribution:
        identity = jnp.eye(state.space.dimension, dtype=float)
        return state.own._replace(covariance=identity, changed=state.generation > 0)


def _mean(parents: Memory) -> Array:
    """The centroid (1, D). Offsets are averaged, so that the centroid of equal points is exactly they."""
    return parents.points[:1] + jnp.mean(parents.points - parents.points[:1], axis=0, keepdims=True)


def _root(covariance: Array) -> Array:
    """A Cholesky factor (D, D) that is finite also where rounding has made the matrix indefinite."""
    limits, variances = jnp.finfo(covariance.dtype), jnp.diagonal(covariance)
    variances = variances + jnp.sqrt(limits.tiny)
    margin = jnp.diag(len(covariance) * limits.eps * variances + jnp.sqrt(limits.tiny))
    root = jnp.linalg.cholesky(covariance + margin)
    return jnp.where(jnp.isfinite(root[-1, -1]), root, jnp.diag(jnp.sqrt(variances)))
