import jax
import numpy as np
import pytest
from scipy import stats

from dynopt_jax.core import keys


def splitmix64(state, count):
    """The generator as published, in Python integers."""
    for _ in range(count):
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        yield z ^ z >> 31


@pytest.mark.parametrize("seed", [0, 1234567, 2**32, 2**64 - 1])
def test_bits_are_the_published_stream(x64, seed):
    bits = jax.random.bits(keys.wrap(keys.seed_words(seed)), (2, 3), np.uint64)
    assert np.asarray(bits).ravel().tolist() == list(splitmix64(seed, 6))


def test_float32_gets_the_top_bits():
    bits = jax.random.bits(keys.wrap(keys.seed_words(2**40 + 1)), (6,), np.uint32)
    assert np.asarray(bits).tolist() == [word >> 32 for word in splitmix64(2**40 + 1, 6)]


@pytest.mark.slow
def test_neighbouring_seeds_and_runs_are_independent(x64):
    def first_draws(seed):
        def one(run):
            return [jax.random.uniform(key) for key in jax.random.split(keys.run_key(seed, run))]

        return jax.vmap(one)(np.arange(20_000))

    columns = np.array([*first_draws(0), *first_draws(1), *first_draws(2**32)])
    assert len(np.unique(columns)) == columns.size
    assert stats.kstest(columns.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef([*columns, np.roll(columns[0], 1)])
    assert np.abs(correlations - np.eye(7)).max() < 4 / np.sqrt(20_000)
