"""The objectives and constraints of G24, and the few points among which their extremes must lie.

Constraints are functions of y = (x1, x2 + lift), where `lift` is the papers' s2(t).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks_jax.shared.formulas import safe_sqrt
from benchmarks_jax.shared.sharding import varying

UPPER = (3.0, 4.0)


def plane(x: Array, weights: Array) -> Array:
    """The objective f1."""
    return -jnp.sum(weights * x)


def funnel(x: Array, centre: Array) -> Array:
    """The objective f2."""
    return -3 * jnp.exp(-safe_sqrt(safe_sqrt(jnp.sum((x - centre) ** 2))))


# The quartics of g1 and g2 are factored, which avoids cancellation in float32.
def _first_curve(y1: Array) -> Array:
    return 2 + 2 * (y1 * (y1 - 2)) ** 2


def _second_curve(y1: Array) -> Array:
    return 4 * ((y1 - 1) * (y1 - 3)) ** 2


def _within(value: Array, lower: float, upper: float) -> Array:
    return (lower <= value) & (value <= upper)


def _met_if(condition: Array) -> Array:
    return jnp.where(condition, -1, 1).astype(float)


def g1(y: Array) -> Array:
    return y[1] - _first_curve(y[0])


def g2(y: Array) -> Array:
    return y[1] - _second_curve(y[0])


def g3(y: Array) -> Array:
    return 2 * y[0] + 3 * y[1] - 9


def g4(y: Array) -> Array:
    return _met_if(_within(y[0], 0, 1) | _within(y[0], 2, 3))


def g5(y: Array) -> Array:
    return _met_if(_within(y[0], 0, 0.5) | _within(y[0], 2, 2.5))


def g6(y: Array) -> Array:
    return _met_if((_within(y[0], 0, 1) & _within(y[1], 2, 3)) | _within(y[0], 2, 3))


def _floor_and_ceiling(x1: Array, lift: Array) -> Array:
    """The points (2N, 2) below and above each x1 (N,) on the edge of the region of g1 and g2."""
    x1 = jnp.clip(x1, 0, UPPER[0])
    ceiling = jnp.clip(jnp.minimum(_first_curve(x1), _second_curve(x1)) - lift, 0, UPPER[1])
    return jnp.stack([jnp.tile(x1, 2), jnp.concatenate([jnp.zeros_like(x1), ceiling])], axis=1)


def _fixed_corners() -> Array:
    """The x1 of the box's sides, and of the three points between them at which the curves cross."""
    crossings = np.sort(np.roots([1, -12, 40, -48, 17]).real)[:3]  # (g1 - g2) / 2 = 0
    return jnp.asarray([0, *crossings, UPPER[0]], float)


def _quartics() -> tuple[Array, ...]:
    """`middle`, `base` and `scale` (2, 1): each curve is `base + scale * (w^2 - 1)^2` at w = y1 - middle."""
    return tuple(jnp.asarray(pair, float)[:, None] for pair in ((1, 2), (2, 0), (2, 4)))


# Each function below gives points (N, 2) of the box. The best and the worst feasible point are among them.


def polygon_candidates(weights: Array, lift: Array) -> Array:
    """For a plane over the box or a region of g3 to g6: a grid that holds every corner."""
    grid = np.meshgrid([0, 0.5, 1, 2, 2.5, 3], [0, 1, 5 / 3, 2, 7 / 3, 3, 4])
    return jnp.asarray(np.stack(grid, axis=-1).reshape(-1, 2), float)


def curve_candidates(weights: Array, lift: Array) -> Array:
    """For a plane under g1 and g2: corners, and the points where a level line touches a concave arc."""
    middle, base, scale = _quartics()
    walls = lift + jnp.asarray([[0, UPPER[1]]], float)
    root = safe_sqrt((walls - base) / scale)
    meets_wall = safe_sqrt(jnp.concatenate([1 - root, 1 + root], axis=1))
    # Touching means w^3 - w + q = 0. The middle one of its three roots is that on the concave arc.
    q = weights[0] / jnp.where(weights[1] == 0, 1, weights[1]) / (4 * scale)
    touches = 2 / math.sqrt(3) * jnp.sin(jnp.arcsin(jnp.clip(1.5 * math.sqrt(3) * q, -1, 1)) / 3)
    x1 = middle + jnp.concatenate([meets_wall, -meets_wall, touches], axis=1)
    return _floor_and_ceiling(jnp.concatenate([_fixed_corners(), x1.ravel()]), lift)


def box_funnel_candidates(centre: Array, lift: Array) -> Array:
    """For a funnel over the box: the point nearest to its centre, and the corners."""
    nearest = jnp.clip(centre, 0, jnp.asarray(UPPER, float))
    return jnp.concatenate([nearest[None], polygon_candidates(centre, lift)])


def curve_funnel_candidates(centre: Array, lift: Array) -> Array:
    """For a funnel under g1 and g2: also the feet of the perpendiculars from its centre to the curves."""
    middle, base, scale = _quartics()

    def newton_step(_: int, x1: Array) -> Array:
        w = x1 - middle
        gap = base + scale * (w**2 - 1) ** 2 - lift - centre[1]
        slope, bend = 4 * scale * w * (w**2 - 1), 4 * scale * (3 * w**2 - 1)
        # Bounding the second derivative from below keeps a step from heading for a maximum.
        step = (x1 - centre[0] + gap * slope) / jnp.maximum(1 + slope**2 + gap * bend, 1)
        return jnp.clip(x1 - step, 0, UPPER[0])

    starts = jnp.asarray(np.tile(np.linspace(0, UPPER[0], 25), (2, 1)), float)
    feet = jax.lax.fori_loop(0, 12, newton_step, varying(starts))
    on_curves = _floor_and_ceiling(jnp.concatenate([_fixed_corners(), feet.ravel()]), lift)
    return jnp.concatenate([box_funnel_candidates(centre, lift), on_curves])
