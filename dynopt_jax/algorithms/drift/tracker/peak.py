"""All that is known of the peak that the tracker follows, and the probes round its centre."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dynopt_jax.algorithms.drift.coordinates import norm, unit
from dynopt_jax.algorithms.drift.model.bank import Bank
from dynopt_jax.algorithms.drift.model.clock import Clock
from dynopt_jax.algorithms.drift.model.context import Context
from dynopt_jax.algorithms.drift.model.filters import Belief, Model
from dynopt_jax.algorithms.drift.tracker.basis import Basis
from dynopt_jax.algorithms.drift.tracker.fallback import StartTrial
from dynopt_jax.algorithms.drift.tracker.limits import Limits, safe_share
from dynopt_jax.algorithms.drift.tracker.shape_adaptation import ShapeAdaptation
from dynopt_jax.algorithms.drift.tracker.trust_region import TrustLimits
from dynopt_jax.core import trees
from dynopt_jax.core.contracts import Space
from dynopt_jax.parts import normal

FIRST_RADIUS = 4.8  # percent, times D^(1/4)
_CAUTIOUS_RADIUS = 3.0  # the same under constraints, which the first probes know nothing of
# Of probes, in radii. They vary, to tell the curvature from the level.
_LENGTHS, _SHORT = (0.45, 0.77, 1.0), 0.66
_LONGEST_PROBE = 2.5
_AIM = 0.25  # how much probes lean towards the directions in which the gradient is least known
_INWARD, _LEAST_INWARD, _OTHER_INWARD = 0.64, 0.48, 0.34
_PRESSED = 1.46  # radii


class Latest(NamedTuple):
    """The last reading, and how it came to the models."""

    offset: Array  # (D,), of its place from the centre, in percent
    readings: Array  # (1 + C,): value and constraints; +inf if unread, and -inf for a limit that is off
    surprised: Array  # (1 + C,), it was far from what the model expected
    was_off: Array  # so was the objective's reading before it
    values: Array  # (4,), the last that the objective's model took in
    breaches: Array  # in a row


class Peak(NamedTuple):
    basis: Basis  # the coordinates in which the peak is round
    steering: Array  # (D, M'), how the centre moves with the context's features, in percent
    models: Model  # (1 + C, ...): of the objective, then of each constraint
    context: Context
    clock: Clock
    shape: ShapeAdaptation  # of the basis
    direction: Array  # (D,), to the first of the present pair of probes
    boldness: Array  # uniform in [0, 1); a low one sends that pair farther from a wall
    free: Array  # (D,), the part of the direction that no limit blocks, for a length of 1
    unused: Array  # (D, D), projects on the directions that this round of D pairs has yet to probe
    pressure: Array  # (D,), as in `NextStep`
    margins: Array  # (C,), extra ones in deviations, for what the models miss
    anchor: Array  # (D,), as in `anchored`
    trial: StartTrial
    latest: Latest
    pairs: Array  # taken in since the last restart
    fresh: Array  # pairs taken in since the last `ask`
    pause: Array  # the length of one that has just ended, in pairs; or 0
    since_pause: Array  # pairs
    reach: Array  # how many times the usual step the models are trusted for; more than 1 after a log
    growth: Array  # the logarithm of a zoom that is due
    is_reliable: Array  # the present pair has been read as expected so far

    @classmethod
    def at(cls, centre: Array, trust: TrustLimits, space: Space) -> "Peak":
        size, bank, zero = space.dimension, Bank.of(space), jnp.zeros((), float)
        radius = (_CAUTIOUS_RADIUS if space.constraints else FIRST_RADIUS) * size**0.25
        origin, readings = jnp.zeros(size, float), jnp.zeros(1 + space.constraints, float)
        return cls(
            basis=Basis.round(centre, jnp.minimum(radius, trust.stride / 2)),
            steering=jnp.zeros((size, bank.steering), float),
            models=trees.repeat(Model.unknown(bank), len(readings)),
            context=Context.unknown(space.context),
            clock=Clock.unset(),
            shape=ShapeAdaptation.first(size),
            direction=origin,
            boldness=zero,
            free=origin,
            unused=jnp.eye(size, dtype=float),
            pressure=origin,
            margins=readings[1:],
            anchor=centre,
            trial=StartTrial.at(centre),
            latest=Latest(origin, readings, readings > 0, zero > 0, jnp.zeros(4, float), zero),
            pairs=zero,
            fresh=zero,
            pause=zero,
            since_pause=zero,
            reach=zero + 1,
            growth=zero,
            is_reliable=zero > 0,
        )

    @property
    def objective(self) -> Model:
        return first(self.models)

    @property
    def readings(self) -> Array:
        """How many (1 + C,) each model has taken in."""
        return self.models.noise.readings

    @property
    def is_breached(self) -> Array:
        """The constraints (C,) that the last reading broke."""
        return jnp.isfinite(self.latest.readings[1:]) & (self.latest.readings[1:] > 0)

    @property
    def diverged(self) -> Array:
        """Its errors dwarf the readings, as when the very first was wild; or a filter has overflowed."""
        span, model = jnp.max(self.latest.values) - jnp.min(self.latest.values), self.objective
        total = jnp.sum(self.models.means) + jnp.sum(self.basis.inverse) + jnp.sum(self.basis.centre)
        # Later on, four readings that are close by chance must not cost it all that it knows.
        allowed = span * jnp.where(self.readings[0] < 100, 1e2, 1e4)
        return ((span > 0) & (model.noise.deviation @ model.weights > allowed)) | ~jnp.isfinite(total)

    def each(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return jax.vmap(lambda model: method(model, *arguments))(self.models)

    def zoomed(self, zoom: Array, space: Space) -> "Peak":
        basis = self.basis._replace(axes=zoom * self.basis.axes, inverse=self.basis.inverse / zoom)
        return self._replace(basis=basis, models=self.each(Model.zoomed, Bank.of(space), zoom))

    def with_context(self, context: Array, elapsed: Array, space: Space) -> "Peak":
        def rescale(peak: Peak) -> Peak:
            (context, rescaling), bank = peak.context.rescaled(), Bank.of(space)
            steering = peak.steering @ rescaling.of_optimum[: bank.steering, : bank.steering].T
            return peak._replace(
                context=context, steering=steering, models=peak.each(Model.rescaled, bank, rescaling)
            )

        self = self._replace(clock=self.clock.told(elapsed))
        if not space.context:
            return self
        self = self._replace(context=self.context.measured(context))
        return trees.apply_if(jnp.any(self.context.misfitting), rescale, self)

    def beliefs(self, space: Space) -> tuple[Belief, Belief]:
        """About the objective, and about the constraints (C,). One that is unknown or off lies at -inf."""
        beliefs = self.each(Model.belief, Bank.of(space))
        constraints = jax.tree.map(lambda leaf: leaf[1:], beliefs)
        # Until each direction has been probed, a constraint's model would only mislead.
        is_ignored = (self.readings[1:] < 2 * space.dimension) | (self.latest.readings[1:] == -jnp.inf)
        return first(beliefs), constraints._replace(level=jnp.where(is_ignored, -jnp.inf, constraints.level))

    def with_new_pair(self, key: Array, space: Space) -> "Peak":
        (direction_key, length_key), size = jax.random.split(key), space.dimension
        direction = unit(self.unused @ normal(direction_key, (size,)))
        unused = self.unused - direction[:, None] * direction[None]
        variance = self.beliefs(space)[0].gradient_variance
        direction += _AIM * (variance @ direction / (jnp.trace(variance) / size + 1e-9) - direction)
        chance, boldness = jax.random.uniform(length_key, (2,))
        length = jnp.where(chance < _SHORT, _LENGTHS[0], jnp.where(chance < (1 + _SHORT) / 2, *_LENGTHS[1:]))
        return self._replace(
            direction=length / jnp.maximum(norm(direction) / 1.5, 1) * direction,
            boldness=boldness,
            unused=jnp.where(jnp.trace(unused) < 0.5, jnp.eye(size), unused),
            shape=self.shape.before_pair(self.objective),
            is_reliable=jnp.asarray(True),
        )

    def probes(self, space: Space) -> tuple[Array, "Peak"]:
        """The places (2, D) of the present pair, within the limits as they are now."""
        limits = Limits.of(self.basis, self.beliefs(space)[1], self.margins, space)
        pair = jnp.stack([self.direction, -self.direction])
        # Away from a limit that the optimum presses on, the loss grows at once, and a short probe shows it.
        pressed = pair + self.pressure[None] * jnp.minimum(1, _PRESSED / norm(self.pressure))
        inward, along = jnp.split(limits.nearest(jnp.concatenate([pair, pressed])), 2)
        share = jnp.clip(_INWARD / norm(self.pressure), _INWARD * (space.constraints > 0), 1)
        # What a probe shows grows with its square, so a few longer ones do more for the same loss.
        rare = jnp.where(self.boldness < share / _LEAST_INWARD, _LEAST_INWARD, _OTHER_INWARD * share)
        share = jnp.where(share < _LEAST_INWARD, rare, share)
        points = along + share * (inward - along)
        points *= jnp.minimum(1, _LONGEST_PROBE / norm(points))[:, None]
        return self.basis.place(points), self._replace(
            free=(along[0] - along[1]) / (2 * norm(self.direction))
        )

    def safely_towards(self, place: Array, caution: Array, space: Space) -> Array:
        """As far on the way to a distant `place` (D,) as the constraints surely allow."""
        if not space.constraints:
            return place
        share = safe_share(place, self.basis, self.beliefs(space)[1], self.margins, caution)
        return self.basis.centre + share * (place - self.basis.centre)


def first(stacked: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], stacked)
