import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

from dynopt_jax.algorithms.bare_bones.mixtures import _log_gamma, mixture_scale
from dynopt_jax.parts.draws import normal

SIZE = 40_000
LEVEL = 1e-3
draw_gamma = jax.jit(lambda key, shape_parameter: jax.numpy.exp(_log_gamma(key, shape_parameter, (SIZE,))))


@functools.partial(jax.jit, static_argnums=0)
def draw(mixture, nu, delta):
    scale_key, normal_key = jax.random.split(jax.random.key(0))
    scale = mixture_scale(mixture, scale_key, (SIZE,), nu=nu, delta=delta)
    return scale, scale * normal(normal_key, (SIZE,))


@pytest.mark.slow
@pytest.mark.parametrize("shape_parameter", [0.2, 0.5, 0.999, 1.0, 2.5, 16.0, 1e6])
def test_gamma_fits_scipy(shape_parameter):
    sample = np.asarray(draw_gamma(jax.random.key(0), shape_parameter), float)
    assert stats.kstest(sample, stats.gamma(shape_parameter).cdf).pvalue > LEVEL


def canonical_slash(x):
    return special.ndtr(x) + (stats.norm.pdf(x) - stats.norm.pdf(0)) / x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mixture", "nu", "delta", "cdf"),
    [
        ("normal", 1.0, 1.0, stats.norm.cdf),
        ("cauchy", 7.0, 7.0, stats.cauchy.cdf),
        ("laplace", 7.0, 7.0, stats.laplace(scale=0.5**0.5).cdf),
        ("student", 0.5, 7.0, stats.t(0.5).cdf),
        ("student", 5.0, 7.0, stats.t(5).cdf),
        ("pearson", 3.0, 12.0, stats.t(3, scale=2).cdf),
        ("variance-gamma", 2.0, 1.0, stats.laplace(scale=0.5**0.5).cdf),
        ("slash", 0.5, 1.0, canonical_slash),
    ],
)
def test_a_mixture_has_its_named_distribution(mixture, nu, delta, cdf):
    assert stats.kstest(np.asarray(draw(mixture, nu, delta)[1], float), cdf).pvalue > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mixture", "nu", "mixing"),
    [
        ("variance-gamma", 0.6, stats.invgamma(0.3, scale=0.3)),
        ("variance-gamma", 9.0, stats.invgamma(4.5, scale=4.5)),
        ("slash", 1.0, stats.beta(1, 1)),
        ("slash", 3.5, stats.beta(3.5, 1)),
    ],
)
def test_lambda_has_the_mixing_density(mixture, nu, mixing):
    assert stats.kstest(np.asarray(draw(mixture, nu, 1.0)[0], float) ** -2, mixing.cdf).pvalue > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("mixture", ["student", "variance-gamma", "slash"])
@pytest.mark.parametrize("nu", [1e-6, 1e9])
def test_extreme_shapes_give_finite_steps(mixture, nu):
    assert np.all(np.isfinite(draw(mixture, nu, 1.0)[1]))
