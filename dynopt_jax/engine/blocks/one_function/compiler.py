"""Handing the regions to XLA: for our own programs alone, and only while one of them compiles."""

import contextlib
import functools
import importlib
import subprocess
import sys
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxlib.version
import numpy as np

from dynopt_jax.engine.blocks import hooks
from dynopt_jax.engine.blocks.one_function import edits, hlo_text, regions
from dynopt_jax.engine.staging.code_digest import code_digest

# Two options that `compiled` takes beside XLA's own. The second is XLA's too, but JAX has no way to set it.
ONE_FUNCTION = "dynopt_one_function"
LLVM_OPTIONS = "xla_backend_extra_options"
OPTIONS = ONE_FUNCTION, LLVM_OPTIONS
# The first one's values, which name the module.
BLOCK = "dynopt_block"
SINGLE_RUN = "dynopt_single_run"
_TESTED_UP_TO = 0, 12  # of jaxlib. A later one must first pass a trial in a process of its own


def _field(number: int, content: bytes) -> bytes:
    """A text or a message of under 128 bytes, as a field of a protocol buffer."""
    tag = number << 3 | 2
    return bytes([tag, len(content)] if tag < 128 else [tag & 127 | 128, tag >> 7, len(content)]) + content


def _transformed(serialized: bytes) -> bytes | None:
    """XLA calls this for every program, once it has fused it. Its name follows the first two bytes."""
    kind = next((kind for kind in (BLOCK, SINGLE_RUN) if serialized.startswith(kind.encode(), 2)), None)
    if kind is None:
        return None
    hlo = importlib.import_module("jaxlib._hlo")
    form = hlo.HloPrintOptions.short_parsable()
    form.print_large_constants = form.print_percent = form.print_control_dependencies = True
    text = hlo.HloModule.from_serialized_hlo_module_proto(serialized).to_string(form)
    return hlo.hlo_module_from_text(rewritten(text, kind)).as_serialized_hlo_module_proto()


def rewritten(text: str, kind: str) -> str:
    """A block must keep the bits that it has as kernels. A single run may round otherwise."""
    first, computations = hlo_text.parse(text)
    computations = edits.edited(computations, fuse_products=kind == SINGLE_RUN)
    computations = regions.regrouped(computations)
    return "\n\n".join([first, *map(str, computations)])


def _with_llvm_options(get_options: Callable[..., Any]) -> Callable[..., Any]:
    def options_for(*arguments: Any, **given: Any) -> Any:
        overrides = dict(given.get("env_options_overrides") or {})
        if LLVM_OPTIONS not in overrides:
            return get_options(*arguments, **given)
        pairs = [option.encode().partition(b"=") for option in overrides.pop(LLVM_OPTIONS).split(",")]
        options = get_options(*arguments, **given | {"env_options_overrides": overrides})
        # Each is an entry of the map executable_build_options.debug_options.xla_backend_extra_options.
        entries = (_field(500, _field(1, name) + _field(2, value)) for name, _, value in pairs)
        added = b"".join(_field(3, _field(3, entry)) for entry in entries)
        return options.ParseFromString(options.SerializeAsString() + added)

    return options_for


@hooks.Shared
@contextlib.contextmanager
def _hooks() -> Iterator[None]:
    xla = importlib.import_module("jax.extend.xla")
    xla.register_hlo_module_transformation(_transformed, name=ONE_FUNCTION, platforms="cpu")
    try:
        with hooks.replaced("jax._src.compiler", "get_compile_options", _with_llvm_options):
            yield
    finally:
        xla.clear_hlo_module_transformation(ONE_FUNCTION, platforms="cpu")


def compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """`lowered.compile(options)`, which may include the two above. Those serve built-in code alone."""
    if not any(name in options for name in OPTIONS):
        return lowered.compile(options)
    if jaxlib.version.__version_info__[:2] > _TESTED_UP_TO and not _passes_trial(options.get(LLVM_OPTIONS)):
        raise RuntimeError(f"jaxlib {jaxlib.version.__version__} fails a trial; set DYNOPT_ONE_FUNCTION=off")
    return _compiled(lowered, options)


def _compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    from jax.extend.mlir import ir

    module: Any = lowered.compiler_ir()
    attributes, options = module.operation.attributes, dict(options)
    with _hooks(), contextlib.ExitStack() as stack:
        if kind := options.pop(ONE_FUNCTION, None):
            stack.callback(attributes.__setitem__, "sym_name", attributes["sym_name"])
            attributes["sym_name"] = ir.StringAttr.get(kind + _version(), module.context)
        return lowered.compile(options)


def _version() -> str:
    """Of the transformation. JAX's cache knows a program only as it was before that, and by its name."""
    if jax.config.jax_compilation_cache_dir is None:
        return ""
    return f"_{(code_digest(rewritten) or uuid.uuid4().hex)[:16]}"


@functools.cache
def _passes_trial(llvm_options: str | None) -> bool:
    """Where XLA or LLVM no longer knows what we ask of it, it ends the process."""
    code = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _trial; _trial({llvm_options!r})"
    return subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def _trial(llvm_options: str | None) -> None:
    """A loop with a branch, a write in place, and a sort between two regions."""

    def turn(index: jax.Array, rows: jax.Array) -> jax.Array:
        rows = jax.lax.cond(rows[0, 0] > 3, lambda: rows.sort(axis=0) - 2, lambda: 2 * rows)
        return jax.lax.dynamic_update_index_in_dim(rows, rows.max(axis=0) + 1, index, 0)

    def function(rows: Any) -> jax.Array:
        return jax.lax.fori_loop(0, len(rows), turn, rows)

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    rows = np.arange(40, dtype=np.float32).reshape(5, 8) % 7
    options = {ONE_FUNCTION: BLOCK} | ({LLVM_OPTIONS: llvm_options} if llvm_options else {})
    np.testing.assert_array_equal(_compiled(jax.jit(function).lower(rows), options)(rows), function(rows))
