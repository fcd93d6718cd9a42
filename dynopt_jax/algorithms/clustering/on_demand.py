"""Costly work that few runs need in any one step, done for those runs alone.

`vmap` turns a branch into a selection, so that every run pays for what one of them needs. Clustering costs
as much as hundreds of steps, and some run of a block needs it every few. `jax.custom_batching` could do
this too, but it leaves a Python function in the trace, and such a trace cannot be recognized again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from benchmarks_jax.shared.sharding import varying

Tree = TypeVar("Tree")


def on_demand(needed: Array, function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)` if it is `needed`, or else zeros. Under `vmap` on a CPU the runs take turns.

    The function must get all its traced values as arguments.
    """
    needed, arguments = varying((needed, arguments))
    traced, shapes = jax.make_jaxpr(lambda *given: varying(function(*given)), return_shape=True)(*arguments)
    results = _on_demand.bind(needed, *jax.tree.leaves(arguments), traced=traced)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _zeros(traced: ClosedJaxpr, *runs: int) -> list[Array]:
    results: Sequence[Any] = traced.out_avals
    return varying([jnp.zeros((*runs, *result.shape), result.dtype) for result in results])


def _one_run(needed: Array, *arguments: Array, traced: ClosedJaxpr) -> list[Array]:
    return jax.lax.cond(needed, lambda: jaxpr_as_fun(traced)(*arguments), lambda: _zeros(traced))


def _in_turn(*operands: Array, axes: tuple[int | None, ...], runs: int, traced: ClosedJaxpr) -> list[Array]:
    pairs = list(zip(operands, axes, strict=True))

    def serve(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        waiting, results = carry
        run = jnp.argmax(waiting)
        own = [x if axis is None else jax.lax.dynamic_index_in_dim(x, run, axis, False) for x, axis in pairs]
        rows = zip(results, jaxpr_as_fun(traced)(*own[1:]), strict=True)
        return waiting.at[run].set(False), [result.at[run].set(row) for result, row in rows]

    start = jnp.broadcast_to(operands[0], runs), _zeros(traced, runs)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), serve, start)[1]


def _together(*operands: Array, axes: tuple[int | None, ...], runs: int, traced: ClosedJaxpr) -> list[Array]:
    """On an accelerator, all runs take no longer than one."""
    each = jax.vmap(functools.partial(_one_run, traced=traced), axes, axis_size=runs)
    return jax.lax.cond(jnp.any(operands[0]), lambda: each(*operands), lambda: _zeros(traced, runs))


def _batched(operands: Sequence[Array], axes: Sequence[Any], *, traced: ClosedJaxpr) -> tuple[Any, Any]:
    runs = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    results = _for_runs.bind(*operands, axes=tuple(axes), runs=runs, traced=traced)
    return results, [0] * len(results)


def _batched_again(operands: Sequence[Array], outer: Sequence[Any], **parameters: Any) -> tuple[Any, Any]:
    """Both `vmap`s as one, so that there is still one branch for all runs."""
    runs, traced = parameters["runs"], parameters["traced"]
    grid = jax.vmap(jax.vmap(lambda *own: own, parameters["axes"], axis_size=runs), tuple(outer))(*operands)
    flat = [x.reshape(grid[0].size, *x.shape[2:]) for x in grid]
    results, axes = _batched(flat, [0] * len(flat), traced=traced)
    return [x.reshape(*grid[0].shape, *x.shape[1:]) for x in results], axes


def _shapes_for_runs(*operands: Any, axes: Any, runs: int, traced: ClosedJaxpr) -> list[Any]:
    results: Sequence[Any] = traced.out_avals
    return [core.unmapped_aval(runs, 0, result) for result in results]


def _differentiated(plain: Callable[..., Any], primals: Any, tangents: Any, **parameters: Any) -> Any:
    """Derivatives are those of the `plain` branch, which all runs then take together."""
    function = functools.partial(plain, **parameters)
    return jax.jvp(function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


_on_demand = Primitive("on_demand")
_on_demand.multiple_results = True
_on_demand.def_impl(_one_run)
_on_demand.def_abstract_eval(lambda *operands, traced: traced.out_avals)
mlir.register_lowering(_on_demand, mlir.lower_fun(_one_run, multiple_results=True))
batching.primitive_batchers[_on_demand] = _batched
ad.primitive_jvps[_on_demand] = functools.partial(_differentiated, _one_run)

_for_runs = Primitive("on_demand_for_runs")
_for_runs.multiple_results = True
_for_runs.def_impl(_in_turn)
_for_runs.def_abstract_eval(_shapes_for_runs)
mlir.register_lowering(_for_runs, mlir.lower_fun(_together, multiple_results=True))
mlir.register_lowering(_for_runs, mlir.lower_fun(_in_turn, multiple_results=True), platform="cpu")
batching.primitive_batchers[_for_runs] = _batched_again
ad.primitive_jvps[_for_runs] = functools.partial(_differentiated, _together)
