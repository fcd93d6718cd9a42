import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dynopt_jax.algorithms.bare_bones.sma_bbpso import ScaleFactor

pytestmark = pytest.mark.slow


def matrix(factor):
    rows = np.concatenate(factor, axis=-2, dtype=np.float64)
    return rows.swapaxes(-1, -2) @ rows


@jax.jit
def factors_after(vectors, rate):
    def step(factor, vector):
        return (factor.blend(vector, rate),) * 2

    return jax.lax.scan(step, ScaleFactor.identity(vectors.shape[-1]), vectors)[1]


def recursion(vectors, rate):
    """Equation 14 of Campos et al. (2014)."""
    matrices = [np.eye(vectors.shape[-1])]
    for vector in vectors:
        matrices.append((1 - rate) * matrices[-1] + rate * np.outer(vector, vector))
    return np.array(matrices[1:])


def assert_follows_the_recursion(vectors, rate, tolerance, floor=0.0):
    ours, expected = matrix(factors_after(jnp.asarray(vectors), rate)), recursion(vectors, rate)
    size = np.abs(expected).max(axis=(1, 2), keepdims=True)
    assert (np.abs(ours - expected) <= tolerance * size + floor).all()  # false for NaN


@pytest.mark.parametrize("dimension", [1, 30])
def test_it_equals_the_matrix_recursion_after_every_update(x64, dimension):
    vectors = np.random.default_rng(0).normal(50, 20, (1500, dimension))
    for rate in (0.01, 0.05, 0.9):
        assert_follows_the_recursion(vectors, rate, 1e-12)


@pytest.mark.parametrize(("wide", "tolerance"), [(True, 1e-12), (False, 1e-4)])
def test_it_stays_exact_when_the_matrix_becomes_singular_or_underflows(wide, tolerance):
    settled = np.tile(np.random.default_rng(1).normal(0, 50, 30), (1500, 1))
    with_zeros = settled * (np.arange(30) % 3 > 0)
    vanishing = settled * 0.5 ** np.arange(1500)[:, None]
    assert np.linalg.matrix_rank(recursion(settled, 0.9)[-1]) == 1
    with jax.enable_x64(wide):
        for vectors in (settled, with_zeros, vanishing, 0 * settled):
            assert_follows_the_recursion(vectors, 0.9, tolerance, floor=1e-300 if wide else 1e-60)


def test_samples_have_the_matrix_as_their_covariance(x64):
    vectors, count = np.array([[3.0, -1, 2], [0, 4, 1], [-2, 2, 5], [1, 1, -3]]), 40_000
    factor = jax.tree.map(lambda leaf: leaf[-1], factors_after(vectors, 0.3))
    draws = np.asarray(jax.jit(jax.vmap(factor.sample))(jax.random.split(jax.random.key(0), count)))
    expected = recursion(vectors, 0.3)[-1]
    standard_error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / count)
    assert (np.abs(draws.T @ draws / count - expected) < 4 * standard_error).all()
