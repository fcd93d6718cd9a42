"""What single swarms with velocities share: first velocities, walls, the inertia and restarts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space
from dynopt_jax.parts import NonNegative, Population
from dynopt_jax.parts.draws import uniform_signed
from dynopt_jax.parts.moves import Particles

Inertia = NonNegative | Callable[[Any], Any]  # a number, or a schedule over generations

_FIRST_SPEED = 20  # percent of the box


def initial_velocities(key: Array, space: Space, points: Array) -> Particles:
    """Particles at `points` (N, D), with velocities uniform within 20% of the box either way."""
    return Particles(points, _FIRST_SPEED * space.scaled(uniform_signed(key, points.shape)))


def bounce(space: Space, position: Array, velocity: Array) -> Particles:
    """Move by `velocity`. A coordinate that would leave the box ends on the wall, and turns at half speed.

    If it stopped there, a swarm whose bests had all reached the wall could never leave it.
    """
    target = position + velocity
    return Particles(space.clip(target), jnp.where(space.allows(target), velocity, -0.5 * velocity))


def reset_restarted(state: Population, particles: Particles) -> Particles:
    """The particles, with those that were restarted at rest on their new points."""
    at_rest = Particles(state.memory.points, jnp.zeros_like(state.memory.points))
    return trees.where(state.restarted, at_rest, particles)


def clamp(space: Space, velocity: Array, max_velocity: ArrayLike | None) -> Array:
    """Velocities (N, D) of at most `max_velocity` percent of the box per coordinate."""
    if max_velocity is None:
        return velocity
    limit = max_velocity * space.unit[None]
    return jnp.clip(velocity, -limit, limit)


def constriction(phi: ArrayLike) -> Array:
    """Clerc and Kennedy's factor chi, for `phi > 4`."""
    return 2 / (phi - 2 + jnp.sqrt(phi * (phi - 4)))


def inertia_at(state: Population, inertia: Inertia, final: float | None, generations: int) -> Array:
    """The weight of the next move. The first move is at step 0 of a schedule or of a linear change."""
    moves = jnp.maximum(state.generation - 1, 0)
    if callable(inertia):
        return jnp.asarray(inertia(moves), float)
    if final is None:
        return jnp.asarray(inertia, float)
    return inertia + (final - inertia) * jnp.minimum(moves.astype(float) / generations, 1)


def require_schedule(inertia: Inertia | None) -> None:
    """Raise if `inertia` is a function that does not map a traced generation to one number."""
    if not callable(inertia):
        return
    try:
        weight = jax.eval_shape(
            lambda step: jnp.asarray(inertia(step), float), jax.ShapeDtypeStruct((), jnp.int32)
        )
    except Exception as error:  # the function is the user's, and may raise anything
        cause = f"it raised {type(error).__name__}"
    else:
        if not weight.shape:
            return
        cause = f"it returned the shape {weight.shape}"
    raise ValueError(f"inertia must be a number or a schedule that JAX can trace, such as optax's; {cause}")
