"""The settings under which the library traces and computes, whatever the user's own are."""

import contextlib
import os
import sys
from collections.abc import Iterator

import jax

_forked = False


def _note_fork() -> None:
    global _forked
    # Should JAX move this, every child of a process that has loaded the engine is refused.
    _forked = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def ambient_precision() -> str:
    """The precision of JAX's default float, here and now."""
    return jax.dtypes.canonicalize_dtype(float).name


@contextlib.contextmanager
def scope(precision: str) -> Iterator[None]:
    """Within it JAX's default float has this precision. It holds for the current thread only.

    JAX's debugging switches are off: states hold NaN and infinity by design, loops must be compiled, and
    numbers pass to and from the host. Matrix products keep all their digits unless the user has chosen
    otherwise: a GPU would compute float32 ones with three.
    """
    if _forked:
        raise RuntimeError(
            "JAX hangs in a process that was forked after it had started: "
            "make workers with multiprocessing.get_context('spawn')"
        )
    with (
        jax.enable_x64(precision == "float64"),
        jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.debug_key_reuse(False),
        jax.disable_jit(False),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield
