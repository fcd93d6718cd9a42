"""The Williams-Otto reactor."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from annotated_types import Ge, Le
from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax.options.fields import Count
from benchmarks_jax.problem import Box, ClosedForm, Evaluation
from benchmarks_jax.shared.sharding import varying

_HOLDUP = 2105.2  # kg
_FEED = 1.8275  # kg/s of A
_ARRHENIUS = (1.6599e6, 6666.7), (7.2117e8, 8333.3), (2.6745e12, 11111.0)  # 1/s, and K
_MOST_A, _MOST_G = 0.12, 0.08
_LOWER, _UPPER = (4.0, 70.0), (7.0, 100.0)
_NEWTON_STEPS = 7


class Outflow(NamedTuple):
    """Mass fractions at the steady state."""

    a: Array
    e: Array
    p: Array
    g: Array
    imbalance: Array  # kg/s of B that are not accounted for; 0 at the true fraction of B


class Supply(NamedTuple):
    """One environment."""

    feed: Array
    optimum: Array


def _outflow(feed: Array, x: Array, b: Array) -> Outflow:
    """Given the fraction of B, the other balances have a closed form."""
    flow = feed + x[0]
    k1, k2, k3 = (_HOLDUP * factor * jnp.exp(-energy / (x[1] + 273.15)) for factor, energy in _ARRHENIUS)
    a = feed / (flow + k1 * b)
    first, drain = k1 * a * b, flow + 2 * k2 * b
    square, linear, constant = k3 * (drain / 2 + k2 * b), drain * flow - first * k3, 2 * first * flow
    c = 2 * constant / (linear + jnp.sqrt(linear**2 + 4 * square * constant))
    second = k2 * b * c
    p = second / (flow + k3 * c / 2)
    return Outflow(a, 2 * second / flow, p, 1.5 * k3 * c * p / flow, x[0] - flow * b - first - second)


def steady_state(feed: Array, x: Array) -> Outflow:
    def improve(_: Array, b: Array) -> Array:
        imbalance, slope = jax.jvp(lambda b: _outflow(feed, x, b).imbalance, (b,), (jnp.ones_like(b),))
        return b - imbalance / slope

    return _outflow(feed, x, jax.lax.fori_loop(0, _NEWTON_STEPS, improve, varying(jnp.asarray(0.35, float))))


def _profit(feed: Array, x: Array, outflow: Outflow) -> Array:
    return (feed + x[0]) * (1043.38 * outflow.p + 20.92 * outflow.e) - 79.23 * feed - 118.34 * x[0]


def _best_profit(feed: Array) -> Array:
    """At every possible feed, the optimum has G at its limit, and either A or the flow of B at theirs."""

    def residuals(unknowns: Array) -> Array:
        outflow = _outflow(feed, unknowns[:2], unknowns[2])
        limit = jnp.maximum(outflow.a - _MOST_A, _LOWER[0] - unknowns[0])
        return jnp.stack([limit, outflow.g - _MOST_G, outflow.imbalance])

    def improve(_: Array, unknowns: Array) -> Array:
        (a, b, c), errors = jax.jacfwd(residuals)(unknowns), residuals(unknowns)
        adjugate = jnp.stack([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)])
        return varying(unknowns - errors @ adjugate / (a @ adjugate[0]))

    guess = jnp.stack([jnp.maximum(2.4 * feed, _LOWER[0]), 81.0, 0.4])
    best = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, varying(guess))
    return _profit(feed, best[:2], _outflow(feed, best[:2], best[2]))


class WilliamsOtto(ClosedForm):
    """Maximize the profit of the Williams-Otto reactor at its steady state, while its feed of A drifts.

        A + B -> C        B + C -> P + E        C + P -> G
        profit = (F_A + F_B) (1043.38 X_P + 20.92 X_E) - 79.23 F_A - 118.34 F_B

    A point is the feed F_B, from 4 to 7 kg/s, and the temperature, from 70 to 100 degrees Celsius. The mass
    fractions must meet X_A <= 0.12 and X_G <= 0.08. A run starts at (6.9, 83), which is always feasible.

    The reactor is that of Williams and Otto (1960), with the prices, limits and start that are usual in
    real-time optimization. The drift is our own: two sines of 0.5 to 2 cycles per run.

    Attributes:
        feed_drift: the most by which F_A differs from 1.8275 kg/s, as a share of that.

    >>> import jax, benchmarks_jax as bj
    >>> problem = bj.WilliamsOtto(feed_drift=0)
    >>> round(float(problem.optimum(problem.instance(jax.random.key(0)), 0)), 1)
    75.8
    """

    name = "williams-otto"
    maximize = True

    feed_drift: Annotated[float, Ge(0), Le(0.25)] = 0.15
    period: Count = 1
    environments: Count = 1000

    @property
    def box(self) -> Box:
        return Box(jnp.asarray(_LOWER, float), jnp.asarray(_UPPER, float))

    def instance(self, key: Array) -> Array:
        """The frequencies and the phases of the sines."""
        return jax.random.uniform(key, (2, 2))

    def first_point(self, instance: Array) -> Array:
        return jnp.asarray([6.9, 83], float)

    def environment(self, instance: Array, t: ArrayLike) -> Supply:
        cycles = (0.5 + 1.5 * instance[0]) * jnp.asarray(t, float) / self.environments + instance[1]
        feed = _FEED * (1 + self.feed_drift * jnp.mean(jnp.sin(2 * jnp.pi * cycles)))
        return Supply(feed, _best_profit(feed))

    def evaluate_in(self, environment: Supply, x: Array) -> Evaluation:
        outflow = steady_state(environment.feed, x)
        return Evaluation(
            _profit(environment.feed, x, outflow), jnp.stack([outflow.a - _MOST_A, outflow.g - _MOST_G])
        )

    def worst_in(self, environment: Supply) -> Array:
        """The profit with the most B at the lowest temperature."""
        return self.evaluate_in(environment, jnp.asarray([_UPPER[0], _LOWER[1]], float)).value
