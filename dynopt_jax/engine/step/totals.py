"""The evaluation clock and the running totals of one run's measures, kept as if points came one at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import scoring, trees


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


class OnlineTotals(NamedTuple):
    """What it costs to run at every charged point, or at the recommended one."""

    errors: Average  # of the charged points
    recommended: Average
    violations: Array  # among the terms of `errors`
    best_reading: Array  # the best score that the algorithm has read since the last change
    true_score: Array  # of that point

    def add_online_error(
        self, reference: ErrorReference, counted: Array, value: Array, constraints: Array
    ) -> "OnlineTotals":
        """Take in the `counted` (W,) of the points with these true values (W,) and constraints (W, C)."""
        error, violations = value - reference.optimum, self.violations
        if constraints.shape[1]:
            violated = ~jnp.all(constraints <= 0, axis=1)
            # Beating the optimum by breaking a constraint must not count as a gain.
            error = jnp.where(violated & (reference.floor == 0), jnp.abs(error), error)
            violations += jnp.sum(counted & violated, dtype=jnp.int32)
        error = jnp.where(jnp.isfinite(value), error, reference.worst - reference.optimum)
        errors = self.errors.add(jnp.maximum(error, reference.floor), counted)
        return self._replace(errors=errors, violations=violations)

    def follow_best_reading(self, read: Array, true: Array) -> tuple["OnlineTotals", Array]:
        """After each slot (W,), the true score of the point with the best of the scores `read` so far."""
        read = jnp.concatenate([self.best_reading[None], read])
        best, slots = jax.lax.cummin(read), jnp.arange(1, len(read), dtype=float)
        holder = jax.lax.cummax(jnp.where(read[1:] < best[:-1], slots, 0)).astype(jnp.int32)
        truth = trees.take(jnp.concatenate([self.true_score[None], true]), holder)
        return self._replace(best_reading=best[-1], true_score=truth[-1]), truth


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


class SlotCounts(NamedTuple):
    """What one visit to an environment did with each slot (W,)."""

    served: Array  # evaluated here
    charged: Array  # and counted
    number: Array  # the run's count of charged evaluations, this slot included
    scores: Array  # +inf unless it was served
    best: Array  # the best score since the last change, this slot included
    error: Array  # of that point
    measured: Array  # (), false if the environment is left out of the measures
    total: Array  # (), the run's count after the visit


class Totals(NamedTuple):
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
    online: OnlineTotals

    @classmethod
    def empty(cls, least_penalty: Array) -> "Totals":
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
            online=OnlineTotals(average, average, zero, infinity, infinity),
        )

    def count_evaluations(
        self,
        reference: ErrorReference,
        end: Array,
        scores: Array,
        pending: Array,
        free: Array | None,
        queries: Array | None,
    ) -> tuple["Totals", SlotCounts]:
        """Count the `pending` slots, in order, until the environment ends with evaluation number `end`."""
        costs = pending if free is None else pending & ~free
        number = self.charged + jnp.cumsum(costs, dtype=jnp.int32)
        served = pending & (number - costs < end)
        charged = served & costs
        scores = jnp.where(served, scores, jnp.inf)
        best = jnp.minimum(self.best, jax.lax.cummin(scores))
        errors = reference.error(best)
        worst = jnp.max(jnp.where(scoring.is_feasible(scores), scores, -jnp.inf))
        total = jnp.minimum(number[-1], jnp.maximum(end, self.charged))
        if free is None:
            last = errors[-1]
        else:  # free slots after the last charged one may have improved on its error
            last = jnp.max(jnp.where(charged & (number == total), errors, -jnp.inf))
        queried = self.queries
        if queries is not None:
            queried += jnp.sum(served & queries, dtype=jnp.int32)
            free = None if free is None else free & ~queries
        totals = self._replace(
            charged=total,
            queries=queried,
            free=self.free if free is None else self.free + jnp.sum(served & free, dtype=jnp.int32),
            best=best[-1],
            current=jnp.where(total > self.charged, last, self.current),
            largest=jnp.fmax(self.largest, worst - reference.optimum),
            offline=self.offline.add(errors, charged & reference.measured),
        )
        return totals, SlotCounts(served, charged, number, scores, best, errors, reference.measured, total)

    def close_environment(self, reference: ErrorReference, moved: Array | bool) -> "Totals":
        """Record the error before the change, and forget the best point if the next environment differs."""
        rounding = jnp.finfo(self.best.dtype).eps ** 0.5 * (
            jnp.abs(reference.optimum) + jnp.abs(self.largest)
        )
        best, reading, truth = (
            jnp.where(moved, jnp.inf, score)
            for score in (self.best, self.online.best_reading, self.online.true_score)
        )
        return self._replace(
            t=self.t + 1,
            overshoot=jnp.fmax(self.overshoot, reference.optimum - self.best - rounding),
            best=best,
            recovery=self.recovery.sample(self.current, True).close(),
            online=self.online._replace(best_reading=reading, true_score=truth),
            before_change=self.before_change.add(self.current, reference.measured),
        )

    def close_generation(self, clock: "Clock", counted: Array) -> "Totals":
        """Record the error at the end of a step."""
        counted &= ~jnp.isnan(self.current)
        begun = clock.running(self) & (self.charged > self.t * clock.period)
        return self._replace(
            per_generation=self.per_generation.add(self.current, counted),
            recovery=self.recovery.sample(self.current, counted & begun),
        )


class Clock(NamedTuple):
    """When environments end and the curve is sampled, in charged evaluations."""

    period: Any
    environments: Any
    budget: Any
    stride: Any  # between two samples

    def running(self, totals: Totals) -> Array:
        return totals.t < self.environments

    def end(self, totals: Totals) -> Array:
        """The number of the current environment's last evaluation."""
        return jnp.where(totals.t >= self.environments - 1, self.budget, (totals.t + 1) * self.period)

    def change_due(self, totals: Totals) -> Array:
        return self.running(totals) & (totals.charged >= self.end(totals))
