"""The two ways in which `minimize` runs a function: compiled into the search, or called from Python."""

import copy
import dataclasses
import itertools
import reprlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from benchmarks_jax.function import _OTHERWISE, FunctionProblem
from benchmarks_jax.options import notices
from dynopt_jax.core import scoring
from dynopt_jax.core.contracts import Algorithm
from dynopt_jax.engine.blocks import execute
from dynopt_jax.engine.cell import Cell
from dynopt_jax.engine.staging.fingerprint import fingerprint
from dynopt_jax.engine.tracing import Tracer
from dynopt_jax.online.best import Measured, best_of
from dynopt_jax.online.optimizer import OnlineOptimizer
from dynopt_jax.online.readings import measurements_of
from dynopt_jax.online.variables import Variables

Function = Callable[[Any], Any]
Search = Iterator[tuple[int, Measured | None]]  # the evaluations and the best point so far, without end
_TRIAL_SHARES = 0, 0.3, 0.6, 1  # of the box's diagonal


class Request(NamedTuple):
    """The checked arguments."""

    functions: dict[str, Function]  # "function", and perhaps "constraints" and "equalities"
    equality_tolerance: float
    maximize: bool
    box: np.ndarray  # as `box_of` gives it
    algorithm: Algorithm
    budget: int
    seed: int
    target: float  # minimized; -inf for none
    variables: Variables | None  # if there are any, the functions take a dict, and the box is theirs

    @property
    def limits(self) -> dict[str, Any]:
        return dict(zip(("lower", "upper", "x0"), self.box, strict=False))

    def shown(self, x: np.ndarray) -> Any:
        """A point (D,) as the user gets it, in a copy of its own."""
        return x.copy() if self.variables is None else self.variables.decode(x[None])[0]

    def of_points(self, function: Function) -> Function:
        """One of the functions, for a traced point (D,)."""
        variables = self.variables
        return function if variables is None else lambda x: function(_traced_values(variables, x))


def _traced_values(variables: Variables, x: jax.Array) -> dict[str, jax.Array]:
    own = copy.deepcopy(variables)  # JAX would keep its arrays in the precision of their first trace

    @jax.custom_jvp  # or else a gradient would vanish at x0 and at the limits, which are given as constants
    def values_at(x: jax.Array) -> jax.Array:
        return own.values(x, jnp)

    values_at.defjvps(lambda change, values, _: change * own.slopes(values, jnp))
    values = zip(own.names, values_at(x), strict=True)
    return {name: value.astype(int) if name in own.whole else value for name, value in values}


def can_compile(request: Request) -> bool:
    """Whether compiling the functions keeps their meaning."""
    functions, dimension = request.functions.values(), request.box.shape[1]
    pure = all(is_pure_jax(request.of_points(function), dimension) for function in functions)
    return pure and all(_takes_jax_integers(request, function) for function in functions)


def _takes_jax_integers(request: Request, function: Function) -> bool:
    """Whether a few points have the values that Python's ints give. JAX's overflow, and spoil `10**-n`."""
    if request.variables is None or not (whole := request.variables.whole):
        return True
    lower, upper = request.box[:2]
    trials = [request.shown(lower + share * (upper - lower)) for share in _TRIAL_SHARES]
    if max(abs(x[name]) for x in trials for name in whole) > min(1 / np.finfo(lower.dtype).eps, 2**31 - 1):
        return False
    for x in trials:
        try:
            with notices.ignoring():
                given = x, x | {name: jnp.asarray(x[name]) for name in whole}
                plain, typed = (np.hstack([0.0, *map(np.ravel, jax.tree.leaves(function(v)))]) for v in given)
                if not np.allclose(typed, plain.astype(float), rtol=1e-3, atol=0, equal_nan=True):
                    return False
        except ZeroDivisionError:  # compiled, it is a point without a finite value
            continue
        except Exception:
            return False
    return True


