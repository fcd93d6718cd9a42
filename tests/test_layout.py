"""The folders of the packages, and what importing them gives."""

import subprocess
import sys
from pathlib import Path

import pytest

import benchmarks_jax as bj
import dynopt_jax as dj
from dynopt_jax.core import registry

ROOT = Path(__file__).parents[1]
MOST_MODULES = 14
MOST_LOOSE_MODULES = dict.fromkeys(["dynopt_jax/engine", "dynopt_jax/studies", "dynopt_jax/analysis"], 8)


def test_no_folder_is_crowded():
    marks = [*ROOT.glob("benchmarks_jax/**/__init__.py"), *ROOT.glob("dynopt_jax/**/__init__.py")]
    modules = {mark.parent.relative_to(ROOT).as_posix(): [*mark.parent.glob("[!_]*.py")] for mark in marks}
    assert modules.keys() > MOST_LOOSE_MODULES.keys()
    limits = dict.fromkeys(modules, MOST_MODULES) | MOST_LOOSE_MODULES
    assert [folder for folder in modules if len(modules[folder]) > limits[folder]] == []


@pytest.mark.parametrize(
    ("package", "classes"),
    [
        (dj, lambda: map(registry.algorithm_class, registry.ALGORITHMS)),
        (bj, lambda: map(registry.problem_class, registry.PROBLEMS)),
    ],
    ids=["algorithms", "problems"],
)
def test_every_registered_class_is_exported(package, classes):
    exported = {name: getattr(package, name) for name in package.__all__}
    assert [kind for kind in classes() if exported.get(kind.__name__) is not kind] == []
    assert set(dir(package)) >= exported.keys()


@pytest.mark.slow
def test_the_command_and_reading_results_load_no_jax():
    code = "import sys, benchmarks_jax, dynopt_jax.cli; dynopt_jax.load; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
