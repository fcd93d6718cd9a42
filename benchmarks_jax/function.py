"""A user's own JAX function as a problem."""

import pkgutil
import reprlib
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from benchmarks_jax.options import fields, labels, notices, rewriting
from benchmarks_jax.options.bounds import check_bounds, check_point
from benchmarks_jax.options.config import PRESET, option
from benchmarks_jax.options.fields import Dimension, NonNegative, Traced
from benchmarks_jax.problem import Benchmark, Box, Evaluation, equality
from benchmarks_jax.shared.environment_number import call_with

_Numbers = Annotated[Any, Traced]  # checked in `__post_init__`; the numbers in it are PyTree leaves
_BOX = "lower", "upper"
_OTHERWISE = "or use dynopt_jax.OnlineOptimizer, which takes any Python objective"
_ADVICE = (
    (jax.errors.TracerBoolConversionError, "branches on a JAX value: replace `if`, min and max by jnp.where"),
    (jax.errors.TracerArrayConversionError, "passes a JAX value to NumPy: replace numpy by jax.numpy"),
    (jax.errors.TracerIntegerConversionError, "uses a JAX value as a Python index: index a jnp array"),
    (
        jax.errors.ConcretizationTypeError,
        "needs a Python number: replace float(), int() and math by jax.numpy",
    ),
)


def _as_function(name: str, given: Any) -> Any:
    """The function that `given` is or names."""
    if isinstance(given, str):
        try:
            given = pkgutil.resolve_name(given.strip())
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"{name} {given!r} cannot be imported: {error}") from None
    if not callable(given):
        raise ValueError(f"{name} must be a function or its import path, got {reprlib.repr(given)}")
    try:
        hash(given)  # as compiling needs
    except TypeError:
        return given.__call__  # a bound method is hashed by the identity of its object
    return given


def _is_number(given: Any) -> bool:
    try:
        float(given)
    except (TypeError, ValueError):
        return False
    return True


def _limits(lower: Any, upper: Any, dimension: int | None) -> tuple[tuple[Any, ...], ...]:
    """One number per coordinate. Of traced limits, only the shapes can be checked."""
    if not fields.is_traced(lower, upper):
        return check_bounds(lower, upper, dimension)
    limits = [jnp.asarray(limit, float) for limit in (lower, upper)]
    size = len(check_bounds(np.zeros(limits[0].shape), np.zeros(limits[1].shape), dimension)[0])
    return tuple(tuple(jnp.broadcast_to(limit, size)) for limit in limits)


def _trace(name: str, function: Any, **arguments: jax.ShapeDtypeStruct) -> Any:
    """The shapes of what `function` returns, or a ValueError that says what to change."""
    call = f"{name}({', '.join(arguments)})"
    try:
        # In the user's own precision, and through a new function: JAX would keep the trace of theirs,
        # and in it their NumPy arrays as they are now.
        with notices.ignoring():
            result = jax.eval_shape(lambda *given: function(*given), *arguments.values())
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        general = f"raised {type(error).__name__} ({cause}): make it a JAX function of these arguments"
        advice = next((advice for kind, advice in _ADVICE if isinstance(error, kind)), general)
        raise ValueError(f"{call} {advice}, {_OTHERWISE}") from None
    parts = jax.tree.leaves(result, is_leaf=lambda part: part is None or isinstance(part, dict))
    for part in parts:
        if part is None or isinstance(part, dict) or jnp.issubdtype(part.dtype, jnp.complexfloating):
            got = "None" if part is None else "a dict" if isinstance(part, dict) else part.dtype
            raise ValueError(f"{call} returned {got}: return real numbers, {_OTHERWISE}")
    return parts


def _require_one_number(name: str, parts: list[Any]) -> None:
    if sum(part.size for part in parts) != 1:
        got = f"shape {parts[0].shape}" if len(parts) == 1 else f"{len(parts)} values"
        raise ValueError(f"{name} returned {got}: return one number, such as a jnp.sum, {_OTHERWISE}")


def _flat(result: Any) -> Array:
    """A number, an array or a list of them as one vector."""
    parts = [jnp.asarray(part, float).ravel() for part in jax.tree.leaves(result)]
    return jnp.concatenate([jnp.zeros(0, float), *parts])


