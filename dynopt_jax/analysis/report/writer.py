"""The report: one self-contained HTML page, and its tables as CSV, Markdown and LaTeX."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas

from dynopt_jax.analysis.grouping import ProblemGroup, Test, part_groups, problem_groups
from dynopt_jax.analysis.plots.api import algorithms_of
from dynopt_jax.analysis.report import formats, pictures
from dynopt_jax.analysis.report.published import PUBLISHED_COLUMNS, published_rows, published_tables
from dynopt_jax.analysis.report.section import Section
from dynopt_jax.analysis.stats.comparison import TEST_COLUMNS, baselines, frame_of, require_direction
from dynopt_jax.analysis.stats.rankings import rank_frame
from dynopt_jax.core.cells.options import as_text, is_built_in
from dynopt_jax.core.disk import replacing
from dynopt_jax.core.results import CellResult, Results


def _listed(values: Iterable[Any]) -> str:
    return ", ".join(str(value) for value in dict.fromkeys(values) if value is not None)


def _facts(results: Results) -> dict[str, Any]:
    """What a reader needs in order to repeat the study."""
    found = problem_groups(results)
    info, cells = results.info, [cell for group in found for cell in group.cells]
    sources = info.get("sources") or [info]
    versions = (each for source in sources for each in (source.get("versions") or {}).items())
    facts = {
        "Algorithms": _algorithm_count(cells),
        "Problems": len(found),
        "Runs in all": f"{sum(len(cell.runs) for cell in cells):,}",
        "Seed": _listed(cell.seed for cell in results.cells) or info.get("seed"),
        "Precision": _listed(cell.precision for cell in results.cells) or info.get("precision"),
        "Device": _listed(source.get("device") for source in sources),
        "Versions": _listed(f"{name} {version}" for name, version in versions),
        "From other programs": _listed(cell.algorithm for cell in cells if cell.outside),
    }
    return {name: value for name, value in facts.items() if value not in (None, "")}


def _algorithm_count(cells: list[CellResult]) -> int:
    """A configuration that two parts label differently is one."""
    return len(
        {
            (as_text(cell.algorithm_config), cell.precision)
            if cell.parts and not cell.outside and is_built_in(cell.algorithm_config, "algorithm")
            else cell.algorithm
            for cell in cells
        }
    )


def _own_groups(results: Results) -> list[ProblemGroup]:
    """What stands beside published figures: our own cells, under each of their labels."""
    cells = tuple(dataclasses.replace(cell, parts=()) for cell in results.cells if not cell.outside)
    if not (cells and results.info.get("published")):
        return []
    return problem_groups(dataclasses.replace(results, cells=cells))


def _warnings(sections: list[Section]) -> dict[str, Any]:
    rows = {
        (g.problem, row["algorithm"]): (g, row) for s in sections for g in s.groups for row in s.summaries[g]
    }
    groups = [group for section in sections for group in section.groups]
    return {
        "full_pools": [row for _, row in rows.values() if row["pool_full_runs"]],
        "incomplete": [
            row
            for group, row in rows.values()
            if row["missing"] and group.sign and row["algorithm"] not in group.unmeasured
        ],
        "unequal": list(dict.fromkeys(group.problem for group in groups if not group.same_runs)),
        "unpaired": list(dict.fromkeys(g.problem for g in groups if not g.paired and g.test is None)),
        "violating": [row for g, row in rows.values() if g.violations_first and row["violation_share"] > 0],
        "protocols": list(dict.fromkeys(group.protocol for group in groups)),
    }


def write_report(
    results: Results,
    folder: str | os.PathLike[str],
    *,
    measure: str | None = None,
    baseline: Any = None,
    floor: float | None = None,
    test: Test = None,
) -> Path:
    """Write a study's tables, tests and plots as one HTML page, and its tables as Markdown, LaTeX and CSV.

    The files are `report.html`, `report.md`, `report.tex`, `report.csv`, `report-tests.csv`,
    `report-ranks.csv` and `report-published.csv`. Each replaces an earlier one whole or not at all. Each part
    of the study is a section, with its own tests and rankings.

    Args:
        results: from `dj.run` or `dj.load`.
        folder: where the files go; it is made if need be.
        measure, floor, test: as in `summarize`.
        baseline: an algorithm, its label or a spec. Each part that has it then begins with the `table` of
            marks against it, and shows the tests against it in place of those against the best mean.

    Returns:
        The path of `report.html`.
    """
    parts, labels = part_groups(results, measure, floor=floor, test=test), {}
    if baseline is not None:
        require_direction(parts)
        labels = baselines(results, parts, baseline)
    sections = [Section(part, groups, labels.get(part)) for part, groups in parts.items()]
    folder = Path(folder).expanduser()
    folder.mkdir(parents=True, exist_ok=True)

    own, algorithms = _own_groups(results), algorithms_of(results)
    figures = published_rows(results.info.get("published") or [], own)
    beside, title = published_tables(figures, own), str(results.info.get("title") or "Study report")
    page = formats.template("report").render(
        title=title,
        facts=_facts(results),
        sections=sections,
        published=beside,
        rank_pictures=pictures.rank_pictures(sections, algorithms),
        sweep_pictures=pictures.sweep_pictures(sections, algorithms),
        problem_pictures=pictures.problem_pictures(sections, algorithms),
        **_warnings(sections),
    )

    printed = []
    for each in sections:
        printed += each.titled(
            [*each.marked, *each.means, *beside * (len(sections) == 1), *each.ranks, *each.spreads]
        )
    printed += beside * (len(sections) > 1)
    tests = {each.part: [row for group in each.groups for row in each.tests(group)] for each in sections}
    files = {
        "report.csv": formats.csv(frame_of({each.part: each.rows for each in sections})),
        "report-tests.csv": formats.csv(frame_of(tests, TEST_COLUMNS)),
        "report-ranks.csv": formats.csv(rank_frame({each.part: each.rankings for each in sections})),
        "report-published.csv": formats.csv(pandas.DataFrame(figures, columns=PUBLISHED_COLUMNS)),
        "report.md": "\n".join([f"# {formats.escape_markdown(title)}\n", *map(formats.markdown, printed)]),
        "report.tex": formats.latex_tables(printed),
        "report.html": page,
    }
    for name, text in files.items():
        with replacing(folder / name) as file:
            file.write(text.encode("utf-8", "replace"))
    return folder / "report.html"
