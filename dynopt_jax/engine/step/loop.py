"""One run, or a block of them, as a loop over steps."""

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.engine.step.algorithm_side import MAX_IDLE_STEPS
from dynopt_jax.engine.step.functions import Parameters, Run, StepFunctions
from dynopt_jax.engine.step.one_step import Batching, step


def unfinished(params: Parameters, runs: Run) -> Array:
    going = params.clock.running(runs.totals) & (runs.step_counts.idle < MAX_IDLE_STEPS)
    if runs.records.best is not None:
        going &= runs.records.best.score > params.target
    return jnp.any(going)


def advance(functions: StepFunctions, params: Parameters, runs: Run, steps: Array, batching: Batching) -> Run:
    """Take up to `steps` steps. How a run is cut into such stretches does not change it."""
    return jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & unfinished(params, carry[1]),
        lambda carry: (carry[0] + 1, step(functions, params, carry[1], batching)),
        (jnp.int32(0), runs),
    )[1]
