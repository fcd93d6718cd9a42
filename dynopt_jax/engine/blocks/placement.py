"""Which devices compute what, and how many runs each takes at a time."""

import collections
import contextlib
import threading
from typing import Any

import jax

from dynopt_jax.engine.blocks import backends

_CPU_LANES = 32  # unless the block is one function. With fewer, passing from kernel to kernel costs too much
_CPU_BLOCK_BYTES = 512 * 2**20
_ACCELERATOR_RUNS = 640  # holds a study of 500 runs, and wastes little on cells of 30, 50 or 100
_locks = collections.defaultdict[Any, threading.Lock](threading.Lock)


def devices() -> list[Any]:
    """For a study: the device that `jax.default_device` names on this thread, or else all like the first.

    A device of another model or size would give a run other numbers, depending on which of them took it.
    """
    chosen = jax.config.jax_default_device
    if not (chosen is None or isinstance(chosen, str)):
        return [chosen]
    first, *others = jax.local_devices(backend=chosen)
    alike = (device for device in others if device.device_kind == first.device_kind)
    return [first, *(device for device in alike if _room(device) == _room(first))]


def host_devices() -> list[Any]:
    """For work that an accelerator cannot speed up: the CPU, unless the user has named a device."""
    if jax.config.jax_default_device is None:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS leaves the CPU out, which names the others
            return jax.local_devices(backend="cpu")
    return devices()


def lock_of(device: Any) -> contextlib.AbstractContextManager[Any]:
    """Whoever has a block on an accelerator holds this, since a block may take half of its memory."""
    return contextlib.nullcontext() if device.platform == "cpu" else _locks[device]


def _room(device: Any) -> int:
    """The bytes for one block, in whole GiB on an accelerator, where like cards report unlike limits."""
    if device.platform == "cpu":
        return _CPU_BLOCK_BYTES
    limit = (device.memory_stats() or {}).get("bytes_limit", 4 * 2**30)
    return (int(limit / 2**30) * 2**30 or limit) // 2


def runs_per_block(device: Any, bytes_per_run: int, *, built_in: bool = False) -> int:
    """As many as fit. It never depends on the number of runs, so neither do a run's numbers."""
    size, room = _CPU_LANES if device.platform == "cpu" else _ACCELERATOR_RUNS, _room(device)
    if backends.backend_for(device.platform, built_in=built_in, needs_host=False).is_one_function:
        size = backends.FEW_LANES
    while size > 1 and size * bytes_per_run > room:
        size //= 2
    return size
