"""Optimization in changing environments: swarm algorithms and batched studies in JAX."""

import pkgutil
from typing import TYPE_CHECKING, Any

from dynopt_jax.core.registry import ALGORITHMS

if TYPE_CHECKING:
    from dynopt_jax.algorithms.bare_bones.bbpso import BBPSO as BBPSO
    from dynopt_jax.algorithms.bare_bones.bbpso_jumps import BBPSOJumps as BBPSOJumps
    from dynopt_jax.algorithms.bare_bones.levy_bbpso import LevyBBPSO as LevyBBPSO
    from dynopt_jax.algorithms.bare_bones.sma_bbpso import SMABBPSO as SMABBPSO
    from dynopt_jax.algorithms.bare_bones.smn_bbpso import SMNBBPSO as SMNBBPSO
    from dynopt_jax.algorithms.cellular.cellular_pso import CellularPSO as CellularPSO
    from dynopt_jax.algorithms.cellular.tp_cpso import TPCPSO as TPCPSO
    from dynopt_jax.algorithms.clustering.cpso import CPSO as CPSO
    from dynopt_jax.algorithms.clustering.cpsor import CPSOR as CPSOR
    from dynopt_jax.algorithms.clustering.gi_amppso import GIAMPPSO as GIAMPPSO
    from dynopt_jax.algorithms.differential.cde import CDE as CDE
    from dynopt_jax.algorithms.differential.dynpopde import DynPopDE as DynPopDE
    from dynopt_jax.algorithms.drift.drift_tracker import DriftTracker as DriftTracker
    from dynopt_jax.algorithms.drift.extremum_seeking import ExtremumSeeking as ExtremumSeeking
    from dynopt_jax.algorithms.drift.spsa import SPSA as SPSA
    from dynopt_jax.algorithms.fish.mnafsa import MNAFSA as MNAFSA
    from dynopt_jax.algorithms.genetic.drepair import DRepairGA as DRepairGA
    from dynopt_jax.algorithms.genetic.drepair import DRepairHyperM as DRepairHyperM
    from dynopt_jax.algorithms.genetic.drepair import DRepairRIGA as DRepairRIGA
    from dynopt_jax.algorithms.genetic.ga import GA as GA
    from dynopt_jax.algorithms.genetic.ga_repair import GARepair as GARepair
    from dynopt_jax.algorithms.genetic.genocop import DGenocop as DGenocop
    from dynopt_jax.algorithms.genetic.genocop import Genocop as Genocop
    from dynopt_jax.algorithms.genetic.hyperm import HyperM as HyperM
    from dynopt_jax.algorithms.genetic.riga import RIGA as RIGA
    from dynopt_jax.algorithms.multi_swarm.amqso import AmQSO as AmQSO
    from dynopt_jax.algorithms.multi_swarm.ftmpso import FTMPSO as FTMPSO
    from dynopt_jax.algorithms.multi_swarm.hmso import HmSO as HmSO
    from dynopt_jax.algorithms.multi_swarm.mqso import MQSO as MQSO
    from dynopt_jax.algorithms.peak_tracker.peak_tracker import PeakTracker as PeakTracker
    from dynopt_jax.algorithms.psols.gilsa import GILSA as GILSA
    from dynopt_jax.algorithms.psols.psols import CHPSOLS as CHPSOLS
    from dynopt_jax.algorithms.psols.psols import CPSOLS as CPSOLS
    from dynopt_jax.algorithms.psols.psols import HPSOLS as HPSOLS
    from dynopt_jax.algorithms.psols.psols import PSOLS as PSOLS
    from dynopt_jax.algorithms.single_swarm.clpso import CLPSO as CLPSO
    from dynopt_jax.algorithms.single_swarm.fips import FIPS as FIPS
    from dynopt_jax.algorithms.single_swarm.pso import PSO as PSO
    from dynopt_jax.algorithms.single_swarm.rpso import RPSO as RPSO
    from dynopt_jax.algorithms.single_swarm.upso import UPSO as UPSO
    from dynopt_jax.algorithms.speciation.spso_ap_ad import SPSOAPAD as SPSOAPAD
    from dynopt_jax.algorithms.strategies.cmsa_es import CMSAES as CMSAES
    from dynopt_jax.algorithms.strategies.es import ES as ES
    from dynopt_jax.core.contracts import Algorithm as Algorithm
    from dynopt_jax.core.contracts import Batch as Batch
    from dynopt_jax.core.contracts import Feedback as Feedback
    from dynopt_jax.core.contracts import Space as Space
    from dynopt_jax.core.contracts import replace as replace
    from dynopt_jax.core.keys import run_key as run_key
    from dynopt_jax.core.results import Results as Results
    from dynopt_jax.engine.simulate import simulate as simulate
    from dynopt_jax.online.optimizer import OnlineOptimizer as OnlineOptimizer
    from dynopt_jax.online.solve import maximize as maximize
    from dynopt_jax.online.solve import minimize as minimize
    from dynopt_jax.studies.folder.load import load as load
    from dynopt_jax.studies.run import run as run

# Names are imported on first use, so that `dynopt --help` and reading results do not load JAX.
_EXPORTS = {
    "run": "studies.run",
    "simulate": "engine.simulate",
    "run_key": "core.keys",
    "load": "studies.folder.load",
    "Results": "core.results",
    "minimize": "online.solve",
    "maximize": "online.solve",
    "OnlineOptimizer": "online.optimizer",
    "Algorithm": "core.contracts",
    "Batch": "core.contracts",
    "Feedback": "core.contracts",
    "Space": "core.contracts",
    "replace": "core.contracts",
} | {path.split(":")[1]: f"algorithms.{path.split(':')[0]}" for path in ALGORITHMS.values()}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return pkgutil.resolve_name(f"{__name__}.{_EXPORTS[name]}:{name}")


def __dir__() -> list[str]:
    return __all__
