"""A batch of repairs: points are tried against the constraints until each slot has a feasible one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Feedback, Space


class Repairs(NamedTuple):
    """A slot makes one try per step, so that none is queried after its first feasible one."""

    targets: Array  # (N, D), the points s to repair
    anchors: Array  # (N, D), the points r that they are drawn towards
    points: Array  # (N, D), the latest tries z
    wanted: Array  # (N,) bool, the slots that get a value in the end
    pending: Array  # (N,) bool, those of them that are still trying
    tried: Array  # () int32, steps of queries so far

    @classmethod
    def none(cls, points: Array) -> "Repairs":
        idle = jnp.zeros(len(points), bool)
        return cls(points, points, points, idle, idle, jnp.int32(0))

    @property
    def querying(self) -> Array:
        return jnp.any(self.pending)

    def next_tries(self, key: Array, space: Space, *, anywhere: Array) -> "Repairs":
        """z = r + a (s - r) with a ~ U(0, 1), or a uniform point if it may lie `anywhere`."""
        share_key, point_key = jax.random.split(key)
        share = jax.random.uniform(share_key, (len(self.points), 1))
        between = space.clip(self.anchors + share * (self.targets - self.anchors))
        tries = trees.apply_if(anywhere, lambda _: space.sample(point_key, len(between)), between)
        return self._replace(points=trees.where(self.pending | (self.tried == 0), tries, self.points))

    def answered(self, feedback: Feedback, *, limit: Array, fall_back: Array) -> "Repairs":
        """After a step of queries. A slot that has failed `limit` times falls back on r, or is dropped."""
        # Outside a run a query has a value, too. Reading it would make the search depend on the driver.
        found = self.pending & feedback.evaluated & jnp.all(feedback.constraints <= 0, axis=1)
        failed = self.pending & ~found & (self.tried + 1 >= limit)
        return self._replace(
            points=trees.where(found, feedback.points, trees.where(failed, self.anchors, self.points)),
            wanted=self.wanted & (fall_back | ~failed),
            pending=self.pending & ~found & ~failed,
            tried=self.tried + 1,
        )
