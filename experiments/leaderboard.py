"""Write the table and the plot of docs/leaderboard.md, from recorded/leaderboard.csv."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dynopt_jax.analysis.report import formats

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
_TABLE = re.compile(r"(?m)(^\|.*\n)+")
BENCHMARKS = {
    "mpb": "Moving Peaks",
    "gmpb": "GMPB",
    "dynportal": "DynPORTAL",
    "free-peaks": "Free Peaks",
    "gdbg": "GDBG",
    "g24": "G24",
    "drifting": "Drifting sphere",
}
COLUMNS = BENCHMARKS | {"plant": "Plant"}  # the last has further algorithms, and no part in the mean rank


def errors() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The means and their standard errors, with a row for each algorithm, the best mean rank first."""
    rows = pd.read_csv(HERE / "recorded" / "leaderboard.csv").query("measure == 'offline_error'")
    means, doubts = (
        rows.pivot(index="algorithm", columns="problem", values=column)[list(COLUMNS)]
        for column in ("mean", "standard_error")
    )
    gaps = means[list(BENCHMARKS)].isna()
    if len(partial := means.index[means["plant"].isna() | (gaps.any(axis=1) & ~gaps.all(axis=1))]):
        raise SystemExit(f"ranks need every cell, and some lack: {', '.join(partial)}")
    order = mean_ranks(means.sort_values("plant")).sort_values(kind="stable").index
    return means.loc[order], doubts.loc[order]


def mean_ranks(means: pd.DataFrame) -> pd.Series:
    return means[list(BENCHMARKS)].rank().mean(axis=1)


def violations() -> pd.DataFrame:
    """The mean shares of points that broke a constraint, with a column for each problem that has any."""
    rows = pd.read_csv(HERE / "recorded" / "leaderboard.csv").query("measure == 'violation_share'")
    return rows.pivot(index="algorithm", columns="problem", values="mean")


def rounded(mean: float, doubt: float) -> str:
    """The mean to three digits, and its standard error to the same place."""
    places = max(2 - int(np.floor(np.log10(mean))), 0)
    return f"{mean:,.{places}f} ± {doubt:,.{places}f}".replace(" ", "\N{NO-BREAK SPACE}")


def entries(means: pd.Series, doubts: pd.Series) -> pd.Series:
    """One column of the table."""
    means, doubts = means.dropna(), doubts.dropna()
    level = means - means.min() <= 2 * np.hypot(doubts, doubts[means.idxmin()])
    figures = means.combine(doubts, rounded)
    return figures.mask(level, "**" + figures + "**") + means.rank().map(" ({:g})".format)


def table(means: pd.DataFrame, doubts: pd.DataFrame) -> str:
    columns = {"mean rank": mean_ranks(means).dropna().map("{:.1f}".format)}
    columns |= {label: entries(means[problem], doubts[problem]) for problem, label in COLUMNS.items()}
    for problem, shares in violations().items():
        known = shares.dropna()
        label = f"{COLUMNS[problem]}: points that break a constraint"
        columns[label] = pd.Series(formats.percentages(known.tolist()), known.index)
    rows = pd.DataFrame(columns, index=means.index).fillna("")
    lines = [f"| `{algorithm}` | {' | '.join(row)} |" for algorithm, row in rows.iterrows()]
    return "\n".join([f"| algorithm | {' | '.join(columns)} |", "|---|" + "--:|" * len(columns), *lines])


def plot(means: pd.DataFrame) -> Figure:
    ratios, figure = means / means.min(), Figure(figsize=(8, 1.4 + len(means) / 5), layout="constrained")
    axes = figure.subplots()
    axes.barh(ratios.index, np.exp(np.log(ratios).mean(axis=1)), 0.7, color="0.88", label="geometric mean")
    colours = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "0.25"
    for (problem, label), marker, colour in zip(BENCHMARKS.items(), "osD^vP*", colours, strict=True):
        axes.plot(ratios[problem], ratios.index, marker, color=colour, label=label, markersize=5.5)
    axes.set(xscale="log", xlim=(0.85, None), ylim=(len(ratios) - 0.4, -0.6))
    axes.set_xlabel("offline error, over the lowest on that benchmark (1 is best)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def page() -> str:
    """The page as it is, with a new table."""
    return _TABLE.sub(table(*errors()) + "\n", (DOCS / "leaderboard.md").read_text("utf-8"))


if __name__ == "__main__":
    (DOCS / "leaderboard.md").write_text(page(), "utf-8")
    plot(errors()[0][list(BENCHMARKS)].dropna()).savefig(DOCS / "images" / "leaderboard.png", dpi=100)
