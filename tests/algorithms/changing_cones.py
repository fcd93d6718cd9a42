"""A run without the engine, on cones that move every `period` evaluations. It uses public names alone.

The period is traced, so one compilation serves all periods of an algorithm under one kind of change.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dynopt_jax as dj

STEPS, MOST_STEPS = 600, 3000
_TIPS, _DEPTHS = ((12.0, 14.0), (83.0, 22.0), (42.0, 83.0)), (0.0, 3.0, 6.0)


class Run(NamedTuple):
    """In NumPy, with the steps along the first axis."""

    points: np.ndarray  # (S, W, 2)
    evaluated: np.ndarray  # (S, W)
    upkeep: np.ndarray  # (S, W)
    noticed: np.ndarray  # (S,)
    evaluations: np.ndarray  # (S,), so far

    def sample(self, steps, count=40):
        """`count` of the points that were evaluated in the first `steps`, evenly spaced."""
        points = self.points[:steps][self.evaluated[:steps]]
        return points[np.linspace(0, len(points) - 1, count).astype(int)]


def _values(points, t, ceiling):
    """Whatever lies above the `ceiling` is a plateau, which no change touches."""
    tips = jnp.array(_TIPS)[None] + (t % 7)[:, None, None] * jnp.array([[[0.6, 0.8]]])
    distances = jnp.sqrt(jnp.sum((points[:, None] - tips) ** 2, axis=-1))
    return jnp.minimum(jnp.min(jnp.array([_DEPTHS]) + distances, axis=-1), ceiling)


def _run(algorithm, changes, constraints, period, ceiling, seed, steps):
    @jax.jit  # so that it is traced once
    def step(carry, key):
        state, done = carry
        batch, state = algorithm.ask(key, state)
        t = (done + jnp.cumsum(batch.active) - 1) // period
        evaluated = batch.active & (t == done // period) if changes == "announced" else batch.active
        after = done + jnp.sum(evaluated)
        feedback = dj.Feedback.of(
            batch._replace(active=evaluated),
            _values(batch.points, t, ceiling),
            constraints=batch.points[:, :constraints] - 70,
            changed=(changes == "announced") & (after // period > done // period),
        )
        state = algorithm.tell(state, feedback)
        return (state, after), Run(
            batch.points, evaluated, batch.upkeep, jnp.asarray(algorithm.noticed_change(state)), after
        )

    start_key, step_key = jax.random.split(jax.random.key(seed))
    space = dj.Space.of(jnp.zeros(2), 100.0, changes=changes, constraints=constraints)
    first = algorithm.init(start_key, space), jnp.zeros((), int)
    keys = jax.random.split(step_key, MOST_STEPS)

    def record(number, carry):
        following, row = step(carry[0], keys[number])
        return following, jax.tree.map(lambda rows, new: rows.at[number].set(new), carry[1], row)

    row = jax.eval_shape(step, first, keys[0])[1]
    empty = jax.tree.map(lambda leaf: jnp.zeros((MOST_STEPS, *leaf.shape), leaf.dtype), row)
    return jax.lax.fori_loop(0, steps, record, (first, empty))[1]


def runner(algorithm, changes, constraints=0, jit=jax.jit):
    """`run(period, ceiling=inf, seed=0, steps=STEPS)` for this algorithm."""
    compiled = jit(functools.partial(_run, algorithm, changes, constraints))

    def run(period, ceiling=np.inf, seed=0, steps=STEPS):
        numbers = int(period), float(ceiling), int(seed), int(steps)  # one of NumPy's would compile again
        with jax.enable_x64(True):
            return Run(*(np.asarray(rows)[:steps] for rows in compiled(*numbers)))

    return run
