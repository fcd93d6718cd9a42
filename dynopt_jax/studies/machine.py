"""What computes a study, as study.json records it."""

import contextlib
import functools
import hashlib
import importlib.metadata
import platform
from pathlib import Path
from typing import Any


@functools.cache
def _version(distribution: str) -> str:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:  # a source tree that was never installed
        return "unknown"


def versions() -> dict[str, str]:
    """Of all that a run's numbers depend on."""
    libraries = {name: _version(name) for name in ("dynopt-jax", "jax", "jaxlib", "numpy")}
    return libraries | {"python": platform.python_version()}


def describe_machine() -> dict[str, Any]:
    """The versions and the kind of device of this process."""
    from dynopt_jax.engine.blocks import placement

    return {"versions": versions(), "device": placement.devices()[0].device_kind}


@functools.cache
def software() -> str:
    """A digest of JAX's version and our source. The same code has the same trace for as long as it stays."""
    digest, root = hashlib.sha256(_version("jax").encode()), Path(__file__).parents[2]
    for package in ("benchmarks_jax", "dynopt_jax"):
        for path in sorted((root / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def hardware() -> str:
    """A digest of what else decides the rounding here."""
    from dynopt_jax.engine.blocks import backends, placement
    from dynopt_jax.engine.staging.fingerprint import digest_of

    device = placement.devices()[0].device_kind
    return digest_of(
        device, platform.machine(), processor(), _version("jaxlib"), backends.is_on("DYNOPT_LANES")
    )


@functools.cache
def processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as facts:
        return next((line for line in facts if line.startswith("model name")), "")
    return platform.processor()
