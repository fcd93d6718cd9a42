"""The contract of a problem that supplies a context."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax.problem import Benchmark, Problem


class ContextualProblem(Problem):
    """A problem on which K quantities are measured before a point is chosen. They cannot be set.

    Define `context` beside `evaluate`, or `context_in` beside `evaluate_in`. A run tells the context only to
    a `ContextualAlgorithm`. To any other this is a problem like the rest.

    >>> import jax.numpy as jnp, benchmarks_jax as bj
    >>> class Heater(bj.ContextualProblem):
    ...     box = bj.Box([0], [100])
    ...
    ...     def context(self, instance, t):
    ...         return jnp.array([10 + 5 * jnp.sin(t / 20)])
    ...
    ...     def evaluate(self, instance, x, t):
    ...         return (x[0] + 2 * self.context(instance, t)[0] - 60) ** 2
    >>> Heater(period=1).context(None, 0).tolist()
    [10.0]
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        bases = [base for base in cls.__bases__ if issubclass(base, Problem)]
        if ContextualProblem in bases[:-1]:  # it would put the defaults of `Problem` back
            raise TypeError(f"{cls.__name__} must list ContextualProblem after its other problem class")
        has_own_environments = cls.first_environment is not Problem.first_environment
        if has_own_environments and callable(vars(cls).get("context")) and "context_in" not in vars(cls):
            raise TypeError(f"{cls.__name__} must override context_in, which a run calls, and not context")

    def context(self, instance: Any, t: ArrayLike) -> Array:
        """What is measured (K,) in environment `t`, with its noise, in any units. NaN is a failed reading."""
        if type(self).context_in is ContextualProblem.context_in:
            raise NotImplementedError(f"{self.name} must define context(instance, t)")
        walk: Any = type(self).environment if isinstance(self, Benchmark) else Benchmark.environment
        return self.context_in(walk(self, instance, t))

    def context_in(self, environment: Any) -> Array:
        """As `context`."""
        if type(self).first_environment is not Problem.first_environment:
            raise NotImplementedError(f"{self.name} must define context_in(environment)")
        return self.context(*environment)
