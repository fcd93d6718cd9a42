"""Write the tables and the plots of docs/reproduction/psols.md: `python experiments/psols_claims.py [DIR]`.

They come from recorded/sharifi2015.csv and recorded/sharifi2015-curves.csv. The curves are first taken from
the result folder DIR, which must have the part "rivals".
"""

import functools
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import stats

import dynopt_jax as dj
from dynopt_jax import analysis
from dynopt_jax.studies.files.study_file import read_study

HERE = Path(__file__).parent
DOCS, CURVES = HERE.parent / "docs", HERE / "recorded" / "sharifi2015-curves.csv"
PAGE = DOCS / "reproduction" / "psols.md"
OFFLINE, BEFORE_CHANGE = "offline_error", "best_error_before_change"
OPTIONS = "period", "peaks", "shift", "dimension", "swarm_size", "convergence_radius"
NAMES = {
    "psols": "PSOLS",
    "psols:local_search=rw": "Random walk",
    "psols:local_search=es": "ES",
    "hpsols": "HPSOLS (NDS)",
    "hpsols:local_search=es": "HPSOLS (ES)",
    "cpsols:local_search=nds": "CPSOLS (NDS-NDS)",
    "cpsols": "CPSOLS (ES-NDS)",
    "mqso": "mQSO",
    "amqso": "AmQSO",
    "cellular-pso": "Cellular PSO",
    "hmso:hibernation=false": "mPSO",
    "hmso": "HmSO",
    "dynpopde": "DynPopDE",
    "mnafsa": "mNAFSA",
}
_TABLE = re.compile(r"(?m)^\| [\w ]+ against \|.*\n(\|.*\n)+")
_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"


def name_of(label: str) -> str:
    return NAMES.get(label, label.partition(":")[0].upper())


@functools.cache
def recorded() -> pd.DataFrame:
    """One row per part, cell and measure, with the cell's options. The three parts of baselines are one."""
    study = read_study(HERE / "sharifi2015.toml")
    configs = {
        planned.labels: vars(planned.cell.algorithm) | vars(planned.cell.problem) for planned in study.cells
    }
    cells = pd.DataFrame(
        {"part": name.partition("-1")[0], "algorithm": algorithm, "problem": problem}
        | {option: configs[algorithm, problem].get(option) for option in OPTIONS}
        for name, members in study.outline.parts.items()
        for algorithm, problem in members
    )
    return cells.merge(pd.read_csv(HERE / "recorded" / "sharifi2015.csv"))


def part(name: str, measure: str = OFFLINE) -> pd.DataFrame:
    rows = recorded().query("part == @name and measure == @measure")
    return rows.assign(name=rows["algorithm"].map(name_of))


def against(rows: pd.DataFrame, own: str) -> pd.DataFrame:
    """The others' rows, with their `ratio` to `own` and its `outcome`: 1 for a win, 0 or -1.

    The test is the paper's: a t-test at 5%, with Holm's correction within each problem.
    """
    is_own = rows["algorithm"] == own
    pairs = rows[~is_own].merge(rows[is_own], on="problem", suffixes=("", "_own"))
    samples = (pairs[f"{name}{side}"].to_numpy() for side in ("", "_own") for name in ("mean", "std", "runs"))
    pairs["p"] = stats.ttest_ind_from_stats(*samples, equal_var=False).pvalue
    differs = pairs.groupby("problem")["p"].transform(analysis.holm) < 0.05
    ratio = pairs["mean"] / pairs["mean_own"]
    return pairs.assign(ratio=ratio, outcome=np.sign(ratio - 1) * differs)


def tally(pairs: pd.DataFrame) -> str:
    counts = " / ".join(str(sum(pairs["outcome"] == outcome)) for outcome in (1, 0, -1))
    return f"{counts} (×{stats.gmean(pairs['ratio']):.2f})"  # noqa: RUF001


