"""Time dynopt-jax beside its peers: `python experiments/speed/run.py --out FOLDER`.

Each case runs in a process of its own, so that compile time and peak memory are its own. Run it on an idle
machine. Our cases use whatever device JAX finds. The peers need `pip install ".[speed]"` and a C compiler.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import cases
import click
import pandas as pd
from matplotlib.figure import Figure

HERE = Path(__file__).resolve().parent
COMPARED = ("run_seconds", "compile_seconds", "peak_megabytes")
PLOTTED = 12  # the first cases, which have a peer


def measure(name: str, scalar: str, **environment: str) -> dict:
    command = [sys.executable, HERE / "cases.py", name, scalar]
    process = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if process.returncode:
        click.echo(f"{name} failed: {process.stderr.strip().rpartition(chr(10))[2]}", err=True)
        return {}
    row = {"case": name, **json.loads(process.stdout.splitlines()[-1])}
    if row["evaluations"]:
        row["ns_per_evaluation"] = 1e9 * row["run_seconds"] / row["evaluations"]
    click.echo(json.dumps(row), err=True)
    return row


def compare(name: str, scalar: str, against: Path | None, out: Path | None, pairs: int) -> dict:
    """The medians of a case. What it is compared with is timed back to back with it, since times drift."""
    summary = {"KEEP_SUMMARY": str(out / "cec2025.csv")} if out and "cec2025" in name else {}
    rows = []
    for _ in range(pairs):
        other = (
            measure(name, scalar, PYTHONPATH=str(against)) if against and name.startswith("dynopt") else {}
        )
        if not (row := measure(name, scalar, **summary)):
            return {}
        beside = measure(cases.BESIDE[name], scalar) if name in cases.BESIDE else {}
        ratios = {f"{column}_ratio": row[column] / other[column] for column in COMPARED if other.get(column)}
        ratios |= {"ratio_beside": row["run_seconds"] / beside["run_seconds"]} if beside else {}
        rows.append(row | ratios)
    return {"case": name, "pairs": pairs, **pd.DataFrame(rows).median(numeric_only=True)}


def markdown(table: pd.DataFrame) -> str:
    forms = {
        "ns per evaluation": ("ns_per_evaluation", ",.0f"),
        "run, s": ("run_seconds", ".3g"),
        "compile, s": ("compile_seconds", ".1f"),
        "cores busy": ("cores_busy", ".1f"),
        "peak memory, MB": ("peak_megabytes", ",.0f"),
    }
    ratios = {
        "time over the other version's": "run_seconds_ratio",
        "memory over it": "peak_megabytes_ratio",
        "time over the case beside it": "ratio_beside",
    }
    forms |= {title: (column, ".2f") for title, column in ratios.items() if table[column].notna().any()}
    lines = [f"| case | {' | '.join(forms)} |", "|---|" + "--:|" * len(forms)]
    for _, row in table.iterrows():
        cells = (format(row[column], form) if row[column] > 0 else "" for column, form in forms.values())
        lines.append(f"| {row['case']} | {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes, speeds = figure.subplots(), 1e9 / table["ns_per_evaluation"]
    colours = ["#0072b2" if name.startswith("dynopt") else "#999999" for name in table["case"]]
    bars = axes.barh(table["case"], speeds, color=colours, log=True)
    axes.bar_label(bars, [f"{speed / 1e6:.3g} M" for speed in speeds], padding=3)
    axes.set(xlabel="evaluations per second (log scale)", xlim=(speeds.min() / 3, speeds.max() * 4))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


@click.command(help=__doc__)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write speed.csv, speed.png and the summary of cec2025.toml here.",
)
@click.option("--only", multiple=True, help="Time only the cases whose names contain this. Repeatable.")
@click.option(
    "--scalar",
    type=click.Path(exists=True, dir_okay=False),
    default=str(HERE / "scalar.c"),
    help="Another C baseline with the arguments and output of scalar.c.",
)
@click.option(
    "--against",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="A checkout of another version, to time side by side.",
)
@click.option("--pairs", type=click.IntRange(1), default=1, help="Time each case so often, and take medians.")
def main(out: Path | None, only: tuple[str, ...], scalar: str, against: Path | None, pairs: int) -> None:
    every = list(cases.cases(scalar))
    names = [name for name in every if not only or any(part in name for part in only)]
    if not names:
        raise click.UsageError(f"no case matches; there are: {'; '.join(every)}")
    if out:
        out.mkdir(parents=True, exist_ok=True)
    rows = [row for name in names if (row := compare(name, scalar, against, out, pairs))]
    columns = "case pairs evaluations ns_per_evaluation run_seconds compile_seconds compilations"
    others = [*(f"{column}_ratio" for column in COMPARED), "ratio_beside"]
    table = pd.DataFrame(rows, columns=[*columns.split(), "cores_busy", "peak_megabytes", *others])
    click.echo(markdown(table))
    if out:
        table.to_csv(out / "speed.csv", index=False, float_format="%.4g")
        if len(compared := table[table["case"].isin(every[:PLOTTED])]):
            plot(compared, out / "speed.png")
    sys.exit(len(rows) < len(names))


if __name__ == "__main__":
    main()
