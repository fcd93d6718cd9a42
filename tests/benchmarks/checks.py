"""What the tests of the peak benchmarks share."""

import json

import jax
import jax.numpy as jnp
import numpy as np

from tests.helpers import quick_jit

LEVEL = 1e-4  # of each statistical test
_first = quick_jit(jax.vmap(lambda problem, key: problem.first_environment(key), (None, 0)))
_next = quick_jit(jax.vmap(lambda problem, *given: problem.next_environment(*given), (None, 0, 0, None)))


def visit(problem, *, runs, changes):
    """The first environments in order, each with the runs along the first axis."""
    keys = jax.random.split(jax.random.key(0), runs)
    environments = [_first(problem, keys)]
    for t in range(1, changes + 1):
        environments.append(_next(problem, keys, environments[-1], np.int32(t)))
    return jax.tree.map(np.array, environments)


def run_of(tree, run):
    return jax.tree.map(lambda leaf: leaf[run], tree)


def require_optimum(problem, environment, centres, values_in):
    """A centre attains it, and no point of the box or near a centre, at any scale, beats it."""
    random, (lower, upper) = np.random.default_rng(0), np.asarray(problem.box)
    sign, optimum = 1 if problem.maximize else -1, float(problem.optimum_in(environment))
    scales = 10 ** random.uniform(-12, 1, (500, len(centres), 1))
    near = np.concatenate(centres + scales * random.normal(size=(500, *centres.shape)))
    points = np.clip(np.concatenate([centres, near, random.uniform(lower, upper, near.shape)]), lower, upper)
    excess = sign * (np.asarray(values_in(environment, points)) - optimum)
    assert abs(excess[: len(centres)].max()) < 1e-12
    assert excess.max() < 1e-12


def require_stable_types(problem):
    """A change keeps shapes and types at either precision, and the options survive JSON and flattening."""

    def both(problem, key):
        first = problem.first_environment(key)
        second = problem.next_environment(key, first, jnp.int32(1))
        return first, second, (problem.evaluate_in(second, problem.box.lower), problem.optimum_in(second))

    for precision in "float32", "float64":
        with jax.enable_x64(precision == "float64"):
            first, second, numbers = jax.eval_shape(both, problem, jax.random.key(0))
        assert jax.tree.all(
            jax.tree.map(lambda a, b: (a.shape, a.dtype) == (b.shape, b.dtype), first, second)
        )
        assert {leaf.dtype.name for leaf in jax.tree.leaves(numbers)} == {precision}
    options = json.loads(json.dumps(problem.to_dict()))
    assert options.pop("name") == problem.name
    assert type(problem)(**options) == jax.tree.map(lambda leaf: leaf, problem) == problem
