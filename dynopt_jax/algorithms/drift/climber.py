"""Following one peak: a mirrored pair of probes, then a step; and a restart if the peak has jumped."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.coordinates import Basis, norm, unit
from dynopt_jax.algorithms.drift.limits import Limits
from dynopt_jax.algorithms.drift.model import Belief, Forecast, Model
from dynopt_jax.algorithms.drift.shape_adaptation import ShapeAdaptation
from dynopt_jax.algorithms.drift.trust_region import Jump, NextStep, TrustLimits, allowed_zoom, high_curvature
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space
from dynopt_jax.parts import normal

_FIRST_RADIUS = 3.0  # percent, times D^(1/4)
_LENGTHS = 0.45, 1.0, 1.35  # of probes, in radii. They must vary, to tell the curvature from the level
_LONGEST_PROBE, _FAR = 2.5, 4.0  # the model is not trusted with readings that are farther
_AIM = 0.3  # how much probes lean towards the directions in which the gradient is least known
_INWARD = 0.5
_MARGIN_STEP, _MOST_MARGIN, _TOLERATED = 0.5, 6.0, 0.007  # per violation, at most, and the share allowed
_QUANTIZED_ZOOM, _VIOLATION_ZOOM = 0.2, 0.15  # logarithms: up after a quantized pair, down after a violation
_ALARM = 5.0  # deviations
_SETTLING = 4.0  # times D: the pairs after a jump whose errors say nothing of the shape


class Probes(NamedTuple):
    points: Array  # (2, D), in the basis
    free: Array  # (D,), the part of their direction that no limit blocks


class Pair(NamedTuple):
    """Two probes as they were read."""

    points: Array  # (2, D), in the basis
    readings: Array  # (2, 1 + C), the value and the constraints
    usable: Array  # (2,)
    walked: Array  # both lie on the way to one probe, under `max_step`
    lost_to_quantization: Array  # the plant applied nearly the same point twice


class Climber(NamedTuple):
    frame: Basis  # the coordinates in which the peak is round
    models: Model  # (1 + C, ...): of the objective, then of each constraint
    rounding: ShapeAdaptation  # of the basis
    unused: Array  # (D, D), projects on the directions that this round of D pairs has yet to probe
    pressure: Array  # (D,), as in `NextStep`
    wariness: Array  # (C,), extra margins in deviations, for what the models miss
    pairs: Array  # read since the last restart
    recent: Array  # (4,), the latest values
    surprised: Array  # a reading of the last pair was far off

    @classmethod
    def at(cls, centre: Array, trust: TrustLimits, space: Space) -> "Climber":
        size = space.dimension
        return cls(
            frame=Basis.round(centre, jnp.minimum(_FIRST_RADIUS * size**0.25, trust.stride / 2)),
            models=trees.repeat(Model.unknown(size), 1 + space.constraints),
            rounding=ShapeAdaptation.first(size),
            unused=jnp.eye(size, dtype=float),
            pressure=jnp.zeros(size, float),
            wariness=jnp.zeros(space.constraints, float),
            pairs=jnp.zeros((), float),
            recent=jnp.zeros(4, float),
            surprised=jnp.asarray(False),
        )

    @property
    def readings(self) -> Array:
        return self.models.noise.readings[0]

    @property
    def diverged(self) -> Array:
        """Its errors dwarf the readings, as when the very first was wild; or a filter has overflowed."""
        span = jnp.max(self.recent) - jnp.min(self.recent)
        total = jnp.sum(self.models.means) + jnp.sum(self.frame.inverse)
        too_noisy = (span > 0) & (self.belief().noise > 100 * span)
        return too_noisy | ~jnp.isfinite(total + jnp.sum(self.frame.centre))

    def belief(self) -> Belief:
        """About the objective."""
        return _objective(self.models).belief()

    def _predict(self, space: Space, time: float) -> tuple[Belief, Limits]:
        beliefs = self._each(Model.belief, time)
        constraints = jax.tree.map(lambda leaf: leaf[1:], beliefs)
        # Until each direction has been probed, a constraint's model would only mislead.
        level = jnp.where(self.readings < 2 * space.dimension, -jnp.inf, constraints.level)
        constraints = constraints._replace(level=level)
        return _objective(beliefs), Limits.of(self.frame, constraints, self.wariness, space)

    def _each(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return jax.vmap(lambda model: method(model, *arguments))(self.models)

    def probe(self, key: Array, space: Space) -> tuple[Probes, "Climber"]:
        (direction_key, length_key), size = jax.random.split(key), space.dimension
        direction = unit(self.unused @ normal(direction_key, (size,)))
        belief, limits = self._predict(space, 0)
        unused = self.unused - direction[:, None] * direction[None]
        unused = jnp.where(jnp.trace(unused) < 0.5, jnp.eye(size), unused)
        variance = belief.gradient_variance / (jnp.trace(belief.gradient_variance) / size + 1e-9)
        direction += _AIM * (variance @ direction - direction)
        lengths = jnp.asarray(_LENGTHS, float)
        length = trees.take(lengths, (3 * jax.random.uniform(length_key)).astype(jnp.int32))
        pair = length / jnp.maximum(norm(direction) / 1.5, 1) * jnp.stack([direction, -direction])

        # Away from a limit that the optimum presses on, the loss grows at once, and a short probe shows it.
        pressed = pair + self.pressure[None] * jnp.minimum(1, _LONGEST_PROBE / norm(self.pressure))
        inward, along = jnp.split(limits.nearest(jnp.concatenate([pair, pressed])), 2)
        share = jnp.clip(_INWARD / norm(self.pressure), _INWARD * (space.constraints > 0), 1)
        points = along + share * (inward - along)
        points *= jnp.minimum(1, _LONGEST_PROBE / norm(points))[:, None]
        return Probes(points, (along[0] - along[1]) / (2 * length)), self._replace(unused=unused)

    def learn(self, pair: Pair, free: Array, trust: TrustLimits, space: Space) -> tuple["Climber", Array]:
        """After a pair, and whether the peak has jumped."""
        size, curvature, largest = space.dimension, high_curvature(self.belief()), trust.radius
        far = pair.usable & (norm(pair.points) > _FAR)
        usable = pair.usable & ~far
        points, readings = (jnp.where(usable[:, None], part, 0) for part in (pair.points, pair.readings))
        models, forecasts = jax.vmap(Model.learn, (0, None, 1, None))(self.models, points, readings, usable)
        forecast: Forecast = _objective(forecasts)
        surprises = usable & (jnp.abs(forecast.errors) > _ALARM * forecast.deviations)
        expected_safe = usable[:, None] & (readings[:, 1:] < forecasts.errors[1:].T)
        violations = jnp.sum(jnp.where(expected_safe, (readings[:, 1:] > 0) - _TOLERATED, 0), axis=0)
        learnt = self._replace(
            wariness=jnp.clip(self.wariness + _MARGIN_STEP * violations, 0, _MOST_MARGIN),
            models=models,
            pairs=self.pairs + jnp.any(usable),
            recent=jnp.where(jnp.all(usable), jnp.append(self.recent[2:], readings[:, 0]), self.recent),
            surprised=jnp.any(surprises),
        )
        settled = self.pairs > _SETTLING * size
        if size > 1:
            reliable = jnp.all(usable & ~surprises) & (settled | (self.readings <= 2 * self.pairs))
            probe = jnp.where(pair.walked, points[0] + points[1], points[0] - points[1]) / 2
            learnt = learnt._adapted(probe, forecast, reliable, curvature, largest)

        wanted = NextStep.of(*learnt._predict(space, 1), learnt.frame, free, trust.stride)
        # A plant that runs far from where it was asked to gets a longer basis, and one that comes to it.
        step = jnp.where(
            jnp.any(usable), wanted.step, jnp.sum(jnp.where(far[:, None], pair.points, 0), axis=0) / 4
        )
        growth = jnp.where(jnp.any(usable), wanted.growth(self.pairs), 0)
        growth += _QUANTIZED_ZOOM * pair.lost_to_quantization
        # Past the largest radius the longest axis is trimmed, so the others can grow beside a flat one.
        room = jnp.where(wanted.unsure & settled, 1.1, 1) * largest
        growth -= _VIOLATION_ZOOM * jnp.any(violations > 0)
        zoom = allowed_zoom(jnp.exp(jnp.where(jnp.any(far), 0.5, growth)), learnt.frame, room)
        if space.constraints:
            step = jnp.where(learnt.readings < 2 * size, 0, step)  # it knows too little of the constraints
        if space.bounded:
            step = learnt.frame.locate(jnp.clip(learnt.frame.place(step[None]), 0, 100))[0]

        jump = Jump.of(forecast.errors, curvature, largest / self.frame.length)
        ready = (self.pairs > size + 3) & (self.readings > 4 * size + 20)
        jumped = jnp.all(surprises) & (jump.alike | self.surprised) & ready & jump.large
        step, zoom = jnp.where(jumped, 0, step), jnp.where(jumped, jump.zoom, zoom)
        basis = learnt.frame.moved(step, zoom, free)
        models = learnt._each(Model.advanced, step, zoom, basis.metric)

        def restart(climber: Climber) -> Climber:
            return climber._with(_objective(self.models).restarted(jump.curvature, jump.noise))

        moved = learnt._replace(frame=basis, models=models, pressure=wanted.pressure)
        return trees.apply_if(jumped, restart, moved), jumped

    def _adapted(
        self, probe: Array, forecast: Forecast, reliable: Array, curvature: Array, largest: Array
    ) -> "Climber":
        direction, rise = unit(probe), curvature * (probe @ probe) / 2
        adaptation, stretch = self.rounding.learn(direction, rise, forecast, reliable)
        self = self._stretched(unit(probe), jnp.exp(stretch), jnp.exp(-stretch / len(probe)))
        trim = jnp.clip(largest / self.frame.length, 0.7, 1)
        return self._stretched(self.frame.longest, trim, jnp.ones((), float))._replace(rounding=adaptation)

    def _stretched(self, *stretch: Array) -> "Climber":
        basis = self.frame.stretched(*stretch)
        return self._replace(frame=basis, models=self._each(Model.stretched, *stretch))

    def _with(self, restarted: Model) -> "Climber":
        objective = trees.repeat(restarted, 1)
        return self._replace(
            models=trees.where(jnp.arange(len(self.models.means)) == 0, objective, self.models),
            unused=jnp.eye(len(self.unused), dtype=float),
            pressure=0 * self.pressure,
            pairs=0 * self.pairs,
        )


def _objective(stacked: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], stacked)
