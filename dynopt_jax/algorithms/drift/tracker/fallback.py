"""Where the centre goes when moving does not pay: back to the last place that had evidence, or to the start.

Places are in percent of the box.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.coordinates import norm
from dynopt_jax.algorithms.drift.model.filters import Belief
from dynopt_jax.algorithms.drift.tracker.basis import Basis
from dynopt_jax.algorithms.drift.tracker.trust_region import high_curvature, step_curvature
from dynopt_jax.core import trees

_PULL = 1.21  # deviations of the gradient
_PULL_UNTIL, _ANCHOR_FROM, _ANCHOR_RATE = 0.96, 1.9, 0.017  # the first two in deviations of the curvature

_LEVEL_RATE, _FIRST_READINGS = 0.024, 16.0
_LEAST_DISTANCE, _LEAST_RISE, _RISE_OVER_GAIN = 1.6, 0.42, 0.76  # radii, deviations of the noise, a factor
# Readings, readings, and the share of the rise that a trial must undo.
_TRIAL, _STAY, _WON = 45.0, 100.0, 0.36
_CREDIT, _MOST_CREDIT, _CREDIT_MEMORY = 0.03, 0.3, 600.0  # deviations of the noise per reading, and readings
_ALLOWED_COSTS, _ALLOWED_NOISE = 5.0, 1.1
_AFFORDED = 20.0  # readings at the loss that the model expects, for which the credit must suffice
_FALLING = 0.12  # deviations of the noise. A level that falls anyway would make any trial look good
_LEAST_COST, _STAY_CREDIT = 0.2, 45.0  # deviations of the noise


def anchored(anchor: Array, belief: Belief, basis: Basis, pairs: Array) -> tuple[Array, Array]:
    """The anchor after these `pairs`, and the Newton step (D,).

    While no curvature shows, a gradient within its own error would send the centre on a random walk. The step
    then leads to the anchor instead. That follows the centre while the curvature is clear.
    """
    significance = (
        jnp.maximum(belief.curvature, 0) / belief.noise / jnp.sqrt(belief.curvature_variance + 1e-12)
    )
    pulling, resting = (
        1 / (1 + jnp.minimum(significance / bar, 1e3) ** 4) for bar in (_PULL_UNTIL, _ANCHOR_FROM)
    )
    curvature, back = step_curvature(belief), basis.locate(anchor[None])[0]
    onward = -belief.gradient / curvature - back
    error = belief.noise / curvature * jnp.sqrt(jnp.abs(jnp.trace(belief.gradient_variance)))
    step = back + jnp.maximum(1 - _PULL * pulling * error / norm(onward), 0) * onward
    return anchor + pairs * _ANCHOR_RATE * (1 - resting) * (basis.centre - anchor), step


class StartTrial(NamedTuple):
    """A return to the start, for a plant whose first response to a move is not its last.

    It is tried when the readings have become worse than they were there, by more than the model thinks it has
    gained. A drift of the level looks the same, so trials may cost only a small share of the noise. If the
    readings recover, the centre stays, each time for twice as long.
    """

    start: Array  # (D,)
    level: Array  # the fading mean of the model's
    at_start: Array  # the level to beat
    before: Array  # the level when the trial or stay began
    allowance: Array  # the loss per reading that the model may see there before it counts against the credit
    credit: Array  # the loss that trials may yet cause
    left: Array  # readings
    stays: Array  # so far

    @classmethod
    def at(cls, start: Array) -> "StartTrial":
        return cls(start, *jnp.zeros(7, float))

    @property
    def is_on(self) -> Array:
        return self.left > 0

    def after(
        self, belief: Belief, basis: Basis, count: Array, readings: Array, allowed: Array
    ) -> "StartTrial":
        """After `count` more readings, of so many in all."""
        rate = count * jnp.maximum(_LEVEL_RATE, 1 / jnp.maximum(readings, count + 1e-9))
        level = self.level + jnp.minimum(rate, 1) * (belief.level - self.level)
        self = self._replace(
            level=level, at_start=jnp.where(readings <= _FIRST_READINGS, level, self.at_start)
        )
        return trees.where(
            self.is_on, self._going_on(belief, count), self._waiting(belief, basis, count, allowed)
        )

    def _waiting(self, belief: Belief, basis: Basis, count: Array, allowed: Array) -> "StartTrial":
        way, noise, rise = basis.locate(self.start[None])[0], belief.noise, self.level - self.at_start
        cost = belief.gradient @ way + high_curvature(belief) * (way @ way) / 2
        earned = jnp.minimum(_CREDIT * noise + jnp.maximum(rise - 5 * cost, 0) / 50, _MOST_CREDIT * noise)
        credit = self.credit * (1 - count / _CREDIT_MEMORY) + count * earned
        is_worse = rise > jnp.maximum(_LEAST_RISE * noise, _RISE_OVER_GAIN * cost)
        is_telling = (norm(way) > _LEAST_DISTANCE) & (belief.level > self.level - _FALLING * noise)
        begins = (
            allowed & is_worse & is_telling & (credit > _AFFORDED * jnp.maximum(cost, _LEAST_COST * noise))
        )
        allowance = _ALLOWED_COSTS * cost + _ALLOWED_NOISE * noise
        return self._replace(
            before=jnp.maximum(self.level, belief.level),
            allowance=allowance,
            credit=credit,
            left=begins * _TRIAL,
        )

    def _going_on(self, belief: Belief, count: Array) -> "StartTrial":
        missed = jnp.sum(belief.gradient / step_curvature(belief) * belief.gradient) / 2
        loss = jnp.maximum(belief.level - self.before, missed - self.allowance)
        on = self._replace(credit=self.credit - count * loss, left=self.left - count)
        recovery, zero = self.before - self.level, 0 * count
        staying = self._replace(
            at_start=jnp.minimum(self.at_start, self.level),
            before=self.level,
            credit=_STAY_CREDIT * belief.noise,
            left=_STAY * 2 ** jnp.minimum(self.stays, 6),
            stays=self.stays + 1,
        )
        is_spent = on.credit < 0
        # Half of the rise is put down to a drift of the level.
        at_start = (self.at_start + jnp.where(is_spent, self.before, self.level)) / 2
        over = self._replace(at_start=at_start, credit=zero, left=zero)
        is_won = recovery > _WON * (self.before - self.at_start)
        return trees.where(is_spent, over, trees.where(on.is_on, on, trees.where(is_won, staying, over)))
