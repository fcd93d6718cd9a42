"""Bare bones PSO with Levy steps."""

from typing import Annotated

import jax.numpy as jnp
from annotated_types import Gt, Le
from jax import Array

from dynopt_jax.algorithms.bare_bones.bbpso import BBPSO
from dynopt_jax.algorithms.bare_bones.levy import levy
from dynopt_jax.parts import Population, Positive


class LevyBBPSO(BBPSO):
    """Bare bones PSO with heavy-tailed steps.

        x <- (p + n) / 2 + scale |p - n| L,  L symmetric Levy-stable per coordinate

    Richer and Blackwell (2006), with the settings of Campos et al. (2014). That paper gives no equation
    for it, so this one is a reconstruction. All else is as in `BBPSO`.

    Attributes:
        alpha: the index of stability; the lower, the heavier the tails.
        scale: the default is ours, from a trial of four values. At 1 / sqrt(2), `alpha=2` is `BBPSO`.

    >>> import dynopt_jax as dj
    >>> str(dj.LevyBBPSO(alpha=1))
    'levy-bbpso:alpha=1'
    """

    name = "levy-bbpso"

    alpha: Annotated[float, Gt(0), Le(2)] = 1.4
    scale: Positive = 0.5

    def _sample(self, key: Array, state: Population, best: Array, leader: Array) -> Array:
        return (best + leader) / 2 + self.scale * jnp.abs(best - leader) * levy(key, self.alpha, best.shape)
