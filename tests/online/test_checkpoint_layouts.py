"""A checkpoint stores a state by its names, so a released layout cannot change without a migration."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from dynopt_jax.core import registry
from dynopt_jax.online.stepper import Stepper

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIRST = json.loads((FIXTURES / "online-format-1-layouts.json").read_text())
RELEASED = FIRST | json.loads((FIXTURES / "version-0.2" / "layouts.json").read_text())


def layout(name):
    stepper = Stepper(registry.algorithm_class(name)(), np.array([[0.0] * 3, [1.0] * 3]), 2, "hidden")
    return " ".join(f"{path}:{leaf.dtype}{list(leaf.shape)}" for path, leaf in stepper.layout.items())


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED)
def test_the_state_is_laid_out_as_it_was_released(name):
    assert layout(name) == RELEASED[name]


@pytest.mark.slow
def test_peak_tracker_has_only_gained_its_shortcut_since_version_0_1():
    """test_checkpoint.py loads a file that lacks it."""
    assert re.sub(r" state\.shortcut\.[^\]]*\]", "", layout("peak-tracker")) == FIRST["peak-tracker"]
