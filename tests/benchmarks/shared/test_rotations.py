import jax
import numpy as np
import pytest

import benchmarks_jax as bj
from benchmarks_jax.shared import motion
from tests.helpers import quick_jit


@pytest.mark.parametrize("dimension", [1, 2, 7])
def test_an_accelerator_gets_lapacks_factor(x64, dimension):
    matrices = np.random.default_rng(0).normal(size=(20, dimension, dimension))
    matrices[0] = np.triu(matrices[0])  # nothing is left to reflect
    found = quick_jit(jax.vmap(motion._householder))(matrices)
    np.testing.assert_allclose(found, np.linalg.qr(matrices)[0], atol=1e-13)


def test_a_random_rotation_is_jaxs(x64):
    key = jax.random.key(3)
    np.testing.assert_array_equal(motion.random_orthogonal(key, 6), jax.random.orthogonal(key, 6))


@pytest.mark.parametrize("problem", [bj.GMPB(), bj.Plant(), bj.Static(rotated=True)], ids=str)
def test_no_landscape_is_factorized_run_by_run_on_a_gpu(problem):
    begin = jax.jit(jax.vmap(lambda key: problem.first_environment(problem.instance(key))))
    traced = begin.trace(jax.random.split(jax.random.key(0), 2))
    cpu, gpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "geqrf" in cpu and "geqrf" not in gpu
