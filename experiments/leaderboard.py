"""Write the tables and the plot of docs/leaderboard.md: `python experiments/leaderboard.py [DIR]`.

They come from recorded/leaderboard-runs.csv. With DIR, the results in that folder are recorded first.
"""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dynopt_jax as dj
from dynopt_jax import analysis

HERE = Path(__file__).parent
DOCS, RUNS = HERE.parent / "docs", HERE / "recorded" / "leaderboard-runs.csv"
_TABLE = re.compile(r"(?m)(^\|.*\n)+\n.*")  # with its notes
BENCHMARKS = {
    "mpb": "Moving Peaks",
    "gmpb": "GMPB",
    "dynportal": "DynPORTAL",
    "free-peaks": "Free Peaks",
    "gdbg": "GDBG",
    "g24": "G24",
    "drifting": "Drifting sphere",
}


def record(folder: Path) -> None:
    results = dj.load(folder)
    if not results.info["complete"]:
        raise SystemExit(f"ranks need every cell, and {folder} is not complete")
    columns = ["algorithm", "problem", "run", "offline_error", "violation_share", "changes", "upkeep"]
    results.to_frame()[columns].to_csv(RUNS, index=False, float_format="%.7g")
    shutil.copy(folder / "summary.csv", RUNS.with_name("leaderboard.csv"))


def recorded(labels: dict[str, str]) -> dj.Results:
    """The runs on these problems, with the algorithms in the order of their mean ranks."""
    runs = pd.read_csv(RUNS).query("problem in @labels")
    ranks = runs.pivot_table("offline_error", "algorithm", "problem").rank().mean(axis=1)
    runs = runs.assign(place=runs["algorithm"].map(ranks), problem=runs["problem"].map(labels))
    return dj.Results.from_frame(runs.sort_values("place", kind="stable").drop(columns="place"), seed=0)


def plot(results: dj.Results) -> Figure:
    means = analysis.summarize(results).pivot_table("mean", "algorithm", "problem", sort=False)
    ratios, figure = means / means.min(), Figure(figsize=(8, 1.4 + len(means) / 5), layout="constrained")
    axes = figure.subplots()
    axes.barh(ratios.index, np.exp(np.log(ratios).mean(axis=1)), 0.7, color="0.88", label="geometric mean")
    colours = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "0.25"
    for label, marker, colour in zip(BENCHMARKS.values(), "osD^vP*", colours, strict=True):
        axes.plot(ratios[label], ratios.index, marker, color=colour, label=label, markersize=5.5)
    axes.set(xscale="log", xlim=(0.85, None), ylim=(len(ratios) - 0.4, -0.6))
    axes.set_xlabel("offline error, over the lowest on that benchmark (1 is best)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def page() -> str:
    """The page as it is, with new tables."""
    tables = (
        analysis.table(recorded(labels), rows="algorithm", columns="problem", baseline=baseline)
        for labels, baseline in ((BENCHMARKS, "peak-tracker"), ({"plant": "Plant"}, None))
    )
    text = (DOCS / "leaderboard.md").read_text("utf-8")
    return _TABLE.sub(lambda _: next(tables).to_markdown().rstrip(), text)


if __name__ == "__main__":
    for given in sys.argv[1:2]:
        record(Path(given))
    (DOCS / "leaderboard.md").write_text(page(), "utf-8")
    plot(recorded(BENCHMARKS)).savefig(DOCS / "images" / "leaderboard.png", dpi=100)
