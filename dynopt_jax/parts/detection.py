"""Changes: detecting them with sentries, and deciding when to answer one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax.options.fields import NonNegative, SizeOrZero
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Algorithm, Batch, Feedback, Space

_ROUNDING = 64  # in units of the last place: two compiled kernels may round one point differently
_ENOUGH = 0.25  # of a round of search. The papers answer every change at once, so we wait no more than needed


class ChangeResponse(NamedTuple):
    """When to answer a change: now, unless an answer is under way; then search once first.

    An algorithm that answered every change at once would, at a short period, do nothing else.

    Attributes:
        pending: () bool, a change waits for its answer.
        under_way: () bool, an answer has begun, and the round of search that follows it has not ended.

    With a change in every step, this algorithm answers in one step and searches in the next:

    >>> change, answering, steps = ChangeResponse.idle(), False, []
    >>> for _ in range(4):
    ...     change, answering = change.after(changed=True, round_ended=not answering)
    ...     steps.append("answer" if answering else "search")
    >>> steps
    ['answer', 'search', 'answer', 'search']
    """

    pending: Array
    under_way: Array

    @classmethod
    def idle(cls) -> "ChangeResponse":
        """For `init`."""
        return cls(jnp.asarray(False), jnp.asarray(False))

    def after(
        self, changed: ArrayLike, round_ended: ArrayLike, *, progress: ArrayLike | None = None
    ) -> tuple["ChangeResponse", Array]:
        """For every `tell`: the record after this step, and whether to begin an answer now.

        Args:
            changed: (), whether this step brought a change.
            round_ended: (), whether it ended a round of search. Evaluating memories again is no search.
            progress: (), the share of that round's points that have been evaluated, for a round that
                takes many steps or that an announced change may cut short. A new change is then answered
                at once if this is a quarter or more, and otherwise at a later round's end.
        """
        ended = jnp.asarray(round_ended)
        if progress is not None:
            ended = jnp.where(self.pending, ended, jnp.asarray(progress) >= _ENOUGH)
        pending, under_way = self.pending | changed, self.under_way & ~ended
        respond = pending & ~under_way
        return ChangeResponse(pending & under_way, under_way | respond), respond


class Sentries(NamedTuple):
    """K fixed points whose values are compared with earlier ones. `DetectingAlgorithm` makes and uses them.

    Attributes:
        points: (K, D).
        readings: (K, 1 + C), value and constraints as first read in this environment; NaN until then.
        changed: () bool, whether the last `tell` learned of a change.

    >>> import dynopt_jax as dj, jax
    >>> DetectingAlgorithm(detectors=3).post_sentries(jax.random.key(0), dj.Space.of(0, [1, 1])).points.shape
    (3, 2)
    """

    points: Array
    readings: Array
    changed: Array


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

    Only the first one moves, and only if the best's value is still current. A check that found no change
    proves that. Between checks, a later slot with the sentry's own value does. Where the objective is
    undefined it moves without that proof, since it could not have seen a change there.
    """
    was_checked, best = checked.evaluated[0], jnp.argmin(search.value)
    value = jnp.where(was_checked, checked.value[0], sentries.readings[0, 0])
    witnesses = was_checked | (jnp.arange(len(search.value)) > best)
    blind = jnp.isinf(value) | jnp.any(witnesses & (search.value == value))
    move = blind & ~sentries.changed & jnp.isfinite(jnp.min(search.value))
    move = move & (jnp.arange(len(sentries.points)) == 0)
    point, reading = trees.take((search.points, _readings(search)), best)
    points, readings = trees.where(move, (point[None], reading[None]), (sentries.points, sentries.readings))
    return Sentries(points, readings, sentries.changed)
