"""`OnlineOptimizer`: ask and tell for any Python objective."""

import logging
import os
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from benchmarks_jax.options import fields, notices
from benchmarks_jax.options.labels import coordinate_labels
from dynopt_jax.core.contracts import Algorithm, Changes
from dynopt_jax.core.keys import Seed
from dynopt_jax.engine.cell import Precision
from dynopt_jax.engine.step.algorithm_side import MAX_IDLE_STEPS
from dynopt_jax.online import checkpoint
from dynopt_jax.online.arguments import algorithm_of, box_of
from dynopt_jax.online.best import Best, Measured, best_of, estimated, found
from dynopt_jax.online.optimizer_state import NO_SLOTS, OptimizerState
from dynopt_jax.online.pairing import places_of
from dynopt_jax.online.readings import (
    applied_points,
    constraints_by_label,
    measurements_of,
    require_same_rows,
)
from dynopt_jax.online.stepper import Asked, Stepper

_FALSE_ALARMS = 20  # changes, less three for each check that found none, after which a drift is assumed
_log = logging.getLogger(__name__)


class OnlineOptimizer:
    """Track the optimum of an objective that you evaluate yourself.

    Args:
        algorithm: a configuration, or a text such as `"mqso:swarms=5"`. The default is `PeakTracker()`.
        lower, upper: numbers, or one number per coordinate. Equal limits fix a coordinate. Dicts and Series
            are read by label, also for `x0`. The first that has labels sets the order of the coordinates.
        dimension: needed if both limits are single numbers.
        x0: the first point to ask for, such as where a plant is running now.
        changes: "hidden" if the algorithm must detect them, which costs evaluations; "announced" if you
            report each with `tell(..., changed=True)`; "none" for a static objective.

    >>> import dynopt_jax as dj
    >>> optimizer = dj.OnlineOptimizer(dj.RPSO(), lower=[0, 0], upper=[9, 9])
    >>> for _ in range(100):
    ...     optimizer.tell([abs(x - 4).sum() for x in optimizer.ask()])
    >>> optimizer.best.x.round(2)
    array([4., 4.])
    """

    def __init__(
        self,
        algorithm: Algorithm | str | None = None,
        *,
        lower: ArrayLike,
        upper: ArrayLike,
        dimension: int | None = None,
        x0: ArrayLike | None = None,
        seed: int = 0,
        maximize: bool = False,
        changes: Changes = "hidden",
        precision: Precision = "float64",
    ) -> None:
        notices.forget()
        self._box = box_of(lower, upper, dimension, precision, x0)
        self._labels = coordinate_labels(lower, upper, x0)
        self._precision = self._box.dtype.name
        self._seed = fields.check("seed", Seed, seed)
        self._maximize = fields.check("maximize", bool, maximize)
        self._changes = fields.check("changes", Changes, changes)
        self._algorithm = algorithm_of(algorithm)
        if self._algorithm.uses_gradient:
            raise ValueError(
                f"{self._algorithm} needs gradients: use dynopt_jax.minimize, or another algorithm"
            )
        self._steppers: dict[int, Stepper] = {}  # by the number of constraints
        self._stepper(0)  # it checks the algorithm
        self._now = OptimizerState([], NO_SLOTS, self._box[:0], NO_SLOTS)

    def ask(self, n: int | None = None) -> np.ndarray:
        """The next points (k, D) to evaluate, in this order. They stay the same until `tell`.

        Args:
            n: give at most this many. There is always one, and at most the rest of the algorithm's batch.
        """
        n = n if n is None or (type(n) is int and n > 0) else fields.check("n", fields.Count, n)
        now = self._now if self._now.leaves else self._started(0)
        points = now.points[len(now.told) :][:n]
        self._now = now._replace(offered=len(points))
        return points.copy()

    def tell(
        self, values: Any, *, constraints: Any = None, changed: bool = False, points: Any = None
    ) -> None:
        """Report on the points of the last `ask`. After an error nothing has changed, so tell again.

        Args:
            values: one number per point. NaN or inf marks a failed evaluation, which counts as worst.
            constraints: (n,) or (n, C), or (C,) for a single point, met where <= 0. C never changes. One NaN
                may stand for the row of a point that has failed.
            changed: the objective has changed. `values` count as measured *before* the change, and all
                later ones after it. If the change cut the batch short, pass only the values that came
                before it, or none at all.
            points: (n, D), where the values were measured, if that is not where they were asked for, or not
                in that order. Labels are matched with those of the limits.
        """
        now = self._now
        if not now.offered:
            raise ValueError("tell needs an ask first: no points are waiting for values")
        if not isinstance(changed, bool | np.bool_):
            raise TypeError(f"changed must be True or False, got {changed!r}")
        if changed and self._changes == "none":
            raise ValueError("changed=True needs an optimizer with changes='announced' or 'hidden'")
        if now.offered > 1 and (constraints is not None or points is not None):
            require_same_rows(values=values, constraints=constraints, points=points)
        if constraints is not None and not isinstance(constraints, np.ndarray):
            constraints, labels = constraints_by_label(constraints, now.constraint_labels, now.offered)
            now = now._replace(constraint_labels=labels)
        rows = measurements_of(
            values, constraints, now.offered, all_needed=not changed, expected=now.constraints
        )
        applied = None
        if points is not None:
            applied = applied_points(points, len(rows), self._box, self._labels)
            # A plant's tracker fits the points as they were, in the order of time. A lag must not upset that.
            asked = now.points[len(now.told) :][: now.offered]
            places = places_of(applied, asked, self._box, exact=bool(len(now.recommended)))
            if places is not None:
                order = np.argsort(places)
                rows, applied = rows[order], applied[order]
                now = now.with_only(places[order]) if changed else now
        if not len(rows) and now.constraints is None:  # nothing is known yet that a change could spoil
            self._now = now._replace(offered=0)
            return
        count = rows.shape[1] - 1 if len(rows) else now.constraints or 0
        if now.constraints != count and not now.constraints_are_open:
            raise ValueError(f"constraints must have {now.constraints} per point as at first, got {count}")
        rows = rows.reshape(len(rows), 1 + count)
        rows[:, 0] *= -1 if self._maximize else 1

        following = self._told(now, rows, applied)
        if changed or len(following.told) == len(following.points):
            following = self._stepped(following, bool(changed))
        self._now = following
        if now.false_alarm_count < _FALSE_ALARMS <= following.false_alarm_count:
            _log.warning(
                "%s sees a change at nearly every tell, and spends its evaluations on responding. For an "
                "objective that is noisy or drifts all the time, use dynopt_jax.DriftTracker()",
                self._algorithm,
            )

    @property
    def best(self) -> Best:
        """Where to run now: the algorithm's own recommendation, or else the best point since the last change.

        Right after a change `x` is the best point from before it, `value` is NaN and `feasible` is false.

        Raises:
            ValueError: if no point has ever had a finite value.
        """
        now, sign = self._now, -1 if self._maximize else 1
        if now.best is None:
            raise ValueError(
                f"no usable point yet: none of the {now.evaluations:,} evaluations told is finite"
            )
        if len(now.recommended):
            x, value = now.recommended[:-1], float(now.recommended[-1])
            value = now.best.value if np.isnan(value) else value
            return estimated(x, sign * value, now.best.violation == 0, now.evaluations)
        return found(now.best.x, sign * now.best.value, now.best.violation == 0, now.evaluations)

    @property
    def evaluations(self) -> int:
        """The number of values told so far."""
        return self._now.evaluations

    @property
    def changes_noticed(self) -> int:
        """The number of tells that announced a change or in which one was detected."""
        return self._now.changes_noticed

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that it takes to continue, atomically. It also works between `ask` and `tell`."""
        now = self._now if self._now.leaves else self._started(0)
        options = {name: getattr(self, f"_{name}") for name in ("seed", "maximize", "changes", "precision")}
        header, arrays = now.stored(self._stepper(now.constraints or 0))
        header |= {"options": options, "labels": self._labels}
        checkpoint.write(path, self._algorithm, header, arrays | {"box": self._box})

    @classmethod
    def load(cls, path: str | os.PathLike[str], algorithm: Algorithm | str | None = None) -> Self:
        """The optimizer that was saved at `path`. On the same machine it continues bit for bit.

        Nothing that the file names is imported, so an algorithm of your own must be passed again.
        """
        try:
            header, arrays = checkpoint.read(path)
            algorithm = checkpoint.saved_algorithm(header, algorithm)
            box = dict(zip(("lower", "upper", "x0"), arrays["box"], strict=False))
            self = cls(algorithm, **box, **header["options"])
            self._labels = tuple(header.get("labels") or ()) or None
            stepper = self._stepper(header["constraints"] or 0)
            self._now = OptimizerState.restored(
                header, checkpoint.migrated(arrays, algorithm, stepper.layout), stepper
            )
        except KeyError as error:
            raise ValueError(f"cannot load {path}: it lacks {error}") from None
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from None
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A copy finds its compiled programs again when it needs them."""
        with jax.transfer_guard("allow"):
            leaves = [np.array(leaf) for leaf in self._now.leaves]
        return vars(self) | {"_steppers": {}, "_now": self._now._replace(leaves=leaves)}

    def _stepper(self, constraints: int) -> Stepper:
        if constraints not in self._steppers:
            device = next((stepper.device for stepper in self._steppers.values()), None)
            self._steppers[constraints] = Stepper(
                self._algorithm, self._box, constraints, self._changes, device
            )
        return self._steppers[constraints]

    def _started(self, constraints: int) -> OptimizerState:
        stepper = self._stepper(constraints)
        return self._asking(stepper, *stepper.start(self._seed))[0]

    def _told(self, now: OptimizerState, rows: np.ndarray, applied: np.ndarray | None) -> OptimizerState:
        """Note the minimized values and constraints (n, 1 + C) of the next points."""
        constraints, asked = rows.shape[1] - 1, now.points[len(now.told) :][: len(rows)]
        points = asked if applied is None else applied
        best = now.best if now.best and len(now.recommended) else best_of(points, rows, now.best)
        counts: dict[str, Any] = {
            "best": best,
            "constraints": constraints,
            "constraint_labels": now.constraint_labels,
            "evaluations": now.evaluations + len(rows),
        }
        if (now.constraints or 0) != constraints:
            now = self._restarted(now, constraints)
            if not np.array_equal(asked, now.points[len(now.told) :][: len(rows)]):
                return now._replace(**counts)
        if applied is not None and not np.array_equal(applied, asked):
            done = slice(len(now.told), len(now.told) + len(rows))
            slots, moved = now.slots[done], now.points.copy()
            moved[done] = applied
            now = now._replace(
                leaves=self._stepper(constraints).moved(now.leaves, slots, applied[: len(slots)]),
                points=moved,
            )
        return now._replace(told=np.vstack([now.told, rows]) if len(now.told) else rows, offered=0, **counts)

    def _restarted(self, before: OptimizerState, constraints: int) -> OptimizerState:
        """Start again from the same keys with the true number of constraints. All readings so far failed."""
        now = self._started(constraints)._replace(constraints=constraints)
        while left := before.evaluations - now.evaluations:
            count = min(left, len(now.points))
            now = self._told(now, np.full((count, 1 + constraints), np.nan), None)
            now = self._stepped(now, False) if count == len(now.points) else now
        return now._replace(changes_noticed=before.changes_noticed)

    def _stepped(self, now: OptimizerState, changed: bool) -> OptimizerState:
        """Tell the algorithm all that is known of its batch, and ask it again."""
        stepper = self._stepper(now.constraints or 0)
        slots, rows = now.slots[: len(now.told)], now.told[: len(now.slots)]
        if len(now.outside_slots):
            reached = (
                now.outside_slots[now.outside_slots < slots.max(initial=0)] if changed else now.outside_slots
            )
            failed = np.full((len(reached), rows.shape[1]), np.nan)
            slots, rows = np.append(slots, reached), np.vstack([rows, failed])
        following, noticed = self._asking(stepper, *stepper.step(now.leaves, slots, rows, changed))

        detected, best, false_alarm_count = noticed and not changed, now.best, now.false_alarm_count
        if best is not None and len(following.recommended):
            best = best_of(now.points, now.told) or Measured(best.x)
        elif best is not None and (changed or detected):
            # A detected change may lie anywhere in the batch, so only the last value is sure to be current.
            # The best point goes last in the next batch: it then has a value even if the drift never stops.
            rechecked = detected and len(now.told) > len(now.slots)
            best = Measured(((best_of(now.points, now.told) if rechecked else None) or best).x)
            if detected:
                following = following._replace(points=np.vstack([following.points, best.x]))
            if rechecked:
                best = best_of(now.points[-1:], now.told[-1:], best)
        if now.checking and not changed and false_alarm_count < _FALSE_ALARMS:
            false_alarm_count = max(false_alarm_count + (1 if detected else -3), 0)
        return following._replace(
            best=best,
            constraints=now.constraints,
            constraint_labels=now.constraint_labels,
            evaluations=now.evaluations,
            changes_noticed=now.changes_noticed + (changed or detected),
            false_alarm_count=false_alarm_count,
        )

    def _asking(self, stepper: Stepper, leaves: list[Any], asked: Asked) -> tuple[OptimizerState, bool]:
        """Step over batches that need no value."""
        noticed = False
        for _ in range(MAX_IDLE_STEPS):
            noticed |= bool(asked.noticed)
            inside = ((self._box[0] <= asked.points) & (asked.points <= self._box[1])).all(axis=1)
            slots = np.flatnonzero(asked.active & inside)
            outside_slots = np.flatnonzero(asked.active & ~inside)
            if len(slots):
                extras = asked.recommended, bool(asked.checking)
                return OptimizerState(leaves, slots, asked.points[slots], outside_slots, *extras), noticed
            leaves, asked = stepper.step(
                leaves, outside_slots, np.full((len(outside_slots), 1), np.nan), False
            )
        raise ValueError(f"{self._algorithm} asked for no point in the box in {MAX_IDLE_STEPS} steps")
