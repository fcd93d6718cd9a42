"""One run, or a block of them, as a loop over steps.

Each run has its own clock and environment. The loops stand outside the batching and their bodies leave a
run alone if it has nothing to do, so no step pays for masking an algorithm's whole state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core.contracts import Batch
from dynopt_jax.engine.step.algorithm_side import MAX_IDLE_STEPS, AskExtras
from dynopt_jax.engine.step.rules import Answers, Numbers, Rules, Run


class Batching(NamedTuple):
    apply: Callable[..., Any]  # apply(function, *arguments) calls a function of one run for all of them
    branches: bool  # whether skipping work pays. On a GPU it costs more, in copies and waiting
    slot_axis: int = 0  # of a batch's arrays; 1 if the runs come first


def step(rules: Rules, numbers: Numbers, runs: Run, batching: Batching) -> Run:
    """Ask, evaluate the batch across as many changes as fall into it, and tell."""

    def each(function: Callable[..., Any], *arguments: Any) -> Any:
        return batching.apply(function, numbers, *arguments)

    searcher, batch, remarks = each(rules.ask, runs.setting, runs.searcher, runs.ledger)
    serve = _slot_by_slot if rules.protocol.slot_by_slot else _whole_batch
    world, ledger, records, answers = serve(rules, numbers, runs, batch, remarks, batching)
    searcher, tally, ledger = each(
        rules.tell, searcher, runs.tally, ledger, runs.ledger.charged, batch, answers
    )
    return Run(runs.setting, world, searcher, tally, ledger, records)


def _whole_batch(
    rules: Rules, numbers: Numbers, runs: Run, batch: Batch, remarks: AskExtras, batching: Batching
) -> Any:
    """Evaluate all slots, and again after each change that falls among them."""

    def evaluate(carry: Any) -> Any:
        world, ledger, records, answers = carry
        return world, *batching.apply(
            rules.evaluate, numbers, runs.setting, world, ledger, records, batch, remarks, answers
        )

    def change(carry: Any) -> Any:
        world, ledger, records, answers = carry
        world, ledger, answers = batching.apply(rules.change, numbers, world, ledger, answers)
        carry = world, ledger, records, answers
        if rules.protocol.batch_ends_at_change:
            return carry
        if not batching.branches:
            return evaluate(carry)
        return jax.lax.cond(jnp.any(answers.pending), evaluate, lambda same: same, carry)

    carry = evaluate((runs.world, runs.ledger, runs.records, None))
    return jax.lax.while_loop(lambda carry: jnp.any(numbers.clock.change_due(carry[1])), change, carry)


def _slot_by_slot(
    rules: Rules, numbers: Numbers, runs: Run, batch: Batch, remarks: AskExtras, batching: Batching
) -> Any:
    """The same outcome from one evaluation per slot. Changes must be hidden, so that none cuts the batch."""
    axis = batching.slot_axis

    def serve(numbers: Numbers, setting: Any, carry: Any, slot: Batch, remarks: AskExtras) -> Any:
        world, ledger, records = carry
        ledger, records, answers = rules.evaluate(
            numbers, setting, world, ledger, records, slot, remarks, None
        )
        world, ledger, answers = rules.change(numbers, world, ledger, answers)
        return (world, ledger, records), answers

    def visit(carry: Any, slot: Any) -> Any:
        slot, queries = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, axis), slot)
        return batching.apply(serve, numbers, runs.setting, carry, slot, remarks._replace(queries=queries))

    slots = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), (batch, remarks.queries))
    carry, answers = jax.lax.scan(visit, (runs.world, runs.ledger, runs.records), slots)
    joined = jax.tree.map(lambda leaf: jnp.moveaxis(jnp.squeeze(leaf, axis + 1), 0, axis), tuple(answers[:3]))
    return *carry, Answers._make((*joined, answers.changed[0]))


def unfinished(numbers: Numbers, runs: Run) -> Array:
    going = numbers.clock.running(runs.ledger) & (runs.tally.idle < MAX_IDLE_STEPS)
    if runs.records.best is not None:
        going &= runs.records.best.score > numbers.target
    return jnp.any(going)


def advance(rules: Rules, numbers: Numbers, runs: Run, steps: Array, batching: Batching) -> Run:
    """Take up to `steps` steps. How a run is cut into such stretches does not change it."""
    return jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & unfinished(numbers, carry[1]),
        lambda carry: (carry[0] + 1, step(rules, numbers, carry[1], batching)),
        (jnp.int32(0), runs),
    )[1]