class FunctionProblem(Benchmark):
    """The problem of optimizing `function(x, t)` for a point `x` (D,) in environment `t` = 0, 1, ...

    All functions must be traceable by JAX, and each may be given as an import path, `package.module.name`.
    They are traced once here, so that a mistake shows before a run. Each study traces them again, with
    the data that they read by then, and compiles only if the trace has changed.

    `t` is a JAX integer with the bits of the study's precision, so `t / 7` has that precision too.

    Attributes:
        function: returns one number. It may be the first positional argument.
        lower, upper: numbers, or one number per coordinate. Equal limits fix a coordinate. Dicts and Series
            are read by label, also for `x0`. The first that has labels sets the order of the coordinates.
        dimension: needed if both limits are single numbers.
        constraints: `constraints(x, t)` returns a number, a list or an array; values <= 0 are met.
        equalities: likewise; values within `equality_tolerance` of 0 are met.
        optimum: the best feasible value, as a number or as `optimum(t)`. Without it a run reports offline
            performance in place of offline error. It is read back as `known_optimum`.
        x0: the point that every run evaluates first.

    >>> import jax.numpy as jnp, benchmarks_jax as bj
    >>> problem = bj.FunctionProblem(lambda x, t: jnp.sum((x - t) ** 2), lower=[0, 0], upper=9, optimum=0)
    >>> float(problem.evaluate(None, [1, 2], 1).value)
    1.0
    """

    name = "benchmarks_jax.FunctionProblem"
    _read_by_label = ("lower", "upper", "x0")

    function: Any
    lower: _Numbers
    upper: _Numbers
    dimension: Dimension = PRESET
    constraints: Any = None
    equalities: Any = None
    equality_tolerance: NonNegative = 1e-4
    known_optimum: _Numbers = option(default=None, alias="optimum")
    maximize: bool = False
    x0: _Numbers = None

    def __init__(self, function: Any = None, **options: Any) -> None:
        super().__init__(**({} if function is None else {"function": function}), **options)

    def __post_init__(self) -> None:
        super().__post_init__()
        lower, upper, x0 = labels.aligned(self.lower, self.upper, self.x0)
        lower, upper = _limits(lower, upper, self.dimension)
        checked: dict[str, Any] = {"lower": lower, "upper": upper, "dimension": len(lower)}
        if x0 is not None:
            traced = fields.is_traced(x0, lower, upper)
            checked["x0"] = _limits(x0, x0, len(lower))[0] if traced else check_point("x0", x0, lower, upper)
        checked["function"] = _as_function("function", self.function)
        for name, field in ("constraints",) * 2, ("equalities",) * 2, ("optimum", "known_optimum"):
            given = getattr(self, field)
            if given is None or (isinstance(given, str) and given.strip().lower() == "none"):
                checked[field] = None
            elif name == "optimum" and (fields.is_traced(given) or _is_number(given)):
                checked[field] = fields.check(name, float, given)
            else:
                checked[field] = _as_function(name, given)
        vars(self).update(checked)
        self._check_functions()

    def _completed(self, options: dict[str, Any]) -> dict[str, Any]:
        single = all(np.isscalar(limit) or getattr(limit, "ndim", 1) == 0 for limit in map(options.get, _BOX))
        return {"dimension": self.dimension} | options if single else options

    def _check_functions(self) -> None:
        x = jax.ShapeDtypeStruct((self.dimension,), jnp.result_type(float))
        t = jax.ShapeDtypeStruct((), "int32")
        _require_one_number("function(x, t)", _trace("function", self.function, x=x, t=t))
        if callable(self.known_optimum):
            _require_one_number("optimum(t)", _trace("optimum", self.known_optimum, t=t))
        for name, met in ("constraints", "<= 0"), ("equalities", "0"):
            function = getattr(self, name)
            if function is not None and any(part.dtype == bool for part in _trace(name, function, x=x, t=t)):
                raise ValueError(f"{name}(x, t) returned true or false: return numbers that are {met} if met")

    @property
    def has_optimum(self) -> bool:
        return self.known_optimum is not None

    @property
    def box(self) -> Box:
        return Box(jnp.asarray(self.lower, float), jnp.asarray(self.upper, float))

    def first_point(self, instance: Any) -> Array | None:
        return None if self.x0 is None else jnp.asarray(self.x0, float)

    def environment(self, instance: Any, t: ArrayLike) -> Array:
        """An environment is just its number."""
        return jnp.asarray(t, jnp.int32)

    def first_environment(self, instance: Any) -> Array:
        return self.environment(instance, 0)

    def next_environment(self, instance: Any, environment: Array, t: Array) -> Array:
        return self.environment(instance, t)

    def evaluate(self, instance: Any, x: Any, t: ArrayLike) -> Evaluation:
        """As for every problem. Points with labels are read by those of the limits."""
        rows = x if isinstance(x, list | tuple) else [x]
        if any(labels.labels_of(row) for row in rows):
            lower, upper, x0 = map(rewriting.written(self).get, self._read_by_label)
            x = np.asarray(labels.points_in_order("x", x, labels.coordinate_labels(lower, upper, x0)), float)
        return super().evaluate(instance, x, t)

    def evaluate_in(self, environment: Array, x: Array) -> Evaluation:
        constraints = [] if self.constraints is None else [self._call(self.constraints, environment, x)]
        if self.equalities is not None:
            constraints.append(equality(self._call(self.equalities, environment, x), self.equality_tolerance))
        return Evaluation(self._call(self.function, environment, x).reshape(()), _flat(constraints))

    def optimum_in(self, environment: Array) -> Array:
        if callable(self.known_optimum):
            return self._call(self.known_optimum, environment).reshape(())
        return jnp.asarray(self.known_optimum if self.has_optimum else jnp.nan, float)

    def _call(self, function: Any, t: Any, *x: Array) -> Array:
        """What one of the user's functions returns, as a vector."""
        return call_with(lambda t: _flat(function(*x, t)), t, can_wrap=not self._is_static())
