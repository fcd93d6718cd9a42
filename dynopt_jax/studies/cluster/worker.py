"""The tasks that a cluster's worker does.

The scheduler imports this module to read the tasks, so JAX is imported inside them, and cells travel as
bytes that only a worker opens.
"""

import pickle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dynopt_jax.studies.folder.blocks import Arrays, arrays_of
from dynopt_jax.studies.machine import versions

if TYPE_CHECKING:
    from dynopt_jax.engine.cell import Block, Cell
    from dynopt_jax.engine.tracing import Traced, Tracer

_READINGS = 8


class Order(NamedTuple):
    """A cell, and what its trace must be on the worker."""

    packed: bytes  # the class of its tracer, and the cell
    cell_id: str
    digests: tuple[str, str]  # of the step, and of the code that states the peaks
    readings: np.ndarray | None  # for code that a trace does not show
    versions: dict[str, str]


def readings(traced: "Traced") -> np.ndarray:
    """The first points that the algorithm asks for, and the problem's values there in two environments."""
    import jax
    import jax.numpy as jnp

    from dynopt_jax.core import keys
    from dynopt_jax.engine.blocks import backends, placement
    from dynopt_jax.engine.scope import scope

    def read(numbers: Any) -> Any:
        run = functions.start(numbers, keys.key_of(keys.seed_words(0), 0))
        context = run.environment.context
        asked = functions.ask(numbers, run.constants, run.algorithm_state, run.totals, context)[1].points
        points = jnp.resize(asked, (*functions.problem.evaluate.result.value.shape, asked.shape[1]))
        later = functions.problem.change(numbers.problem, run.environment, jnp.int32(1))[0]
        values = [
            functions.problem.evaluate(numbers.problem, environment, points)
            for environment in (run.environment, later)
        ]
        leaves = jax.tree.leaves((points, values, context, later.context))
        return jnp.concatenate([leaf[:_READINGS].ravel() for leaf in leaves])

    functions = traced.functions
    with scope(traced.cell.precision), jax.default_device(placement.host_devices()[0]):
        compiled = backends.compile_with(jax.jit(read).lower(traced.params), backends.UNOPTIMIZED)
        return np.array(compiled(traced.params))


def _name() -> str:
    from distributed import get_worker

    return f"the worker {get_worker().address}"


def _opened(order: Order, tracers: dict[type, "Tracer"]) -> "Traced":
    """The cell as this process traces it, which must be as the client did."""
    for name in ("dynopt-jax", "jax"):
        if (found := versions()[name]) != order.versions[name]:
            raise ValueError(f"{_name()} has {name} {found}, and this machine has {order.versions[name]}")
    try:
        kind, cell = pickle.loads(order.packed)
        traced = tracers.setdefault(kind, kind()).cell(cell)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"{_name()} cannot import the study's code ({error}); install it there") from None
    same = (traced.digest, traced.peaks_digest) == order.digests
    if same and order.readings is not None:
        rounding = np.finfo(order.readings.dtype).eps ** 0.5
        same = np.allclose(readings(traced), order.readings, rtol=rounding, atol=0, equal_nan=True)
    if not same:
        raise ValueError(
            f"{_name()} has other code or data for {traced.cell.algorithm} on {traced.cell.problem} than "
            "this machine; give it the same files, and restart it"
        )
    return traced


def block_sizes(orders: list[Order]) -> list[int]:
    """Asked of a worker, whose device may not be the client's."""
    from dynopt_jax.engine.blocks import placement, schedule

    tracers: dict[type, Tracer] = {}
    return [schedule.block_size(_opened(order, tracers), placement.devices()[0]) for order in orders]


def compute(block: list[tuple[Order, list[int]]]) -> tuple[list[Arrays], float, int]:
    """The runs of one block, the seconds of compiling and the number of compilations."""
    from dynopt_jax.engine.blocks import execute, stopwatch
    from dynopt_jax.engine.blocks.compile_cache import dropping_bad_entries

    def keep(cell: "Cell", runs: "Block") -> None:
        finished.append(arrays_of(runs, cell, ids[id(cell)]))

    tracers: dict[type, Tracer] = {}
    watch, finished = stopwatch.Stopwatch(), list[Arrays]()
    jobs = [(_opened(order, tracers), runs) for order, runs in block]
    ids = {id(traced.cell): order.cell_id for (traced, _), (order, _) in zip(jobs, block, strict=True)}
    with dropping_bad_entries():
        execute.execute(jobs, keep, watch, workers=1)  # Dask gives each of a worker's threads its own task
    timing = watch.lap()
    return finished, timing.compile_seconds, timing.compilations
