import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dynopt_jax as dj
from dynopt_jax.parts.population import Memory
from tests.helpers import make_feedback, quick_jit

SIZE, DRAWS = 10, 2000
RANKS = np.array([3, 7, 0, 9, 1, 5, 2, 8, 6, 4.0])
PARENTS = np.stack([RANKS, -RANKS], axis=1)  # a parent's first coordinate is its rank


def answered(values, evaluated=True):
    mask = jnp.broadcast_to(evaluated, SIZE)
    return make_feedback(jnp.asarray(PARENTS), jnp.asarray(values), jnp.zeros((SIZE, 0)), mask)


def first_state(algorithm):
    side = jnp.full(2, 10.0)
    state = algorithm.init(
        jax.random.key(0), dj.Space(lower=-side, upper=side, start_lower=0 * side, start_upper=side)
    )
    state = state._replace(memory=Memory.of(answered(RANKS)))
    return state._replace(own=algorithm.respond(state))


@quick_jit
def children(algorithm, *generations):
    """Many draws (DRAWS, N, 2) of the children, after generations with these values."""
    state = first_state(algorithm)
    for values in generations:
        memory, own = algorithm.update(state, answered(values))
        state = state._replace(memory=memory, own=own)
    keys = jax.random.split(jax.random.key(1), DRAWS)
    return jax.vmap(lambda key: algorithm.propose(key, state)[0].points)(keys)


def is_new(points):
    return np.asarray(points) % 1 != 0


def has_rate(events, rate):
    return stats.binomtest(int(events.sum()), events.size, rate).pvalue > 1e-3


def plain(**options):
    return dj.GA(**{"population": SIZE, "elitism": False, "crossover_rate": 0, "mutation_rate": 0} | options)


@pytest.mark.slow
@pytest.mark.parametrize("pressure", [1e-9, 0.1, 0.4])
def test_parents_are_drawn_by_nonlinear_ranking(pressure):
    drawn = np.asarray(children(plain(selection_pressure=pressure))[..., 0], int).ravel()
    weights = (1 - pressure) ** np.arange(SIZE)
    assert stats.chisquare(np.bincount(drawn), len(drawn) * weights / weights.sum()).pvalue > 1e-3


@pytest.mark.slow
def test_crossover_stays_between_the_parents():
    points = np.asarray(children(plain(crossover_rate=0.3, selection_pressure=1e-9)))
    np.testing.assert_allclose(points[..., 0], -points[..., 1], atol=1e-5)
    assert points[..., 0].min() >= 0
    assert points[..., 0].max() <= SIZE - 1
    assert has_rate(is_new(points[..., 0]), 0.3 * (1 - 1 / SIZE))  # a parent can be its own mate


def test_mutation_draws_single_coordinates_from_the_whole_box():
    points = np.asarray(children(plain(mutation_rate=0.15)))
    assert has_rate(is_new(points), 0.15)
    assert has_rate(is_new(points).all(axis=-1), 0.15**2)
    assert stats.kstest(points[is_new(points)], stats.uniform(-10, 20).cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("share", "count"), [(0, 0), (0.3, 3), (0.25, 3), (1, SIZE - 1)])
def test_immigrants_replace_the_last_children_but_never_the_elite(share, count):
    points = np.asarray(
        children(dj.RIGA(population=SIZE, crossover_rate=0, mutation_rate=0, immigrants=share))
    )
    assert np.all(points[:, 0] == 0)
    np.testing.assert_array_equal(
        is_new(points).any(axis=-1).sum(axis=0), DRAWS * (np.arange(SIZE) >= SIZE - count)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offsets", "tolerance", "rate"),
    [((0, 1), 0, 0.5), ((0, -1), 0, 0.15), ((1, 1), 0, 0.15), ((0, 1), 2, 0.15)],
)
def test_hypermutation_follows_a_worse_best_for_one_generation(offsets, tolerance, rate):
    algorithm = dj.HyperM(population=SIZE, elitism=False, crossover_rate=0, detection_tolerance=tolerance)
    assert has_rate(is_new(children(algorithm, *(RANKS + offset for offset in offsets))), rate)


def test_parents_stay_where_a_generation_was_cut_short():
    @quick_jit
    def updated(algorithm):
        return algorithm.update(first_state(algorithm), answered(RANKS + 20, np.arange(SIZE) < 4))[0].value

    np.testing.assert_array_equal(updated(plain()), RANKS + 20 * (np.arange(SIZE) < 4))


@pytest.mark.parametrize("pressure", [0, 1])
def test_the_pressure_lies_strictly_between_0_and_1(pressure):
    with pytest.raises(ValueError, match="selection_pressure must be"):
        dj.GA(selection_pressure=pressure)
