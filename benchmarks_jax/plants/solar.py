"""A string of solar modules under a moving shadow."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from annotated_types import Ge, Le
from jax import Array

from benchmarks_jax.options.fields import Count, Share
from benchmarks_jax.problem import Box, ClosedForm, Evaluation, unconstrained
from benchmarks_jax.shared.sharding import varying

_MODULES = 8
_FULL_SUN, _SATURATION = 9.0, 1e-10  # amperes
_THERMAL, _BYPASS = 1.6, -0.5  # volts
_RESISTANCE = 0.35  # ohms
_HALVINGS = 52


class Light(NamedTuple):
    """One environment."""

    currents: Array  # (8,), each module's photocurrent, the weakest first
    optimum: Array


def _voltage(currents: Array, current: Array) -> Array:
    """Of the string (...) at a current (...)."""
    spare = jnp.maximum(jnp.broadcast_to(currents, (*current.shape, _MODULES)) - current[..., None], 0)
    modules = _THERMAL * jnp.log(1 + spare / _SATURATION) - _RESISTANCE * current[..., None]
    return jnp.sum(jnp.maximum(modules, _BYPASS), axis=-1)


def _last(holds: Callable[[Array], Array], limit: Array) -> Array:
    """The largest current up to `limit` at which a condition holds that fails at all larger ones."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket[0], bracket[1] / 2
        return varying((jnp.where(holds(low + width), low + width, low), width))

    return jax.lax.fori_loop(0, _HALVINGS, halve, varying((jnp.zeros_like(limit), limit)))[0]


def _most_power(currents: Array) -> Array:
    """The power has one summit for each number of bypassed modules."""
    working = jnp.arange(_MODULES)[None] >= jnp.arange(_MODULES)[:, None]

    def rising(current: Array) -> Array:
        spare = jnp.maximum(currents[None] - current[:, None], 0) + _SATURATION
        resistance = jnp.sum(jnp.where(working, _THERMAL / spare + _RESISTANCE, 0), axis=1)
        volts = _THERMAL * jnp.log(spare / _SATURATION) - _RESISTANCE * current[:, None]
        return jnp.sum(jnp.where(working, volts, _BYPASS), axis=1) > current * resistance

    summits = _last(rising, currents)
    return jnp.max(summits * _voltage(currents, summits))


class SolarString(ClosedForm):
    """Maximize the watts of eight solar modules in series by choosing their voltage, from 20 to 320 V.

        V_module = max(1.6 ln(1 + (I_sun - I) / 1e-10) - 0.35 I, -0.5)

    The lower limit is a bypass diode. It gives a partly shaded string several peaks, which rise and fall as
    a shadow moves over the modules and retreats, once per run. The sun also varies, in one to three cycles.
    A run starts at 260 V. The numbers are illustrative, for modules of about 300 W.

    Attributes:
        shade: the share of the light that the shadow takes.
        cover: the share of the string that it reaches.
        clouds: the share of the light that clouds take at most.

    >>> import jax, benchmarks_jax as bj
    >>> problem = bj.SolarString(shade=0, clouds=0)
    >>> round(float(problem.optimum(problem.instance(jax.random.key(0)), 0)))
    2228
    """

    name = "solar"
    maximize = True

    shade: Annotated[float, Ge(0), Le(0.7)] = 0.7
    cover: Share = 0.8
    clouds: Annotated[float, Ge(0), Le(0.4)] = 0.2
    period: Count = 1
    environments: Count = 2000

    @property
    def box(self) -> Box:
        return Box.cube(20, 320, 1)

    def instance(self, key: Array) -> Array:
        """The clouds' frequency and phase."""
        return jax.random.uniform(key, (2,))

    def first_point(self, instance: Array) -> Array:
        return jnp.full(1, 260, float)

    def environment(self, instance: Array, t: jax.typing.ArrayLike) -> Light:
        time = jnp.asarray(t, float) / self.environments
        edge = -2 + (2 + self.cover * _MODULES) * jnp.sin(jnp.pi * time) ** 2
        shadow = jax.nn.sigmoid((edge - jnp.arange(_MODULES, dtype=float)) / 0.3)
        sun = 1 - self.clouds * jnp.sin(jnp.pi * ((1 + 2 * instance[0]) * time + instance[1])) ** 2
        currents = _FULL_SUN * sun * (1 - self.shade * shadow)
        return Light(currents, _most_power(currents))

    def evaluate_in(self, environment: Light, x: Array) -> Evaluation:
        currents = environment.currents
        current = _last(lambda current: _voltage(currents, current) > x[0], currents[-1])
        # Bisection has no derivative. This term is 0, and has the one that the equation implies.
        slope = jax.lax.stop_gradient(jax.grad(_voltage, 1)(currents, current))
        return unconstrained(
            x[0] * (current + (x[0] - jax.lax.stop_gradient(x[0])) / jnp.minimum(slope, -_RESISTANCE))
        )
