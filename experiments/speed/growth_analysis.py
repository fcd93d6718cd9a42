"""How the time of `analysis.summarize` grows with the number of algorithms on a problem."""

import timeit

import numpy as np

from dynopt_jax import analysis
from dynopt_jax.core.results import CellResult, Results


def _results(algorithms: int, runs: int) -> Results:
    """Errors that overlap, so that no test is a foregone conclusion."""
    errors = np.random.default_rng(0).lognormal(np.linspace(0, 1, algorithms)[:, None], 1, (algorithms, runs))
    cells = (
        CellResult(
            algorithm=f"algorithm {index}",
            problem="problem",
            algorithm_config={},
            problem_config={},
            changes="hidden",
            upkeep="charged",
            maximize=False,
            black_box=True,
            runs=np.arange(runs),
            metrics={"offline_error": row},
            curve_evaluations=np.zeros(0, int),
            curve=np.zeros((runs, 0)),
        )
        for index, row in enumerate(errors)
    )
    return Results(cells=tuple(cells))


def summarize_seconds(algorithms: int) -> float:
    """With 31 runs each; the least of five tries."""
    results = _results(algorithms, 31)
    return min(timeit.repeat(lambda: analysis.summarize(results), number=1, repeat=5))
