"""DynPORTAL's transforms, and the chains that they form.

Arrays (2, peaks, D) hold a parameter for positive coordinates, and then for negative ones.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

NONE, ADDITIVE, WAVELET, TENSOR, RADIAL = range(5)
KINDS = 4
LINKS = 3  # the most transforms after the log-sinusoidal one
EDIT_DRAWS = 8 + LINKS
_EDIT_PROBABILITY = 0.1
_LEAST_SQUARE = 1e-30  # below that of any length but 0, where it keeps gradients finite
_LENGTH_SCALE = 0.1  # of the additive and wavelet transforms


def by_sign(a: Array, pair: Array) -> Array:
    """The parameter (peaks, D) that holds for each coordinate of `a`."""
    return jnp.where(a >= 0, pair[0], pair[1])


def log_sinusoidal(a: Array, mu: Array, omega_1: Array, omega_2: Array) -> Array:
    """sign(a) exp(l + (1 - exp(-a^2 / 0.01)) mu (sin(omega_1 l) + sin(omega_2 l))), l = ln(|a| + 1e-12)."""
    logarithm = jnp.log(jnp.abs(a) + 1e-12)
    waves = jnp.sin(by_sign(a, omega_1) * logarithm) + jnp.sin(by_sign(a, omega_2) * logarithm)
    return jnp.sign(a) * jnp.exp(logarithm + (1 - jnp.exp(-100 * a**2)) * by_sign(a, mu) * waves)


class Link(NamedTuple):
    """One place in the chains of all peaks. With n = |a| and u = omega |a_i| / eta, the kinds map a_i to

        additive:  a_i + mu a_i (1 - exp(-gamma |a_i|)) sin(omega |a_i|)
        wavelet:   a_i - mu sign(a_i) u^2 exp(-u^2) cos(omega |a_i|)
        tensor:    a_i + mu 2^((D - 1) / 2) sin(omega_i a_i) prod_(j != i) sin^2(omega_j a_j)
        radial:    a_i + mu n^p sin(omega n^q) a_i / n

    The first two, T, are applied as 0.1 T(a / 0.1). Every kind is a_i + amplitude * envelope * wave, with
    one sine and at most one exponential per coordinate. So the kinds share those, and a link costs one
    transform and not four.
    """

    kind: Array  # (peaks, 1)
    amplitude: Array  # (2, peaks, D), with the sign of the coordinate
    frequency: Array  # (2, peaks, D)
    decay: Array  # (2, peaks, D); p - 1 if radial
    power: Array  # (peaks, 1), q

    @classmethod
    def of(cls, kind: Array, parameters: Mapping[str, Array]) -> "Link":
        """The link of these kinds (peaks, 1). It changes only with the environment."""
        shape = parameters["additive_mu"].shape

        def choose(*by_kind: Array) -> Array:
            chosen = jnp.zeros(shape, float)
            for number, value in enumerate(by_kind, ADDITIVE):
                chosen = jnp.where(kind[None] == number, jnp.broadcast_to(value, shape), chosen)
            return chosen

        amplitude = choose(
            parameters["additive_mu"],
            -_LENGTH_SCALE * parameters["wavelet_mu"],
            parameters["tensor_mu"] / math.sqrt(2),
            parameters["radial_mu"],
        )
        frequency = choose(
            parameters["additive_omega"] / _LENGTH_SCALE,
            parameters["wavelet_omega"] / _LENGTH_SCALE,
            parameters["tensor_omega"],
            parameters["radial_omega"],
        )
        decay = choose(
            parameters["additive_gamma"] / _LENGTH_SCALE,
            frequency / parameters["wavelet_eta"][None],
            jnp.zeros((), float),
            parameters["radial_p"] - 1,
        )
        signs = jnp.asarray([1, -1], float)[:, None, None]
        return cls(kind, signs * amplitude, frequency, decay, parameters["radial_q"])

    def apply(self, a: Array) -> Array:
        """The images (peaks, D) of the vectors `a`."""
        additive, wavelet, tensor, radial = (self.kind == k for k in (ADDITIVE, WAVELET, TENSOR, RADIAL))
        size = jnp.abs(a)
        log_length = jnp.log(jnp.maximum(jnp.sum(a**2, axis=1, keepdims=True), _LEAST_SQUARE)) / 2

        angle = by_sign(a, self.frequency) * jnp.where(radial, jnp.exp(self.power * log_length), size)
        wave = jnp.sin(angle + jnp.where(wavelet, math.pi / 2, 0))
        u = by_sign(a, self.decay) * jnp.where(radial, -log_length, size)
        fading = jnp.exp(-jnp.where(wavelet, u**2, u))
        envelope = jnp.where(wavelet, u**2 * fading, size * jnp.where(additive, 1 - fading, fading))
        # The product over all coordinates holds the own sine twice. It is 0 if that is.
        product = jnp.prod(math.sqrt(2) * wave**2, axis=1, keepdims=True)
        interference = product / jnp.where(wave == 0, 1, wave)
        return a + by_sign(a, self.amplitude) * jnp.where(tensor, interference, envelope * wave)


def pick(share: Array, count: Array | int) -> Array:
    """A uniform integer below `count`, from a uniform share."""
    return jnp.floor(share * count).astype(jnp.int32)


def first_chain(shares: Array) -> Array:
    """The kinds (LINKS,) of a chain, with NONE after its end, from uniform shares (LINKS + 1,)."""
    length = pick(shares[0], LINKS + 1)
    return jnp.where(jnp.arange(LINKS) < length, ADDITIVE + pick(shares[1:], KINDS), NONE)


def edit_chain(chain: Array, shares: Array) -> Array:
    """The chain after it may have lost a member, had one appended, had one replaced and been shuffled."""
    loses, gains, replaces, shuffles = shares[:4] < _EDIT_PROBABILITY
    lost, replaced = shares[4:6]
    newcomer, substitute = ADDITIVE + pick(shares[6:8], KINDS)
    places = jnp.arange(LINKS, dtype=jnp.int32)

    def length() -> Array:
        return jnp.sum(chain != NONE, dtype=jnp.int32)

    def rearranged(sources: Array) -> Array:
        return jnp.sum(jnp.where(sources[:, None] == places[None], chain[None], 0), axis=1, dtype=jnp.int32)

    chain = rearranged(places + (loses & (places >= pick(lost, length()))))
    chain = jnp.where(gains & (places == length()), newcomer, chain)
    chain = jnp.where(replaces & (places == pick(replaced, length())) & (chain != NONE), substitute, chain)
    lots = jnp.where(shuffles & (chain != NONE), shares[8:], 1 + places)
    ahead = (lots[None] < lots[:, None]) | ((lots[None] == lots[:, None]) & (places[None] < places[:, None]))
    return rearranged(jnp.sum(ahead, axis=1, dtype=jnp.int32))
