"""The next step and radius: probes should cost about as much as the error that they cure.

Lengths are in radii of the basis, unless they are said to be in percent of the box.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.coordinates import norm
from dynopt_jax.algorithms.drift.model.filters import Belief
from dynopt_jax.algorithms.drift.tracker.basis import Basis
from dynopt_jax.algorithms.drift.tracker.limits import Limits

TRUST = 3.9  # the longest step
_LARGEST, _SMALLEST = 12.0, 0.001  # radii in percent; the first is times sqrt(D)
_WALK_RADIUS = 3.0  # the largest radius, in `max_step`s
_NOISE_RADIUS = 1.3  # the radius, per unit of the noise distance of a constraint that binds
_FARTHEST_TARGET = 30.0
# Deviations of the curvature, that are added for a step and taken off for the radius.
_HIGH, _LOW = 0.35, 0.22
_STEP_FLOOR, _RADIUS_FLOOR = 0.014, 0.37  # deviations of the noise, that are added to it
_ERROR_RADIUS, _STEP_RADIUS = 1.46, 0.31  # the radius, per unit of the centre's error and of the wanted step
_LEAST_CURVATURE, _CURVATURE_ERROR = 0.58, 0.41  # in deviations of the noise, and as a share of itself
_ZOOM_RATE, _ZOOM_HASTE, _BEHIND_ZOOM, _WANTED_RADII = 0.035, 0.54, 0.18, (0.28, 4.2)
_EARLY = 3.2  # times D: the pairs after a restart for which the radius adapts up to twice as fast
_JUMP_RADIUS, _JUMP_POWER = 0.31, 0.44  # a root of the loss for a bowl, a little more for a cone
# Shares of its loss, and of the largest radius.
_JUMP_NOISE, _JUMP_CURVATURE, _JUMP_LARGEST = 0.027, 0.16, 0.39
_JUMP_ALIKE, _JUMP_LEAST, _JUMP_EXCESS = 0.74, 0.78, 100.0


class TrustLimits(NamedTuple):
    """In percent."""

    radius: Array  # the largest
    stride: Array  # the longest step

    @classmethod
    def of(cls, dimension: int, max_step: float | None) -> "TrustLimits":
        radius = jnp.asarray(_LARGEST * dimension**0.5, float)
        if max_step is None:
            return cls(radius, radius)
        return cls(
            jnp.minimum(radius, _WALK_RADIUS * max_step * dimension**0.5), jnp.minimum(radius, max_step)
        )


def high_curvature(belief: Belief) -> Array:
    """For steps, which would overshoot if it were too low."""
    return jnp.abs(belief.curvature) + _HIGH * belief.noise * jnp.sqrt(belief.curvature_variance + 1e-6)


def step_curvature(belief: Belief) -> Array:
    return high_curvature(belief) + _STEP_FLOOR * belief.noise


def bent(belief: Belief, limits: Limits) -> Belief:
    """Along a limit that bends, the loss has the curvature of the Lagrangian."""
    forces = jnp.where(limits.highest < 1, jnp.maximum(-limits.normals @ belief.gradient, 0), 0)
    return belief._replace(
        curvature=jnp.copysign(jnp.abs(belief.curvature) + forces @ limits.bends, belief.curvature)
    )


class NextStep(NamedTuple):
    step: Array  # (D,)
    pressure: Array  # (D,), the part of the wanted step that the limits stop
    radius: Array  # that is wanted
    unsure: Array  # the centre's error alone calls for a larger radius
    behind: Array  # the optimum is surely farther than a step can go

    @classmethod
    def of(
        cls,
        wanted: Array,
        belief: Belief,
        limits: Limits,
        basis: Basis,
        free: Array,
        stride: Array,
        reach: Array,
    ) -> "NextStep":
        """Towards the `wanted` step (D,), which may have `reach` times the usual length.

        Args:
            free: (D,), a random direction, without the part that limits block.
        """
        wanted *= jnp.minimum(1, reach * _FARTHEST_TARGET / norm(wanted))
        target = limits.nearest(wanted[None])[0]
        length = norm(target) / reach
        share = jnp.minimum(jnp.minimum(1, TRUST / length), reach**2 * stride / norm(basis.axes @ target))

        # Beside a limit, neither a step nor a probe may reach round its bend.
        horizon = jnp.min(jnp.where((limits.highest < 2) & (limits.bends > 0.1), limits.horizons, jnp.inf))
        share = jnp.minimum(share, horizon / norm(target))

        # For the radius the curvature is rather too low, or one that is only noise would keep it small.
        doubt = jnp.sqrt(belief.curvature_variance)
        curvature = jnp.maximum(jnp.abs(belief.curvature) / belief.noise - _LOW * doubt, 0) + _RADIUS_FLOOR
        variance = len(free) * jnp.abs(free @ belief.gradient_variance @ free) / jnp.maximum(free @ free, 1)
        error = jnp.sqrt(variance) / curvature
        binding = limits.normals @ target > limits.highest - 0.5
        for_noise = _NOISE_RADIUS * jnp.max(jnp.where(binding, limits.noise_distances, 0))
        for_curvature = jnp.sqrt(jnp.maximum(_LEAST_CURVATURE, doubt / _CURVATURE_ERROR) / curvature)
        radius = jnp.max(jnp.stack([_ERROR_RADIUS * error, _STEP_RADIUS * length, for_noise, for_curvature]))
        behind = (length > jnp.maximum(TRUST, 2 * error)) & jnp.isinf(horizon)
        return cls(
            share * target,
            wanted - target,
            jnp.minimum(radius, horizon / 3),
            _ERROR_RADIUS * error > 1,
            behind,
        )

    def growth(self, pairs: Array) -> Array:
        """The logarithm of the zoom per pair, so many `pairs` after a restart."""
        size, gap = len(self.step), jnp.log(jnp.clip(self.radius, *_WANTED_RADII))
        rate = _ZOOM_RATE / (size + 1) * (1 + 1 / (1 + pairs / (_EARLY * size)))
        return rate * gap * (1 + _ZOOM_HASTE * gap**2) + _BEHIND_ZOOM * self.behind


class Jump(NamedTuple):
    """How to start again, if the errors of two readings mean that the peak has jumped. They tell how far."""

    alike: Array  # a jump raises both readings, whereas two wild ones differ
    large: Array
    zoom: Array
    curvature: Array
    noise: Array

    @classmethod
    def of(cls, first: Array, second: Array, curvature: Array, room: Array) -> "Jump":
        """`room` is the zoom that would give the largest radius."""
        loss = jnp.minimum(jnp.abs(first), jnp.abs(second))
        radius = _JUMP_RADIUS * (2 * loss / curvature) ** _JUMP_POWER
        zoom = jnp.maximum(jnp.minimum(radius, _JUMP_LARGEST * room), 1)
        # A loss that no distance explains is a step of the level, or a fault of the sensor.
        explained = jnp.minimum(loss, _JUMP_EXCESS * curvature * zoom**2)
        curvature = jnp.minimum(curvature * zoom**2, _JUMP_CURVATURE * explained)
        alike = jnp.abs(first - second) < _JUMP_ALIKE * loss
        return cls(alike, radius > _JUMP_LEAST, zoom, curvature, _JUMP_NOISE * explained)


def allowed_zoom(zoom: Array, basis: Basis, largest: Array) -> Array:
    return jnp.minimum(jnp.maximum(zoom, _SMALLEST / basis.width), jnp.maximum(largest / basis.length, 0.8))
