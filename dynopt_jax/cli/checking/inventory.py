"""What the machine has, as the system tells it: versions, settings, and GPUs that JAX may not see."""

import contextlib
import importlib.metadata
import os
import platform
import re
import subprocess
from pathlib import Path

from dynopt_jax.studies.machine import processor, versions

_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"
_PLUGIN = re.compile(r"jax[-_](cuda|rocm)\w*[-_](plugin|pjrt)")
_SETTING = re.compile(r"(DYNOPT|JAX|XLA)_|CUDA_VISIBLE_DEVICES$")


def plugins() -> dict[str, str]:
    """JAX's GPU packages, with their versions."""
    return {d.name: d.version for d in importlib.metadata.distributions() if _PLUGIN.match(d.name or "")}


def settings() -> list[str]:
    """The environment variables that are set and bear on us."""
    return sorted(filter(_SETTING.match, os.environ))


def description() -> list[str]:
    """It names no user and no host."""
    given = " ".join(f"{name}={os.environ[name]}" for name in settings())
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    model = processor().rpartition(":")[2].strip() or platform.machine()
    return [
        "Versions: " + ", ".join(f"{name} {version}" for name, version in (versions() | plugins()).items()),
        f"System:   {platform.platform()}, {model}, {cores} cores",
        f"Settings: {given or 'none'}",
    ]


def nvidia_gpus() -> tuple[list[str], bool]:
    """The cards, and whether a driver answers for them."""
    query = ["nvidia-smi", "--query-gpu=name,memory.total,driver_version", "--format=csv,noheader"]
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        lines = subprocess.run(
            query, capture_output=True, text=True, check=True, timeout=60
        ).stdout.splitlines()
        return [" with driver ".join(line.rsplit(", ", 1)) for line in lines if line.strip()], True
    cards = []
    for device in sorted(_PCI_DEVICES.glob("*")):
        with contextlib.suppress(OSError):
            vendor, kind, number = ((device / n).read_text().strip() for n in ("vendor", "class", "device"))
            if vendor == _NVIDIA and kind.startswith(_DISPLAY_CLASS):
                cards.append(f"NVIDIA device {number}")
    return cards, False


def hiding_setting() -> str | None:
    """The variable by which the user keeps JAX off the GPUs, if any."""
    for name in ("JAX_PLATFORMS", "JAX_PLATFORM_NAME"):
        if os.environ.get(name) and not re.search("cuda|gpu|rocm", os.environ[name]):
            return name
    return (
        "CUDA_VISIBLE_DEVICES" if os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1") else None
    )


def why_unusable(has_driver: bool, logged: list[str]) -> tuple[str, str]:
    """The cause and the way round it, for a GPU that JAX does not list. It has `logged` these lines."""
    installed, jaxlib = plugins(), versions()["jaxlib"]
    install = f'pip install "jax[cuda12]=={jaxlib}", or cuda13 with a driver from 580 on'
    if not has_driver:
        return (
            "nvidia-smi is missing or fails",
            "install NVIDIA's driver, or give this job or container the GPU",
        )
    if not installed:
        return "JAX's CUDA plugin is not installed", install
    if others := {name: version for name, version in installed.items() if version != jaxlib}:
        return "{} is {}, but jaxlib is {}".format(*others.popitem(), jaxlib), install
    errors = [line for line in logged if re.search("error|fail|unable", line, re.IGNORECASE)]
    return (
        f"the CUDA plugin did not start: {errors[-1][:500] if errors else 'it gave no reason'}",
        f"unset LD_LIBRARY_PATH, which may hide its libraries; update the driver; or {install}",
    )
