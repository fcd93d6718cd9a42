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


def _seconds(results: Results) -> float:
    return min(timeit.repeat(lambda: analysis.summarize(results), number=1, repeat=5))


def summarize_seconds(runs: int = 31) -> tuple[float, float]:
    """The seconds for 10 algorithms and for 100, each the least of five tries."""
    return _seconds(_results(10, runs)), _seconds(_results(100, runs))


if __name__ == "__main__":
    few, many = summarize_seconds()
    print(f"10 algorithms {few:.3f} s, 100 algorithms {many:.3f} s: {many / few:.1f} times as long")
