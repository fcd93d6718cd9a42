"""The engine's algorithm side, compiled for stepping from Python: one call per tell and ask."""

import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynopt_jax.core import keys
from dynopt_jax.core.cache import OnceCache
from dynopt_jax.core.contracts import Algorithm, Batch, Changes, Feedback, Space
from dynopt_jax.engine import tracing
from dynopt_jax.engine.blocks import backends, placement
from dynopt_jax.engine.scope import scope
from dynopt_jax.engine.staging.stage import shapes_of
from dynopt_jax.engine.step import algorithm_side
from dynopt_jax.engine.step.algorithm_side import AlgorithmSide, AlgorithmState


def pack(xp: ModuleType, arrays: Sequence[Any]) -> list[Any]:
    """One vector per dtype, since each array that is passed to a program costs time."""
    dtypes = dict.fromkeys(array.dtype for array in arrays)
    return [xp.concatenate([array.ravel() for array in arrays if array.dtype == dtype]) for dtype in dtypes]


def _unpack(vectors: Sequence[Any], like: Sequence[Any]) -> list[Any]:
    """Arrays with the shapes and dtypes of those that were packed. In NumPy they are views."""
    by_dtype = {vector.dtype: vector for vector in vectors}
    starts, arrays = dict.fromkeys(by_dtype, 0), []
    for model in like:
        start, size = starts[model.dtype], math.prod(model.shape)
        arrays.append(by_dtype[model.dtype][start : start + size].reshape(model.shape))
        starts[model.dtype] += size
    return arrays


class _Carry(NamedTuple):
    """What passes from one step to the next. A checkpoint stores it by these names."""

    key: Array
    state: Any
    points: Array  # (W, D), as asked

    @classmethod
    def of(cls, waiting: AlgorithmState, batch: Batch) -> "_Carry":
        return cls(waiting.key, waiting.state, batch.points)


class Asked(NamedTuple):
    """What a step gives, beside the carry."""

    points: Any  # (W, D), the next batch
    active: Any  # (W,) bool
    noticed: Any  # () bool, the tell before it learned of a change
    checking: Any  # () bool, the batch ends with a sentry
    recommended: Any  # (D + 1,), the point and its expected value; empty if the algorithm states none

    def vector(self) -> Array:
        """One array is fetched sooner than five."""
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in self])

    @classmethod
    def of(cls, vector: Array, width: int, dimension: int) -> "Asked":
        numbers, flags = np.asarray(vector), width * dimension + width
        points = numbers[: flags - width].reshape(width, dimension)
        active = numbers[flags - width : flags] > 0
        return cls(points, active, bool(numbers[flags]), bool(numbers[flags + 1]), numbers[flags + 2 :])


class _Programs:
    """They take and give a `_Carry` packed into plain arrays, which are cheap to pass and to store."""

    def __init__(self, side: AlgorithmSide, space: Space, numbers: list[Any], device: Any) -> None:
        self.side, self.space, self.numbers, self.device = side, space, shapes_of(numbers), device
        self.start_options, self.step_options = backends.single_run_options(device.platform)
        self.carry = _Carry.of(*side.ask.result[:2])
        self.leaves = shapes_of(jax.eval_shape(_plain, self.carry))
        paths = [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(self.carry)]
        self.layout = dict(zip(paths, self.leaves, strict=True))

    @functools.cached_property
    def start(self) -> jax.stages.Compiled:
        def start(numbers: list[Array], words: Array, box: Array) -> tuple[list[Array], Array]:
            x0 = None if self.space.x0 is None else box[2]
            space = Space.of(*box[:2], changes=self.space.changes, constraints=self.space.constraints, x0=x0)
            _, key = jax.random.split(keys.key_of(words, 0))
            return self._ask(numbers, self.side.start(numbers, key, space), False, x0)

        box = jax.ShapeDtypeStruct(
            (2 + (self.space.x0 is not None), self.space.dimension), self.space.lower.dtype
        )
        return self._compile(start, self.start_options, shapes_of(keys.seed_words(0)), box)

    @functools.cached_property
    def step(self) -> jax.stages.Compiled:
        def step(
            numbers: list[Array], leaves: list[Array], rows: Array, evaluated: Array, changed: Array
        ) -> tuple[list[Array], Array]:
            key, state, points = _typed(_unpack(leaves, self.leaves), self.carry)
            served = Batch.of(points, active=evaluated)
            feedback = Feedback.of(served, rows[:, 0], constraints=rows[:, 1:], changed=changed)
            return self._ask(numbers, *self.side.tell(numbers, AlgorithmState(key, state), feedback))

        width = self.side.width
        rows = jax.ShapeDtypeStruct((width, 1 + self.space.constraints), self.space.lower.dtype)
        masks = (jax.ShapeDtypeStruct(shape, bool) for shape in ((width,), ()))
        packed = jax.eval_shape(functools.partial(pack, jnp), self.leaves)
        return self._compile(step, self.step_options, packed, rows, *masks)

    def _ask(
        self, numbers: list[Array], told: AlgorithmState, noticed: Any, x0: Array | None = None
    ) -> tuple[list[Array], Array]:
        waiting, batch, extras = self.side.ask(numbers, told)
        batch = batch if x0 is None else algorithm_side.beginning_at(x0, batch, extras)
        stated = (
            jnp.zeros(0) if extras.recommended is None else jnp.append(extras.recommended, extras.expected)
        )
        asked = Asked(batch.points, batch.active, noticed, batch.active[-1] & batch.upkeep[-1], stated)
        # Without the barrier XLA may compute a point once for each of its copies, and round them differently.
        leaves, asked = jax.lax.optimization_barrier((_plain(_Carry.of(waiting, batch)), asked))
        return pack(jnp, leaves), asked.vector()

    def _compile(self, function: Any, options: dict[str, Any], *arguments: Any) -> jax.stages.Compiled:
        here = jax.sharding.make_single_device_sharding(self.device)
        placed = jax.jit(function, in_shardings=here, out_shardings=here)
        return backends.compile_with(placed.lower(self.numbers, *arguments), options)


