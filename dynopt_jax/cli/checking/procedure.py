"""The checks in their order, what passes each, and the way round each failure."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from dynopt_jax.cli.checking import inventory, trials
from dynopt_jax.cli.checking.child import Child, ChildError
from dynopt_jax.cli.checking.trials import CPU, Kind
from dynopt_jax.studies.folder.blocks import block_files, read_block

_ROUNDING = 1e-6  # relative. Devices differ by about 1e-15 in one operation, and a search magnifies that
_SHARE_ALIKE = 0.75  # of the runs. In the others, rounding may have decided a near tie
_UNCACHED = {"JAX_ENABLE_COMPILATION_CACHE": "false"}  # two compilations must agree
_ASK_AND_TELL = "ask and tell"


class Failure(Exception):
    """Its cause, and the way round it if that is not the device's usual one."""

    def __init__(self, cause: str, way_round: str | None = None) -> None:
        super().__init__(cause)
        self.way_round = way_round


class Transcript:
    """Prints a line for each check, without the user's home folder, and counts the failures."""

    def __init__(self, echo: Callable[[str], None]) -> None:
        self._echo, self.checks, self.failures = echo, 0, 0

    def say(self, line: str = "") -> None:
        home = os.path.expanduser("~")
        self._echo(line.replace(home, "~") if len(home) > 1 else line)

    def check(self, name: str, kind: Kind | None, judge: Callable[..., str], *arguments: Any) -> None:
        """`judge` returns what it found, or raises."""
        self.checks += 1
        try:
            self.say(f"  ok      {name}: {judge(*arguments)}")
        except (Failure, ChildError) as failure:
            self.failures += 1
            self.say(f"  FAILED  {name}: {failure}")
            self.say(
                f"          Way round: {getattr(failure, 'way_round', None) or _way_round(kind, failure)}"
            )


def _way_round_its_cause(failure: Exception) -> str | None:
    """If its message shows the cause. JAX names JAX_PLATFORMS whenever a device fails to start."""
    cause, settings = str(failure), [name for name in inventory.settings() if name != "JAX_PLATFORMS"]
    if any(sign in cause for sign in ("RESOURCE_EXHAUSTED", "MemoryError", "SIGKILL", "OUT_OF_MEMORY")):
        return "memory ran out: end other programs on this device, or give the job more"
    if "cannot write" in cause or "No space left" in cause:
        return "set TMPDIR to a folder that has room"
    if named := [name for name in settings if name.casefold() in cause.casefold()]:
        return f"correct {named[0]}, or unset it"
    return None


def _way_round(kind: Kind | None, failure: Exception) -> str:
    if known := _way_round_its_cause(failure):
        return known
    if kind is None:
        return "unset the JAX_ and XLA_ settings above, or install jax and jaxlib again, in one version"
    if kind.platform == "cpu":
        return "set DYNOPT_ONE_FUNCTION=off or DYNOPT_LANES=off for a plainer path, or install another JAX"
    if os.environ.get("DYNOPT_GPU_GRAPH", "").strip().lower() in ("on", "1", "true"):
        return "unset DYNOPT_GPU_GRAPH"
    return "set JAX_PLATFORMS=cpu to do without this device, or update its driver and JAX"


def check_machine(echo: Callable[[str], None]) -> bool:
    """Whether all checks pass."""
    transcript, began = Transcript(echo), time.perf_counter()
    for line in inventory.description():
        transcript.say(line)
    with _plain_path() as plain:
        usable = _check_devices(transcript)
        for kind in usable if CPU[:2] in (kind[:2] for kind in usable) else [CPU, *usable]:
            transcript.say(f"\nOn {kind}")
            _check_kind(transcript, kind, plain, {} if kind in usable else {"JAX_PLATFORMS": "cpu"})
    failures, checks = transcript.failures, transcript.checks
    outcome = f"{failures} of {checks} checks FAILED" if failures else f"All {checks} checks passed"
    transcript.say(f"\n{outcome}, in {time.perf_counter() - began:.0f} s.")
    return not failures


@contextlib.contextmanager
def _plain_path() -> Iterator[dict[str, Future[np.ndarray]]]:
    """The answers of `jax.vmap` on the CPU, which are computed meanwhile."""
    with ThreadPoolExecutor(1) as pool, Child(JAX_PLATFORMS="cpu", DYNOPT_LANES="off", **_UNCACHED) as child:
        answers = {name: pool.submit(child.call, trials.study, CPU, c) for name, c in trials.STUDIES.items()}
        yield answers | {_ASK_AND_TELL: pool.submit(child.call, trials.points_of_a_study)}


