"""The base of the repair methods: search points that are scored by feasible points near them."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
from annotated_types import Ge, Le
from jax import Array

from benchmarks_jax.options.fields import Count, Share, Size, SizeOrZero, Traced, TwoOrMore
from dynopt_jax.algorithms.genetic.operators import Pressure, best_first, draw_ranks
from dynopt_jax.algorithms.genetic.repair_state import Repairs, RepairState, Round, Scored
from dynopt_jax.core import scoring, trees
from dynopt_jax.core.contracts import Batch, Feedback, Space
from dynopt_jax.core.ranges import Choices, Variable
from dynopt_jax.parts import ChangeResponse, DetectingAlgorithm, PopulationReportingAlgorithm


class RepairAlgorithm(DetectingAlgorithm, PopulationReportingAlgorithm):
    """Genocop III's two populations. Search points s may be infeasible; reference points r should not be.

        z = a s + (1 - a) r,  a ~ U(0, 1),  r drawn uniformly      until z is feasible, at most `tries` times
        score(s) = f(z);  r <- z if that is better;  s <- z with probability `replacement_rate`

    Every search point is repaired, also a feasible one, and z = r if all tries fail. Each try is one
    constraint query. Without constraints the first try stands, and nothing is queried. From time to time
    each reference point has a child, which replaces it if it is feasible and better. Where changes are
    hidden, the parents are evaluated again for that, as upkeep.

    At the start, and after a change that is detected or announced, the reference points are evaluated, the
    infeasible ones are drawn again up to `tries` times, and the search points are repaired.

    The repair follows the code of Genocop III, version 1.0 (Nazhiyath and Michalewicz, 1995). Departures:
    a whole generation is bred and repaired at once; z = r is evaluated, where that code charges for r's
    stored value; and s is evaluated as it is if r is known to be infeasible, so that the search can begin
    without a feasible point. The response to a change and the defaults are a reconstruction.

    Attributes:
        population: the number N of search points.
        references: the number of reference points, at most N.
        tries: use 1 or 2 where queries are charged, as they are in effect in `OnlineOptimizer`.
        reference_period: the evaluations of search points between two breedings of the reference points.
        selection_pressure: q. A parent has rank i, 0 for the best, with probability ~ q (1 - q)^i.
    """

    detectors: SizeOrZero = 0
    population: Annotated[TwoOrMore, Choices(10, 20, 40)] = 20
    references: Annotated[Size, Choices(2, 5, 10)] = 5
    # A run gives up after 10,000 steps of free queries.
    tries: Annotated[int, Ge(1), Le(1000), Traced, Variable(1, 100, step=1, log=True)] = 100
    replacement_rate: Annotated[Share, Variable(0, 1)] = 0.0
    reference_period: Annotated[Count, Variable(10, 1000, step=1, log=True)] = 100
    selection_pressure: Pressure = 0.1

    def __post_init__(self) -> None:
        if self.references > self.population:
            raise ValueError(f"references must be at most population ({self.population})")

    def _first_own(self) -> Any:
        return ()

    def _children(self, key: Array, state: RepairState, parents: Scored, pool: Scored) -> tuple[Array, Any]:
        """A child (N, D) of each parent, with mates from the `pool`, which is sorted; and the own state.

        A child outside the box is dropped.
        """
        raise NotImplementedError

    def _survivors(self, state: RepairState, children: Scored, evaluated: Array) -> Scored:
        """The next search points. A parent stays in the place of a child that was not evaluated."""
        return trees.where(evaluated, children, state.search)

    def _scored(self, state: RepairState) -> Any:
        """The own state once the search points have new scores."""
        return state.own

    def init(self, key: Array, space: Space) -> RepairState:
        search_key, reference_key, sentry_key = jax.random.split(key, 3)
        points = space.sample_start(search_key, self.population)
        return RepairState(
            space=space,
            search=Scored.unknown(points),
            references=Scored.unknown(space.sample_start(reference_key, self.references)),
            round=jnp.int32(Round.START),
            repairs=Repairs.none(points),
            reference_of=jnp.zeros(self.population, jnp.int32),
            adopted=jnp.zeros(self.population, bool),
            evaluations=jnp.int32(0),
            pending=jnp.asarray(False),
            own=self._first_own(),
            sentries=self.post_sentries(sentry_key, space),
        )

    def ask(self, key: Array, state: RepairState) -> tuple[Batch, RepairState]:
        plan_key, try_key = jax.random.split(key)
        if state.space.constraints:
            state = trees.apply_if(state.repairs.tried == 0, lambda old: self._plan(plan_key, old), state)
        else:
            state = self._plan(plan_key, state)
        repairs = state.repairs.next_tries(try_key, state.space, anywhere=state.during(Round.REDRAW))
        active = jnp.where(repairs.querying, repairs.pending, repairs.wanted)
        batch = Batch.of(repairs.points, active=active, upkeep=state.during(Round.RESPOND, Round.REVIEW))
        batch = self.with_sentries(batch, state.sentries, due=~repairs.querying)
        return batch, state._replace(repairs=repairs)

    def constraint_queries(self, state: RepairState) -> Array | None:
        if not state.space.constraints:
            return None
        return jnp.pad(state.repairs.pending, (0, len(state.sentries.points)))

    def tell(self, state: RepairState, feedback: Feedback) -> RepairState:
        sentries, feedback = self.check_sentries(state.sentries, feedback)
        evaluating = ~state.repairs.querying
        # Every round is finished, and an answer ends in a generation, so that the search goes on.
        change, respond = ChangeResponse(state.pending, under_way=jnp.asarray(True)).after(
            feedback.changed, evaluating & state.during(Round.BREED, Round.REVIEW, Round.IMPROVE)
        )
        state = state._replace(sentries=sentries, pending=change.pending)
        if not state.space.constraints:
            return self._finish(state, feedback, respond)
        repairs = state.repairs.answered(
            feedback,
            limit=jnp.where(state.during(Round.IMPROVE), 1, self.tries),
            fall_back=state.during(Round.RESCORE, Round.BREED),
        )
        state = state._replace(repairs=repairs)
        return trees.apply_if(evaluating, lambda old: self._finish(old, feedback, respond), state)

    def population_points(self, state: RepairState) -> Array:
        """The search points and the reference points."""
        return jnp.concatenate([state.search.points, state.references.points])

    def _plan(self, key: Array, state: RepairState) -> RepairState:
        """Set up the slots of a round. In a round for the reference points, these take the first slots."""
        parent_key, child_key, choice_key = jax.random.split(key, 3)
        size, slots = self.population, jnp.arange(self.population, dtype=jnp.int32)
        searching = state.during(Round.RESCORE, Round.BREED)
        which, adoption = jax.random.uniform(choice_key, (2, size))
        drawn = jnp.minimum((which * self.references).astype(jnp.int32), self.references - 1)
        reference_of = jnp.where(searching, drawn, slots % self.references)
        references = trees.take(state.references, reference_of)
        members = trees.where(searching, state.search, references)

        pool = trees.take(members, best_first(members.score))
        (chosen,) = draw_ranks(parent_key, 1, size, self.selection_pressure)
        parents = trees.where(searching, trees.take(pool, chosen), members)
        children, own = self._children(child_key, state, parents, pool)
        targets = jnp.where(state.during(Round.BREED, Round.IMPROVE), children, members.points)

        feasible = scoring.is_feasible(references.score)
        wanted = (searching | (slots < self.references)) & ~(state.during(Round.REDRAW) & feasible)
        wanted &= jnp.all(state.space.allows(targets), axis=1)
        repaired = searching & feasible
        pending = wanted & (repaired | state.during(Round.REDRAW, Round.IMPROVE))
        repairs = state.repairs._replace(
            targets=targets,
            anchors=trees.where(repaired, references.points, targets),
            wanted=wanted,
            pending=pending & (state.space.constraints > 0),
        )
        adopted = ~repaired | (adoption < self.replacement_rate)
        return state._replace(repairs=repairs, reference_of=reference_of, adopted=adopted, own=own)

    def _finish(self, state: RepairState, feedback: Feedback, respond: Array) -> RepairState:
        """Take in a round's values."""
        searching, evaluated = state.during(Round.RESCORE, Round.BREED), feedback.evaluated
        scored = Scored(trees.where(state.adopted, feedback.points, state.repairs.targets), feedback.score)
        rescored = trees.where(searching & evaluated, scored, state.search)
        search = trees.where(state.during(Round.BREED), self._survivors(state, scored, evaluated), rescored)

        competing = state.reference_of[:, None] == jnp.arange(self.references, dtype=jnp.int32)[None]
        winners = jnp.argmin(jnp.where(competing, feedback.score[:, None], jnp.inf), axis=0)
        best = trees.take(Scored(feedback.points, feedback.score), winners)
        better = jnp.any(competing & (feedback.score[:, None] < state.references.score[None]), axis=0)
        references = trees.where(better, best, state.references)
        first = feedback.slots(0, self.references)
        renewed = state.during(Round.START, Round.RESPOND, Round.REVIEW) & first.evaluated
        state = state._replace(
            search=search,
            references=trees.where(renewed, Scored(first.points, first.score), references),
            evaluations=state.evaluations + jnp.sum(searching & evaluated, dtype=jnp.int32),
        )
        state = state._replace(own=trees.where(searching, self._scored(state), state.own))
        return state.next_round(self.reference_period, respond)
