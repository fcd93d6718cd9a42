"""The polynomials for float64 logarithms, sines and cosines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dynopt_jax.engine.lanes import functions
from tests.engine.lanes.harness import LANES, compiled, in_lanes

pytestmark = pytest.mark.usefixtures("x64", "fallbacks")


def test_logarithm_is_accurate_over_the_whole_range():
    generator = np.random.default_rng(0)
    x = np.concatenate(
        [10 ** generator.uniform(-307, 308, 50_000), 1 + generator.normal(0, 1e-3, 50_000), [1]]
    )
    np.testing.assert_allclose(jax.jit(functions.log)(x), np.log(x), rtol=7e-16)
    special = jax.jit(functions.log)(np.array([0, -0.0, -1, np.inf, -np.inf, np.nan]))
    np.testing.assert_array_equal(special, [-np.inf, -np.inf, np.nan, np.inf, np.nan, np.nan])


def test_the_logarithm_of_a_subnormal_is_that_of_plain_jax():
    """The subnormals reach JAX at run time. As constants, some versions of XLA give -709 for any of them."""
    x = np.resize([1.0, -1.0], LANES)
    (found,) = compiled(in_lanes(lambda x: jnp.log(jnp.where(x > 0, 1e-310, 5e-324))), x)(x)
    np.testing.assert_array_equal(found, jax.jit(jnp.log)(np.where(x > 0, 1e-310, 5e-324)))


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine_are_accurate_up_to_1e8(name):
    ours, generator = jax.jit(getattr(functions, name)), np.random.default_rng(0)
    x = generator.choice([-1, 1], 100_000) * 10 ** generator.uniform(-20, 8, 100_000)
    np.testing.assert_allclose(ours(x), getattr(np, name)(x), rtol=1e-15)
    exact = np.array([0, 1e-9, 2 * np.pi, np.pi / 2])  # test functions take their minimum at such points
    np.testing.assert_array_equal(np.asarray(ours(exact)) == 1, getattr(np, name)(exact) == 1)
    assert np.isnan(ours(np.array([np.inf, np.nan]))).all()
    assert (np.abs(ours(np.array([1e17, -3e300]))) <= 1).all()


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine_are_right_for_every_angle(name):
    generator = np.random.default_rng(0)
    x = generator.choice([-1, 1], (300, LANES)) * 10 ** generator.uniform(-20, 30, (300, LANES))
    x[0, :6] = 0.0, -0.0, 1e300, -1.7e308, np.inf, np.nan
    ours = compiled(in_lanes(getattr(jnp, name)), x)
    with np.errstate(invalid="ignore"):
        expected = getattr(np, name)(x)
    (found,) = ours(x)
    np.testing.assert_allclose(found, expected, rtol=1e-15)
    np.testing.assert_array_equal(np.signbit(found[0, :2]), np.signbit(expected[0, :2]))
    lone = np.ones_like(x)
    lone[-1, -1] = 1e22
    np.testing.assert_allclose(ours(lone)[0], getattr(np, name)(lone), rtol=1e-15)


@pytest.mark.parametrize("small_angles", [True, False])
def test_small_angles_are_not_looked_at(small_angles):
    traced = jax.make_jaxpr(in_lanes(jnp.sin, built_in=small_angles))(np.ones((3, LANES)))
    assert ("cond" in str(traced)) != small_angles