def table(own: str, columns: dict[str, pd.DataFrame]) -> str:
    """Each column is a result of `against`."""
    tallies = {
        title: {name: tally(rows) for name, rows in pairs.groupby("name", sort=False)}
        for title, pairs in columns.items()
    }
    lines = [[f"{own} against", *columns], *pd.DataFrame(tallies).reset_index().to_numpy().tolist()]
    first, *rest = (f"| {' | '.join(line)} |\n" for line in lines)
    return "".join([first, "|---|" + "--:|" * len(columns) + "\n", *rest])


def by(pairs: pd.DataFrame, option: str) -> dict[str, pd.DataFrame]:
    return {f"{option} {value}": rows for value, rows in pairs.groupby(option)}


def in_the_grid(rows: pd.DataFrame) -> pd.DataFrame:
    """The 45 problems of periods and numbers of peaks."""
    return rows.query("shift == 1 and dimension == 5")


def along(rows: pd.DataFrame, option: str) -> pd.DataFrame:
    """Scenario 2 but for this option."""
    usual = {"period": 5000, "peaks": 10, "shift": 1, "dimension": 5}
    return rows.query(" and ".join(f"{name} == {value}" for name, value in usual.items() if name != option))


def tables() -> list[str]:
    rivals, last = (against(part(name), "chpsols") for name in ("rivals", "other-rivals"))
    last_before_change = against(part("other-rivals", BEFORE_CHANGE), "chpsols")
    swept = {f"{option}s": along(rivals, option) for option in ("shift", "dimension")}
    sizes = against(part("swarm-size"), "psols").query("swarm_size in (4, 5, 8, 14)")
    return [
        table("3 particles", {"all problems": sizes.assign(name=sizes["swarm_size"].map("{:g}".format))}),
        table("NDS", by(against(part("local-search"), "psols"), "dimension")),
        table("PSOLS", by(against(part("baselines"), "psols"), "peaks")),
        table("PSOLS", by(against(part("scheme"), "psols"), "peaks")),
        table("CHPSOLS", {"periods and peaks": in_the_grid(rivals)} | swept),
        table("CHPSOLS", {"offline error": last, "best error before change": last_before_change}),
    ]


def page() -> str:
    """The page as it is, with new tables."""
    fresh = iter(tables())
    return _TABLE.sub(lambda _: next(fresh), PAGE.read_text("utf-8"))


