"""Write the table and the plot of docs/leaderboard.md, from recorded/leaderboard.csv."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
_TABLE = re.compile(r"(?m)(^\|.*\n)+(\nNot recorded yet: .*\n)?")
BENCHMARKS = {
    "mpb": "Moving Peaks",
    "gmpb": "GMPB",
    "dynportal": "DynPORTAL",
    "free-peaks": "Free Peaks",
    "gdbg": "GDBG",
    "g24": "G24",
    "drifting": "Drifting sphere",
}


def errors() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The means and their standard errors, with a row for each algorithm, the best mean rank first."""
    rows = pd.read_csv(HERE / "recorded" / "leaderboard.csv").query("measure == 'offline_error'")
    means, doubts = (
        rows.pivot(index="algorithm", columns="problem", values=column)[list(BENCHMARKS)]
        for column in ("mean", "standard_error")
    )
    if means.isna().any(axis=None):
        raise SystemExit(
            f"ranks need every cell, and some lack: {', '.join(means.index[means.isna().any(axis=1)])}"
        )
    order = means.rank().mean(axis=1).sort_values(kind="stable").index
    return means.loc[order], doubts.loc[order]


def rounded(mean: float, doubt: float) -> str:
    """The mean to three digits, and its standard error to the same place."""
    places = max(2 - int(np.floor(np.log10(mean))), 0)
    return f"{mean:,.{places}f} ± {doubt:,.{places}f}".replace(" ", "\N{NO-BREAK SPACE}")


def table(means: pd.DataFrame, doubts: pd.DataFrame) -> str:
    ranks = means.rank()
    lines = [
        f"| algorithm | mean rank | {' | '.join(BENCHMARKS.values())} |",
        "|---|" + "--:|" * (1 + len(BENCHMARKS)),
    ]
    for algorithm in means.index:
        entries = []
        for problem in means:
            mean, doubt, best = (
                means.at[algorithm, problem],
                doubts.at[algorithm, problem],
                means[problem].idxmin(),
            )
            level = mean - means.at[best, problem] <= 2 * np.hypot(doubt, doubts.at[best, problem])
            figure = f"**{rounded(mean, doubt)}**" if level else rounded(mean, doubt)
            entries.append(f"{figure} ({ranks.at[algorithm, problem]:g})")
        lines.append(f"| `{algorithm}` | {ranks.loc[algorithm].mean():.1f} | {' | '.join(entries)} |")
    return "\n".join(lines)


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
    """The page as it is, with a new table, and under it the algorithms that are still to be run."""
    means, doubts = errors()
    planned = tomllib.loads((HERE / "leaderboard.toml").read_text())["algorithms"]
    lacking = ", ".join(f"`{name}`" for name in planned if name not in means.index)
    text = table(means, doubts) + "\n" + (f"\nNot recorded yet: {lacking}.\n" if lacking else "")
    return _TABLE.sub(text, (DOCS / "leaderboard.md").read_text("utf-8"))


if __name__ == "__main__":
    (DOCS / "leaderboard.md").write_text(page(), "utf-8")
    plot(errors()[0]).savefig(DOCS / "images" / "leaderboard.png", dpi=100)
