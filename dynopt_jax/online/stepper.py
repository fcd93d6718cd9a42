"""An algorithm in a box, stepped from Python with NumPy arrays: one call per tell and ask."""

import functools
import math
import operator
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from dynopt_jax.core import keys
from dynopt_jax.core.cache import OnceCache
from dynopt_jax.core.context import LOG_ROWS
from dynopt_jax.core.contracts import Algorithm, Changes, Space
from dynopt_jax.engine import tracing
from dynopt_jax.engine.blocks import backends, placement
from dynopt_jax.engine.scope import scope
from dynopt_jax.engine.staging import user_code
from dynopt_jax.engine.staging.stage import TracedFunction
from dynopt_jax.engine.step import algorithm_side
from dynopt_jax.online import programs
from dynopt_jax.online.programs import Asked, Compiled, Programs
from dynopt_jax.online.records.logs import Piece

_programs = OnceCache[Any, Programs](32)
_USUAL: dict[str, Any] = dict.fromkeys(
    ("jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse", "jax_disable_jit"), False
)
_USUAL |= {
    f"jax_transfer_guard_{way}": None for way in ("host_to_device", "device_to_device", "device_to_host")
}
_settings, _USUAL_SETTINGS = operator.attrgetter(*_USUAL), tuple(_USUAL.values())


class Moment(NamedTuple):
    """What `with_context` is told."""

    context: tuple[float, ...]
    elapsed: float


