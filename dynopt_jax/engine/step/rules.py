"""One run, as pure functions: start, ask, evaluate, change the environment, tell."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import scoring, trees
from dynopt_jax.core.contracts import Batch, Feedback
from dynopt_jax.engine.step import ledger, operation, records
from dynopt_jax.engine.step.algorithm_side import AlgorithmSide, AlgorithmState, AskExtras, beginning_at
from dynopt_jax.engine.step.ledger import Clock, Entries, Ledger
from dynopt_jax.engine.step.problem_side import ProblemSide, Sensor, Values, World
from dynopt_jax.engine.step.records import Point, Recording, Records


class Numbers(NamedTuple):
    """What may differ between the runs of one compiled program."""

    algorithm: Any
    problem: Any
    clock: Clock
    target: Any = None  # a run that keeps its best point ends once that scores this well


class Protocol(NamedTuple):
    maximize: bool
    has_optimum: bool
    announced: bool
    free_upkeep: bool
    batch_ends_at_change: bool
    slot_by_slot: bool  # changes come so often that evaluating the whole batch after each would be wasteful
    counts_penalized: bool  # a built-in problem is always usable, or states its worst value
    recommends_best: bool  # the recommended error is the offline error
    warms_up: bool
    static: bool
    constrained: bool
    has_queries: bool


class Setting(NamedTuple):
    """What a run takes from its problem at the start."""

    x0: Array | None
    sensor: Sensor | None
    warm_up: Array | None  # evaluations


class Tally(NamedTuple):
    """Counts over the steps of a run."""

    idle: Array  # steps since the last charged evaluation
    generations: Array  # steps that charged something
    diagnostics: dict[str, Array]  # sums over the generations


class Answers(NamedTuple):
    """A batch (W,) on its way through one or more environments."""

    pending: Array
    evaluated: Array
    values: Values  # as the algorithm reads them
    changed: Array


class Run(NamedTuple):
    setting: Setting
    world: World
    searcher: AlgorithmState
    tally: Tally
    ledger: Ledger
    records: Records


@dataclasses.dataclass(frozen=True)
class Rules:
    """An algorithm on a problem, without their numbers. Equal rules share a compiled program."""

    algorithm: AlgorithmSide
    problem: ProblemSide
    protocol: Protocol
    recording: Recording
    diagnostics: tuple[str, ...]

    def start(self, numbers: Numbers, key: Array) -> Run:
        landscape_key, algorithm_key = jax.random.split(key)
        world, space, least_penalty, sensor, warm_up = self.problem.begin(numbers.problem, landscape_key)
        if warm_up is not None:
            warm_up = jnp.round(warm_up * numbers.clock.budget).astype(jnp.int32)
        return Run(
            Setting(space.x0, sensor, warm_up),
            world,
            self.algorithm.start(numbers.algorithm, algorithm_key, space),
            Tally(jnp.int32(0), jnp.int32(0), {name: jnp.zeros((), float) for name in self.diagnostics}),
            Ledger.empty(least_penalty),
            Records.empty(self.recording, space.dimension, space.constraints),
        )

    def ask(
        self, numbers: Numbers, setting: Setting, searcher: AlgorithmState, book: Ledger
    ) -> tuple[AlgorithmState, Batch, AskExtras]:
        searcher, batch, remarks = self.algorithm.ask(numbers.algorithm, searcher)
        if setting.x0 is not None:
            batch = beginning_at(setting.x0, batch, remarks, book.charged + book.free == 0)
        return searcher, batch, remarks

    def evaluate(
        self,
        numbers: Numbers,
        setting: Setting,
        world: World,
        book: Ledger,
        kept: Records,
        batch: Batch,
        remarks: AskExtras,
        answers: Answers | None,
    ) -> tuple[Ledger, Records, Answers]:
        """Serve as much of the batch as the current environment has room for."""
        clock, before, queries = numbers.clock, book, remarks.queries
        true, recommended = self._truth(numbers, world, batch.points, remarks.recommended)
        values = true if queries is None else true._replace(value=jnp.where(queries, jnp.inf, true.value))
        scores = scoring.score(values.value, values.constraints)
        pending = (batch.active if answers is None else answers.pending) & clock.running(book)
        upkeep = batch.upkeep if queries is None else batch.upkeep | queries
        free = upkeep if self.protocol.free_upkeep else None
        book, entries = ledger.serve(book, world.yardstick, clock.end(book), scores, pending, free, queries)
        slots = Point(batch.points, true.value, true.constraints, scores)
        kept = records.record(kept, self.recording, clock.stride, before.charged, entries, slots)

        if setting.sensor is not None:
            places = before.charged + before.free + before.queries + jnp.cumsum(pending, dtype=jnp.int32)
            if queries is not None and free is None:  # they count as charged too
                places -= before.queries
            values = Values(*setting.sensor.read(places, values.value, values.constraints), values.gradient)
        book = self._operate(setting, world, book, entries, slots, values, recommended)
        served, changed = entries.served, jnp.asarray(False)
        if answers is not None:
            values = trees.where(served, values, answers.values)
            served, changed = served | answers.evaluated, answers.changed
        return book, kept, Answers(pending & ~served, served, values, changed)

    def _truth(
        self, numbers: Numbers, world: World, points: Array, recommended: Array | None
    ) -> tuple[Values, Array | None]:
        """The values of the points, and the score of the recommended one, which no algorithm gets to see."""
        if recommended is None:
            return self.problem.evaluate(numbers.problem, world, points), None
        values = self.problem.evaluate(numbers.problem, world, jnp.concatenate([points, recommended[None]]))
        score = scoring.score(values.value[-1], values.constraints[-1])
        return jax.tree.map(lambda leaf: leaf[:-1], values), score

    def _operate(
        self,
        setting: Setting,
        world: World,
        book: Ledger,
        entries: Entries,
        slots: Point,
        read: Values,
        recommended: Array | None,
    ) -> Ledger:
        counted = entries.charged & entries.measured
        if setting.warm_up is not None:
            counted &= entries.number > setting.warm_up
        costs = operation.run_at(book.operation, world.yardstick, counted, slots.value, slots.constraints)
        if setting.warm_up is None:  # the terms are those of the offline error, so nothing need count them
            costs = costs._replace(online=costs.online._replace(terms=book.operation.online.terms))
        if self.protocol.recommends_best:
            return book._replace(operation=costs)
        if recommended is None:
            scores = jnp.where(entries.served, scoring.score(read.value, read.constraints), jnp.inf)
            costs, recommended = operation.follow_best_reading(costs, scores, slots.score)
        errors = jnp.broadcast_to(world.yardstick.error(recommended), counted.shape)
        return book._replace(operation=operation.recommend(costs, counted, errors))

    def change(
        self, numbers: Numbers, world: World, book: Ledger, answers: Answers
    ) -> tuple[World, Ledger, Answers]:
        """Move on to the next environment, if the current one is used up."""
        due = numbers.clock.change_due(book)
        following, moved = self.problem.change(numbers.problem, world, book.t + 1)
        moved = True if moved is None else moved
        book = trees.where(due, ledger.close_environment(book, world.yardstick, moved), book)
        announced = due & moved & self.protocol.announced
        pending = answers.pending & ~announced & numbers.clock.running(book)
        answers = answers._replace(pending=pending, changed=answers.changed | announced)
        return trees.where(due, following, world), book, answers

    def tell(
        self,
        numbers: Numbers,
        searcher: AlgorithmState,
        tally: Tally,
        book: Ledger,
        before: Array,
        batch: Batch,
        answers: Answers,
    ) -> tuple[AlgorithmState, Tally, Ledger]:
        """Finish a step that began with `before` charged evaluations."""
        (value, constraints, gradient), served = answers.values, batch._replace(active=answers.evaluated)
        feedback = Feedback.of(
            served, value, constraints=constraints, changed=answers.changed, gradient=gradient
        )
        searcher, readings = self.algorithm.tell(numbers.algorithm, searcher, feedback)
        counted = book.charged > before
        tally = Tally(
            jnp.where(counted | ~numbers.clock.running(book), 0, tally.idle + 1),
            tally.generations + counted,
            {
                name: total + jnp.where(counted, readings[name], 0)
                for name, total in tally.diagnostics.items()
            },
        )
        return searcher, tally, ledger.close_generation(book, numbers.clock, counted)
