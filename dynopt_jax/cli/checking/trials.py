"""What the check computes, each on one kind of device. They run in child processes."""

import contextlib
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import benchmarks_jax as bj
import dynopt_jax as dj

RUNS = 16
# So short that rounding seldom sends a search another way.
STUDIES = {
    "PSOLS": ("chpsols", "mpb:period=500,environments=4"),
    "UPSO": ("upso", "drifting:period=300,environments=4"),
    "SMN-BBPSO": ("smn-bbpso", "g24:period=200,environments=4"),
    "SMA-BBPSO": ("sma-bbpso", "static:function=rastrigin,dimension=10,budget=1200"),
}
TIMED = "chpsols", "mpb:environments=10"  # it shares the program of the first study
ONLINE = "mqso"
_ONLINE_POINTS = 1000
_BOX: dict[str, Any] = {"lower": 0, "upper": 9, "dimension": 5}


class Kind(NamedTuple):
    """Devices of one model."""

    platform: str
    model: str
    count: int  # type: ignore[assignment]

    def __str__(self) -> str:
        return self.platform if self.model == self.platform else f"{self.platform}, {self.model}"


CPU = Kind("cpu", "cpu", 1)


def kinds() -> list[Kind]:
    """Those that JAX can use, the CPU first."""
    import jax

    found = jax.local_devices()
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS leaves it out
        found = [*jax.local_devices(backend="cpu"), *found]
    models = [(device.platform, device.device_kind) for device in dict.fromkeys(found)]
    return [Kind(*model, models.count(model)) for model in dict.fromkeys(models)]


def _on(kind: Kind) -> contextlib.AbstractContextManager[Any]:
    """All devices of a platform's first model, as a user gets them; one of any other."""
    import jax

    devices = jax.local_devices(backend=kind.platform)
    first = next(device for device in devices if device.device_kind == kind.model)
    return jax.default_device(kind.platform if first is devices[0] else first)


def _run(kind: Kind, cell: tuple[str, str], **options: Any) -> "dj.Results":
    with _on(kind):
        return dj.run(*cell, curve_points=0, progress=False, **options)


def study(kind: Kind, cell: tuple[str, str], runs: int = RUNS, out: Path | None = None) -> np.ndarray:
    """The evaluations and the errors (runs, 3)."""
    metrics = _run(kind, cell, runs=runs, out=out).metrics
    return np.stack([metrics[name] for name in ("evaluations", "offline_error", "online_error")], axis=1)


def speed(kind: Kind) -> tuple[int, float]:
    """The runs that keep all its devices busy, and their evaluations per second once compiled."""
    from dynopt_jax.engine.blocks import backends, placement

    with _on(kind):
        block = placement.runs_per_block(placement.devices()[0], bytes_per_run=0)
    runs = block * (backends.CORES if kind.platform == "cpu" else kind.count)
    results = _run(kind, TIMED, runs=runs)
    return runs, results.metrics["evaluations"].sum() / results.info["timing"]["run_seconds"]


def _bowl(x: Any, t: Any = None) -> Any:
    return ((x - 3) ** 2).sum(axis=-1)


def asked_and_told(kind: Kind) -> tuple[np.ndarray, float]:
    """The first points, and the seconds of an ask and tell. For the CPU no device is named."""
    with contextlib.nullcontext() if kind.platform == "cpu" else _on(kind):
        optimizer, batches, seconds = dj.OnlineOptimizer(ONLINE, **_BOX), [], []
    while optimizer.evaluations < _ONLINE_POINTS:
        began = time.perf_counter()
        batches.append(optimizer.ask())
        optimizer.tell(_bowl(batches[-1]))
        seconds.append(time.perf_counter() - began)
    return np.concatenate(batches)[:_ONLINE_POINTS], float(np.median(seconds))


def points_of_a_study() -> np.ndarray:
    """Those that `asked_and_told` must give."""
    problem = bj.FunctionProblem(_bowl, **_BOX, period=_ONLINE_POINTS // 2, environments=2)
    kept = dj.run(ONLINE, problem, runs=1, curve_points=0, trajectories=True, progress=False).cells[0]
    assert kept.trajectories is not None
    return kept.trajectories.points[0]
