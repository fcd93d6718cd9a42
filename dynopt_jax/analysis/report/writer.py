"""The report: one self-contained HTML page, and its tables as CSV, Markdown and LaTeX."""

import base64
import io
import os
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas
from matplotlib.figure import Figure

from benchmarks_jax.options import notices
from dynopt_jax.analysis.grouping import ProblemGroup, problem_groups
from dynopt_jax.analysis.plots import charts, style
from dynopt_jax.analysis.plots.api import algorithms_of
from dynopt_jax.analysis.report import formats, tables
from dynopt_jax.analysis.report.published import PUBLISHED_COLUMNS, published_rows, published_tables
from dynopt_jax.analysis.stats.comparison import TEST_COLUMNS, Row, against_leader, summary_rows
from dynopt_jax.analysis.stats.rankings import rank_frame, rankings
from dynopt_jax.analysis.sweeps import Sweep, is_number, panels, sweeps
from dynopt_jax.core.disk import replacing
from dynopt_jax.core.results import Results

# Drawing takes nearly all of a report's time, so these bound it. Tables are always complete.
MAX_PLOTTED_PROBLEMS = 24
MAX_SWEEP_PLOTS = 24
MAX_RANK_PLOTS = 6


class Picture(NamedTuple):
    address: str
    description: str
    width: int  # on the page, in CSS pixels
    height: int


def _picture(description: str, draw: Callable[..., None], *arguments: Any) -> Picture:
    figure = Figure(layout="constrained")
    ax = figure.add_subplot()
    with notices.ignoring("Glyph .* missing"), io.BytesIO() as png:  # the table beside it has the label
        draw(ax, *arguments)
        style.fit(ax)
        figure.savefig(png, format="png", dpi=144)
        address = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return Picture(address, description, *(round(86 * inches) for inches in figure.get_size_inches()))


def _spread(items: list[Any], most: int) -> list[Any]:
    """At most `most` items, evenly spaced from the first to the last."""
    if len(items) <= most:
        return items
    return [items[round(index * (len(items) - 1) / max(most - 1, 1))] for index in range(most)]


def _sweep_panels(found: list[ProblemGroup]) -> tuple[list[Sweep], int]:
    """The plots of numeric sweeps to draw, with every option before more of one; and how many there are."""
    plots = [panels(sweep) for sweep in sweeps(found) if sum(map(is_number, sweep.settings)) > 1]
    order = sorted((panel, sweep) for sweep, own in enumerate(plots) for panel in range(len(own)))
    chosen = sorted((sweep, panel) for panel, sweep in order[:MAX_SWEEP_PLOTS])
    return [plots[sweep][panel] for sweep, panel in chosen], len(order)


def _problem_pictures(found: list[ProblemGroup], algorithms: list[str]) -> dict[ProblemGroup, list[Picture]]:
    """Problems with several algorithms come first when not all can be drawn."""
    chosen = _spread([group for group in found if len(group.cells) > 1], MAX_PLOTTED_PROBLEMS)
    chosen += _spread([each for each in found if len(each.cells) == 1], MAX_PLOTTED_PROBLEMS - len(chosen))
    pictures = {}
    for group in chosen:
        wanted: list[tuple[str, Callable[..., None]]] = []
        if charts.has_curves(group):
            wanted.append(("Progress against evaluations", charts.draw_curves))
        if len(group.cells) > 1 or len(found) == 1:
            wanted.append(("Box plot of the runs", charts.draw_boxes))
        pictures[group] = [
            _picture(f"{name} on {group.problem}", draw, group, algorithms) for name, draw in wanted
        ]
    return pictures


def _facts(results: Results, found: list[ProblemGroup], rows: list[Row]) -> dict[str, Any]:
    """What a reader needs in order to repeat the study."""
    info = results.info
    versions = ", ".join(f"{name} {version}" for name, version in (info.get("versions") or {}).items())
    facts = {
        "Algorithms": len({row["algorithm"] for row in rows}),
        "Problems": len(found),
        "Runs in all": f"{sum(row['runs'] for row in rows):,}",
        "Seed": info.get("seed"),
        "Precision": info.get("precision"),
        "Device": info.get("device"),
        "Versions": versions or None,
    }
    return {name: value for name, value in facts.items() if value is not None}


def _page(**content: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["pieces"] = formats.pieces
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(template).render(**content)


def write_report(results: Results, folder: str | os.PathLike[str], *, measure: str | None = None) -> Path:
    """Write a study's tables, tests and plots as one HTML page, and its tables as Markdown, LaTeX and CSV.

    The files are `report.html`, `report.md`, `report.tex`, `report.csv`, `report-tests.csv`,
    `report-ranks.csv` and `report-published.csv`. Each replaces an earlier one whole or not at all.

    Args:
        results: from `dj.run` or `dj.load`.
        folder: where the files go; it is made if need be.
        measure: a column of the results, with the same default as in `summarize`.

    Returns:
        The path of `report.html`.
    """
    found, algorithms = problem_groups(results, measure), algorithms_of(results)
    folder = Path(folder).expanduser()
    folder.mkdir(parents=True, exist_ok=True)

    tests = {group: against_leader(group) for group in found}
    summaries = {group: summary_rows(group, tests[group]) for group in found}
    rows = [row for group in found for row in summaries[group]]
    ranked = rankings(found)
    figures = published_rows(results.info.get("published") or [], found)
    means, ranks = tables.mean_tables(summaries), [tables.rank_table(ranking) for ranking in ranked]
    beside, spreads = published_tables(figures, found), tables.spread_tables(summaries)
    title = str(results.info.get("title") or "Study report")

    shown_sweeps, sweep_count = _sweep_panels(found)
    pictures = _problem_pictures(found, algorithms)
    page = _page(
        title=title,
        facts=_facts(results, found, rows),
        full_pools=[row for row in rows if row["pool_full_runs"]],
        incomplete=[row for c in found for row in summaries[c] if row["missing"] and c.sign],
        unequal=[group.problem for group in found if not group.same_runs],
        violating=[
            row for c in found if c.violations_first for row in summaries[c] if row["violation_share"] > 0
        ],
        protocols=list(dict.fromkeys(group.protocol for group in found)),
        means=means,
        published=beside,
        ranks=ranks,
        spreads=spreads,
        rank_pictures=[_picture("Mean ranks", charts.draw_ranks, each) for each in ranked[:MAX_RANK_PLOTS]],
        sweeps=[_picture(f"Sweep over {s.option}", charts.draw_sweep, s, algorithms) for s in shown_sweeps],
        sweep_count=sweep_count,
        problems=[(c, tables.detail_table(c, summaries[c], tests[c]), pictures.get(c, [])) for c in found],
        plotted=len(pictures),
    )

    printed = [*means, *beside, *ranks, *spreads]
    files = {
        "report.csv": formats.csv(pandas.DataFrame(rows)),
        "report-tests.csv": formats.csv(
            pandas.DataFrame([test for group in found for test in tests[group]], columns=TEST_COLUMNS)
        ),
        "report-ranks.csv": formats.csv(rank_frame(ranked)),
        "report-published.csv": formats.csv(pandas.DataFrame(figures, columns=PUBLISHED_COLUMNS)),
        "report.md": "\n".join([f"# {formats.escape_markdown(title)}\n", *map(formats.markdown, printed)]),
        "report.tex": formats.latex_tables(printed),
        "report.html": page,
    }
    for name, text in files.items():
        with replacing(folder / name) as file:
            file.write(text.encode("utf-8", "replace"))
    return folder / "report.html"
