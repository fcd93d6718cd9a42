"""The next step and radius: probes should cost about as much as the error that they cure.

Lengths are in radii of the basis, unless they are said to be in percent of the box.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.coordinates import Basis, norm
from dynopt_jax.algorithms.drift.limits import Limits
from dynopt_jax.algorithms.drift.model import Belief

_LARGEST, _SMALLEST = 10.0, 1e-3  # radii in percent; the first is times sqrt(D)
_TRUST, _STRIDE = 4.0, 1.3  # the longest step, in radii and in largest radii
_WALK_RADIUS = 3.0  # the largest radius, in `max_step`s
_NOISE_RADIUS = 1.3  # the radius, per unit of the noise distance of a constraint that binds
_FARTHEST_TARGET = 30.0
_ERROR_RADIUS, _STEP_RADIUS = 1.4, 0.4  # the radius, per unit of the centre's error and of the wanted step
_LEAST_CURVATURE, _LEAST_SLOPE = 0.5, 0.7  # in deviations of the noise: smaller probes would teach nothing
_ZOOM_RATE, _BEHIND_ZOOM = 0.35, 0.25
_EARLY = 5.0  # times D: the pairs after a restart for which the radius adapts up to twice as fast
_JUMP_RADIUS, _JUMP_NOISE, _JUMP_LARGEST = 0.28, 0.025, 0.45  # shares of its length, loss and largest radius
_JUMP_EXCESS = 100.0


class TrustLimits(NamedTuple):
    """In percent."""

    radius: Array  # the largest
    stride: Array  # the longest step

    @classmethod
    def of(cls, dimension: int, max_step: float | None) -> "TrustLimits":
        radius = jnp.asarray(_LARGEST * dimension**0.5, float)
        if max_step is None:
            return cls(radius, _STRIDE * radius)
        walkable = jnp.minimum(radius, _WALK_RADIUS * max_step * dimension**0.5)
        return cls(walkable, jnp.minimum(_STRIDE * radius, max_step))


def high_curvature(belief: Belief) -> Array:
    """For steps, which would overshoot if it were too low."""
    return jnp.abs(belief.curvature) + 0.75 * belief.noise * jnp.sqrt(belief.curvature_variance + 1e-6)


class NextStep(NamedTuple):
    step: Array  # (D,)
    pressure: Array  # (D,), the part of the Newton step that the limits stop
    radius: Array  # that is wanted
    unsure: Array  # the centre's error alone calls for a larger radius
    behind: Array  # the optimum is surely farther than a step can go

    @classmethod
    def of(cls, belief: Belief, limits: Limits, basis: Basis, free: Array, stride: Array) -> "NextStep":
        """`free` (D,) is a random direction, without the part that limits block."""
        # Along a limit that bends, the loss has the curvature of the Lagrangian.
        forces = jnp.where(limits.highest < 1, jnp.maximum(-limits.normals @ belief.gradient, 0), 0)
        newton = -belief.gradient / (high_curvature(belief) + forces @ limits.bends)
        newton *= jnp.minimum(1, _FARTHEST_TARGET / norm(newton))
        target = limits.nearest(newton[None])[0]
        share = jnp.minimum(jnp.minimum(1, _TRUST / norm(target)), stride / norm(basis.axes @ target))

        # Beside a limit, neither a step nor a probe may reach round its bend.
        horizon = jnp.min(jnp.where((limits.highest < 2) & (limits.bends > 0.1), limits.horizons, jnp.inf))
        share = jnp.minimum(share, horizon / norm(target))

        # For the radius the curvature is rather too low, or one that is only noise would keep it small.
        curvature = jnp.abs(belief.curvature) / belief.noise - jnp.sqrt(belief.curvature_variance) / 2
        curvature = jnp.maximum(curvature, 0) + 0.15 + forces @ limits.bends / belief.noise
        variance = len(free) * jnp.abs(free @ belief.gradient_variance @ free) / jnp.maximum(free @ free, 1)
        error = jnp.sqrt(variance) / curvature
        binding = limits.normals @ target > limits.highest - 0.5
        for_noise = _NOISE_RADIUS * jnp.max(jnp.where(binding, limits.noise_distances, 0))
        slope = jnp.sum((belief.gradient / belief.noise) ** 2) - jnp.trace(belief.gradient_variance)
        slope = jnp.sqrt(jnp.maximum(jnp.where(jnp.any(newton != target), slope, 0), 1e-9))
        informative = jnp.minimum(jnp.sqrt(_LEAST_CURVATURE / curvature), _LEAST_SLOPE / slope)
        radius = jnp.max(
            jnp.stack([_ERROR_RADIUS * error, _STEP_RADIUS * norm(target), for_noise, informative])
        )
        behind = (norm(target) > jnp.maximum(_TRUST, 2 * error)) & jnp.isinf(horizon)
        return cls(
            share * target,
            newton - target,
            jnp.minimum(radius, horizon / 3),
            _ERROR_RADIUS * error > 1,
            behind,
        )

    def growth(self, pairs: Array) -> Array:
        """The logarithm of the zoom, `pairs` after a restart."""
        size = len(self.step)
        rate = _ZOOM_RATE / (size + 1) * (1 + jnp.exp(-pairs / (_EARLY * size)))
        return rate * jnp.log(jnp.clip(self.radius, 0.3, 4)) + _BEHIND_ZOOM * self.behind


class Jump(NamedTuple):
    """How to start again, if the errors of a pair mean that the peak has jumped. They tell how far."""

    alike: Array  # a jump raises both readings, whereas two wild ones differ
    large: Array
    zoom: Array
    curvature: Array
    noise: Array

    @classmethod
    def of(cls, errors: Array, curvature: Array, room: Array) -> "Jump":
        """`room` is the zoom that would give the largest radius."""
        loss = jnp.min(jnp.abs(errors))
        radius = _JUMP_RADIUS * (2 * loss / curvature) ** 0.55  # a root for a bowl, a little more for a cone
        zoom = jnp.maximum(jnp.minimum(radius, _JUMP_LARGEST * room), 1)
        # A loss that no distance explains is a step of the level, or a fault of the sensor.
        explained = jnp.minimum(loss, _JUMP_EXCESS * curvature * zoom**2)
        curvature = jnp.minimum(curvature * zoom**2, 2 * explained * _JUMP_RADIUS**2)
        return cls(
            jnp.abs(errors[0] - errors[1]) < loss / 2, radius > 0.8, zoom, curvature, _JUMP_NOISE * explained
        )


def allowed_zoom(zoom: Array, basis: Basis, largest: Array) -> Array:
    return jnp.minimum(jnp.maximum(zoom, _SMALLEST / basis.width), jnp.maximum(largest / basis.length, 0.8))
