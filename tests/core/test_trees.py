import jax.numpy as jnp
import numpy as np
import pytest

from dynopt_jax.core import trees

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("size", "count"), [(5, 2), (40, 3), (40, 12), (300, 2)])
def test_take_and_put_equal_numpy(size, count):
    generator = np.random.default_rng(0)
    table, rows = generator.integers(0, 99, (size, 3)), generator.integers(0, 99, (count, 3))
    index, condition = generator.permutation(size)[:count], np.arange(count) != 1
    np.testing.assert_array_equal(trees.take(jnp.asarray(table), jnp.asarray(index)), table[index])
    written = trees.put(jnp.asarray(table), jnp.asarray(index), jnp.asarray(rows), condition)
    table[index[condition]] = rows[condition]
    np.testing.assert_array_equal(written, table)
