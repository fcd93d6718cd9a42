"""Pieces from which to build an algorithm. Only the names here are public; the modules may change."""

from benchmarks_jax.options.fields import NonNegative, Positive, Share, Size, SizeOrZero, TwoOrMore
from dynopt_jax.core.context import ContextualAlgorithm, Log, ObservingAlgorithm
from dynopt_jax.core.population import PopulationReportingAlgorithm
from dynopt_jax.parts import trees
from dynopt_jax.parts.detection import ChangeResponse, DetectingAlgorithm, Sentries
from dynopt_jax.parts.draws import in_ball, in_cube, normal
from dynopt_jax.parts.finder_tracker import FinderTrackerAlgorithm, FinderTrackerState, Finding
from dynopt_jax.parts.gradient_search import GradientSearch
from dynopt_jax.parts.local_search import DirectedSearch, LocalSearch, OnePlusOneES, RandomWalk, Trial
from dynopt_jax.parts.moves import attraction, fly, neighbourhood_best, repair
from dynopt_jax.parts.niching import excluded, exclusion_radius, nearest_rival
from dynopt_jax.parts.pools import PoolAlgorithm, SwarmPool, first_true
from dynopt_jax.parts.population import Memory, Population, PopulationAlgorithm, ranks
from dynopt_jax.parts.swarms import Swarm

__all__ = [
    "ChangeResponse",
    "ContextualAlgorithm",
    "DetectingAlgorithm",
    "DirectedSearch",
    "FinderTrackerAlgorithm",
    "FinderTrackerState",
    "Finding",
    "GradientSearch",
    "LocalSearch",
    "Log",
    "Memory",
    "NonNegative",
    "ObservingAlgorithm",
    "OnePlusOneES",
    "PoolAlgorithm",
    "Population",
    "PopulationAlgorithm",
    "PopulationReportingAlgorithm",
    "Positive",
    "RandomWalk",
    "Sentries",
    "Share",
    "Size",
    "SizeOrZero",
    "Swarm",
    "SwarmPool",
    "Trial",
    "TwoOrMore",
    "attraction",
    "excluded",
    "exclusion_radius",
    "first_true",
    "fly",
    "in_ball",
    "in_cube",
    "nearest_rival",
    "neighbourhood_best",
    "normal",
    "ranks",
    "repair",
    "trees",
]
