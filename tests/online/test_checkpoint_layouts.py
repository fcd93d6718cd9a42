"""A checkpoint stores a state by its paths, so a released layout cannot change without a migration."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import dynopt_jax as dj
from dynopt_jax.core import registry
from dynopt_jax.online import checkpoint
from dynopt_jax.online.stepper import Stepper

FIXTURES = Path(__file__).parents[1] / "fixtures"
LAYOUTS = [
    json.loads((FIXTURES / file).read_text())
    for file in ("online-format-1-layouts.json", "version-0.2/layouts.json", "version-0.3/layouts.json")
]
SAVED = FIXTURES / "version-0.2" / "checkpoints"


def ones_for(layout, root="state."):
    return {
        f"run/{path.replace('state.', root)}": np.ones(json.loads(shape), dtype)
        for path, dtype, shape in re.findall(r"(\S+):(\w+)(\[[^\]]*\])", layout)
    }


def layout_of(algorithm):
    return Stepper(algorithm, np.array([[0.0] * 3, [1.0] * 3]), 2, "hidden").layout


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set().union(*LAYOUTS)))
def test_a_released_layout_migrates_to_that_of_today(name):
    algorithm = registry.algorithm_class(name)()
    layout = layout_of(algorithm)
    for released in {release[name] for release in LAYOUTS if name in release}:
        arrays = checkpoint.migrated(ones_for(released), algorithm, layout)
        assert len(checkpoint.take(arrays, "run/", layout)) == len(layout)


def test_a_built_in_state_migrates_inside_a_users():
    layout = {path.replace("state.", "state.inner."): leaf for path, leaf in layout_of(dj.MQSO()).items()}
    arrays = checkpoint.migrated(ones_for(LAYOUTS[0]["mqso"], "state.inner."), dj.Algorithm(), layout)
    assert set(arrays) == {f"run/{path}" for path in layout}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({path.stem for path in SAVED.glob("*.npz")} - {"following"}))
def test_a_migrated_checkpoint_goes_on_as_it_did_in_version_0_2(name):
    go_on = runpy.run_path(str(SAVED / "write.py"))["go_on"]
    with np.load(SAVED / "following.npz") as following:
        np.testing.assert_allclose(
            go_on(dj.OnlineOptimizer.load(SAVED / f"{name}.npz")), following[name], atol=1e-6
        )
