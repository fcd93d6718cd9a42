"""Who gets the next step.

A tracker's promise is its value minus a multiple of its gap. Values are only compared with each other, or
with the stake: what the leader loses when its peak shifts. So the objective's scale and offset do not matter.
"""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.algorithms.peak_tracker.pool import NOBODY, Tracker, lowest
from dynopt_jax.core import scoring, trees
from dynopt_jax.core.contracts import Space

_URGENT, _WORTHWHILE = 0.15, 0.075  # gains, in stakes
_DOUBT = 1.7  # the optimism of a second look, against the first
_HASTE = 10  # times sqrt(D): the generations per environment for which a tracker can be urgent
_MATURITY, _CALM_MATURITY = 3.5, 0.5  # times max(D, 5): the generations before a shape is learnt
_OVERNIGHT = 2  # the stakes that a stale tracker may have gained in a change
_LOOSE = 0.55  # a step, in shifts, that risks losing the peak
_MAX_DEBT, _MAX_ADVANCE = 100, 10  # steps owed to exploration, or spent on it ahead of time
_POLISH, _CALM_POLISH, _CALM_EXPLORATION = 0.4, 0.8, 0.2  # shares of the steps
_STUCK = 0.19  # a leader's gap, in stakes, below which a fresh descent promises as much as polishing
_STUCK_POLISH = 0.25  # the share of the steps that the two then divide
_CALM = 200  # times D: the least steps without a change after which the problem counts as static


class Task(enum.IntEnum):
    REFRESH = 0  # evaluate stale trackers again
    SCOUT = 1  # evaluate random points
    CLIMB = 2  # a generation of one tracker
    CHALLENGE = 3  # the first generation of a copy of the leader, with a longer step


class _Choice(enum.IntEnum):
    """What a step is given to."""

    REFRESH = enum.auto()
    EXPLORATION = enum.auto()
    SPARE = enum.auto()  # exploration, because nothing else needs the step
    POLISH = enum.auto()  # the leader's guaranteed share
    LEADER = enum.auto()
    FAVOURITE = enum.auto()
    OUTSIDER = enum.auto()
    STRAGGLER = enum.auto()
    CHALLENGER = enum.auto()


class Policy(NamedTuple):
    optimism: Array | float
    maintenance: Array | float
    exploration: Array  # the share of steps that is due now
    on_ridge: Array  # the learnt shape is elongated, so the leader's gap understates what it can gain
    chance: Array  # uniform in [0, 1)


class Standing(NamedTuple):
    """The leader: the best tracker that is not stale, if there is one."""

    row: Array
    score: Array
    value: Array
    stake: Array


class Schedule(NamedTuple):
    task: Array
    row: Array  # the tracker that climbs, or the row that a newcomer takes
    leader: Standing
    explorer: Array  # a row, or NOBODY
    challenger: Array  # a row, or NOBODY
    spare: Array  # the step explores because nothing else needs it
    debt: Array  # steps owed to exploration
    polish: Array  # progress towards the leader's next guaranteed step
    elapsed: Array  # steps since the last change
    last_elapsed: Array  # steps in the environment before

    @classmethod
    def first(cls) -> "Schedule":
        zero, row, nobody = jnp.zeros((), float), jnp.int32(0), jnp.int32(NOBODY)
        leader = Standing(row, zero + jnp.inf, zero + jnp.inf, zero)
        task = jnp.int32(Task.SCOUT)
        return cls(task, row, leader, nobody, nobody, jnp.asarray(False), zero, zero, row, row)

    def does(self, task: Task) -> Array:
        return self.task == int(task)

    def is_calm(self, space: Space) -> Array:
        """Whether no change is in sight, so that precision is all that is left to gain."""
        overdue = self.elapsed > jnp.maximum(2 * self.last_elapsed, _CALM * space.dimension)
        return overdue | (space.changes == "none")

    def is_mature(self, tracker: Tracker, space: Space) -> Array:
        """Whether the tracker has had so many generations that its peak may need a shape."""
        share = jnp.where(self.is_calm(space), _CALM_MATURITY, _MATURITY)
        return tracker.practice >= share * max(space.dimension, 5)


class _Candidate(NamedTuple):
    row: Array
    number: Array  # by which it was chosen; +inf if no tracker qualifies


class _Candidates(NamedTuple):
    leader: _Candidate  # by score
    favourite: _Candidate  # by promise
    outsider: _Candidate  # by promise on a second, more optimistic look
    straggler: _Candidate  # the best that risks losing its peak
    forgotten: _Candidate  # the best that is stale
    vacancy: _Candidate  # a free row, or else that of the worst tracker


