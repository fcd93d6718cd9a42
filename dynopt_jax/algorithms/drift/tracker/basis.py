"""The coordinates in which the peak is round. A point u is at `centre + axes @ u`, in percent of the box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.coordinates import norm, unit


class Basis(NamedTuple):
    centre: Array  # (D,)
    axes: Array  # (D, D)
    inverse: Array  # (D, D)
    longest: Array  # (D,), an estimate of the direction u that the axes lengthen most

    @classmethod
    def round(cls, centre: Array, radius: Array | float) -> "Basis":
        identity = jnp.eye(len(centre), dtype=float)
        return cls(centre, radius * identity, identity / radius, unit(jnp.ones_like(centre)))

    def place(self, points: Array) -> Array:
        """Points u (K, D) in percent."""
        return self.centre[None] + points @ self.axes.T

    def locate(self, places: Array) -> Array:
        return (places - self.centre[None]) @ self.inverse.T

    def stretched(self, direction: Array, factor: Array, zoom: Array) -> "Basis":
        """Longer by `factor` along a `direction` (D,) of length 1, and by `zoom` in all."""
        axes = self.axes + (factor - 1) * (self.axes @ direction)[:, None] * direction[None]
        inverse = self.inverse + (1 / factor - 1) * direction[:, None] * (direction @ self.inverse)[None]
        return self._replace(axes=zoom * axes, inverse=inverse / zoom)

    def moved(self, step: Array, zoom: Array, hint: Array) -> "Basis":
        """It also refines the inverse, and takes a step of the power method, perturbed by `hint` (D,)."""
        inverse = 2 * self.inverse - self.inverse @ self.axes @ self.inverse
        longest = unit(self.axes @ (self.longest + 0.3 * hint) @ self.axes)
        return Basis(self.centre + self.axes @ step, zoom * self.axes, inverse / zoom, longest)

    @property
    def length(self) -> Array:
        """Of the longest axis, about."""
        return norm(self.axes @ self.longest)

    @property
    def width(self) -> Array:
        """Of the shortest axis, to within a factor of sqrt(D)."""
        return 1 / jnp.sqrt(jnp.sum(self.inverse**2))

    @property
    def metric(self) -> Array:
        """The covariance (D, D) in u of a move that is round in percent, scaled to a mean variance of 1."""
        scaled = self.inverse * self.width
        return len(scaled) * scaled @ scaled.T