class Stepper:
    """Those that differ only in numbers or limits share their compiled programs.

    The `box` has a row for each limit, and perhaps a third for the first point. `Programs` says when leaves
    wait and when they rest.

    Attributes:
        device: the one given, or else the CPU unless the user has named another.
        layout: the name and shape of each array that the steps pass on.
        recommends: whether the algorithm states a point to run at.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        box: np.ndarray,
        constraints: int,
        changes: Changes,
        device: Any = None,
        context: int = 0,
    ) -> None:
        self._algorithm, self._box, self._precision = algorithm, box, box.dtype.name
        self._constraints, self._context, self._largest = constraints, context, float(np.finfo(box.dtype).max)
        limit = jax.ShapeDtypeStruct(box.shape[1:], box.dtype)
        limits: dict[str, Any] = dict.fromkeys(("lower", "upper", "start_lower", "start_upper"), limit)
        limits["x0"] = limit if len(box) > 2 else None
        space = Space(**limits, constraints=constraints, changes=changes, context=context)
        side = tracing.Tracer().algorithm(algorithm, self._precision, space, algorithm_side.noticed_change)
        tracing.require_room(tracing.bytes_needed(side.start.result, side), algorithm)
        with scope(self._precision):
            self.device = device = device or placement.host_devices()[0]
            self._values = numbers = jax.tree.leaves(tracing.numbers_of(algorithm, box.dtype.name))
            options = backends.single_run_options(device.platform, built_in=user_code.is_built_in(algorithm))
            self._programs, _ = _programs.get(
                (side, device, repr(options)), lambda: Programs(side, space, numbers, device, options)
            )
        self._space, self._width, self._state = space, side.width, side.start.result.state
        self.layout, self.recommends = self._programs.layout, side.ask.result[2].recommended is not None
        self._process = os.getpid()
        if context:
            self._inform  # noqa: B018 - tracing it checks it

    @property
    def resting_layout(self) -> dict[str, Any]:
        with scope(self._precision):
            return self._programs.resting_layout

    def start(self, seed: int, x0: np.ndarray | None = None) -> tuple[list[Any], Asked]:
        """Init and ask, with the keys of run 0 of a study. `x0` takes the place of the box's own."""
        box = self._box if x0 is None else np.vstack([self._box[:2], x0])
        with scope(self._precision):
            return self._fetched(*self._programs.start(self._numbers, keys.seed_words(seed), box))

    def step(
        self, leaves: list[Any], slots: np.ndarray, rows: np.ndarray, changed: bool
    ) -> tuple[list[Any], Asked]:
        """Tell the minimized value and constraints (n, 1 + C) of the `slots` (n,), and ask."""
        return self._stepped(self._step, leaves, self._feedback(slots, rows, changed))

    def step_in_context(
        self,
        leaves: list[Any],
        slots: np.ndarray,
        rows: np.ndarray,
        changed: bool,
        moment: Moment,
        x0: np.ndarray | None,
    ) -> tuple[list[Any], Asked]:
        """`step`, with `with_context` before the ask, and with `x0` as the first point if there is one."""
        given = self._feedback(slots, rows, changed, self._moment(moment, x0))
        return self._stepped(self._step_in_context, leaves, given)

    def init(self, seed: int, x0: np.ndarray | None) -> list[Any]:
        """The first half of `start`. The leaves rest."""
        box = self._box if x0 is None else np.vstack([self._box[:2], x0])
        with scope(self._precision):
            return self._programs.init(self._numbers, keys.seed_words(seed), box)

    def tell(
        self, leaves: list[Any], slots: np.ndarray, rows: np.ndarray, changed: bool
    ) -> tuple[list[Any], bool]:
        """The first half of `step`: leaves that rest, and whether the algorithm noticed a change."""
        with scope(self._precision):
            leaves, noticed = self._programs.tell(self._numbers, leaves, self._feedback(slots, rows, changed))
            return leaves, bool(noticed)

    def observe(self, leaves: list[Any], piece: Piece) -> list[Any]:
        """For leaves that rest. The rows before the piece repeat its first, so that they are harmless."""
        count, context = (
            len(piece.rows),
            piece.context[:, : self._context].clip(-self._largest, self._largest),
        )
        padding = (LOG_ROWS - count, 0), (0, 0)
        log = [np.pad(part, padding, "edge") for part in (piece.points, piece.rows, context)]
        behind = np.arange(LOG_ROWS, 0, -1)
        elapsed = np.pad(piece.elapsed.clip(0, self._largest), padding[0], constant_values=np.nan)
        marks = np.stack([behind <= count, behind <= piece.new, elapsed])
        with scope(self._precision):
            return self._observe(self._numbers, leaves, *map(self._floats, (*log, marks)))

    def ask(self, leaves: list[Any], moment: Moment | None, x0: np.ndarray | None) -> tuple[list[Any], Asked]:
        """For leaves that rest."""
        given = self._floats(self._moment(moment or Moment((), math.nan), x0))
        inform, size = (None, 0) if moment is None else (self._inform, self._context)
        with scope(self._precision):
            return self._fetched(*self._programs.ask(inform, size)(self._numbers, leaves, given))

    def unpacked(self, leaves: list[Any], layout: dict[str, Any]) -> list[np.ndarray]:
        """Copies of the arrays of the `layout`."""
        with jax.transfer_guard("allow"):
            return programs.unpack([np.array(leaf) for leaf in leaves], list(layout.values()))

    def moved(self, leaves: list[Any], slots: np.ndarray, points: np.ndarray) -> list[Any]:
        """The leaves with other points (n, D) in the `slots` (n,) of the batch that waits."""
        place = [leaf.dtype for leaf in leaves].index(self._box.dtype)
        with jax.transfer_guard("allow"):
            floats = np.array(leaves[place])
        floats[-self._width * self._box.shape[1] :].reshape(self._width, -1)[slots] = points  # they come last
        return [*leaves[:place], floats, *leaves[place + 1 :]]

    @functools.cached_property
    def _numbers(self) -> list[Array]:
        with scope(self._precision):
            return jax.device_put(self._values, self.device)

    @functools.cached_property
    def _inform(self) -> TracedFunction:
        return self._traced(
            programs.with_context, self._programs.floats(self._context), self._programs.floats()
        )

    @functools.cached_property
    def _step(self) -> Compiled:
        with scope(self._precision):
            return self._programs.step

    @functools.cached_property
    def _step_in_context(self) -> Compiled:
        with scope(self._precision):
            return self._programs.step_in_context(self._inform, self._context)

    @functools.cached_property
    def _observe(self) -> Compiled:
        learn = self._traced(programs.observe, *self._programs.log_shapes(self._context))
        return self._programs.observe(learn, self._context)

    def _traced(self, hook: Callable[..., Any], *arguments: Any) -> TracedFunction:
        purpose = hook, jax.tree.structure(self._space), self._space.dimension
        trace = functools.partial(TracedFunction, hook)
        return tracing.Tracer()._once(
            self._algorithm, self._precision, purpose, trace, self._state, *arguments
        )

    def _feedback(
        self, slots: np.ndarray, rows: np.ndarray, changed: bool, moment: Sequence[float] = ()
    ) -> np.ndarray:
        """As `Programs` takes it, perhaps followed by a moment."""
        columns = 2 + self._constraints
        given = np.zeros(1 + self._width * columns + len(moment))
        table = given[1 : len(given) - len(moment)].reshape(self._width, columns)
        given[0], table[slots, 0], table[slots, 1:] = changed, 1, rows
        if moment:
            given[-len(moment) :] = moment
        return self._floats(given)

    def _moment(self, moment: Moment, x0: np.ndarray | None) -> list[float]:
        """As `Programs` takes it. What is finite stays so in float32."""
        numbers = [*moment.context, moment.elapsed]
        if self._precision == "float32":
            numbers = np.clip(numbers, -self._largest, self._largest).tolist()
        return [*numbers, float(x0 is not None), *(self._box[0] if x0 is None else x0).tolist()]

    def _floats(self, numbers: Any) -> np.ndarray:
        if self._precision == "float64":
            return np.asarray(numbers, float)
        with np.errstate(over="ignore"):  # beyond float32, a value is infinite
            return np.asarray(numbers, self._precision)

    def _stepped(self, program: Compiled, *arguments: Any) -> tuple[list[Any], Asked]:
        """The whole `scope` takes as long as a small step, and under JAX's usual settings does no more."""
        is_usual = os.getpid() == self._process and _settings(jax.config) == _USUAL_SETTINGS
        with jax.enable_x64(self._precision == "float64") if is_usual else scope(self._precision):
            return self._fetched(*program(self._numbers, *arguments))

    def _fetched(self, leaves: list[Any], asked: Array) -> tuple[list[Any], Asked]:
        return leaves, Asked.of(asked, self._width, self._box.shape[1])
