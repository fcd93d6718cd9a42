"""The contract of a problem that states its peaks."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from benchmarks_jax.context import ContextualProblem
from benchmarks_jax.problem import Problem


class PeakedProblem(Problem):
    """A problem that states its P local optima, so that a study can record which of them a run has found.

    Define `peaks_in`, and also `peak_of` unless a point lies on the peak with the nearest centre. Their
    `environment` is that of `evaluate_in`: the pair `(instance, t)`, unless the problem makes its own. A run
    calls them only to record `peaks_found` or `missed_peak_error`, and tells the algorithm nothing of them.

    >>> import jax.numpy as jnp, benchmarks_jax as bj
    >>> class TwoWells(bj.PeakedProblem):
    ...     box = bj.Box([0], [10])
    ...
    ...     def peaks_in(self, environment):
    ...         instance, t = environment
    ...         return jnp.array([[2.0], [8.0]]), jnp.array([0, jnp.sin(t)])
    ...
    ...     def evaluate(self, instance, x, t):
    ...         centres, heights = self.peaks_in((instance, t))
    ...         return jnp.min(heights + (x[0] - centres[:, 0]) ** 2)
    >>> int(TwoWells().peak_of((None, 0), jnp.array([7.0])))
    1
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        bases = [
            base for base in cls.__bases__ if issubclass(base, Problem) and base is not ContextualProblem
        ]
        if PeakedProblem in bases[:-1]:  # it would put the defaults of `Problem` back
            raise TypeError(f"{cls.__name__} must list PeakedProblem after its other problem class")

    def peaks_in(self, environment: Any) -> tuple[Array, Array]:
        """The centres (P, D) and the heights (P,), which are values in the problem's own sign."""
        raise NotImplementedError(f"{self.name} must define peaks_in(environment)")

    def peak_of(self, environment: Any, x: Array) -> Array:
        """The number of the peak on which the point `x` (D,) lies, from 0; -1 if it lies on none."""
        centres = jnp.asarray(self.peaks_in(environment)[0], float)
        return jnp.argmin(jnp.sum((x[None] - centres) ** 2, axis=1))