def _candidates(
    schedule: Schedule, pool: Tracker, reach: Array, overtaken: Array, policy: Policy, space: Space
) -> _Candidates:
    rows, root = jnp.arange(len(pool.score), dtype=jnp.int32), math.sqrt(space.dimension)
    current = pool.alive & (~pool.stale | overtaken) & (rows != schedule.challenger)
    able, settled = current & ~pool.spent, rows != schedule.explorer
    # An infeasible tracker counts by its value for as long as it is young, so that it can come back.
    young = pool.age < _HASTE * root
    contending = able & (scoring.is_feasible(pool.score) | young)
    loose = (pool.strategy.step > _LOOSE * reach) & (pool.age < policy.maintenance * root)
    finite_score = jnp.minimum(pool.score, jnp.finfo(pool.score.dtype).max)
    contests = [
        (current, pool.score),
        (able & young, pool.value - policy.optimism * pool.gap),
        (contending, pool.value - _DOUBT * policy.optimism * pool.gap),
        (able & settled & loose, finite_score),
        (pool.stale, pool.value),
        (settled & (rows != schedule.challenger), -jnp.where(pool.alive, finite_score, jnp.inf)),
    ]
    winners = lowest(jnp.stack([jnp.where(entered, numbers, jnp.inf) for entered, numbers in contests]))
    return _Candidates(*(_Candidate(*winner) for winner in zip(*winners, strict=True)))


def plan(
    schedule: Schedule, pool: Tracker, reach: Array, overtaken: Array, policy: Policy, space: Space
) -> Schedule:
    """The next step. `overtaken`: the last was a refresh, and a change has already undone it."""
    first, favourite, outsider, straggler, forgotten, vacancy = _candidates(
        schedule, pool, reach, overtaken, policy, space
    )
    calm, led = schedule.is_calm(space), jnp.isfinite(first.number)
    leader = trees.take(pool, first.row)
    value, stake = leader.value, leader.slope * reach
    improving, mature = led & ~leader.spent, schedule.is_mature(leader, space)

    urgent = value - favourite.number > _URGENT * stake
    pressing = ~led | ~urgent | (forgotten.number - _OVERNIGHT * stake < favourite.number)
    refresh = jnp.any(pool.stale) & ~overtaken & pressing
    # Among ripples a strategy settles short of the summit, and each descent settles somewhere else.
    changing = ~calm & (schedule.last_elapsed > 0)
    stuck = led & changing & (leader.age > 2) & (leader.gap < _STUCK * stake)
    share = jnp.where(calm | policy.on_ridge, _CALM_POLISH, jnp.where(stuck, _STUCK_POLISH, _POLISH))
    polish = schedule.polish + jnp.where(stuck | (improving & mature), share, 0)
    rules = [  # the first that applies
        (refresh, _Choice.REFRESH),
        (~led | (schedule.debt > _MAX_DEBT), _Choice.EXPLORATION),
        ((polish > 1) & stuck & (~improving | (policy.chance < 0.5)), _Choice.CHALLENGER),
        (polish > 1, _Choice.POLISH),
        (urgent, _Choice.FAVOURITE),
        (schedule.debt > 0, _Choice.EXPLORATION),
        (value - outsider.number > _WORTHWHILE * stake, _Choice.OUTSIDER),
        (jnp.isfinite(straggler.number), _Choice.STRAGGLER),
        (improving & ~mature & ~stuck, _Choice.LEADER),
        (calm, _Choice.CHALLENGER),
    ]
    choice = _first(rules, _Choice.SPARE)
    chosen = {name: choice == int(name) for name in _Choice}

    exploring, polishing = chosen[_Choice.EXPLORATION] | chosen[_Choice.SPARE], chosen[_Choice.POLISH]
    climbers = [
        (exploring, schedule.explorer),
        (polishing | chosen[_Choice.LEADER], first.row),
        (chosen[_Choice.FAVOURITE], favourite.row),
        (chosen[_Choice.OUTSIDER], outsider.row),
        (chosen[_Choice.STRAGGLER], straggler.row),
        (chosen[_Choice.CHALLENGER], schedule.challenger),
    ]
    row = _first(climbers, NOBODY)
    tasks = [(refresh, Task.REFRESH), (row != NOBODY, Task.CLIMB), (exploring, Task.SCOUT)]
    debt = schedule.debt + jnp.where(calm, _CALM_EXPLORATION, policy.exploration) - exploring
    paid = polishing | chosen[_Choice.CHALLENGER]
    return schedule._replace(
        task=_first(tasks, Task.CHALLENGE),
        row=jnp.where(row != NOBODY, row, vacancy.row),
        leader=Standing(first.row, first.number, value, stake),
        spare=chosen[_Choice.SPARE],
        debt=jnp.maximum(debt, -_MAX_ADVANCE),
        polish=jnp.where(polish > 1, jnp.where(paid, polish - 1, schedule.polish), polish),
        elapsed=jnp.minimum(schedule.elapsed + 1, 2**29),
    )


def _first(cases: Sequence[tuple[Array, ArrayLike]], otherwise: ArrayLike) -> Array:
    """The integer of the first case that holds."""
    chosen = jnp.int32(otherwise)
    for holds, number in reversed(cases):
        chosen = jnp.where(holds, jnp.int32(number), chosen)
    return chosen
