"""Compiled programs of built-in code as entries of the cache, for which nothing is traced or lowered."""

import contextlib
import functools
import itertools
import os
import platform
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend.backend
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

_PROCESSOR_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ")


@functools.cache
def _processor() -> list[str]:
    """A folder may be shared by machines, and a program may use any instruction of the one that made it."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        first = itertools.takewhile(str.strip, lines)
        if facts := [line for line in first if line.startswith(_PROCESSOR_FACTS)]:
            return facts
    return [platform.machine(), platform.node()]


def compiler(device: Any) -> tuple[Any, ...]:
    """All that decides what XLA makes of a program for this device, but the options that we pass."""
    defaults = jax.extend.backend.get_compile_options(1, 1).SerializeAsString()
    flags = os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS")
    kind = device.platform, device.device_kind, device.id, device.client.platform_version
    return _processor(), kind, defaults, flags


def dump(programs: Sequence[Compiled]) -> list[Any]:
    return [serialize_executable.serialize(program) for program in programs]


def load(device: Any, dumped: list[Any]) -> list[Compiled]:
    if any(b"lapack_" in serialized for serialized, *_ in dumped):
        _load_lapack(device)
    place = {"backend": device.client, "execution_devices": [device]}
    return [serialize_executable.deserialize_and_load(*parts, **place) for parts in dumped]


@functools.cache
def _load_lapack(device: Any) -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A call before that ends the process."""
    here = jax.sharding.make_single_device_sharding(device)
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32, sharding=here))
