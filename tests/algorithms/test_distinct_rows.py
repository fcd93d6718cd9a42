"""`trees.put` promises XLA that its rows differ. If two were the same, a GPU would keep either."""

import jax
import jax.numpy as jnp
import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.core import registry, trees
from tests.helpers import quick_jit

pytestmark = pytest.mark.slow

# One of each family that writes several rows at once.
NAMES = ["chpsols", "ftmpso", "cpso", "gi-amppso", "spso-ap-ad", "tp-cpso", "peak-tracker"]


@pytest.mark.parametrize("name", NAMES)
def test_no_row_is_written_twice_at_once(monkeypatch, name):
    put, clashes = trees.put, []

    def watched(tree, index, rows, condition=True):
        if jnp.size(index) > 1:
            size = len(jax.tree.leaves(tree)[0])
            written = jnp.sort(jnp.where(condition, index, size))
            twice = (written[1:] == written[:-1]) & (written[1:] < size)
            jax.debug.callback(lambda found: clashes.append(bool(found)), twice.any())
        return put(tree, index, rows, condition)

    monkeypatch.setattr(trees, "put", watched)
    problem = bj.MovingPeaks(dimension=2, period=2000, environments=3)
    algorithm = registry.algorithm_class(name)()
    jax.clear_caches()  # `simulate` keeps its traces of built-in code
    quick_jit(lambda key: dj.simulate(key, algorithm, problem, curve_points=0))(jax.random.key(0))
    jax.effects_barrier()
    jax.clear_caches()
    assert clashes and not any(clashes)
