"""Benchmarks for optimization in changing environments, as pure JAX functions of position and time."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from benchmarks_jax.analytic.drifting import Drifting as Drifting
    from benchmarks_jax.analytic.g24 import G24 as G24
    from benchmarks_jax.analytic.static import Static as Static
    from benchmarks_jax.function import FunctionProblem as FunctionProblem
    from benchmarks_jax.peaks.dynportal import DynPORTAL as DynPORTAL
    from benchmarks_jax.peaks.free_peaks import FreePeaks as FreePeaks
    from benchmarks_jax.peaks.gdbg import GDBG as GDBG
    from benchmarks_jax.peaks.gmpb import GMPB as GMPB
    from benchmarks_jax.peaks.moving_peaks import MovingPeaks as MovingPeaks
    from benchmarks_jax.plants.generator import Plant as Plant
    from benchmarks_jax.plants.reactor import WilliamsOtto as WilliamsOtto
    from benchmarks_jax.plants.solar import SolarString as SolarString
    from benchmarks_jax.problem import Box as Box
    from benchmarks_jax.problem import Evaluation as Evaluation
    from benchmarks_jax.problem import Problem as Problem
    from benchmarks_jax.problem import equality as equality

# Names are imported on first use, so that `benchmarks_jax.options.names` does not load JAX.
_EXPORTS = {
    "Problem": "problem",
    "Box": "problem",
    "Evaluation": "problem",
    "equality": "problem",
    "FunctionProblem": "function",
    "MovingPeaks": "peaks.moving_peaks",
    "GMPB": "peaks.gmpb",
    "DynPORTAL": "peaks.dynportal",
    "FreePeaks": "peaks.free_peaks",
    "GDBG": "peaks.gdbg",
    "G24": "analytic.g24",
    "Drifting": "analytic.drifting",
    "Static": "analytic.static",
    "Plant": "plants.generator",
    "SolarString": "plants.solar",
    "WilliamsOtto": "plants.reactor",
}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_EXPORTS[name]}"), name)
