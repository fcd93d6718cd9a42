"""The base of a single-population algorithm: its memory, its first generation and its response to change."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks_jax.options.fields import Share, TwoOrMore
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Batch, Feedback, Space
from dynopt_jax.core.population import PopulationReportingAlgorithm
from dynopt_jax.core.ranges import Choices, Variable
from dynopt_jax.parts.detection import ChangeResponse, DetectingAlgorithm, Sentries

Restart = Annotated[Share, Variable(0, 1)]  # for the algorithms that restart by default


class Memory(NamedTuple):
    """Evaluated points: personal bests, or parents."""

    points: Array  # (N, D)
    value: Array  # (N,)
    constraints: Array  # (N, C)
    score: Array  # (N,)

    @classmethod
    def of(cls, feedback: Feedback) -> "Memory":
        return cls(feedback.points, feedback.value, feedback.constraints, feedback.score)


class Population(NamedTuple):
    """The state of a `PopulationAlgorithm`."""

    space: Space
    memory: Memory
    own: Any  # whatever else the algorithm keeps
    generation: Array  # () int32, generations finished; the first evaluates the starting points
    sentries: Sentries
    stale: Array  # () bool, the memory has not been evaluated since a change, or has led to no generation
    refreshing: Array  # () bool, this step evaluates the memory and proposes nothing
    restarted: Array  # (N,) bool, the members that this refresh replaces with random points


class PopulationAlgorithm(DetectingAlgorithm, PopulationReportingAlgorithm):
    """A subclass defines `propose`, and gets constraints, detection and a response to change.

    After a change the memory is evaluated again, as upkeep. A generation always follows, even if another
    change has come, so that the search goes on at any period.

    Attributes:
        population: the number N of members.
        restart: the share of members, worst first, that a change replaces with random points.
    """

    population: Annotated[TwoOrMore, Choices(10, 20, 30, 60)] = 30
    restart: Share = 0.0

    def start(self, key: Array, space: Space, points: Array) -> Any:
        """The algorithm's own first state, given the starting points (N, D)."""
        return ()

    def propose(self, key: Array, state: Population) -> tuple[Batch, Any]:
        """The next generation's points, and the algorithm's own new state."""
        raise NotImplementedError(f"{self.name} must define propose(key, state)")

    def update(self, state: Population, feedback: Feedback) -> tuple[Memory, Any]:
        """The new memory and own state. By default each member keeps its personal best."""
        return trees.where(feedback.score < state.memory.score, Memory.of(feedback), state.memory), state.own

    def respond(self, state: Population) -> Any:
        """The own state once the memory is evaluated: at the start (generation 0) and after each change."""
        return state.own

    def population_points(self, state: Population) -> Array:
        """The memory: personal bests, or parents."""
        return state.memory.points

    def init(self, key: Array, space: Space) -> Population:
        point_key, own_key, sentry_key = jax.random.split(key, 3)
        points = space.sample_start(point_key, self.population)
        unknown = jnp.full(self.population, jnp.inf, float)
        return Population(
            space=space,
            memory=Memory(
                points, unknown, jnp.full((len(points), space.constraints), jnp.inf, float), unknown
            ),
            own=self.start(own_key, space, points),
            generation=jnp.int32(0),
            sentries=self.post_sentries(sentry_key, space),
            stale=jnp.asarray(False),
            refreshing=jnp.asarray(True),
            restarted=jnp.zeros(self.population, bool),
        )

    def ask(self, key: Array, state: Population) -> tuple[Batch, Population]:
        propose_key, restart_key = jax.random.split(key)
        proposal, own = self.propose(propose_key, state)
        width = max(len(proposal.points), self.population)

        def refresh() -> tuple[Batch, Any, Array]:
            batch, restarted = _refresh(self, restart_key, state)
            return _widen(batch, width), state.own, restarted

        searching = _widen(proposal, width), own, jnp.zeros(self.population, bool)
        batch, own, restarted = _if_refreshing(self, state, refresh, searching)
        return self.with_sentries(batch, state.sentries), state._replace(own=own, restarted=restarted)

    def tell(self, state: Population, feedback: Feedback) -> Population:
        announced, searching = feedback.changed, ~state.refreshing
        sentries, feedback = self.check_sentries(state.sentries, feedback)
        width = len(jax.eval_shape(self.propose, jax.random.key(0), state)[0].points)

        def refresh() -> tuple[Memory, Any]:
            members = feedback.slots(0, self.population)  # an announced change may have cut them short
            refreshed = trees.where(members.evaluated, Memory.of(members), state.memory)
            return refreshed, self.respond(state._replace(memory=refreshed))

        memory, own = _if_refreshing(self, state, refresh, self.update(state, feedback.slots(0, width)))
        waiting, served = state.sentries.changed & searching, jnp.sum(feedback.evaluated, dtype=jnp.int32)
        change = ChangeResponse(waiting, state.stale | (state.refreshing & (state.generation > 0)))
        progress = searching * jnp.where(announced, served / width, 1)
        change, respond = change.after(feedback.changed, searching, progress=progress)
        if state.space.changes == "announced":
            # At a period of 1 only the first member is ever evaluated, and alone it cannot move.
            alone = waiting & announced & (served == 1) & (jnp.sum(jnp.isfinite(memory.score)) == 1)
            memory = memory._replace(score=jnp.where(alone, jnp.inf, memory.score))
        return state._replace(
            memory=memory,
            own=own,
            generation=state.generation + (searching | (state.generation == 0)),
            sentries=sentries,
            stale=change.under_way,
            refreshing=respond | _has_no_usable_point(memory),
        )


