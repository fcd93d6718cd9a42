"""What a repair method remembers, and the order of its rounds."""

import enum
import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.genetic.repairs import Repairs
from dynopt_jax.core import scoring
from dynopt_jax.core.contracts import Space
from dynopt_jax.parts import Sentries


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