def lines(panels: dict[str, pd.DataFrame], x: str, line: str, *, columns: int, log_x: bool = False) -> Figure:
    """The means, with bands of one standard error."""
    rows = len(panels) // columns
    figure = Figure(figsize=(min(9, 2 + 3 * columns), 1.2 + 2 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for axes, (title, panel) in zip(grid.flat, panels.items(), strict=True):
        for (label, own), colour in zip(panel.groupby(line), _COLOURS, strict=False):
            places, mean, error = own.sort_values(x)[[x, "mean", "standard_error"]].to_numpy().T
            axes.plot(places, mean, ".-", color=colour, label=label)
            axes.fill_between(places, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
        axes.set(xscale="log" if log_x else "linear", ylim=(0, None))
        axes.set_title(title, fontsize=10)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(x.replace("_", " "), fontsize=10)
    figure.supylabel("offline error", fontsize=10)
    title = None if line == "name" else line
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", title=title, frameon=False)
    return figure


def ratios(panels: dict[str, tuple[pd.DataFrame, str]], own: str, *, rows: int = 1) -> Figure:
    """Each panel is a result of `against`, along an option. A dot marks a tie."""
    count = next(iter(panels.values()))[0]["name"].nunique()
    figure = Figure(figsize=(9, rows * (1.1 + count / 5)), layout="constrained")
    grid = figure.subplots(rows, len(panels) // rows, sharey=True, squeeze=False)
    for axes, (title, (pairs, option)) in zip(grid.flat, panels.items(), strict=True):
        both = pairs.pivot(index="name", columns=option).reindex(pairs["name"].unique())
        image = axes.imshow(both["ratio"], cmap="RdBu", norm=LogNorm(1 / 4, 4), aspect="auto")
        axes.plot(*np.nonzero(both["outcome"].to_numpy() == 0)[::-1], "k.", markersize=3)
        axes.set_xticks(
            range(both["ratio"].shape[1]), map("{:g}".format, both["ratio"].columns), fontsize=7.5
        )
        axes.tick_params("x", rotation=90 * (len(panels) // rows > 3))
        axes.set_yticks(range(count), both.index, fontsize=9)
        axes.set_title(title, fontsize=10)
        axes.set_xlabel(option, fontsize=9)
    label = f"error over {own}'s"
    bar = figure.colorbar(image, ax=grid, label=label, ticks=[0.25, 0.5, 1, 2, 4], format="%g", extend="both")
    bar.minorticks_off()
    return figure


def record_curves(folder: Path) -> None:
    """The paper's Fig. 2: the mean error over each 500 evaluations, on 50 peaks."""
    cells = dj.load(folder).select(part="rivals", problem="mpb:peaks=50").cells
    means = {cell.algorithm: cell.interval_means.mean(axis=0) for cell in cells}
    pd.DataFrame(means, pd.Index(cells[0].curve_evaluations, name="evaluations")).to_csv(
        CURVES, float_format="%.4g"
    )


def convergence() -> Figure:
    curves = pd.read_csv(CURVES, index_col="evaluations").rename(columns=name_of)
    so_far = curves.expanding().mean()
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes, colours = figure.subplots(), iter(_COLOURS)
    for name in so_far.iloc[-1].sort_values(ascending=False).index:
        is_named = name in ("CHPSOLS", "TP-CPSO", "AmQSO", "Cellular PSO", "FTMPSO", "APSO")
        style = {"color": next(colours), "label": name} if is_named else {"color": "0.8", "zorder": 1}
        axes.loglog(so_far[name], **style)
    axes.plot([], color="0.8", label="the other five")
    axes.set(xlabel="evaluations", ylabel="offline error so far", yticks=[1, 2, 5, 10, 20])
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def plots() -> dict[str, Figure]:
    with_agents = part("local-search").query("dimension < 100")
    searches = with_agents.replace({"name": {"PSOLS": "NDS"}}).groupby(["dimension", "peaks"])
    schemes = against(part("scheme"), "psols").groupby(["dimension", "period"])
    rivals = against(part("rivals"), "chpsols")
    grid = {title: (rows, "peaks") for title, rows in by(in_the_grid(rivals), "period").items()}
    measures = {"offline error": OFFLINE, "best error before change": BEFORE_CHANGE}
    swept = {
        f"{title}, by {option}": (along(against(part("rivals", measure), "chpsols"), option), option)
        for option in ("shift", "dimension")
        for title, measure in measures.items()
    }
    last = {
        title: (against(part("other-rivals", name), "chpsols"), "peaks") for title, name in measures.items()
    }
    search_panels = {f"{size}-D, peaks {peaks}": rows for (size, peaks), rows in searches}
    scheme_panels = {f"{size}-D, period {period}": (rows, "peaks") for (size, period), rows in schemes}
    return {
        "swarm-size": lines(by(part("swarm-size"), "period"), "swarm_size", "peaks", columns=4),
        "radius": lines({"": part("radius")}, "convergence_radius", "peaks", columns=1, log_x=True),
        "local-search": lines(search_panels, "shift", "name", columns=3),
        "scheme": ratios(scheme_panels, "PSOLS", rows=2),
        "rivals": ratios(grid, "CHPSOLS"),
        "shift-and-dimension": ratios(swept, "CHPSOLS", rows=2),
        "convergence": convergence(),
        "other-rivals": ratios(last, "CHPSOLS"),
    }


if __name__ == "__main__":
    for given in sys.argv[1:]:
        record_curves(Path(given))
    PAGE.write_text(page(), "utf-8")
    for topic, plot in plots().items():
        plot.savefig(DOCS / "images" / f"psols-{topic}.png", dpi=100)