def _if_refreshing(
    algorithm: PopulationAlgorithm, state: Population, refresh: Callable[[], Any], searching: Any
) -> Any:
    """A branch saves passes over the swarm, but a user's hooks may have effects and loose types."""
    if type(algorithm).__module__.startswith("dynopt_jax.algorithms."):
        return trees.apply_if(state.refreshing, lambda _: refresh(), searching)
    return trees.where(state.refreshing, refresh(), searching)


def _refresh(algorithm: PopulationAlgorithm, key: Array, state: Population) -> tuple[Batch, Array]:
    """The memory to evaluate, and which of its members (N,) are drawn again."""
    started = state.generation > 0
    # With no usable point in memory there is nothing to learn from, so all of it is drawn again.
    restarted = jnp.broadcast_to(started & _has_no_usable_point(state.memory), algorithm.population)
    if state.space.changes != "none":
        restarted |= started & (
            ranks(state.memory.score) >= (1 - algorithm.restart) * algorithm.population - 1e-4
        )
    restarted &= state.refreshing
    drawn = jax.lax.cond(  # drawing them in every step would take a fifth of PSO's time
        jnp.any(restarted),
        lambda: state.space.sample(key, algorithm.population),
        lambda: jnp.zeros_like(state.memory.points),
    )
    points = trees.where(restarted, drawn, state.memory.points)
    return Batch.of(points, upkeep=started & ~restarted), restarted


def ranks(scores: Array) -> Array:
    """The place (N,) of each of the scores (N,), 0 for the best. Ties go by index.

    It compares all pairs, which for a population costs far less than a sort.

    >>> ranks(jnp.array([3.0, 1.0, 3.0, 2.0])).tolist()
    [2, 0, 3, 1]
    """
    index = jnp.arange(len(scores))
    mine, other = scores[None, :], scores[:, None]
    ahead = (other < mine) | ((other == mine) & (index[:, None] < index[None, :]))
    return jnp.sum(ahead, axis=0, dtype=jnp.int32)


def _has_no_usable_point(memory: Memory) -> Array:
    return jnp.all(jnp.isinf(memory.score))


def _widen(batch: Batch, width: int) -> Batch:
    spare = width - len(batch.points)
    if not spare:
        return batch
    return Batch.join(batch, Batch.of(jnp.repeat(batch.points[:1], spare, axis=0), active=False))
