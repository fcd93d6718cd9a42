"""Change detection by sentries: fixed points whose values are compared with earlier ones."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax.options.fields import NonNegative, SizeOrZero
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Algorithm, Batch, Feedback, Space

_ROUNDING = 64  # in units of the last place: two compiled kernels may round one point differently


class Sentries(NamedTuple):
    points: Array  # (K, D)
    readings: Array  # (K, 1 + C), value and constraints as first read in this environment; NaN until then
    changed: Array  # () bool, the outcome of the last check


class DetectingAlgorithm(Algorithm):
    """An algorithm that learns of changes. Its state keeps `Sentries` in a field named `sentries`.

    Sentries take the last slots of a batch, so a change anywhere in the batch is seen in the same step.
    They are not the best point: that improves or restarts, and a change in between would be missed.
    There are none when changes are announced or the problem is static.

    Attributes:
        detectors: the number of sentries; 0 turns detection off.
        detection_tolerance: a reading must differ by more than this. Set it above the objective's noise.
    """

    detectors: SizeOrZero = 1
    detection_tolerance: NonNegative = 0.0

    def post_sentries(self, key: Array, space: Space) -> Sentries:
        """For `init`."""
        count = self.detectors if space.changes == "hidden" else 0
        readings = jnp.full((count, 1 + space.constraints), jnp.nan, float)
        return Sentries(space.sample(key, count), readings, jnp.asarray(False))

    def with_sentries(self, batch: Batch, sentries: Sentries, *, due: ArrayLike = True) -> Batch:
        """For `ask`: append the sentries, which are evaluated if a check is `due`."""
        if not len(sentries.points):
            return batch
        return Batch.join(batch, Batch.of(sentries.points, active=due, upkeep=True))

    def check_sentries(self, sentries: Sentries, feedback: Feedback) -> tuple[Sentries, Feedback]:
        """For `tell`: the feedback without the sentries' slots, with `changed` set if they saw a change."""
        count = len(sentries.points)
        if not count:
            return sentries._replace(changed=feedback.changed), feedback
        search, checked = feedback.slots(0, -count), feedback.slots(-count, None)
        before, now = sentries.readings, _readings(checked)
        differs = (jnp.abs(now - before) > self._margin(now)) | (jnp.isinf(now) & jnp.isfinite(before))
        changed = feedback.changed | jnp.any(differs & checked.evaluated[:, None])
        # Readings from before an announced change would report that change a second time.
        # Other readings stand until a change is seen, so that a slow drift adds up to one.
        renewed = checked.evaluated[:, None] & (changed | jnp.isnan(before))
        readings = jnp.where(feedback.changed, jnp.nan, jnp.where(renewed, now, before))
        sentries = Sentries(sentries.points, readings, changed)
        return _move_if_blind(sentries, checked, search), search._replace(changed=changed)

    def _margin(self, reading: Array) -> Array:
        """By how much two readings of one point may differ without a change."""
        return self.detection_tolerance + _ROUNDING * jnp.finfo(reading.dtype).eps * jnp.abs(reading)

    def noticed_change(self, state: Any) -> Array:
        return state.sentries.changed


def _readings(feedback: Feedback) -> Array:
    return jnp.concatenate([feedback.value[:, None], feedback.constraints], axis=1)


def _move_if_blind(sentries: Sentries, checked: Feedback, search: Feedback) -> Sentries:
    """A sentry on a plateau, or where the objective is undefined, sees nothing: move it to the batch's best.

    Only the first one moves, and only after a check that found no change, which proves that the batch's
    values are still current.
    """
    value = checked.value[0]
    blind = jnp.isinf(value) | jnp.any(search.value == value)
    best = jnp.argmin(search.value)
    move = blind & checked.evaluated[0] & ~sentries.changed & jnp.isfinite(jnp.min(search.value))
    move = move & (jnp.arange(len(sentries.points)) == 0)
    point, reading = trees.take((search.points, _readings(search)), best)
    points, readings = trees.where(move, (point[None], reading[None]), (sentries.points, sentries.readings))
    return Sentries(points, readings, sentries.changed)
