"""DynPORTAL's peaks, and the form in which they are evaluated."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from benchmarks_jax.peaks.dynportal_transforms import LINKS, Link, by_sign, log_sinusoidal

# Each parameter's lower limit, upper limit and severity.
PER_PEAK = {
    "height": (30, 70, 8),
    "shared_p": (0.2, 1.2, 0.1),
    "wavelet_eta": (10, 24, 0.7),
    "radial_mu": (0.1, 0.5, 0.08),
    "radial_p": (0.4, 0.7, 0.015),
    "radial_q": (0.4, 1.2, 0.04),
    "radial_omega": (0.1, 10, 0.5),
}
PER_COORDINATE = {  # and sign
    "kappa": (1, 100, 1),
    "p": (0.2, 1.2, 0.1),
    "log_mu": (0.1, 1, 0.0225),
    "log_omega_1": (5, 50, 2.25),
    "log_omega_2": (5, 50, 2.25),
    "additive_mu": (0.1, 0.7, 0.03),
    "additive_gamma": (0.002, 0.2, 0.01),
    "additive_omega": (0.05, 1, 0.05),
    "wavelet_mu": (10, 50, 2),
    "wavelet_omega": (0.3, 1, 0.035),
    "tensor_mu": (10, 20, 0.5),
    "tensor_omega": (0.1, 0.7, 0.03),
}
_DROP, _RADIUS = 50.0, 5.0  # a peak falls by about this much where every |z_j| is this large


class Peaks(NamedTuple):
    centres: Array  # (peaks, D)
    rotations: Array  # (peaks, D, D)
    separable: Array  # (peaks, 1): form A, as against B
    chains: Array  # (peaks, LINKS), the kinds of the transforms after the first
    walkers: Array  # (peaks, K): the parameters of both tables, side by side so that one step moves them all

    def parameters(self) -> dict[str, Array]:
        """By name: (peaks, 1) or (2, peaks, D)."""
        count, dimension = self.centres.shape
        single = self.walkers[:, : len(PER_PEAK)].T[:, :, None]
        signed = self.walkers[:, len(PER_PEAK) :].reshape(count, -1, 2, dimension).transpose(1, 2, 0, 3)
        return dict(zip(PER_PEAK, single, strict=True)) | dict(zip(PER_COORDINATE, signed, strict=True))


class Landscape(NamedTuple):
    """All that can be worked out before a point is known.

    Both forms are height - sum_j exp(offset_j + exponent_j ln s_j). In form A, s_j is z_j^2. In form B, every
    s_j is sum_k weight_k z_k^2. So the forms share their logarithms and exponentials.
    """

    centres: Array
    heights: Array  # (peaks,)
    rotations: Array
    ripples: tuple[Array, Array, Array]
    links: tuple[Link, ...]
    separable: Array
    weights: Array  # (2, peaks, D)
    offsets: Array  # (2, peaks, D)
    exponents: Array  # (2, peaks, D)

    @classmethod
    def of(cls, peaks: Peaks) -> "Landscape":
        named, separable = peaks.parameters(), peaks.separable[None]
        kappa, p = named["kappa"], named["shared_p"][None]
        exponents = jnp.where(separable, named["p"], p)
        spread = jnp.exp(jnp.log(jnp.mean(kappa, axis=0, keepdims=True)) / p)
        shares = jnp.where(separable, kappa / jnp.mean(kappa, axis=(0, 2), keepdims=True), 1)
        return cls(
            centres=peaks.centres,
            heights=named["height"][:, 0],
            rotations=peaks.rotations,
            ripples=(named["log_mu"], named["log_omega_1"], named["log_omega_2"]),
            links=tuple(Link.of(peaks.chains[:, place, None], named) for place in range(LINKS)),
            separable=peaks.separable,
            weights=jnp.exp(jnp.log(kappa) / p) / jnp.sum(spread, axis=2, keepdims=True),
            offsets=jnp.log(_DROP / kappa.shape[2] * shares) - 2 * math.log(_RADIUS) * exponents,
            exponents=exponents,
        )

    def value(self, x: Array) -> Array:
        """At the point `x` (D,)."""
        return jnp.max(self.peak_values(x))

    def peak_values(self, x: Array) -> Array:
        """Of each peak alone (peaks,)."""
        z = log_sinusoidal(jnp.sum(self.rotations * (x[None] - self.centres)[:, None], axis=2), *self.ripples)
        for link in self.links:
            z = link.apply(z)
        joint = jnp.sum(by_sign(z, self.weights) * z**2, axis=1, keepdims=True)
        squares = jnp.where(self.separable, z**2, joint)
        logarithm = jnp.log(jnp.maximum(squares, jnp.finfo(z.dtype).tiny))
        terms = jnp.exp(by_sign(z, self.offsets) + by_sign(z, self.exponents) * logarithm)
        return self.heights - jnp.sum(jnp.where(squares > 0, terms, 0), axis=1)
