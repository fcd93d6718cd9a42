"""When an `OnlineOptimizer` calls its algorithm, and with what. Each method gives a new state."""

import math
from typing import Any

import numpy as np

from dynopt_jax.core.context import ContextualAlgorithm, ObservingAlgorithm
from dynopt_jax.core.contracts import Algorithm, Changes
from dynopt_jax.engine.step.algorithm_side import MAX_IDLE_STEPS
from dynopt_jax.online.best import Measured, best_of
from dynopt_jax.online.optimizer_state import NO_ROWS, NO_SLOTS, OptimizerState
from dynopt_jax.online.programs import Asked
from dynopt_jax.online.records.context import Context
from dynopt_jax.online.records.logs import Logs
from dynopt_jax.online.stepper import Moment, Stepper

FALSE_ALARMS = 20  # changes, less three for each check that found none, after which a drift is assumed


class Driver:
    """Without a context or a time, the algorithm is told and asked again as soon as its batch is done.

    With either, that has to wait for the next `ask`. Until then, what the algorithm would say is found by
    taking the step and dropping the state that it gives.
    """

    def __init__(self, algorithm: Algorithm, seed: int, changes: Changes, logs: Logs) -> None:
        self.algorithm, self._seed, self._changes, self._logs = algorithm, seed, changes, logs
        self._box, self._is_contextual = logs.coordinates.box, isinstance(algorithm, ContextualAlgorithm)
        self._context = len(logs.sensors.names) if self._is_contextual else 0
        self._steppers: dict[tuple[int, bool], Stepper] = {}
        self.recommends = self.stepper(0).recommends  # which checks the algorithm

    def __getstate__(self) -> dict[str, Any]:
        """A copy finds its compiled programs again when it needs them."""
        return vars(self) | {"_steppers": {}}

    def stepper(self, constraints: int | None, first: np.ndarray | None = None) -> Stepper:
        key = constraints or 0, first is not None
        if key not in self._steppers:
            device = next((stepper.device for stepper in self._steppers.values()), None)
            box = self._box if first is None else np.vstack([self._box, first])
            self._steppers[key] = Stepper(self.algorithm, box, key[0], self._changes, device, self._context)
        return self._steppers[key]

    def asked(self, now: OptimizerState, context: Context = (), time: float = math.nan) -> OptimizerState:
        """With points that are not told yet, and fit this context and time."""
        if not self._needs_moment(now, time):
            now = now if len(now.points) else self._next(now, None)._replace(known_time=math.nan)
        elif len(now.points) and now.chosen_for is None:
            now = now._replace(chosen_for=context, known_time=time)  # the first time says nothing yet
        elif not self._batch_serves(now, context, time):
            now = self._at(now, context, time)._replace(chosen_for=context, known_time=time)
        return now if now.candidate is None else self._with_candidate(now, now.candidate)

    def current(self, now: OptimizerState) -> OptimizerState:
        """As the algorithm would be if it had all readings. It is only to be looked at."""
        is_behind = now.chosen_for is not None and (len(now.told) or now.changed)
        if len(now.points) and not is_behind and now.unseen is None:
            return now
        if not len(now.points) and (now.best is None or not self.recommends):
            return now
        if self._needs_moment(now, math.nan):
            return self._at(now, now.context or (), None)
        return self._next(self._caught_up(now), None)

    def recommended(self, now: OptimizerState, context: Context, time: float) -> np.ndarray | None:
        """The point (D,) for this context and time, or None if neither has a bearing on it."""
        is_timed = not (math.isnan(time) or math.isnan(now.known_time))
        if not (self.recommends and self._is_contextual and (self._context or is_timed)):
            return None
        return self._at(now, context, time if is_timed else None).recommended[:-1]

    def told(
        self, now: OptimizerState, rows: np.ndarray, points: np.ndarray, changed: bool
    ) -> OptimizerState:
        """After the minimized values and constraints (n, 1 + C) of the next points, as they were applied."""
        now = self._noted(now, rows, points)
        is_done = changed or len(now.told) == len(now.points)
        if now.unseen is not None and (is_done or now.chosen_for is not None):
            return self._caught_up(now._replace(changed=changed))
        if changed:
            now = now._replace(changed=True)
        return self._next(now, None) if is_done and now.chosen_for is None else now

    def observed(self, now: OptimizerState, table: np.ndarray) -> OptimizerState:
        """After readings that were not asked for, as rows of the history."""
        columns, coordinates = self._logs.columns, self._logs.coordinates
        points, rows = coordinates.points(table[:, columns.values]), table[:, columns.readings]
        if (now.constraints or 0) != rows.shape[1] - 1:
            waiting = now.untold[: now.offered]
            now = self._restarted(now, rows.shape[1] - 1)._replace(offered=len(waiting))
            now = self._moved(now, waiting) if len(waiting) else now
        # The value at a point between two steps is not that of any point that could be handed out.
        counting = slice(None) if self.recommends else coordinates.are_on_steps(points)
        best, before = best_of(points[counting], rows[counting], now.best), now.best
        now = now._replace(
            history=now.history.extended(table),
            observations=now.observations + len(table),
            constraints=rows.shape[1] - 1,
            best=best,
        )
        if not isinstance(self.algorithm, ObservingAlgorithm):
            if best is None or best is before:  # or a steady flow of readings would leave no room to search
                return now
            is_first = now.leaves is None and len(self._box) == 2
            return now._replace(first=best.x.copy()) if is_first else now._replace(candidate=best.x.copy())
        if now.unseen is not None:
            table = np.vstack([now.unseen, table])[-max(len(table), now.history.capacity) :]
        now = now._replace(unseen=table)
        is_under_way = now.offered or (len(now.told) and not self._is_contextual)
        return now if is_under_way else self._caught_up(now)

    def _needs_moment(self, now: OptimizerState, time: float) -> bool:
        return self._is_contextual and bool(self._context or now.chosen_for is not None or time == time)

    def _batch_serves(self, now: OptimizerState, context: Context, time: float) -> bool:
        is_open = len(now.told) < len(now.points) and not now.changed
        return is_open and context == now.chosen_for and (math.isnan(time) or time == now.known_time)

    def _at(self, now: OptimizerState, context: Context, time: float | None) -> OptimizerState:
        """The next batch in this context. With None, no time has passed."""
        now = self._caught_up(now)
        elapsed = 0.0 if time is None else now.clock.elapsed(time - now.known_time)
        return self._next(now, Moment(context, 0.0 if elapsed < 0 else elapsed))

    def _x0(self, now: OptimizerState) -> np.ndarray | None:
        """The first point, while it is due."""
        if now.evaluations:
            return None
        return self._box[2] if len(self._box) > 2 else now.first

    def _noted(self, now: OptimizerState, rows: np.ndarray, points: np.ndarray) -> OptimizerState:
        constraints, asked = rows.shape[1] - 1, now.untold[: len(rows)]
        best = now.best if now.best and self.recommends else best_of(points, rows, now.best)
        counts: dict[str, Any] = {"best": best, "evaluations": now.evaluations + len(rows), "offered": 0}
        if (now.constraints or 0) != constraints:
            now = self._restarted(now, constraints)
            if now.chosen_for is None and not np.array_equal(asked, now.untold[: len(rows)]):
                return now._replace(**counts)
            asked = now.untold[: len(rows)]
        if points.tobytes() != asked.tobytes():
            now = self._moved(now, points)
        told = np.vstack([now.told, rows]) if len(now.told) else rows
        return now._replace(told=told, constraints=constraints, **counts)

    def _moved(self, now: OptimizerState, points: np.ndarray, place: int = 0) -> OptimizerState:
        """With these points in place of those that are not told yet, from `place` on."""
        start, stop = len(now.told) + place, len(now.told) + place + len(points)
        slots, stepper = now.slots[start:stop], self.stepper(now.constraints, now.first)
        return now._replace(
            leaves=stepper.moved(now.leaves or [], slots, points[: len(slots)]),
            points=np.concatenate([now.points[:start], points, now.points[stop:]]),
        )

    def _with_candidate(self, now: OptimizerState, point: np.ndarray) -> OptimizerState:
        """In place of the next search point that has not been handed out, if the batch has one."""
        taken = max(now.offered, self._x0(now) is not None)
        searching = np.isin(now.slots[len(now.told) + taken :], np.flatnonzero(now.searching))
        if not searching.any():
            return now
        return self._moved(now, point[None], taken + int(searching.argmax()))._replace(candidate=None)

    def _restarted(self, before: OptimizerState, constraints: int) -> OptimizerState:
        """Start again from the same keys with the true number of constraints. All readings so far failed."""
        now = before._replace(
            leaves=None, points=before.points[:0], constraints=constraints, unseen=None, changed=False
        )
        if not len(before.points):
            return now
        if before.chosen_for is not None:
            return self._next(now, Moment(before.chosen_for, math.nan))
        now = self._next(now._replace(evaluations=0, false_alarm_count=0), None)
        while left := before.evaluations - now.evaluations:
            points = now.points[:left]
            now = self.told(now, np.full((len(points), 1 + constraints), np.nan), points, False)
        return now._replace(changes_noticed=before.changes_noticed)

    def _caught_up(self, now: OptimizerState) -> OptimizerState:
        """If there is a log that the algorithm has not had: end its batch, and give it that."""
        if (unseen := now.unseen) is None:
            return now
        stepper = self.stepper(now.constraints, now.first)
        if len(now.points):
            leaves, noticed = stepper.tell(now.leaves or [], *self._feedback(now), now.changed)
            rest = now._replace(points=now.points[:0], slots=NO_SLOTS, told=NO_ROWS, changed=False, offered=0)
            now = self._reckoned(now, rest, noticed)
        else:
            leaves = stepper.init(self._seed, now.first) if now.leaves is None else now.leaves
        for piece in self._logs.pieces(now.history.table, unseen, now.clock):
            leaves = stepper.observe(leaves, piece)
        newest = np.fmax.reduce(unseen[:, self._logs.columns.time], initial=now.known_time)
        return now._replace(leaves=leaves, unseen=None, known_time=float(newest))

    def _next(self, now: OptimizerState, moment: Moment | None) -> OptimizerState:
        """Tell the algorithm all that is known of its batch, if it has one, and ask it."""
        stepper, x0 = self.stepper(now.constraints, now.first), self._x0(now)
        if len(now.points):
            stepped = self._step(stepper, now.leaves or [], *self._feedback(now), now.changed, moment, x0)
        elif now.leaves is None and moment is None:
            stepped = stepper.start(self._seed, now.first)
        else:
            leaves = stepper.init(self._seed, now.first) if now.leaves is None else now.leaves
            stepped = stepper.ask(leaves, moment, x0)
        following, noticed = self._asking(now, stepper, *stepped, moment)
        return self._reckoned(now, following, noticed) if len(now.points) else following

    @staticmethod
    def _step(
        stepper: Stepper,
        leaves: list[Any],
        slots: np.ndarray,
        rows: np.ndarray,
        changed: bool,
        moment: Moment | None,
        x0: np.ndarray | None,
    ) -> tuple[list[Any], Asked]:
        if moment is None:
            return stepper.step(leaves, slots, rows, changed)
        return stepper.step_in_context(leaves, slots, rows, changed, moment, x0)

    @staticmethod
    def _feedback(now: OptimizerState) -> tuple[np.ndarray, np.ndarray]:
        """The slots that were evaluated, and their rows."""
        slots, rows, reached = now.slots[: len(now.told)], now.told[: len(now.slots)], now.outside_slots
        if not len(reached):
            return slots, rows
        if now.changed or len(now.told) < len(now.points):
            reached = reached[reached < slots.max(initial=0)]
        return np.append(slots, reached), np.vstack([rows, np.full((len(reached), rows.shape[1]), np.nan)])

    def _asking(
        self, now: OptimizerState, stepper: Stepper, leaves: list[Any], asked: Asked, moment: Moment | None
    ) -> tuple[OptimizerState, bool]:
        """Step over batches that need no value."""
        noticed = False
        for _ in range(MAX_IDLE_STEPS):
            noticed |= asked.noticed
            slots, outside_slots = asked.active.nonzero()[0], NO_SLOTS
            inside = (self._box[0] <= asked.points) & (asked.points <= self._box[1])
            if np.count_nonzero(inside) < inside.size:
                is_inside = inside.all(axis=1)[slots]
                slots, outside_slots = slots[is_inside], slots[~is_inside]
            if len(slots):
                return now._replace(
                    leaves=leaves,
                    points=asked.points.take(slots, axis=0),
                    slots=slots,
                    outside_slots=outside_slots,
                    searching=asked.searching,
                    recommended=asked.recommended,
                    checking=asked.checking,
                    told=NO_ROWS,
                    changed=False,
                    offered=0,
                ), noticed
            failed, moment = np.full((len(outside_slots), 1), np.nan), moment and moment._replace(elapsed=0.0)
            leaves, asked = self._step(stepper, leaves, outside_slots, failed, False, moment, self._x0(now))
        raise ValueError(f"{self.algorithm} asked for no point in the box in {MAX_IDLE_STEPS} steps")

    def _reckoned(self, now: OptimizerState, following: OptimizerState, noticed: bool) -> OptimizerState:
        """The `following` state with the best point and the counts after the batch of `now`."""
        changed, best, false_alarm_count = now.changed, now.best, now.false_alarm_count
        detected, points = noticed and not changed, following.points
        if best is not None and self.recommends:
            best = (best_of(now.points, now.told) or Measured(best.x)) if len(now.told) or changed else best
        elif best is not None and (changed or detected):
            # A detected change may lie anywhere in the batch, so only the last value is sure to be current.
            # The best point goes last in the next batch: it then has a value even if the drift never stops.
            rechecked = detected and len(now.told) > len(now.slots)
            best = Measured(((best_of(now.points, now.told) if rechecked else None) or best).x)
            if detected and len(points):
                points = np.vstack([points, best.x])
            if rechecked:
                best = best_of(now.points[-1:], now.told[-1:], best)
        was_checked = now.checking and not changed and len(now.told) >= len(now.slots)
        if was_checked and false_alarm_count < FALSE_ALARMS:
            false_alarm_count = max(false_alarm_count + (1 if detected else -3), 0)
        return following._replace(
            points=points,
            best=best,
            changes_noticed=now.changes_noticed + (changed or detected),
            false_alarm_count=false_alarm_count,
        )
