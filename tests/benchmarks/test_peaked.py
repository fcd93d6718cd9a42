"""The peaks that a benchmark states are those of its values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks_jax as bj
from tests.helpers import quick_jit

SMALL = {"peaks": 4, "dimension": 2}


def raised(problem, environment, rise):
    """The environment with each peak higher by its `rise`."""
    if isinstance(problem, bj.DynPORTAL):
        landscape = environment.landscape
        return environment._replace(landscape=landscape._replace(heights=landscape.heights + rise))
    if isinstance(problem, bj.GDBG):
        peaks = environment.peaks
        return environment._replace(peaks=peaks._replace(sizes=peaks.sizes.at[:, 0].add(rise)))
    return environment._replace(heights=environment.heights + rise)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        bj.MovingPeaks(**SMALL, base=-50),
        bj.GMPB(**SMALL),
        bj.DynPORTAL(**SMALL),
        bj.FreePeaks(**SMALL),
        bj.GDBG(**SMALL),
        bj.GDBG(**SMALL, function="sphere"),
    ],
    ids=str,
)
def test_a_point_lies_on_the_peak_whose_height_counts_most_for_its_value(x64, problem):
    @quick_jit
    def read(key, shares):
        environment, (lower, upper) = (
            problem.next_environment(key, problem.first_environment(key), 1),
            problem.box,
        )
        centres, heights = problem.peaks_in(environment)
        points = jnp.concatenate([centres, lower[None] + shares * (upper - lower)[None]])

        def values(rise):
            return jax.vmap(lambda x: problem.evaluate_in(raised(problem, environment, rise), x).value)(
                points
            )

        numbers = jax.vmap(lambda x: problem.peak_of(environment, x))(points)
        rises = jnp.eye(5, 4, -1) / 2**20
        return heights, problem.optimum_in(environment), numbers, jax.vmap(values)(rises)

    shares = np.random.default_rng(0).random((200, 2))
    heights, optimum, numbers, values = map(np.asarray, read(jax.random.key(0), shares))
    effects = np.abs(values[1:] - values[0])
    np.testing.assert_array_equal(numbers, np.where(effects.any(axis=0), effects.argmax(axis=0), -1))
    assert len(set(numbers)) >= 4 and (-1 in numbers) == isinstance(problem, bj.MovingPeaks)
    visible = numbers[:4] == np.arange(4)
    np.testing.assert_allclose(values[0, :4][visible], heights[visible])
    assert optimum == (heights.max() if problem.maximize else heights.min())


def test_the_class_joins_others_and_keeps_their_defaults():
    class Both(bj.Drifting, bj.PeakedProblem, bj.ContextualProblem):
        pass

    assert Both().upkeep == bj.Drifting().upkeep != bj.Problem().upkeep
    with pytest.raises(TypeError, match="must list PeakedProblem after"):

        class Wrong(bj.PeakedProblem, bj.Drifting):
            pass
