"""A checkpoint stores a state by its names, so a released layout cannot change without a migration."""

import json
from pathlib import Path

import numpy as np
import pytest

from dynopt_jax.core import registry
from dynopt_jax.online.stepper import Stepper

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures" / "online-format-1-layouts.json").read_text())
MIGRATED = {"peak-tracker": ("state.shortcut.",)}  # test_checkpoint.py loads a file that lacks these


def layout(name):
    stepper = Stepper(registry.algorithm_class(name)(), np.array([[0.0] * 3, [1.0] * 3]), 2, "hidden")
    leaves = {
        path: leaf for path, leaf in stepper.layout.items() if not path.startswith(MIGRATED.get(name, ()))
    }
    return " ".join(f"{path}:{leaf.dtype}{list(leaf.shape)}" for path, leaf in leaves.items())


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED)
def test_the_state_is_laid_out_as_in_format_1(name):
    assert layout(name) == RELEASED[name]
