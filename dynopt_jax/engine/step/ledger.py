"""The evaluation clock and the measures of one run, kept as if points came one at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import scoring


class Average(NamedTuple):
    """A sum of errors. `missing` counts the terms that had no usable point and no stated worst value."""

    total: Array
    terms: Array
    missing: Array
    excess: Array | None  # Kahan's correction, without which a long float32 sum stops growing

    @classmethod
    def empty(cls) -> "Average":
        zero = jnp.zeros((), float)
        return cls(zero, jnp.int32(0), jnp.int32(0), zero if zero.dtype == jnp.float32 else None)

    def add(self, errors: Array, counted: Array) -> "Average":
        """Add the `counted` ones of `errors`, where +inf stands for missing."""
        known = errors < jnp.inf
        term, excess = jnp.sum(jnp.where(counted & known, errors, 0)), self.excess
        if excess is not None:
            # A run that has ended must stay as it is while others in its block go on.
            term = jnp.where(jnp.any(counted), term - excess, 0)
            excess = jnp.where(jnp.any(counted), (self.total + term - self.total) - term, excess)
        return Average(
            self.total + term,
            self.terms + jnp.sum(counted, dtype=jnp.int32),
            self.missing + jnp.sum(counted & ~known, dtype=jnp.int32),
            excess,
        )


class ErrorReference(NamedTuple):
    """What errors are measured against in one environment, in the minimizing sign."""

    optimum: Array  # 0 if the problem has none; NaN if nothing is feasible, which leaves the environment out
    worst: Array  # the value charged until a feasible point is found; +inf if the problem states none
    floor: Array  # 0, so that rounding gives no negative error; -inf if the problem has no optimum

    def error(self, best: Array) -> Array:
        value = jnp.where(scoring.is_feasible(best), best, self.worst)
        return jnp.maximum(value - self.optimum, self.floor)

    @property
    def measured(self) -> Array:
        return ~jnp.isnan(self.optimum)


class Operation(NamedTuple):
    """What it costs to run at every charged point, or at the recommended one. `operation.py` keeps it."""

    online: Average
    recommended: Average
    violations: Array  # among the terms of `online`
    best_reading: Array  # the best score that the algorithm has read since the last change
    its_truth: Array  # the true score of that point


class Recovery(NamedTuple):
    """The absolute recovery rate, from the current error after each batch and at an environment's end."""

    # The environment's first known error, the sum of all, and their number. One array takes one kernel.
    samples: Array  # (3,)
    rates: Average  # over environments

    def sample(self, error: Array, due: Array | bool) -> "Recovery":
        place, first = jnp.arange(3), self.samples[2] == 0
        terms = jnp.where(place == 2, 1, jnp.where((place == 1) | first, error, 0))
        return self._replace(samples=self.samples + jnp.where(due & (error < jnp.inf), terms, 0))

    def close(self) -> "Recovery":
        """With nothing to recover, the rate is 1."""
        first, errors, count = self.samples
        rate = jnp.where(first > 0, jnp.maximum(1 - errors / (count * first), 0), 1)
        return Recovery(jnp.zeros_like(self.samples), self.rates.add(rate, count > 0))


class Ledger(NamedTuple):
    t: Array  # the environment
    charged: Array  # evaluations charged so far
    free: Array  # evaluations not charged
    queries: Array  # of the constraints alone. Charged ones are also among `charged`
    best: Array  # the best score since the last change
    current: Array  # the error after the last charged evaluation
    largest: Array  # the largest error of any feasible point; it stands in for missing errors
    least_penalty: Array  # unless this is larger
    overshoot: Array  # the most by which a best point beat the stated optimum, beyond rounding
    offline: Average  # over charged evaluations
    before_change: Average  # over environments
    per_generation: Average  # over steps that charged something
    recovery: Recovery
    operation: Operation

    @classmethod
    def empty(cls, least_penalty: Array) -> "Ledger":
        zero, infinity, average = jnp.int32(0), jnp.asarray(jnp.inf, float), Average.empty()
        return cls(
            t=zero,
            charged=zero,
            free=zero,
            queries=zero,
            best=infinity,
            current=infinity,
            largest=-infinity,
            overshoot=-infinity,
            offline=average,
            before_change=average,
            per_generation=average,
            least_penalty=least_penalty,
            recovery=Recovery(jnp.zeros(3, float), average),
            operation=Operation(average, average, zero, infinity, infinity),
        )


