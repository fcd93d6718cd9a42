"""Tiny algorithms whose points say what they were told."""

import copy
import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp

import dynopt_jax as dj
from dynopt_jax.parts import ContextualAlgorithm, ObservingAlgorithm

# "context" is the sum of the last one, and "elapsed" is -1 for NaN. The others add up.
FIELDS = "context", "elapsed", "told", "observed", "values", "random"
BOX = {"lower": -1e9, "upper": 1e9, "dimension": len(FIELDS)}


def said(point):
    return SimpleNamespace(**dict(zip(FIELDS, point.tolist(), strict=True)))


class Echo(ContextualAlgorithm, ObservingAlgorithm):
    def init(self, key, space):
        return dict.fromkeys(FIELDS, jnp.zeros((), float)) | {"changed": jnp.asarray(False)}

    def with_context(self, state, context, elapsed):
        return state | {"context": context.sum(), "elapsed": jnp.nan_to_num(elapsed, nan=-1)}

    def ask(self, key, state):
        points = jnp.tile(self.recommended_point(state), (2, 1))
        return dj.Batch.of(points.at[:, -1].set(jax.random.uniform(key, (2,)))), state

    def tell(self, state, feedback):
        told = {"told": state["told"] + feedback.evaluated.sum(), "changed": feedback.changed}
        return state | told | {"values": state["values"] + _sum(feedback.value)}

    def observe(self, state, log):
        values = state["values"] + _sum(jnp.where(log.new, log.feedback.value, 0))
        return state | {"observed": state["observed"] + log.new.sum(), "values": values}

    def recommended_point(self, state):
        return jnp.stack([state[name] for name in FIELDS])

    def noticed_change(self, state):
        return state["changed"]


class Still(dj.Algorithm):
    """It recommends the middle of the box, and probes at random within 1% of it."""

    def init(self, key, space):
        return space

    def ask(self, key, space):
        offsets = jax.random.uniform(key, (2, space.dimension), minval=-1)
        return dj.Batch.of(self.recommended_point(space)[None] + space.scaled(offsets)), space

    def tell(self, space, feedback):
        return space

    def recommended_point(self, space):
        return (space.lower + space.upper) / 2


def _sum(values):
    return jnp.where(jnp.isfinite(values), values, 0).sum()


def echo(**options):
    return dj.OnlineOptimizer(Echo(), **BOX | options)


def clones(optimizer, folder, algorithm=None):
    """By each way that there is."""
    optimizer.save(folder / "clone.npz")
    loaded = dj.OnlineOptimizer.load(folder / "clone.npz", algorithm)
    return loaded, copy.copy(optimizer), copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))
