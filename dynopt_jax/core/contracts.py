"""The algorithm contract: three pure functions over a PyTree state, and what passes between them."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, KeysView, ValuesView
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax.options import fields
from benchmarks_jax.options.bounds import check_bounds, check_point
from benchmarks_jax.options.config import Config
from benchmarks_jax.options.labels import aligned
from benchmarks_jax.options.rewriting import replace as replace
from dynopt_jax.core import scoring, trees

Changes = Literal["hidden", "announced", "none"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Space:
    """All that an algorithm is told about a problem.

    Attributes:
        lower, upper: the box (D,), always finite. A coordinate with `lower == upper` is fixed.
        start_lower, start_upper: the region (D,) for a run's first points.
        bounded: if False, points may leave the box, which then only sets the scale.
        constraints: the number C of constraint values per point.
        changes: "hidden" if they must be detected, "announced", or "none" for a static problem.
        x0: the point (D,) to begin at, or None. It takes the place of a run's first point.
        context: the number K of quantities that are measured before each `ask`, for a `ContextualAlgorithm`.
    """

    lower: Array
    upper: Array
    start_lower: Array
    start_upper: Array
    bounded: bool = dataclasses.field(default=True, metadata={"static": True})
    constraints: int = dataclasses.field(default=0, metadata={"static": True})
    changes: Changes = dataclasses.field(default="hidden", metadata={"static": True})
    x0: Array | None = None
    context: int = dataclasses.field(default=0, metadata={"static": True})

    @classmethod
    def of(
        cls,
        lower: Any,
        upper: Any,
        *,
        changes: Changes = "hidden",
        constraints: int = 0,
        x0: Any = None,
        context: int = 0,
    ) -> "Space":
        """The box between two limits, of which one may be a single number. They may be traced.

        Dicts and Series are read by label. The first that has labels sets the order of the coordinates.

        >>> import dynopt_jax as dj
        >>> dj.Space.of(0, [1, 2], changes="none").dimension
        2
        """
        lower, upper, x0 = aligned(lower, upper, x0)
        traced = fields.is_traced(lower, upper)
        if not traced and not any(
            isinstance(limit, Iterator | KeysView | ValuesView) or np.ndim(limit) for limit in (lower, upper)
        ):
            raise ValueError("lower or upper must have one number per coordinate")
        limits = (lower, upper) if traced else check_bounds(lower, upper)
        lower, upper = jnp.broadcast_arrays(*(jnp.asarray(limit, float) for limit in limits))
        _require_shape("lower and upper", lower, (None,), "(D,)")
        if x0 is not None:
            known = not (traced or fields.is_traced(x0))
            x0 = jnp.asarray(check_point("x0", x0, *limits) if known else x0, float)
            _require_shape("x0", x0, lower.shape, str(lower.shape))
        return cls(
            x0=x0,
            lower=lower,
            upper=upper,
            start_lower=lower,
            start_upper=upper,
            constraints=fields.check("constraints", fields.SizeOrZero, constraints),
            changes=fields.check("changes", Changes, changes),
            context=fields.check("context", fields.SizeOrZero, context),
        )

    @property
    def dimension(self) -> int:
        return self.lower.shape[-1]

    @property
    def unit(self) -> Array:
        """One percent of each side (D,). Radii and steps are in this unit, so that they follow the box."""
        return (self.upper - self.lower) / 100

    def scaled(self, steps: Array) -> Array:
        """Steps (..., D) in percent of the box, as displacements."""
        return steps * jnp.broadcast_to(self.unit, steps.shape)

    def percent(self, displacements: Array) -> Array:
        """Displacements (..., D) in percent of the box; 0 along a fixed coordinate."""
        inverse = jnp.where(self.unit > 0, 1 / self.unit, 0)
        return displacements * jnp.broadcast_to(inverse, displacements.shape)

    def distance(self, a: Array, b: Array) -> Array:
        """The Euclidean distance (...) between points (..., D), in percent of the box."""
        a, b = jnp.broadcast_arrays(a, b)
        return jnp.sqrt(jnp.sum(self.percent(a - b) ** 2, axis=-1))

    def clip(self, points: Array) -> Array:
        """The nearest allowed points (..., D)."""
        return _clip(points, self.lower, self.upper) if self.bounded else points

    def allows(self, points: Array) -> Array:
        """Which coordinates (..., D) are finite and, if the space is bounded, in the box.

        Do not test `clip(points) == points`: XLA may compute `points` twice, and round the two differently.
        """
        if not self.bounded:
            return jnp.isfinite(points)
        lower, upper = jnp.broadcast_to(self.lower, points.shape), jnp.broadcast_to(self.upper, points.shape)
        return (lower <= points) & (points <= upper)

    def sample(self, key: Array, *shape: int) -> Array:
        """Points (*shape, D), uniform in the box."""
        return _uniform(key, shape, self.lower, self.upper)

    def sample_start(self, key: Array, *shape: int) -> Array:
        """Points (*shape, D), uniform in the start region."""
        return _uniform(key, shape, self.start_lower, self.start_upper)

    def scatter(self, key: Array, *shape: int, started: Array) -> Array:
        """`sample` once the run has `started`, and `sample_start` before."""
        lower = jnp.where(started, self.lower, self.start_lower)
        return _uniform(key, shape, lower, jnp.where(started, self.upper, self.start_upper))


def _require_shape(name: str, array: Array, shape: tuple[int | None, ...], shown: str) -> None:
    import chex  # it takes long to load, and a warm start does not need it

    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        raise ValueError(f"{name} must have shape {shown}, got {array.shape}") from None


def _clip(points: Array, lower: Array, upper: Array) -> Array:
    lower, upper = jnp.broadcast_to(lower, points.shape), jnp.broadcast_to(upper, points.shape)
    return jnp.where(points >= lower, jnp.where(points <= upper, points, upper), lower)  # NaN lands inside


def _uniform(key: Array, shape: tuple[int, ...], lower: Array, upper: Array) -> Array:
    share = jax.random.uniform(key, (*shape, len(lower)), lower.dtype)
    low, high = jnp.broadcast_to(lower, share.shape), jnp.broadcast_to(upper, share.shape)
    return _clip(low + share * (high - low), lower, upper)


class Batch(NamedTuple):
    """W slots, a number that never changes. Active slots are evaluated in order."""

    points: Array  # (W, D)
    active: Array  # (W,) bool
    upkeep: Array  # (W,) bool: a detector or a re-evaluated memory, as against search

    @classmethod
    def of(cls, points: Array, *, active: ArrayLike = True, upkeep: ArrayLike = False) -> "Batch":
        """A batch of `points` (..., D), row by row. The masks line up with their *leading* axes.

        >>> import dynopt_jax as dj, jax.numpy as jnp
        >>> dj.Batch.of(jnp.zeros((2, 3, 5)), upkeep=jnp.array([True, False])).upkeep.tolist()
        [True, True, True, False, False, False]
        """
        shape = points.shape[:-1] if getattr(points, "ndim", 0) > 2 else (len(points),)
        masks = (trees.aligned(mask, shape).ravel() for mask in (active, upkeep))
        return cls(points.reshape(math.prod(shape), points.shape[-1]) if len(shape) > 1 else points, *masks)

    @classmethod
    def join(cls, *batches: "Batch") -> "Batch":
        """One batch after the other."""
        return cls(*(jnp.concatenate(parts) for parts in zip(*batches, strict=True)))


class Feedback(NamedTuple):
    """The answer to a batch. Everything minimizes, and nothing is NaN.

    Compare points by `score` alone. It is the value of a feasible point, lies above every such value for
    an infeasible one and grows with the violation, and is +inf for a slot that was not evaluated or gave
    no finite value.
    """

    points: Array  # (W, D), as evaluated. They may differ from those asked for
    value: Array  # (W,), +inf where the score is
    constraints: Array  # (W, C), met where <= 0
    score: Array  # (W,)
    evaluated: Array  # (W,) bool: false for inactive slots and for those after an announced change
    changed: Array  # () bool: a change is announced; the values here are from before it
    gradient: Array | None = None  # (W, D), only for an algorithm with `uses_gradient`

    @classmethod
    def of(
        cls,
        batch: Batch,
        values: Any,
        *,
        constraints: Any = None,
        changed: ArrayLike = False,
        gradient: Any = None,
    ) -> "Feedback":
        """The feedback for values (W,) that are to be minimized. Those of inactive slots are ignored.

        Args:
            values: NaN or an infinity marks a failed evaluation.
            constraints: (W,) or (W, C), met where <= 0, with the C that the space states.
            changed: announce a change, which came after these values were measured.
            gradient: (W, D), for an algorithm with `uses_gradient`.
        """
        evaluated, width = jnp.asarray(batch.active, bool), len(batch.points)
        value, changed = jnp.asarray(values, float), jnp.asarray(changed, bool)
        limits = jnp.zeros((width, 0), float) if constraints is None else jnp.asarray(constraints)
        if limits.dtype == bool:
            raise ValueError("constraints holds true or false: pass numbers that are <= 0 if met")
        limits = limits[:, None] if limits.ndim == 1 else limits
        _require_shape("values", value, (width,), f"({width},), one for each slot of the batch")
        _require_shape("constraints", limits, (width, None), f"({width},) or ({width}, C)")
        _require_shape("changed", changed, (), "()")
        limits = jnp.where(evaluated[:, None] & ~jnp.isnan(limits), limits.astype(float), jnp.inf)
        value = jnp.where(evaluated & jnp.isfinite(value), value, jnp.inf)
        if gradient is not None:
            gradient = jnp.asarray(gradient, float)
            _require_shape("gradient", gradient, batch.points.shape, str(batch.points.shape))
            gradient = jnp.where(evaluated[:, None] & jnp.isfinite(gradient), gradient, 0)
        return cls(batch.points, value, limits, scoring.score(value, limits), evaluated, changed, gradient)

    def slots(self, start: int, stop: int | None) -> "Feedback":
        """The feedback for the slots `start:stop`."""
        return self._rows(start, stop)

    def split(self, *shapes: int | tuple[int, ...]) -> list["Feedback"]:
        """The feedback to each batch that `Batch.join` joined, with the leading axes of its points.

        Args:
            shapes: for each batch, those axes or the number of its slots. One may be -1, for all the rest.

        >>> import dynopt_jax as dj, jax.numpy as jnp
        >>> batch = dj.Batch.join(dj.Batch.of(jnp.zeros((2, 3, 5))), dj.Batch.of(jnp.zeros((4, 5))))
        >>> swarms, others = dj.Feedback.of(batch, jnp.arange(10)).split((2, 3), 4)
        >>> swarms.points.shape, swarms.score.tolist(), others.score.tolist()
        ((2, 3, 5), [[0.0, 1.0, 2.0], [3.0, 4.0, 5.0]], [6.0, 7.0, 8.0, 9.0])
        """
        axes, width = [tuple(map(int, np.atleast_1d(shape))) for shape in shapes], len(self.points)
        if axes.count((-1,)) == 1:
            axes[axes.index((-1,))] = (width - 1 - sum(map(math.prod, axes)),)
        edges = [0, *itertools.accumulate(map(math.prod, axes))]
        if edges[-1] != width or any(size < 0 for shape in axes for size in shape):
            raise ValueError(
                f"the shapes {shapes} do not add up to the {width} slots of the feedback; "
                "if it has sentries, split what check_sentries returns"
            )
        return [
            self._rows(start, stop, shape)
            for (start, stop), shape in zip(itertools.pairwise(edges), axes, strict=True)
        ]

    def _rows(self, start: int, stop: int | None, shape: tuple[int, ...] | None = None) -> "Feedback":
        def cut(leaf: Array) -> Array:
            return leaf[start:stop] if shape is None else leaf[start:stop].reshape(*shape, *leaf.shape[1:])

        return jax.tree.map(cut, self._replace(changed=None))._replace(changed=self.changed)  # type: ignore[arg-type]


class Algorithm(Config):
    """An optimizer as three pure functions. It never sees the problem, and counts no evaluations."""

    def init(self, key: Array, space: Space) -> Any:
        """The first state: a PyTree of arrays whose shapes and dtypes never change."""
        raise NotImplementedError(f"{self.name} must define init(key, space)")

    def ask(self, key: Array, state: Any) -> tuple[Batch, Any]:
        """The next points, and the state that waits for their feedback."""
        raise NotImplementedError(f"{self.name} must define ask(key, state)")

    def tell(self, state: Any, feedback: Feedback) -> Any:
        """The state after learning from the feedback to the last `ask`."""
        raise NotImplementedError(f"{self.name} must define tell(state, feedback)")

    @property
    def uses_gradient(self) -> bool:
        """Whether the feedback must carry gradients. Such an algorithm is no black-box method."""
        return False

    def noticed_change(self, state: Any) -> Array | bool:
        """Whether the last `tell` detected a change or was told of one."""
        return False

    def recommended_point(self, state: Any) -> Array | None:
        """The point (D,) to run at now. With None it is the best reading since the last change."""
        return None

    def constraint_queries(self, state: Any) -> Array | None:
        """The slots (W,) of the last `ask` that need only their constraints. A run gives them no value."""
        return None

    def _expected_value(self, state: Any) -> Array | float:
        """At the recommended point."""
        return jnp.nan

    def diagnostics(self, state: Any) -> dict[str, Array]:
        """Scalars that a run reports, averaged over its generations.

        A name that ends in `_value` is an objective value, and is reported in the problem's own sign.
        An algorithm with a pool of limited size reports `pool_full`: see `parts.PoolAlgorithm`.
        """
        return {}

    def _pools(self) -> tuple["Algorithm", ...]:
        """This algorithm with ever larger pools. A study moves a run on to the next if `pool_full` is set."""
        return (self,)

    def _with_fixed_pool(self) -> "Algorithm":
        """This algorithm with the one pool that it has outside studies."""
        return self
