"""The measures of a plant: the true error of every charged point, and of the one that is recommended."""

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees
from dynopt_jax.engine.step.ledger import ErrorReference, Operation


def run_at(
    operation: Operation, yardstick: ErrorReference, counted: Array, value: Array, constraints: Array
) -> Operation:
    """Take in the `counted` (W,) of the points with these true values (W,) and constraints (W, C)."""
    error = value - yardstick.optimum
    if constraints.shape[1]:
        violated = ~jnp.all(constraints <= 0, axis=1)
        # Beating the optimum by breaking a constraint must not count as a gain.
        error = jnp.where(violated & (yardstick.floor == 0), jnp.abs(error), error)
        operation = operation._replace(
            violations=operation.violations + jnp.sum(counted & violated, dtype=jnp.int32)
        )
    error = jnp.where(jnp.isfinite(value), error, yardstick.worst - yardstick.optimum)
    return operation._replace(online=operation.online.add(jnp.maximum(error, yardstick.floor), counted))


def follow_best_reading(operation: Operation, read: Array, true: Array) -> tuple[Operation, Array]:
    """After each slot (W,), the true score of the point with the best of the scores `read` so far."""
    read = jnp.concatenate([operation.best_reading[None], read])
    best, slots = jax.lax.cummin(read), jnp.arange(1, len(read), dtype=float)
    holder = jax.lax.cummax(jnp.where(read[1:] < best[:-1], slots, 0)).astype(jnp.int32)
    truth = trees.take(jnp.concatenate([operation.its_truth[None], true]), holder)
    return operation._replace(best_reading=best[-1], its_truth=truth[-1]), truth


def recommend(operation: Operation, counted: Array, errors: Array) -> Operation:
    """Take in the errors (W,) of the points that were recommended while the slots were evaluated."""
    return operation._replace(recommended=operation.recommended.add(errors, counted))
