"""Nguyen and Yao's G24: eighteen constrained problems in two dimensions."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax.analytic import g24_geometry as geometry
from benchmarks_jax.analytic.g24_geometry import UPPER, g1, g2, g3, g4, g5, g6
from benchmarks_jax.analytic.waves import cosine, sine
from benchmarks_jax.options.fields import Count, NonNegative, Positive
from benchmarks_jax.problem import Box, ClosedForm, Evaluation, Upkeep
from benchmarks_jax.shared.family import Family

# The time laws give the weights (p1, p2) of the plane, or the centre of the funnel.


def _still(kappa: Array, t: Array) -> Array:
    return jnp.ones(2, float)


def _swing(kappa: Array, t: Array) -> Array:
    return jnp.stack([cosine(kappa, t), 1])


def _swing_both(kappa: Array, t: Array) -> Array:
    last_odd = t - 1 + t % 2  # p2 changes in odd environments only
    return jnp.stack([cosine(kappa / 2, t), jnp.where(t == 0, 0, cosine(kappa, (last_odd - 1) / 2))])


def _alternate(kappa: Array, t: Array) -> Array:
    return jnp.stack([1 - 2 * (t % 2), 1])


def _circle(kappa: Array, t: Array) -> Array:
    direction = jnp.stack([cosine(kappa, t), sine(kappa, t)])
    return jnp.asarray([1.470561702, 3.442094786232], float) + 0.858958496 * direction


class _Shape(NamedTuple):
    """What a variant looks like at any one time."""

    objective: Callable[[Array, Array], Array]
    constraints: tuple[Callable[[Array], Array], ...]
    candidates: Callable[[Array, Array], Array]

    def evaluate(self, x: Array, parameters: Array, lift: Array) -> Evaluation:
        y = jnp.stack([x[0], x[1] + lift])
        return Evaluation(self.objective(x, parameters), jnp.asarray([g(y) for g in self.constraints], float))

    def extremes(self, parameters: Array, lift: Array) -> tuple[Array, Array]:
        """The best and the worst feasible value; NaN if there is none."""
        points = self.candidates(parameters, lift)
        values, constraints = jax.vmap(self.evaluate, (0, None, None))(points, parameters, lift)
        rounding = 256 * jnp.finfo(values.dtype).eps  # most candidates lie exactly on a constraint
        values = jnp.where(jnp.all(constraints <= rounding, axis=1), values, jnp.nan)
        return jnp.nanmin(values), jnp.nanmax(values)


def _polygon(*constraints: Callable[[Array], Array]) -> _Shape:
    return _Shape(geometry.plane, constraints, geometry.polygon_candidates)


class _Variant(NamedTuple):
    shape: _Shape
    law: Callable[[Array, Array], Array]
    first_lift: float = 0  # s2(t) = first_lift + direction * 4 t / S
    direction: float = 0


_OPEN = _polygon()
_CURVED = _Shape(geometry.plane, (g1, g2), geometry.curve_candidates)
_VARIANTS = {
    "u": _Variant(_OPEN, _swing),
    "1": _Variant(_CURVED, _swing),
    "f": _Variant(_CURVED, _still),
    "uf": _Variant(_OPEN, _still),
    "2": _Variant(_CURVED, _swing_both),
    "2u": _Variant(_OPEN, _swing_both),
    "3": _Variant(_CURVED, _still, first_lift=2, direction=-1),
    "3b": _Variant(_CURVED, _swing, first_lift=2, direction=-1),
    "3f": _Variant(_CURVED, _still, first_lift=2),
    "4": _Variant(_CURVED, _swing, direction=1),
    "5": _Variant(_CURVED, _swing_both, direction=1),
    "6a": _Variant(_polygon(g3, g6), _alternate),
    "6b": _Variant(_polygon(g3), _alternate),
    "6c": _Variant(_polygon(g3, g4), _alternate),
    "6d": _Variant(_polygon(g5, g6), _alternate),
    "7": _Variant(_CURVED, _still, direction=1),
    "8a": _Variant(_Shape(geometry.funnel, (), geometry.box_funnel_candidates), _circle),
    "8b": _Variant(_Shape(geometry.funnel, (g1, g2), geometry.curve_funnel_candidates), _circle),
}
Variant = Literal[
    "u", "1", "f", "uf", "2", "2u", "3", "3b", "3f", "4", "5", "6a", "6b", "6c", "6d", "7", "8a", "8b"
]


class Setting(NamedTuple):
    """One environment."""

    parameters: Array  # (2,), the weights of the plane or the centre of the funnel
    lift: Array  # s2: the constraints see x2 + lift
    optimum: Array
    worst: Array
    moved: Array


class G24(Family, ClosedForm):
    """G24: minimize over [0, 3] x [0, 4] while the objective, the constraints or both change.

    Variants u, 1, 2, 3, 4 and 5 follow the SMN-BBPSO paper (Campos and Krohling, 2014), which calls the
    first G24-0. In variant 3 we use s2 = 2 - 4t/S: with the printed plus sign nothing is feasible from
    t = 8. A public implementation (Sharma and Sharma, 2012) has our sign too. The other twelve, and the
    run length, are reconstructions that we could not check against Nguyen and Yao's definitions.

    The optimum is exact for any `kappa` and S. Where nothing is feasible it is NaN, and the environment is
    left out of the measures. Until a run has a feasible point it is charged the worst feasible value.
    An environment that equals the one before, as in f, uf and 3f, is not a change. A weight that is 0
    on paper is exactly 0 in either precision.

    Attributes:
        kappa: the severity of the objective's changes; the literature uses 0.25, 0.5 and 1.
        severity_steps: S, the number of changes in which the constraints move by the height of the box;
            the literature uses 10, 20 and 50.

    >>> import jax, benchmarks_jax as bj
    >>> round(float(bj.G24(variant=1).optimum(jax.random.key(0), 0)), 3)
    -5.508
    """

    name = "g24"
    _named_leaves = _called = ("variant",)

    variant: Variant = "1"
    kappa: NonNegative = 0.5
    severity_steps: Positive = 20.0
    period: Count = 1000
    environments: Count = 12
    upkeep: Upkeep = "free"

    def _constraint_count(self) -> int:
        """It sets a shape, so it stays known in compiled code, where the variant is not."""
        if isinstance(self.variant, str):
            return len(_VARIANTS[self.variant].shape.constraints)
        return vars(self)["_count"]

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, (fields, static) = super()._flatten()
        return leaves, (fields, (*static, ("_count", self._constraint_count())))

    def _call_shape(self, method: Callable[..., Any], *operands: Array) -> Any:
        """Call a method of this variant's shape."""
        shapes = {name: variant.shape for name, variant in _VARIANTS.items()}
        bound = {shape: functools.partial(method, shape) for shape in shapes.values()}
        count = self._constraint_count()
        table = {name: bound[shape] for name, shape in shapes.items() if len(shape.constraints) == count}
        return self._call("variant", table, *operands)

    def _parameters_and_lift(self, t: Array) -> tuple[Array, Array]:
        laws = {name: variant.law for name, variant in _VARIANTS.items()}
        first = self._look_up("variant", {name: variant.first_lift for name, variant in _VARIANTS.items()})
        direction = self._look_up("variant", {name: variant.direction for name, variant in _VARIANTS.items()})
        parameters = self._call("variant", laws, jnp.asarray(self.kappa, float), t)
        return parameters, first + direction * UPPER[1] * t / self.severity_steps

    @property
    def box(self) -> Box:
        return Box(jnp.zeros(2, float), jnp.asarray(UPPER, float))

    def environment(self, instance: Array, t: ArrayLike) -> Setting:
        """Environment `t`, in closed form. Nothing in it is random."""
        times = jnp.asarray(t, float) - jnp.asarray([0, 1], float)
        (parameters, before), (lift, lift_before) = jax.vmap(self._parameters_and_lift)(times)
        optimum, worst = self._call_shape(_Shape.extremes, parameters, lift)
        moved = jnp.any(parameters != before) | (lift != lift_before)
        return Setting(parameters, lift, optimum, worst, moved)

    def evaluate_in(self, environment: Setting, x: Array) -> Evaluation:
        return self._call_shape(_Shape.evaluate, x, environment.parameters, environment.lift)

    def worst_in(self, environment: Setting) -> Array:
        return environment.worst

    def moved(self, environment: Setting) -> Array:
        return environment.moved
