"""Whole runs on three moving cones whose places are known, stepped without the engine."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dynopt_jax as dj
from tests.helpers import make_feedback, quick_jit

PERIOD, STEPS = 500, 2500  # the period is in steps


class History(NamedTuple):
    """In NumPy, with the steps along the first axis."""

    batch: dj.Batch
    values: np.ndarray
    asked: Any  # the state after `ask`
    told: Any  # and after `tell`

    def steps(self):
        leaves, structure = jax.tree.flatten(self)
        return [structure.unflatten(rows) for rows in zip(*leaves, strict=True)]


class Cones(NamedTuple):
    """The box is [0, 100]^2, so that percent are plain lengths."""

    centres: tuple = ((12.0, 14.0), (83.0, 22.0), (42.0, 83.0))
    depths: tuple = (0.0, 3.0, 6.0)
    shift: tuple = (0.6, 0.8)
    cycle: int = 5  # environments, after which the cones are back at the start

    def tips(self, t):
        return np.array(self.centres) + t * np.array([self.shift])

    def __call__(self, points, t, numpy=np):
        """The values (...) of points (..., 2) in environment `t`."""
        tips = numpy.broadcast_to(self.tips(t), (*points.shape[:-1], 3, 2))
        distances = numpy.linalg.norm(points[..., None, :] - tips, axis=-1)
        return numpy.min(np.broadcast_to(self.depths, distances.shape) + distances, axis=-1)

    def near(self, points, t, radius=0.5):
        """Whether the points (..., 2) are on each of the tips (..., 3)."""
        return np.linalg.norm(points[..., None, :] - self.tips(t), axis=-1) < radius

    def history(
        self, algorithm, announced=False, period=PERIOD, *, steps=STEPS, served=1000, changes="hidden"
    ):
        """At most `served` points of a batch are evaluated. Changes can be `announced` despite sentries."""
        return _stored(self, changes, steps, algorithm, announced or changes == "announced", period, served)


cones, fast_cones = Cones(), Cones(((10.0, 10.0), (80.0, 20.0), (40.0, 85.0)), shift=(1.2, 1.6), cycle=4)


def announced_steps(algorithm, period, steps):
    """The `History` of each step on `fast_cones`, with no sentries."""
    return fast_cones.history(algorithm, period=period, steps=steps, changes="announced").steps()


@quick_jit(static_argnums=(0, 1, 2))
def _history(cones, changes, steps, algorithm, announced, period, served):
    def step(state, number):
        batch, asked = algorithm.ask(jax.random.fold_in(jax.random.key(0), number), state)
        evaluated = batch.active & (jnp.cumsum(batch.active) <= served)
        changed = announced & ((number + 1) % period == 0)
        values, none = (
            cones(batch.points, number // period % cones.cycle, jnp),
            jnp.zeros((len(evaluated), 0)),
        )
        told = algorithm.tell(asked, make_feedback(batch.points, values, none, evaluated, changed))
        return told, History(batch, values, asked, told)

    space = dj.Space.of(jnp.zeros(2), 100.0, changes=changes)
    return jax.lax.scan(step, algorithm.init(jax.random.key(1), space), jnp.arange(steps))[1]


@functools.lru_cache(8)
def _stored(*arguments):
    with jax.enable_x64(True):
        return jax.device_get(_history(*arguments))