def is_pure_jax(function: Function, dimension: int) -> bool:
    """A trace would freeze a sensor's reading, or NumPy's noise."""
    x = jax.ShapeDtypeStruct((dimension,), jnp.result_type(float))
    try:
        with notices.ignoring():
            first, second = (jax.make_jaxpr(lambda point: function(point))(x) for _ in range(2))
    except Exception:  # if it is a fault, it comes again with real numbers
        return False
    (reads_x,) = dce_jaxpr(first.jaxpr, True)[1]  # one that catches errors may have given up on the tracer
    return reads_x and fingerprint(first).digest == fingerprint(second).digest


def compiled(request: Request, *, stepwise: bool) -> Search:
    """The best point after each stretch of steps, or after each step."""
    options: dict[str, Any] = {name: _timeless(request.of_points(f)) for name, f in request.functions.items()}
    options |= {
        "equality_tolerance": request.equality_tolerance,
        "maximize": request.maximize,
        **request.limits,
    }
    try:
        problem = FunctionProblem(period=request.budget, environments=1, **options)
    except ValueError as error:  # its checks serve here too, but the user has written f(x)
        message = str(error).removeprefix(f"{FunctionProblem.name}: ")
        message = message.replace(_OTHERWISE, "or pass jit=False to call it from Python")
        raise ValueError(message.replace("function(x, t)", "f(x)").replace("(x, t)", "(x)")) from None
    precision: Any = request.box.dtype.name
    traced = Tracer().cell(
        Cell(request.algorithm, problem, request.seed, precision, curve_points=0), best=True
    )
    # Rounded down, so that the run does not stop short of the target. Infeasible points score beyond it.
    largest = float(np.finfo(precision).max) / scoring.HEADROOM
    target = np.asarray(max(min(request.target, largest), -2 * largest), precision)
    target = np.nextafter(target, -np.inf, dtype=precision) if float(target) > request.target else target
    traced = dataclasses.replace(traced, params=traced.params._replace(target=target))
    for evaluations, (x, value, constraints, _) in execute.run_alone(traced, stepwise=stepwise):
        yield evaluations, best_of(np.array([x]), np.append(value, constraints)[None])


def _timeless(function: Function) -> Callable[[Any, Any], Any]:
    return lambda x, t: function(x)


def called(request: Request) -> Search:
    """The best point after each evaluation. Each function is called once per point."""
    if request.algorithm.uses_gradient:
        raise ValueError(f"{request.algorithm} needs gradients, so f must be a function that JAX can trace")
    settings: dict[str, Any] = {"seed": request.seed, "precision": request.box.dtype.name, **request.limits}
    optimizer, best = OnlineOptimizer(request.algorithm, changes="none", **settings), None
    for evaluations in itertools.count(1):
        points = optimizer.ask(1)
        row = _measure(request, points[0])
        best = best_of(points, row, best)
        yield evaluations, best
        optimizer.tell(row[:, 0], constraints=row[:, 1:] if row.shape[1] > 1 else None)


def _measure(request: Request, x: np.ndarray) -> np.ndarray:
    """The minimized value and the constraints (1, 1 + C)."""
    parts = []
    for name, function in request.functions.items():
        result, shown = function(request.shown(x)), "f" if name == "function" else name
        numbers = [np.ravel(part) for part in jax.tree.leaves(result, is_leaf=lambda part: part is None)]
        if name != "function" and any(part.dtype == bool for part in numbers):
            raise ValueError(f"{name}(x) returned true or false: return numbers, which are met at 0")
        try:
            flat = np.concatenate([np.zeros(0), *numbers])
            flat = measurements_of(
                flat, None, 1 if name == "function" else len(flat), all_needed=True, expected=None
            )[:, 0]
        except (ValueError, TypeError):
            wanted = "one real number" if name == "function" else "real numbers"
            raise ValueError(f"{shown}(x) must return {wanted}, got {reprlib.repr(result)}") from None
        parts.append(np.abs(flat) - request.equality_tolerance if name == "equalities" else flat)
    parts[0] = -parts[0] if request.maximize else parts[0]
    return np.concatenate(parts)[None]
