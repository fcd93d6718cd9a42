"""Plain JAX, for one operation that has no rule and for a whole function that cannot be replayed."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from dynopt_jax.engine.lanes.randomness import packed, unpacked
from dynopt_jax.engine.lanes.rules import Laned


def bind(equation: JaxprEqn, inputs: Sequence[Any], x64: bool) -> list[Any]:
    """The equation as it is. A batching rule may trace a user's code, so `x64` is the caller's setting."""
    primitive = equation.primitive
    with jax.enable_x64(x64), equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def _are_batched(arrays: list[Array], witness: Array) -> list[bool]:
    """Which `arrays` the enclosing `vmap` batches. `witness` is batched, so that the rule is called."""
    found: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda arrays, witness: ())

    @probe.def_vmap
    def record(size: int, batched: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        found.extend(batched[0])
        return (), ()

    probe(arrays, witness)
    return found


def vmap_operation(equation: JaxprEqn, inputs: Sequence[Any], lanes: int, x64: bool) -> list[Any]:
    """Outputs that `vmap` leaves unbatched stay shared: Equinox and Diffrax insist on that."""
    batched: list[bool] = []

    def one_run(arrays: list[Any], witness: Any) -> tuple[list[Array], list[Array]]:
        outputs = bind(equation, arrays, x64)
        batched.extend(_are_batched(outputs, witness))
        pairs = list(zip(outputs, batched, strict=True))
        return [output for output, own in pairs if own], [output for output, own in pairs if not own]

    axes = [-1 if isinstance(value, Laned) else None for value in inputs]
    arrays = [
        packed(value, variable.aval, lanes) if isinstance(value, Laned) else value
        for value, variable in zip(inputs, equation.invars, strict=True)
    ]
    laned, shared = map(iter, jax.vmap(one_run, (axes, 0), (-1, None))(arrays, np.zeros(lanes, bool)))
    return [unpacked(next(laned)) if own else next(shared) for own in batched]


def vmap_function(traced: ClosedJaxpr, arguments: Sequence[Array], in_lanes: Sequence[bool]) -> list[Array]:
    axes = tuple(-1 if laned else None for laned in in_lanes)
    results = jax.vmap(jaxpr_as_fun(traced), axes, -1)(*arguments)
    given = zip(traced.jaxpr.invars, arguments, in_lanes, strict=True)
    unchanged = {id(variable): argument for variable, argument, laned in given if laned}
    return [
        unchanged.get(id(atom), result) for atom, result in zip(traced.jaxpr.outvars, results, strict=True)
    ]