_programs = OnceCache[Any, _Programs](32)


class Stepper:
    """An algorithm in a box. Those that differ only in numbers or limits share their compiled programs.

    The `box` has a row for each limit, and perhaps a third for the first point.

    Attributes:
        device: the one given, or else the CPU unless the user has named another.
        layout: the name and shape of each array that the steps pass on.
    """

    def __init__(
        self, algorithm: Algorithm, box: np.ndarray, constraints: int, changes: Changes, device: Any = None
    ) -> None:
        self._box, self._precision, self._constraints = box, box.dtype.name, constraints
        limit = jax.ShapeDtypeStruct(box.shape[1:], box.dtype)
        limits: dict[str, Any] = dict.fromkeys(("lower", "upper", "start_lower", "start_upper"), limit)
        space = Space(**limits, constraints=constraints, changes=changes, x0=limit if len(box) > 2 else None)  # type: ignore[arg-type]
        side = tracing.Tracer().algorithm(algorithm, self._precision, space, algorithm_side.noticed_change)
        tracing.require_room(tracing.bytes_needed(side.start.result, side), algorithm)
        with scope(self._precision):
            self.device = device = device or placement.host_devices()[0]
            self._values = numbers = jax.tree.leaves(tracing.numbers_of(algorithm, box.dtype.name))
            self._programs, _ = _programs.get((side, device), lambda: _Programs(side, space, numbers, device))
        self.layout = self._programs.layout

    @functools.cached_property
    def _numbers(self) -> list[Array]:
        return jax.device_put(self._values, self.device)

    def start(self, seed: int) -> tuple[list[Any], Asked]:
        """Init and ask, with the keys of run 0 of a study."""
        with scope(self._precision):
            leaves, asked = self._programs.start(self._numbers, keys.seed_words(seed), self._box)
            return leaves, Asked.of(asked, self._programs.side.width, self._box.shape[1])

    def unpacked(self, leaves: list[Any]) -> list[np.ndarray]:
        """Copies of the arrays of the `layout`."""
        with jax.transfer_guard("allow"):
            return _unpack([np.array(leaf) for leaf in leaves], self._programs.leaves)

    def moved(self, leaves: list[Any], slots: np.ndarray, points: np.ndarray) -> list[Any]:
        """The leaves with other points (n, D) in the `slots` (n,) of the batch that waits."""
        arrays = self.unpacked(leaves)
        arrays[-1][slots] = points
        return pack(np, arrays)

    def step(
        self, leaves: list[Any], slots: np.ndarray, rows: np.ndarray, changed: bool
    ) -> tuple[list[Any], Asked]:
        """Tell the minimized value and constraints (n, 1 + C) of the `slots` (n,), and ask."""
        width = self._programs.side.width
        told, evaluated = np.zeros((width, 1 + self._constraints), self._precision), np.zeros(width, bool)
        with np.errstate(over="ignore"):  # beyond float32, a value is infinite
            told[slots], evaluated[slots] = rows, True
        with scope(self._precision):
            leaves, asked = self._programs.step(self._numbers, leaves, told, evaluated, np.asarray(changed))
            return leaves, Asked.of(asked, self._programs.side.width, self._box.shape[1])


def _plain(carry: _Carry) -> list[Array]:
    return [keys.plain(leaf) for leaf in jax.tree.leaves(carry)]


def _typed(leaves: list[Array], like: _Carry) -> _Carry:
    def restore(leaf: Array, model: Any) -> Array:
        return jax.random.wrap_key_data(leaf, dtype=model.dtype) if keys.is_key(model) else leaf

    return jax.tree.map(restore, jax.tree.unflatten(jax.tree.structure(like), leaves), like)