class Clock(NamedTuple):
    """When environments end and the curve is sampled, in charged evaluations."""

    period: Any
    environments: Any
    budget: Any
    stride: Any  # between two samples

    def running(self, ledger: Ledger) -> Array:
        return ledger.t < self.environments

    def end(self, ledger: Ledger) -> Array:
        """The number of the current environment's last evaluation."""
        return jnp.where(ledger.t >= self.environments - 1, self.budget, (ledger.t + 1) * self.period)

    def change_due(self, ledger: Ledger) -> Array:
        return self.running(ledger) & (ledger.charged >= self.end(ledger))


class Entries(NamedTuple):
    """What one visit to an environment did with each slot (W,)."""

    served: Array  # evaluated here
    charged: Array  # and counted
    number: Array  # the run's count of charged evaluations, this slot included
    error: Array  # of the best point since the last change, this slot included
    measured: Array  # (), false if the environment is left out of the measures
    total: Array  # (), the run's count after the visit


def serve(
    ledger: Ledger,
    yardstick: ErrorReference,
    end: Array,
    scores: Array,
    pending: Array,
    free: Array | None,
    queries: Array | None,
) -> tuple[Ledger, Entries]:
    """Enter the `pending` slots, in order, until the environment ends with evaluation number `end`."""
    costs = pending if free is None else pending & ~free
    number = ledger.charged + jnp.cumsum(costs, dtype=jnp.int32)
    served = pending & (number - costs < end)
    charged = served & costs
    scores = jnp.where(served, scores, jnp.inf)
    best = jnp.minimum(ledger.best, jax.lax.cummin(scores))
    errors = yardstick.error(best)
    worst = jnp.max(jnp.where(scoring.is_feasible(scores), scores, -jnp.inf))
    total = jnp.minimum(number[-1], jnp.maximum(end, ledger.charged))
    # The error of the last charged slot; free slots after it may have improved on it.
    last = errors[-1] if free is None else jnp.max(jnp.where(charged & (number == total), errors, -jnp.inf))
    if queries is not None:
        ledger = ledger._replace(queries=ledger.queries + jnp.sum(served & queries, dtype=jnp.int32))
        free = None if free is None else free & ~queries
    ledger = ledger._replace(
        charged=total,
        free=ledger.free if free is None else ledger.free + jnp.sum(served & free, dtype=jnp.int32),
        best=best[-1],
        current=jnp.where(total > ledger.charged, last, ledger.current),
        largest=jnp.fmax(ledger.largest, worst - yardstick.optimum),
        offline=ledger.offline.add(errors, charged & yardstick.measured),
    )
    return ledger, Entries(served, charged, number, errors, yardstick.measured, total)


def close_environment(ledger: Ledger, yardstick: ErrorReference, moved: Array | bool) -> Ledger:
    """Record the error before the change, and forget the best point if the next environment differs."""
    rounding = jnp.finfo(ledger.best.dtype).eps ** 0.5 * (
        jnp.abs(yardstick.optimum) + jnp.abs(ledger.largest)
    )
    best, reading, truth = (
        jnp.where(moved, jnp.inf, score)
        for score in (ledger.best, ledger.operation.best_reading, ledger.operation.its_truth)
    )
    return ledger._replace(
        t=ledger.t + 1,
        overshoot=jnp.fmax(ledger.overshoot, yardstick.optimum - ledger.best - rounding),
        best=best,
        recovery=ledger.recovery.sample(ledger.current, True).close(),
        operation=ledger.operation._replace(best_reading=reading, its_truth=truth),
        before_change=ledger.before_change.add(ledger.current, yardstick.measured),
    )


def close_generation(ledger: Ledger, clock: Clock, counted: Array) -> Ledger:
    """Record the error at the end of a step."""
    counted &= ~jnp.isnan(ledger.current)
    begun = clock.running(ledger) & (ledger.charged > ledger.t * clock.period)
    return ledger._replace(
        per_generation=ledger.per_generation.add(ledger.current, counted),
        recovery=ledger.recovery.sample(ledger.current, counted & begun),
    )
