"""A contract that an algorithm may opt into: it shows the points that it holds."""

from typing import Any

from jax import Array

from dynopt_jax.core.contracts import Algorithm


class PopulationReportingAlgorithm(Algorithm):
    """An algorithm that states its population, so that `population_error_per_generation` can be recorded.

    A study calls the method only to record that measure. It charges nothing for scoring the points, and
    tells the algorithm nothing of them.
    """

    def population_points(self, state: Any) -> Array:
        """The points (N, D) that it holds after a `tell`. N never changes; fill an empty row with NaN."""
        raise NotImplementedError(f"{self.name} must define population_points(state)")
