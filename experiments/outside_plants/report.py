"""The manual's table and plot, from the recorded regrets."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .experiment import METHODS

STYLES = {
    "stay": {"marker": "|", "color": "0.4"},
    "bayes": {"marker": "s", "color": "#e69f00"},
    "tracker": {"marker": "o", "color": "#0072b2", "fillstyle": "none"},
    "tracker-context": {"marker": "o", "color": "#0072b2"},
    "tracker-noise": {"marker": "x", "color": "#56b4e9"},
}


def ratios(rows, baseline):
    """For each plant and method, its mean regret over the baseline's, on the seeds that both have."""
    theirs = rows[rows["method"] == baseline].set_index(["plant", "seed"])["regret"].rename("baseline")
    pairs = rows.join(theirs, on=["plant", "seed"], how="inner").groupby(["plant", "method"])
    shares = pairs[["regret", "baseline"]].apply(lambda pair: np.divide(*pair.to_numpy().mean(axis=0)))
    return shares.unstack().reindex(columns=[name for name in METHODS if name in set(rows["method"])])


def table(rows, plants):
    """Markdown. A geometric mean is left empty unless the method has run on all its plants."""
    shares = ratios(rows, "spsa").drop(columns="spsa").reindex(list(plants))
    spsa = rows[rows["method"] == "spsa"].groupby("plant")["regret"].mean()
    lines = [["plant", "SPSA's regret", *(METHODS[name] for name in shares)], ["---", "---"]]
    lines[1] += ["--:"] * shares.shape[1]

    def add(title, regret, values):
        lines.append([title, regret, *("" if pd.isna(value) else f"{value:.2f}" for value in values)])

    for held_out, title in (False, "**geometric mean**"), (True, "**geometric mean, held out**"):
        names = [name for name, kind in plants.items() if kind.held_out == held_out]
        for name in filter(spsa.__contains__, names):
            add(name + ", held out" * held_out, f"{spsa[name]:.3g} {plants[name].unit}", shares.loc[name])
        add(title, "", np.exp(np.log(shares.loc[names]).mean(skipna=False)))
    if "stay" in set(rows["method"][rows["plant"] == "learner"]):
        add("learner, over staying", "", ratios(rows, "stay").loc["learner", shares.columns])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plot(rows, plants):
    shares = ratios(rows, "spsa").drop(columns="spsa").reindex(list(plants))
    labels = [name + " (held out)" * kind.held_out for name, kind in plants.items()]
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    axes.axvline(1, color="0.75", zorder=1)
    for name in shares:
        axes.semilogx(shares[name], labels, linestyle="", markersize=8, label=METHODS[name], **STYLES[name])
    axes.set(xlabel="regret over that of SPSA tuned for the plant (lower is better)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(axis="y", color="0.92")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
