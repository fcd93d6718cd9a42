"""What `dynopt run` prints."""

import math

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dynopt_jax.core.results import Results
from dynopt_jax.studies.plan import Study
from dynopt_jax.studies.tables import Summary

_MEASURES = ("offline_error", "best_error_before_change", "offline_performance", "best_value_before_change")
_PLANT_MEASURES = (
    "online_error",
    "recommended_error",
    "online_performance",
    "recommended_performance",
    "violation_share",
)


def show_plan(study: Study) -> None:
    """The settings, then one line per cell."""
    if study.title:
        click.echo(study.title)
    settings = ", ".join(f"{name} {str(value).lower()}" for name, value in study.settings.items())
    evaluations = study.runs * sum(planned.cell.problem.budget for planned in study.cells)
    click.echo(f"cells {len(study.cells)}, runs {study.runs}, {settings}, evaluations {evaluations:,}")
    for planned in study.cells:
        cell = planned.cell
        click.echo(f"{_named(planned.algorithm, cell.algorithm)} on {_named(planned.problem, cell.problem)}")
    if study.published:
        labels = {planned.labels for planned in study.cells}
        matched = sum((row["algorithm"], row["problem"]) in labels for row in study.published)
        click.echo(f"published figures {len(study.published)}, of which {matched} are for these cells")


def _named(label: str, config: object) -> str:
    return label if label == str(config) else f"{label} ({config})"


def show_results(results: Results) -> None:
    """A table of mean and standard error per cell, and the time taken."""
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = 10_000  # in a file, a row is one line
    sign = "±" if console.encoding.startswith("utf") else "+-"
    wanted = [(cell, _PLANT_MEASURES if cell._is_plant else _MEASURES) for cell in results.cells]
    shown = {name for cell, names in wanted for name in names if name in cell.metrics}
    measures = [name for name in (*_MEASURES, *_PLANT_MEASURES) if name in shown]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("algorithm", overflow="fold")
    table.add_column("problem", overflow="fold")
    for name in ("runs", *measures):
        narrow = console.width < 120  # leave the room to the labels
        table.add_column(
            name.replace("_before", "_\nbefore") if narrow else name, justify="right", no_wrap=True
        )
    for cell in results.cells:
        figures = [_figure(Summary.of(cell.metrics[m]), sign) if m in cell.metrics else "" for m in measures]
        table.add_row(Text(cell.algorithm), Text(cell.problem), str(len(cell.runs)), *figures)
    if results.info["title"]:
        click.echo(results.info["title"])
    console.print(table)
    for label in dict.fromkeys(cell.algorithm for cell in results.cells if not cell.black_box):
        click.echo(f"{label} was given gradients, so it is no black-box method.")
    timing = results.info["timing"]
    click.echo(
        f"Mean {sign} standard error. "
        f"In all, compiling took {timing['compile_seconds']:.1f} s and running {timing['run_seconds']:.1f} s."
    )


def _figure(summary: Summary, sign: str) -> str:
    """The standard error to two digits, and the mean to the same place."""
    _, mean, _, error = summary
    if not (math.isfinite(mean) and 0 < error < math.inf):
        return f"{mean:.4g}" if math.isnan(error) else f"{mean:.4g} {sign} {error:.2g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    if places > 6 or abs(mean) >= 1e7:
        return f"{mean:.3e} {sign} {error:.1e}"
    return f"{mean:.{places}f} {sign} {error:.{places}f}"
