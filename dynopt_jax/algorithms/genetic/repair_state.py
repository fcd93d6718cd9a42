"""What a repair method remembers, and the order of its rounds."""

import enum
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import scoring, trees
from dynopt_jax.core.contracts import Feedback, Space
from dynopt_jax.parts import Sentries


class Repairs(NamedTuple):
    """A slot makes one try per step, so that none is queried after its first feasible one."""

    targets: Array  # (N, D), the points s to repair
    anchors: Array  # (N, D), the points r that they are drawn towards
    points: Array  # (N, D), the latest tries z
    wanted: Array  # (N,) bool, the slots that get a value in the end
    pending: Array  # (N,) bool, those of them that are still trying
    tried: Array  # () int32, steps of queries so far

    @classmethod
    def none(cls, points: Array) -> "Repairs":
        idle = jnp.zeros(len(points), bool)
        return cls(points, points, points, idle, idle, jnp.int32(0))

    @property
    def querying(self) -> Array:
        return jnp.any(self.pending)

    def next_tries(self, key: Array, space: Space, *, anywhere: Array) -> "Repairs":
        """z = r + a (s - r) with a ~ U(0, 1), or a uniform point if it may lie `anywhere`."""
        share_key, point_key = jax.random.split(key)
        share = jax.random.uniform(share_key, (len(self.points), 1))
        between = space.clip(self.anchors + share * (self.targets - self.anchors))
        tries = trees.apply_if(anywhere, lambda _: space.sample(point_key, len(between)), between)
        return self._replace(points=trees.where(self.pending | (self.tried == 0), tries, self.points))

    def answered(self, feedback: Feedback, *, limit: Array, fall_back: Array) -> "Repairs":
        """After a step of queries. A slot that has failed `limit` times falls back on r, or is dropped."""
        # Outside a run a query has a value, too. Reading it would make the search depend on the driver.
        found = self.pending & feedback.evaluated & jnp.all(feedback.constraints <= 0, axis=1)
        failed = self.pending & ~found & (self.tried + 1 >= limit)
        return self._replace(
            points=trees.where(found, feedback.points, trees.where(failed, self.anchors, self.points)),
            wanted=self.wanted & (fall_back | ~failed),
            pending=self.pending & ~found & ~failed,
            tried=self.tried + 1,
        )


class Round(enum.IntEnum):
    """A round is some steps of queries, and then one step of evaluations."""

    START = 0  # evaluate the first reference points
    RESPOND = 1  # evaluate them again after a change
    REDRAW = 2  # draw those that are not feasible again
    RESCORE = 3  # repair the search points
    BREED = 4  # repair their children
    REVIEW = 5  # evaluate the reference points again, to compare their children with
    IMPROVE = 6  # evaluate those children that are feasible


class Scored(NamedTuple):
    points: Array  # (N, D)
    score: Array  # (N,)

    @classmethod
    def unknown(cls, points: Array) -> "Scored":
        return cls(points, jnp.full(len(points), jnp.inf, float))


class RepairState(NamedTuple):
    space: Space
    search: Scored  # (N,), each with the score of its repair
    references: Scored  # (R,)
    round: Array  # () int32, a `Round`
    repairs: Repairs
    reference_of: Array  # (N,) int32, the reference point that each slot competes with
    adopted: Array  # (N,) bool, the slots whose evaluated point replaces the search point
    evaluations: Array  # () int32, of search points since the reference points were last bred
    pending: Array  # () bool, a change waits for its answer
    own: Any  # whatever else the algorithm keeps
    sentries: Sentries

    def during(self, *rounds: Round) -> Array:
        return functools.reduce(operator.or_, (self.round == int(one) for one in rounds))

    def next_round(self, reference_period: int, respond: Array) -> "RepairState":
        due = self.during(Round.BREED) & (self.evaluations >= reference_period)
        checked = self.during(Round.START, Round.RESPOND)
        rules = (  # the first that holds decides
            (checked & ~jnp.all(scoring.is_feasible(self.references.score)), Round.REDRAW),
            (checked | self.during(Round.REDRAW), Round.RESCORE),
            (self.during(Round.RESCORE), Round.BREED),
            (respond, Round.RESPOND),
            (due, Round.REVIEW if self.space.changes == "hidden" else Round.IMPROVE),
            (self.during(Round.REVIEW), Round.IMPROVE),
        )
        following = jnp.int32(Round.BREED)
        for holds, outcome in reversed(rules):
            following = jnp.where(holds, int(outcome), following)
        return self._replace(
            round=following,
            repairs=self.repairs._replace(tried=jnp.int32(0)),
            evaluations=jnp.where(following == int(Round.IMPROVE), 0, self.evaluations),
        )
