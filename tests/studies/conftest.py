import pytest

import dynopt_jax as dj
from dynopt_jax.engine.blocks.execute import execute
from tests.studies.small import CURVE_POINTS, PROBLEM, shared_cache


@pytest.fixture
def small(monkeypatch, tmp_path_factory):
    """Runs a small study. All such studies share one compiled program."""
    monkeypatch.setenv("DYNOPT_CACHE_DIR", shared_cache(tmp_path_factory))

    def run(algorithm="rpso", problem=PROBLEM, *, runs=5, **options):
        return dj.run(algorithm, problem, runs=runs, curve_points=CURVE_POINTS, cache=True, **options)

    return run


@pytest.fixture
def computed(monkeypatch):
    """The (algorithm, run numbers) that reach the engine."""
    calls = []

    def spy(jobs, *arguments, **options):
        calls.extend((str(traced.cell.algorithm), list(runs)) for traced, runs in jobs)
        return execute(jobs, *arguments, **options)

    monkeypatch.setattr("dynopt_jax.studies.run.execute", spy)
    return calls
