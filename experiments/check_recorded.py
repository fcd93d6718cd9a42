"""Check that the recorded summaries come from the code as it is: `python experiments/check_recorded.py`.

It runs a sample of the cells of each study file again, with all their runs, and compares every mean. With
the recorded machine and JAX they are the same. Elsewhere rounding sends each run its own way, and they can
only be close: within four standard errors of the difference.
"""

import sys
import tempfile
from pathlib import Path

import click
import numpy as np
import pandas as pd

from dynopt_jax.studies.files.study_file import read_study
from dynopt_jax.studies.plan import Study
from dynopt_jax.studies.run import run_study

HERE = Path(__file__).parent
CELL = ["algorithm", "problem"]


def verdict(recorded: pd.DataFrame, fresh: pd.DataFrame) -> str:
    """ "same", "close" or "DIFFERENT", for two summaries of one cell."""
    both = recorded.merge(fresh, on="measure", how="left", suffixes=("", "_fresh"))
    same = np.isclose(both["mean"], both["mean_fresh"], rtol=1e-9, atol=0, equal_nan=True)
    error = np.hypot(both["standard_error"], both["standard_error_fresh"])
    close = same | (abs(both["mean"] - both["mean_fresh"]) <= 4 * error)
    return "same" if same.all() else "close" if close.all() else "DIFFERENT"


def check(path: Path, cells: int, seed: int, most: float) -> list[str]:
    recorded = dict(list(pd.read_csv(path.parent / "recorded" / f"{path.stem}.csv").groupby(CELL)))
    study = read_study(path)
    known = [planned for planned in study.cells if planned.labels in recorded]
    gaps = ["missing"] * (len(study.cells) - len(known))
    if gaps:
        click.echo(f"{'missing':9}  {path.stem}: {len(gaps)} of {len(study.cells)} cells are not recorded")
    if not known:
        return gaps
    runs = {planned: int(recorded[planned.labels]["runs"].max()) for planned in known}
    costs = {planned: planned.cell.problem.budget * runs[planned] for planned in known}
    affordable = [planned for planned in known if costs[planned] <= most] or [min(known, key=costs.get)]
    sample = [affordable[row] for row in np.random.default_rng(seed).permutation(len(affordable))[:cells]]
    summaries = []
    for count in {runs[planned] for planned in sample}:
        chosen = tuple(planned for planned in sample if runs[planned] == count)
        with tempfile.TemporaryDirectory() as folder:
            run_study(Study(cells=chosen, runs=count), out=folder)
            summaries.append(pd.read_csv(Path(folder, "summary.csv")))
    fresh = pd.concat(summaries)
    verdicts = {labels: verdict(recorded[labels], rows) for labels, rows in fresh.groupby(CELL)}
    for (algorithm, problem), word in verdicts.items():
        click.echo(f"{word:9}  {path.stem}: {algorithm} on {problem}")
    return [*verdicts.values(), *gaps]


@click.command(help=__doc__)
@click.argument("files", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--cells", type=click.IntRange(min=1), default=2, show_default=True, help="Of each study.")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Picks the cells.")
@click.option("--most", default=2e7, show_default=True, help="Prefer cells of at most so many evaluations.")
@click.option("--exact", is_flag=True, help="Fail if a cell is only close.")
def main(files: tuple[Path, ...], cells: int, seed: int, most: float, exact: bool) -> None:
    every = [
        path for path in sorted(HERE.glob("*.toml")) if (HERE / "recorded" / f"{path.stem}.csv").exists()
    ]
    verdicts = {word for path in files or every for word in check(path, cells, seed, most)}
    sys.exit(not verdicts <= ({"same"} if exact else {"same", "close"}))


if __name__ == "__main__":
    main()
