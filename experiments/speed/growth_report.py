"""The time and peak memory of `dynopt report` as a study grows: `python growth_report.py DIR 10x10 10x100`.

Each size is algorithms x problems, with 100 runs per cell. The studies stay in DIR, and are not timed.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import click

_DYNOPT = sys.executable, "-m", "dynopt_jax"


def _study(folder: Path, algorithms: int, problems: int, curve_points: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    restarts, shifts = ([(k + 1) / count for k in range(count)] for count in (algorithms, problems))
    (folder / "study.toml").write_text(
        f"runs = 100\ncurve_points = {curve_points}\n"
        f'algorithms = [{{ name = "rpso", restart = {restarts} }}]\n'
        f'problems = [{{ name = "mpb", period = 100, environments = 10, shift = {shifts} }}]\n'
    )
    command = *_DYNOPT, "run", folder / "study.toml", "--out", folder, "--no-progress"
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


@click.command(help=__doc__)
@click.argument("out", type=click.Path(path_type=Path))
@click.argument("sizes", nargs=-1, required=True)
@click.option("--curve-points", default=1000, show_default=True)
def main(out: Path, sizes: tuple[str, ...], curve_points: int) -> None:
    for size in sizes:
        folder = out / f"{size}-{curve_points}"
        if not (folder / "runs.csv").exists():
            _study(folder, *map(int, size.split("x")), curve_points)
        began = time.perf_counter()
        command = *_DYNOPT, "report", folder, "--baseline", "rpso:restart=1"
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
        if status:
            raise SystemExit(f"the report of {folder} failed")
        seconds, processor = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
        click.echo(f"{size}: {seconds:.1f} s, {processor:.1f} processor s, {usage.ru_maxrss / 1024:.0f} MiB")


if __name__ == "__main__":
    main()
