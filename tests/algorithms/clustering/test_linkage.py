"""Clustering against plain loops over lists, and the runs of a block taking turns at it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.algorithms.clustering import on_demand as demand
from dynopt_jax.algorithms.clustering.linkage import by_centroid, by_farthest_pair
from dynopt_jax.algorithms.clustering.on_demand import on_demand
from dynopt_jax.algorithms.clustering.swarms import Clusters, admit
from dynopt_jax.engine.cell import Cell
from dynopt_jax.engine.tracing import Tracer
from tests.helpers import quick_jit

pytestmark = pytest.mark.usefixtures("x64")

POINTS = np.random.default_rng(0).uniform(0, 100, (24, 3))
APART = np.linalg.norm(POINTS[:, None] - POINTS[None], axis=2)


def agglomerate(count, largest, distance, goes_on):
    groups = [[point] for point in range(count)]
    while goes_on(groups):
        pairs = [(a, b) for a, b in itertools.combinations(groups, 2) if len(a + b) <= largest]
        if not pairs:
            break
        a, b = min(pairs, key=lambda pair: distance(*pair))
        groups = [group for group in groups if group not in (a, b)] + [a + b]
    return sorted(map(sorted, groups))


def looser_between_than_within(groups):
    within = sum(APART[np.ix_(group, group)].sum() / 2 for group in groups)
    return within < sum(APART[np.ix_(a, b)].min() for a, b in itertools.combinations(groups, 2))


RULES = {
    by_farthest_pair: (lambda a, b: APART[np.ix_(a, b)].max(), looser_between_than_within),
    by_centroid: (
        lambda a, b: np.linalg.norm(POINTS[a].mean(axis=0) - POINTS[b].mean(axis=0)),
        lambda groups: min(map(len, groups)) == 1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("linkage", RULES)
def test_linkage_agrees_with_a_plain_loop(linkage):
    clusters = quick_jit(lambda count, largest: linkage(jnp.asarray(POINTS), count, largest=largest))
    for count, largest in itertools.product((1, 2, 13, 24), (2, 3, 12)):
        names = np.asarray(clusters(count, largest))[:count]
        found = [np.flatnonzero(names == name).tolist() for name in np.unique(names)]
        assert found == agglomerate(count, largest, *RULES[linkage])


def test_clusters_take_the_empty_places_in_order():
    @quick_jit
    def placed():
        names = jnp.array([0, 1, 2, 0, 2, 0, 6, 6, 8], jnp.int32)
        clusters = Clusters.of(jnp.arange(9.0)[:, None], 8, names, smallest=2)
        return clusters, admit(jnp.array([4, 0, 5, 0], jnp.int32), jnp.full(4, -1, jnp.int32), clusters.sizes)

    clusters, (size, origin) = placed()
    assert clusters.points[:7, 0].tolist() == [0, 3, 5, 2, 4, 6, 7]
    assert clusters.sizes.tolist() == [3, 2, 2] + [0] * 6
    assert (size.tolist(), origin.tolist()) == ([4, 3, 5, 2], [-1, 0, -1, 3])


@pytest.fixture(params=["in turn", "together"])
def either_way(request):
    """The second way is an accelerator's."""

    def lower_as(way):
        mlir.register_lowering(demand._for_runs, mlir.lower_fun(way, multiple_results=True), platform="cpu")

    lower_as(demand._together if request.param == "together" else demand._in_turn)
    yield
    lower_as(demand._in_turn)


def test_runs_take_turns_only_on_a_cpu():
    block = jax.jit(jax.vmap(lambda x: on_demand(x > 0, jnp.sin, x))).trace(np.ones(640))
    cpu, gpu = (block.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "stablehlo.while" in cpu and "stablehlo.while" not in gpu


def test_only_the_runs_that_need_it_get_the_work_done(either_way):
    def one(needed, x, y):
        return on_demand(needed, lambda x, y: {"sum": x + y}, x, y)["sum"]

    needed, x, y = np.array([True, False, True]), np.arange(6.0).reshape(2, 3), np.array([10.0, 20.0])
    expected = np.where(needed[:, None], x.T + y[None], 0)
    block = jax.vmap(one, (0, 1, None))
    np.testing.assert_array_equal(quick_jit(block)(needed, x, y), expected)
    nested = quick_jit(jax.vmap(block, (0, None, None)))(np.stack([needed, np.zeros(3, bool)]), x, y)
    np.testing.assert_array_equal(nested, [expected, 0 * expected])
    np.testing.assert_array_equal(one(True, x[:, 0], y), expected[0])


@pytest.mark.slow
def test_a_trace_with_clustering_can_be_recognized_and_sharded(either_way):
    algorithm, problem = dj.GIAMPPSO(max_swarms=4), bj.MovingPeaks(dimension=2, peaks=1)
    assert not Tracer().cell(Cell(algorithm, problem)).opaque

    def names(x):
        return jax.vmap(
            lambda row: on_demand(row[0] > 0, lambda row: by_centroid(row[:, None], 3, largest=2), row)
        )(x)

    mesh, runs = jax.sharding.Mesh(jax.devices()[:1], "runs"), jax.P("runs")
    sharded = quick_jit(jax.shard_map(names, mesh=mesh, in_specs=runs, out_specs=runs))
    assert sharded(np.array([[1.0, 5, 6], [0, 5, 6]])).tolist() == [[0, 1, 1], [0, 0, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("runs", [None, 2])
def test_forward_derivatives_pass_through_clustering(runs):
    def error(inertia, run=0):
        algorithm = dj.CPSO(population=6, inertia=inertia)
        problem = bj.Static(dimension=2, budget=120)
        return dj.simulate(dj.run_key(0, run), algorithm, problem).metrics["offline_error"]

    def mean_error(inertia):
        return jnp.mean(jax.vmap(error, (None, 0))(inertia, jnp.arange(runs)))

    function = error if runs is None else mean_error
    both = quick_jit(jax.jacfwd(lambda inertia: (function(inertia),) * 2, has_aux=True))
    (slope, middle), (_, above) = jax.device_get((both(0.6), both(0.6 + 1e-7)))
    assert slope != 0 and slope == pytest.approx((above - middle) / 1e-7, rel=1e-4)
