"""Scale mixtures of normal distributions, in the notation of Campos and Krohling (2014).

Each `*_scale` function draws the factor `lambda^(-1/2)`. Times a standard normal number, it has the named
distribution. Shape parameters may be traced. A factor is always finite, however heavy the tail.
"""

import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.parts import normal

Mixture = Literal["normal", "pearson", "student", "cauchy", "variance-gamma", "laplace", "slash"]
Shape = tuple[int, ...]

_TRIES = 4


def pearson_scale(key: Array, nu: ArrayLike, delta: ArrayLike, shape: Shape = ()) -> Array:
    """Pearson type VII: `lambda ~ Gamma(nu / 2, rate delta / 2)`."""
    return _root(jnp.log(delta / 2) - _log_gamma(key, nu / 2, shape))


def student_scale(key: Array, nu: ArrayLike, shape: Shape = ()) -> Array:
    """Student's t with `nu` degrees of freedom: Pearson type VII with `delta = nu`."""
    return pearson_scale(key, nu, nu, shape)


def cauchy_scale(key: Array, shape: Shape = ()) -> Array:
    """Cauchy: Student's t with `nu = 1`, where `lambda` is the square of a normal number."""
    size = jnp.abs(normal(key, shape))
    return 1 / jnp.maximum(size, jnp.finfo(size.dtype).eps)


def variance_gamma_scale(key: Array, nu: ArrayLike, shape: Shape = ()) -> Array:
    """Variance gamma, of variance 1: `1 / lambda ~ Gamma(nu / 2, rate nu / 2)`."""
    return _root(_log_gamma(key, nu / 2, shape) - jnp.log(nu / 2))


def laplace_scale(key: Array, shape: Shape = ()) -> Array:
    """Laplace, of variance 1: variance gamma with `nu = 2`, where `1 / lambda` is exponential."""
    return jnp.sqrt(-_log_uniform(key, shape))


def slash_scale(key: Array, nu: ArrayLike, shape: Shape = ()) -> Array:
    """Slash: `lambda ~ Beta(nu, 1)`, which is a uniform number to the power `1 / nu`."""
    return _root(-_log_uniform(key, shape) / nu)


def mixture_scale(
    mixture: Mixture, key: Array, shape: Shape = (), *, nu: ArrayLike = 1.0, delta: ArrayLike = 1.0
) -> Array:
    """The factor of the mixture with this name. It reads only the shape parameters that it has."""
    draws = {
        "normal": lambda: jnp.ones(shape, float),
        "pearson": lambda: pearson_scale(key, nu, delta, shape),
        "student": lambda: student_scale(key, nu, shape),
        "cauchy": lambda: cauchy_scale(key, shape),
        "variance-gamma": lambda: variance_gamma_scale(key, nu, shape),
        "laplace": lambda: laplace_scale(key, shape),
        "slash": lambda: slash_scale(key, nu, shape),
    }
    return draws[mixture]()


def _log_gamma(key: Array, shape_parameter: ArrayLike, shape: Shape) -> Array:
    """The logarithms of gamma numbers of rate 1, which themselves underflow for a small shape parameter.

    This is Marsaglia and Tsang's rejection method with four tries in place of a loop, which would hold up
    all the runs of a batch. A try succeeds with a probability above 0.95, so fewer than 7 numbers in a
    million fall back on the centre of the proposal.
    """
    normal_key, accept_key, boost_key = jax.random.split(key, 3)
    wanted = jnp.broadcast_to(jnp.asarray(shape_parameter, float), shape)
    small = wanted < 1  # Gamma(a) is Gamma(a + 1) U^(1/a)
    centre = jnp.where(small, wanted + 1, wanted) - 1 / 3
    normals, thresholds = normal(normal_key, (_TRIES, *shape)), _log_uniform(accept_key, (_TRIES, *shape))
    accepted = jnp.zeros(shape, float)
    for z, threshold in zip(normals, thresholds, strict=True):
        step = z / jnp.sqrt(9 * centre)
        log_cube = 3 * jnp.log1p(jnp.where(step > -1, step, 0))
        log_ratio = z * z / 2 + centre * (log_cube - step * (3 + step * (3 + step)))
        accepted = jnp.where((step > -1) & (threshold < log_ratio), log_cube, accepted)
    return jnp.log(centre) + accepted + jnp.where(small, _log_uniform(boost_key, shape) / wanted, 0)


def _log_uniform(key: Array, shape: Shape) -> Array:
    return jnp.log(1 - jax.random.uniform(key, shape))


def _root(log_variance: Array) -> Array:
    """The standard deviation, capped so that a step it scales can still be squared."""
    return jnp.exp(jnp.minimum(log_variance / 2, math.log(jnp.finfo(log_variance.dtype).max) / 4))
