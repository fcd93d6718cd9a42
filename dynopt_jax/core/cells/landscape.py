"""The landscape that a run met."""

from typing import Any

import jax

from benchmarks_jax.problem import Problem
from dynopt_jax.core import keys, specs
from dynopt_jax.core.cells import options
from dynopt_jax.core.results import Results


def instance(results: Results, problem: Any, run: int, seed: int | None) -> Any:
    """As `Results.instance` says."""
    cells = [cell for cell in results.select(problem=[problem]).cells if cell.seed is not None]
    if not cells:
        raise ValueError(f"the runs on {problem} have no seed of ours, so their landscapes are not known")
    seeds = ", ".join(map(str, dict.fromkeys(cell.seed for cell in cells)))
    cells = [cell for cell in cells if seed in (None, cell.seed)]
    if len({cell.seed for cell in cells}) != 1:
        raise ValueError(f"seed must be one of {seeds}, got {seed!r}")
    if len({(cell.precision, options.as_text(cell.problem_config)) for cell in cells}) > 1:
        raise ValueError(f"the runs on {problem} differ in precision or options; select one kind first")
    if not any(run in cell.runs.tolist() for cell in cells):
        last = max(cell.runs.max() for cell in cells)
        raise ValueError(f"run must be a finished one, 0 to {last}; got {run!r}")
    cell = cells[0]
    if not isinstance(problem, Problem):
        if not options.is_built_in(cell.problem_config, "problem"):
            raise TypeError(f"{cell.problem} has code of your own, so pass the problem and not its label")
        problem = specs.rebuild(cell.problem_config, Problem)
    elif not options.agree(options.as_stored(problem), cell.problem_config):
        raise ValueError(f"the cells that are labelled {cell.problem!r} ran another problem than {problem!r}")
    assert cell.seed is not None
    with jax.enable_x64(cell.precision == "float64"):
        return problem.instance(jax.random.split(keys.run_key(cell.seed, run))[0])