def _check_devices(transcript: Transcript) -> list[Kind]:
    """The kinds of device that JAX can use."""
    usable: list[Kind] = []

    def start() -> str:
        try:
            usable.extend(child.call(trials.kinds))
        except ChildError as error:
            if (wanted := os.environ.get("JAX_PLATFORMS")) and not _way_round_its_cause(error):
                cause = f"JAX did not start with JAX_PLATFORMS={wanted}: {error}"
                raise Failure(cause, "unset JAX_PLATFORMS, or run where JAX has that device") from None
            raise
        return "; ".join(f"{kind}{f' ({kind.count})' * (kind.count > 1)}" for kind in usable)

    def use_gpus() -> str:
        found = "; ".join(dict.fromkeys(cards))
        if any(kind.platform == "gpu" for kind in usable):
            return found
        if setting := inventory.hiding_setting():
            return f"{found} is present, but {setting} keeps JAX from it; unset that to use it"
        cause, way_round = inventory.why_unusable(has_driver, child.logged())
        raise Failure(f"{found} is present, but JAX cannot use it: {cause}", way_round)

    transcript.say("\nDevices")
    cards, has_driver = inventory.nvidia_gpus()
    with Child() as child:
        transcript.check("JAX can use", None, start)
        if cards:
            transcript.check("GPU", None, use_gpus)
    return usable


def _check_kind(
    transcript: Transcript, kind: Kind, plain: dict[str, Future[np.ndarray]], settings: dict[str, str]
) -> None:
    first, found = next(iter(trials.STUDIES)), dict[str, np.ndarray]()

    def study(name: str) -> str:
        found[name] = child.call(trials.study, kind, trials.STUDIES[name])
        alike = _alike(found[name], _expected(plain[name]))
        verdict = f"{alike.sum()} of {len(alike)} runs agree with the plain path"
        if alike.mean() < _SHARE_ALIKE:
            raise Failure(f"only {verdict}")
        return verdict

    def ask_and_tell() -> str:
        points, seconds = child.call(trials.asked_and_told, kind)
        if not (alike := _alike(points, _expected(plain[_ASK_AND_TELL]))).all():
            unnamed = None if kind.platform == "cpu" else "name no device for it, so that it uses the CPU"
            raise Failure(f"point {alike.argmin() + 1} differs from that of the plain path", unnamed)
        return f"{len(points):,} points agree with the plain path; {1000 * seconds:.2g} ms for each batch"

    def again(*options: Any) -> str:
        if first not in found:
            raise Failure(f"it needs the {first} study, which did not run", "see that failure")
        runs = child.call(trials.study, kind, trials.STUDIES[first], trials.RUNS, *options)
        if differing := np.count_nonzero((runs != found[first]).any(axis=1)):
            raise Failure(f"{differing} of {len(runs)} runs differ from the first time")
        return "the same numbers, bit for bit"

    def resume() -> str:
        missing = trials.RUNS - trials.RUNS // 3
        with tempfile.TemporaryDirectory() as folder:
            child.call(trials.study, kind, trials.STUDIES[first], trials.RUNS - missing, Path(folder))
            child.end()
            stored = block_files(Path(folder))
            verdict = again(Path(folder))
            added = set(block_files(Path(folder))).difference(stored)
            if (computed := sum(len(read_block(path)["run"]) for path in added)) != missing:
                raise Failure(
                    f"it computed {computed} runs, where {missing} were missing", "run each study in one go"
                )
            return verdict

    def speed() -> str:
        runs, rate = child.call(trials.speed, kind)
        return f"{rate / 1e6:.3g} million evaluations per second ({' on '.join(trials.TIMED)}, {runs} runs)"

    with Child(**settings, **_UNCACHED) as child:
        for name in trials.STUDIES:
            transcript.check(f"{name} study", kind, study, name)
        transcript.check(_ASK_AND_TELL, kind, ask_and_tell)
        transcript.check("repeat", kind, again)
        transcript.check("resume in a new process", kind, resume)
        transcript.check("speed", kind, speed)


def _expected(answer: Future[np.ndarray]) -> np.ndarray:
    try:
        return answer.result()
    except ChildError as error:
        raise Failure(f"the plain path on the CPU failed: {error}", _way_round(None, error)) from None


def _alike(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Which rows are finite, and equal up to rounding."""
    return (np.isfinite(found) & np.isclose(found, expected, rtol=_ROUNDING, atol=_ROUNDING**2)).all(axis=1)
