"""Where a tracker may go: inside the walls, and on the safe side of the constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.shared.sharding import varying
from dynopt_jax.algorithms.drift.coordinates import norm
from dynopt_jax.algorithms.drift.model.filters import Belief
from dynopt_jax.algorithms.drift.tracker.basis import Basis
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space

_MARGIN = 3.0  # deviations of the estimate of a constraint
_LEAD = 0.5  # pairs of its drift
_CLEARANCE = 0.05  # radii
_MOST_VIOLATION = 8.0  # radii: the most by which a constraint is taken to be broken
_FLAT = 0.4  # radians
_ITERATIONS = 30
_BALL = 8.0  # percent, beyond its distance: the radius with which a limit may bend out of sight
_SHARES = 0.7 ** np.arange(32)  # of the way to a distant point


class Limits(NamedTuple):
    """The points u with `lowest <= normals @ u <= highest - bends |u|^2 / 2`."""

    normals: Array  # (M, D), of length 1
    lowest: Array  # (M,)
    highest: Array  # (M,)
    bends: Array  # (M,)
    noise_distances: Array  # (M,), the distance over which a constraint changes by its noise

    @classmethod
    def of(
        cls, basis: Basis, constraints: Belief, extra_margin: Array, space: Space, reach: Array | float = 1
    ) -> "Limits":
        """From the beliefs (C,) about the constraints, and their extra margins (C,) in deviations.

        Args:
            reach: as in `Peak`.
        """
        lengths, unwalled = norm(basis.axes), jnp.where(space.bounded & (space.unit > 0), 0, jnp.inf)
        lowest, highest = -basis.centre / lengths - unwalled, (100 - basis.centre) / lengths + unwalled
        walls = cls(basis.axes / lengths[:, None], lowest, highest, 0 * lengths, 0 * lengths)
        if not space.constraints:
            return walls
        noise = constraints.noise
        gradients = constraints.gradient / noise[:, None]
        distances = 1 / (norm(gradients) + 1e-6)
        gradient_variance = jnp.trace(constraints.gradient_variance, axis1=1, axis2=2) / space.dimension
        deviations = jnp.sqrt(jnp.abs(constraints.level_variance + gradient_variance))
        margins = _MARGIN * deviations + extra_margin + _LEAD * jnp.abs(constraints.slope) / noise
        room = -(constraints.level / noise + margins) * distances - _CLEARANCE
        # A gradient that may be mere noise shows no way back, so a margin alone is no reason to follow it.
        is_aimless = (distances**2 * gradient_variance * space.dimension > 1 / _MARGIN) & (
            constraints.level < 0
        )
        room = jnp.maximum(room, jnp.where(is_aimless, 0, -_MOST_VIOLATION * reach))
        bends = jnp.clip(constraints.curvature / noise * distances, 0, 1)
        safe = cls(gradients * distances[:, None], jnp.full_like(room, -jnp.inf), room, bends, distances)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), walls, safe)

    @property
    def horizons(self) -> Array:
        """How far (M,) each limit is nearly flat."""
        return _FLAT / jnp.maximum(self.bends, _FLAT / 4)

    def _ceilings(self, points: Array) -> Array:
        """`highest` (K, M), as far from the centre as the points (K, D) are."""
        lengths = jnp.minimum(norm(points)[:, None], self.horizons[None])
        return self.highest[None] - self.bends[None] * lengths**2 / 2

    def nearest(self, points: Array) -> Array:
        """To each of the points (K, D), by accelerated ascent on the dual problem."""
        overlap = self.normals @ self.normals.T

        def project(round_: Array, points: Array) -> Array:
            heights = points @ self.normals.T
            highest = jnp.where(round_ > 0, self._ceilings(points), self.highest[None]) - heights
            lowest = self.lowest[None] - heights
            violation = jnp.maximum(lowest, -highest)
            near = violation > -2 * jnp.max(violation, axis=1, keepdims=True) - 1  # others only slow it
            rates = 1 / jnp.maximum(near.astype(float) @ jnp.abs(overlap), 1)

            def ascend(count: Array, forces: tuple[Array, Array]) -> tuple[Array, Array]:
                ahead = forces[0] + count / (count + 3) * (forces[0] - forces[1])
                trial = ahead / rates - ahead @ overlap
                return jnp.where(near, rates * (trial - jnp.clip(trial, lowest, highest)), 0), forces[0]

            forces = jax.lax.fori_loop(0, _ITERATIONS, ascend, varying((0 * heights, 0 * heights)))[0]
            return points - forces @ self.normals

        heights = points @ self.normals.T
        outside = jnp.any((heights < self.lowest[None]) | (heights > self._ceilings(points)))
        # The second round allows for the bends, and mends what the first leaves in a sharp corner.
        return trees.apply_if(outside, lambda start: jax.lax.fori_loop(0, 2, project, start), points)


def safe_share(place: Array, basis: Basis, constraints: Belief, extra_margin: Array, caution: Array) -> Array:
    """How much of the way to a distant `place` (D,) keeps to the constraints, or is no worse than 0.

    Beyond what its model says, each limit may bend like a ball. As the `caution` falls from 1, it grows,
    and a constraint that has shown no gradient counts for ever less.
    """
    shares, noise = jnp.asarray(_SHARES, float)[:, None], constraints.noise
    point, gradients = basis.locate(place[None])[0], constraints.gradient / noise[:, None]
    steepness = norm(gradients @ basis.inverse)
    radius = _BALL / caution + jnp.maximum(-constraints.level / noise, 0) / steepness
    bend = jnp.maximum(constraints.curvature / noise + _MARGIN * jnp.sqrt(constraints.curvature_variance), 0)
    bend = bend * (point @ point) + steepness / radius * norm(place - basis.centre) ** 2
    slope = gradients @ point + _MARGIN * jnp.sqrt(jnp.abs(constraints.gradient_variance @ point @ point))
    room = -constraints.level / noise - _MARGIN * jnp.sqrt(1 + constraints.level_variance) - extra_margin
    rises = shares * slope[None] + shares**2 / 2 * bend[None]
    rises *= jnp.where(has_gradient(constraints), 1, caution**4)[None]
    return jnp.max(jnp.where(jnp.all(rises <= jnp.maximum(room, 0.1)[None], axis=1), shares[:, 0], 0))


def has_gradient(beliefs: Belief) -> Array:
    """Those (C,) whose gradient is more than noise."""
    variances = jnp.trace(beliefs.gradient_variance, axis1=1, axis2=2)
    return norm(beliefs.gradient / beliefs.noise[:, None]) ** 2 > _MARGIN**2 * variances
