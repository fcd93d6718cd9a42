"""What `dynopt run` prints."""

import collections
import math

import click
import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dynopt_jax.core.digits import Digits, apart
from dynopt_jax.core.results import CellResult, Results
from dynopt_jax.studies.folder.tables import Summary
from dynopt_jax.studies.plan import Study

_MEASURES = ("offline_error", "best_error_before_change", "offline_performance", "best_value_before_change")
_PLANT_MEASURES = ("online_error", "recommended_error", "online_performance", "recommended_performance")
_VIOLATIONS = "violation_share"
_CONTEXT = "context_readings"  # as `had_context` in the analysis, which would load SciPy
_MOST_DIGITS = 14  # beyond the usual ones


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
    shown = {name for cell, names in wanted for name in (*names, _VIOLATIONS) if name in cell.metrics}
    measures = [name for name in (*_MEASURES, *_PLANT_MEASURES, _VIOLATIONS) if name in shown]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("algorithm", overflow="fold")
    table.add_column("problem", overflow="fold")
    for name in ("runs", *measures):
        narrow = console.width < 120  # leave the room to the labels
        table.add_column(
            name.replace("_before", "_\nbefore") if narrow else name, justify="right", no_wrap=True
        )
    columns = [_column(results.cells, name, sign) for name in measures]
    for cell in results.cells:
        figures = [column.get(cell, "") for column in columns]
        table.add_row(Text(cell.algorithm), Text(cell.problem), str(len(cell.runs)), *figures)
    if results.info["title"]:
        click.echo(results.info["title"])
    console.print(table)
    for label in dict.fromkeys(cell.algorithm for cell in results.cells if not cell.black_box):
        click.echo(f"{label} was given gradients, so it is no black-box method.")
    for label in dict.fromkeys(cell.algorithm for cell in results.cells if _CONTEXT in cell.metrics):
        click.echo(f"{label} was told the context of each problem that has one.")
    plants = [cell for cell in results.cells if cell._is_plant]
    if any(np.any(cell.metrics.get(_VIOLATIONS, 0) > 0) for cell in plants):
        click.echo(
            f"Online measures include points that broke a constraint: compare {_VIOLATIONS} first, "
            "in whole percent, as the report does."
        )
    timing = results.info["timing"]
    click.echo(
        f"Mean {sign} standard error. "
        f"In all, compiling took {timing['compile_seconds']:.1f} s and running {timing['run_seconds']:.1f} s."
    )


def _column(cells: tuple[CellResult, ...], measure: str, sign: str) -> dict[CellResult, str]:
    """The figures of a measure. Unlike means on one problem get the digits that tell them apart."""
    problems: dict[str, dict[CellResult, Summary]] = collections.defaultdict(dict)
    for cell in cells:
        if measure in cell.metrics:
            problems[cell.problem][cell] = Summary.of(cell.metrics[measure])
    texts = {}
    for summaries in problems.values():
        needed = apart(summary.mean for summary in summaries.values())
        for cell, summary in summaries.items():
            # A mean that leaves out failed runs must not pass for one of all.
            counted = f" ({summary.runs} of {len(cell.runs)} runs)" * (summary.runs < len(cell.runs))
            texts[cell] = f" {sign} ".join(_figure(summary, needed)) + counted
    return texts


def _figure(summary: Summary, needed: Digits) -> list[str]:
    """The mean, at least to the second digit of its standard error; and that error, if any."""
    _, mean, _, error = summary
    if not (math.isfinite(mean) and 0 < error < math.inf):
        least, kind, errors = 4, "g", [] if math.isnan(error) else [f"{error:.2g}"]
    elif (places := max(0, 1 - math.floor(math.log10(error)))) > 6 or abs(mean) >= 1e7:
        least, kind, errors = 3, "e", [f"{error:.1e}"]
    else:
        least, kind, errors = places, "f", [f"{error:.{places}f}"]
    digits = needed(mean, least, lambda value, digits: f"{value:.{digits}{kind}}")
    return [f"{mean:.{min(digits, least + _MOST_DIGITS)}{kind}}", *errors]
