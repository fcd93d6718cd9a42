"""What every registered algorithm must do when the problem changes, at any period. No engine takes part."""

from pathlib import Path

import numpy as np
import pytest

from dynopt_jax.core import registry
from tests.algorithms.changing_cones import runner
from tests.helpers import quick_jit

# Version 0.2 wrote `Run.sample(120)` at these periods. Later steps depend on how a machine rounds.
RELEASED = Path(__file__).parents[1] / "fixtures" / "version-0.2" / "first-points.npz"
RELEASED_PERIODS, RELEASED_STEPS = (10, 101, 333, 1000), 120


def check_it_asks_what_it_did_when_released(run, name, changes):
    with np.load(RELEASED) as released:
        for period, points in zip(RELEASED_PERIODS, released[f"{name} {changes}"], strict=True):
            np.testing.assert_allclose(run(period).sample(RELEASED_STEPS), points, atol=1e-4, err_msg=period)


@pytest.mark.slow
@pytest.mark.parametrize("changes", ["hidden", "announced"])
@pytest.mark.parametrize("name", registry.ALGORITHMS)
def test_under_change(name, changes):
    """One test, so that one compilation serves all checks. Announced changes come with a constraint."""
    run = runner(registry.algorithm_class(name)(), changes, int(changes == "announced"), quick_jit)
    check_it_asks_what_it_did_when_released(run, name, changes)
