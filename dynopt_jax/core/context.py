"""Two contracts that an algorithm may opt into: a context before each `ask`, and readings from a log."""

from typing import Any, NamedTuple

from jax import Array

from dynopt_jax.core.contracts import Algorithm, Feedback

LOG_ROWS = 1024


class ContextualAlgorithm(Algorithm):
    """An algorithm that is told what was measured, and how much time has passed, before it chooses points.

    A step is then `with_context`, `ask` and `tell`. A batch is for the context in which it was asked. If a
    new context or time comes before the batch is done, the rest of its slots are not `evaluated`, and there
    may be none that is. `Space.context` is the number K of measured quantities. Where there is no context and
    no time, `with_context` is not called.
    """

    def with_context(self, state: Any, context: Array, elapsed: Array) -> Any:
        """The state for the next `ask`.

        Args:
            context: (K,), finite, in the user's own units. K may be 0.
            elapsed: (), the time since the last call, or since the newest logged reading if that is later.
                It is in the user's own unit, or in seconds for datetimes, and NaN if it is not known.
        """
        raise NotImplementedError(f"{self.name} must define with_context(state, context, elapsed)")


class Log(NamedTuple):
    """The latest N readings, oldest first, whether they were asked for or not. N never changes.

    Attributes:
        feedback: N slots. Those that are not `evaluated` come first, and hold no reading.
        context: (N, K), finite.
        elapsed: (N,), the time since the reading before; NaN if that is not known. Asks and logs share
            one clock, so the next `with_context` does not count this time again.
        new: (N,) bool, the readings that the algorithm has not had. They come last.
    """

    feedback: Feedback
    context: Array
    elapsed: Array
    new: Array


class ObservingAlgorithm(Algorithm):
    """An algorithm that learns from readings that it did not ask for."""

    def observe(self, state: Any, log: Log) -> Any:
        """The state after the new readings.

        It comes after `init`, a `tell` or another `observe`, and before an `ask`. A batch that waits is ended
        first, so that `tell` may have had no slot that was `evaluated`.
        """
        raise NotImplementedError(f"{self.name} must define observe(state, log)")
