"""How a block of runs is laid out and compiled on each kind of device."""

import dataclasses
import functools
import logging
import os
from collections.abc import Callable
from typing import Any

import jax

from dynopt_jax.engine.blocks.one_function import compiler
from dynopt_jax.engine.lanes import across_lanes
from dynopt_jax.engine.step.one_step import Batching

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# Handing arrays this small to other threads costs more than computing them.
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
UNOPTIMIZED = {"xla_backend_optimization_level": 0}
# Check a change here with experiments/speed/profile_step.py.
CPU_OPTIONS = {
    # The first pass would drop the barriers of `lanes`, the second cannot compile them, and the third would
    # fight our threads for the cores.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,cpu-parallel-task-assigner",
    "xla_cpu_copy_insertion_use_region_analysis": True,  # spares most copies round a branch
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_backend_optimization_level": 2,
    "xla_cpu_parallel_codegen_split_count": min(CORES, 32),
}
FEW_LANES = 8  # the runs in a block that is one function
# LLVM would unroll so short a loop and then leave it scalar, or else take it in two halves.
_NO_UNROLLING = "xla_cpu_disable_loop_unrolling"
_FEW_LANES_OPTIONS = {compiler.LLVM_OPTIONS: f"{_NO_UNROLLING},-force-vector-width={FEW_LANES}"}
_SINGLE_RUN_OPTIONS = CPU_OPTIONS | {
    compiler.ONE_FUNCTION: compiler.SINGLE_RUN,
    compiler.LLVM_OPTIONS: _NO_UNROLLING,
}
GPU_OPTIONS = {
    # XLA would add up in any order, and choose kernels by timing them, so that no study would repeat.
    "xla_gpu_exclude_nondeterministic_ops": True,
    "xla_gpu_autotune_level": 0,
    # Without that timing it finds no Triton kernel for a float64 matrix product, and fails. cuBLAS has one.
    "xla_gpu_enable_triton_gemm": False,
}
# With these a stretch is one CUDA graph that holds both loops, so the host reads nothing back within it.
GRAPH_OPTIONS = GPU_OPTIONS | {
    "xla_gpu_enable_command_buffer": (
        "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,CONDITIONAL,WHILE"
    ),
    "xla_gpu_graph_min_graph_size": 1,
    # It turns the slices of a scan into copies that the host must issue, as on a plant.
    "xla_disable_hlo_passes": "dynamic-slice-annotator",
}
_log = logging.getLogger(__name__)


def in_vmap(function: Callable[..., Any], *arguments: Any) -> Any:
    """The runs are the first axis of every argument but a scalar, which they share."""
    return jax.vmap(function, axes_of(arguments, 0))(*arguments)


def in_lanes(function: Callable[..., Any], *arguments: Any, **options: bool) -> Any:
    """Likewise with the runs last."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
    traced, result = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*one)
    leaves = jax.tree.leaves(arguments)
    outputs = across_lanes(traced, leaves, [leaf.ndim > 0 for leaf in leaves], **options)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def axes_of(tree: Any, axis: int) -> Any:
    return jax.tree.map(lambda leaf: axis if leaf.ndim else None, tree)


@dataclasses.dataclass(frozen=True, eq=False)
class Backend:
    """One way to compile a block.

    Attributes:
        axis: of the runs, in every array.
        plain: the slower way that this one stands in for, and that is taken if it fails.
        unproven: it must also agree with the plain way over a few short stretches.
        built_in: it serves built-in code alone.
    """

    name: str
    batching: Batching
    axis: int
    step_options: dict[str, Any]
    start_options: dict[str, Any]
    plain: "Backend | None" = None
    unproven: bool = False
    built_in: bool = False

    @property
    def is_one_function(self) -> bool:
        return compiler.ONE_FUNCTION in self.step_options


VMAP = Backend("vmap", Batching(in_vmap, branches=False, slot_axis=1), 0, {}, {})
GPU_VMAP = Backend("vmap", VMAP.batching, 0, GPU_OPTIONS, GPU_OPTIONS)
GRAPH = Backend("one CUDA graph", VMAP.batching, 0, GRAPH_OPTIONS, GPU_OPTIONS, GPU_VMAP, unproven=True)
CPU_VMAP = Backend("vmap", Batching(in_vmap, branches=True, slot_axis=1), 0, ONE_THREAD, UNOPTIMIZED)
LANES = Backend("lanes", Batching(in_lanes, branches=True), -1, CPU_OPTIONS, UNOPTIMIZED, CPU_VMAP)
BUILT_IN_LANES = dataclasses.replace(
    LANES, batching=Batching(functools.partial(in_lanes, built_in=True), branches=True), built_in=True
)
# XLA may abort the process on a program that this was not tried on, so a user's code never comes here.
ONE_FUNCTION = Backend(
    "one function",
    Batching(functools.partial(in_lanes, built_in=True, one_function=True), branches=True, one_function=True),
    -1,
    CPU_OPTIONS | {compiler.ONE_FUNCTION: compiler.BLOCK} | _FEW_LANES_OPTIONS,
    UNOPTIMIZED | _FEW_LANES_OPTIONS,  # XLA compiles side by side only what has the same options for LLVM
    BUILT_IN_LANES,
    built_in=True,
)


def is_on(switch: str, *, default: bool = True) -> bool:
    """Whether a feature is on that an environment variable may switch."""
    setting = os.environ.get(switch, "").strip().lower()
    if setting not in ("", "on", "1", "true", "off", "0", "false"):
        raise ValueError(f"{switch} must be on or off, got {os.environ[switch]!r}")
    return setting in ("on", "1", "true") if setting else default


def backend_for(platform: str, *, built_in: bool, needs_host: bool) -> Backend:
    """`needs_host`: a step does something that no CUDA graph can hold."""
    graph, one_function = is_on("DYNOPT_GPU_GRAPH", default=False), is_on("DYNOPT_ONE_FUNCTION")
    if platform == "cpu":
        if not is_on("DYNOPT_LANES"):
            return CPU_VMAP
        return LANES if not built_in else ONE_FUNCTION if one_function else BUILT_IN_LANES
    if platform == "gpu":
        return GRAPH if graph and not needs_host else GPU_VMAP
    return VMAP


def single_run_options(platform: str, *, built_in: bool = False) -> tuple[dict[str, Any], dict[str, Any]]:
    """For the start and for the step of one run that Python drives."""
    if backend_for(platform, built_in=built_in, needs_host=False).is_one_function:
        return _SINGLE_RUN_OPTIONS | UNOPTIMIZED, _SINGLE_RUN_OPTIONS
    backend = {"cpu": LANES, "gpu": GPU_VMAP}.get(platform, VMAP)
    return backend.start_options, backend.step_options


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with as many of the options as this version of XLA knows."""
    try:
        return compiler.compiled(lowered, options)
    except jax.errors.JaxRuntimeError:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        if known == options:
            raise
        return compiler.compiled(lowered, known)


def compile_single_run(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """With the options of `single_run_options`. If one function fails, it becomes kernels."""
    try:
        return compile_with(lowered, options)
    except Exception as error:
        if compiler.ONE_FUNCTION not in options:
            raise
        _log.warning(
            "a step cannot run as one function (%s), so it takes the plain, slower way", cause_of(error)
        )
    return compile_with(lowered, CPU_OPTIONS)


def cause_of(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        if name not in compiler.OPTIONS:
            jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def bytes_used(compiled: jax.stages.Compiled) -> int:
    """What XLA will allocate; 0 if it does not say."""
    memory = compiled.memory_analysis()
    if memory is None:
        return 0
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return held + memory.temp_size_in_bytes
