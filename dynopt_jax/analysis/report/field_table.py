"""The table that papers in this field print: means, marks against a baseline, their counts and mean ranks."""

import collections
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas

from dynopt_jax.analysis.grouping import ProblemGroup, Test, part_groups, problem_groups
from dynopt_jax.analysis.report import formats, tables
from dynopt_jax.analysis.report.formats import Entry, Table
from dynopt_jax.analysis.report.grid import Grid, Key, Member, Settings, grid_of
from dynopt_jax.analysis.stats import comparison
from dynopt_jax.analysis.stats.comparison import Row
from dynopt_jax.analysis.stats.rankings import ranks_on
from dynopt_jax.analysis.sweeps import even_parts, text
from dynopt_jax.core.digits import Digits, apart, number
from dynopt_jax.core.results import Results

MARKS = {"better": "+", "undecided": "≈", "worse": "\N{MINUS SIGN}"}
_COUNTS, _RANK = " / ".join(MARKS.values()), "mean rank"
_COLUMN_CHARACTERS = 90  # with more, a column of 3.5 inches would shrink the type below about 8 points
_FIGURES = "runs", "missing", "mean", "standard_error", "best"


class FieldTable:
    """What `table` returns. It prints as Markdown, and a notebook shows it as a table."""

    def __init__(
        self,
        grid: Grid,
        summaries: dict[ProblemGroup, list[Row]],
        tests: dict[ProblemGroup, list[Row]],
        baseline: str | None,
    ) -> None:
        self._groups = list(dict.fromkeys(group for group, _ in grid.members.values()))
        self._baseline = baseline
        self._grid = _baseline_first(grid, baseline)
        self._summaries = {(g, row["algorithm"]): row for g in self._groups for row in summaries[g]}
        self._tests = {(g, row["algorithm"]): row for g in self._groups for row in tests.get(g, ())}
        self._entries = {group: self._entries_of(group, summaries[group]) for group in self._groups}
        self._ranks = self._complete_ranks()

    def _entries_of(self, group: ProblemGroup, summaries: list[Row]) -> dict[str, Entry]:
        tests = [test for row in summaries if (test := self._tests.get((group, row["algorithm"])))]
        entries = tables.mean_entries(group, summaries, tests, violations=True, estimate=_estimate)
        for test in tests:
            entries[test["algorithm"]] = entries[test["algorithm"]]._replace(verdict=MARKS[test["verdict"]])
        return entries

    def _by_algorithm(self) -> Grid:
        """The grid, turned so that the counts are of its columns."""
        return turned if (turned := self._grid.transposed()).has_algorithms_across else self._grid

    def _complete_ranks(self) -> dict[tuple[ProblemGroup, str], float]:
        """On the problems that all the black boxes met."""
        labels = {cell.algorithm for group in self._groups for cell in group.ranked_cells}
        return {
            (group, cell.algorithm): rank
            for group in self._groups
            if len(group.ranked_cells) == len(labels) > 1
            for cell, rank in zip(group.ranked_cells, ranks_on(group, group.ranked_cells), strict=True)
        }

    def _totals(self) -> dict[str, dict[Settings, str]]:
        """The counts of marks and the mean ranks, for each algorithm."""
        grid = self._by_algorithm()
        verdicts, ranks = collections.defaultdict(list), collections.defaultdict(list)
        for (_, column), (group, cell) in grid.members.items():
            if test := self._tests.get((group, cell.algorithm)):
                verdicts[column].append(test["verdict"])
            if grid.has_algorithms_across and (group, cell.algorithm) in self._ranks:
                ranks[column].append(self._ranks[group, cell.algorithm])
        means = {column: float(np.mean(own)) for column, own in ranks.items()}
        needed = apart(means.values())
        totals = {
            _COUNTS: {c: " / ".join(str(own.count(name)) for name in MARKS) for c, own in verdicts.items()},
            _RANK: {c: number(mean, needed(mean, len(str(int(mean))) + 2)) for c, mean in means.items()},
        }
        return {name: texts for name, texts in totals.items() if texts}

    def _entry(self, member: Member | None) -> Entry:
        return self._entries[member[0]][member[1].algorithm] if member else Entry("")

    def _notes(self, body: list[list[Entry]], totals: Iterable[str]) -> list[str]:
        runs = tables.span([row["runs"] for row in self._summaries.values()])
        protocols = "; ".join(dict.fromkeys(group.protocol for group in self._groups))
        notes = ["A single run." if runs == "1" else f"Mean (standard error) of {runs} runs."]
        notes[0] += (
            f" Protocol: {protocols}." if ";" not in protocols else " Each problem has its own protocol."
        )
        if used := {test["test"] for test in self._tests.values()}:
            notes.append(
                f"{', '.join(MARKS.values())}: significantly better than {self._baseline}, no significant "
                f"difference, significantly worse ({tables.test_words(used)}, Holm's correction over the "
                "rivals on each problem, 5%)."
            )
        if _RANK in totals and (ranked := len({group for group, _ in self._ranks})) < len(self._groups):
            notes.append(f"Mean ranks are over the {ranked} problems that all these algorithms met.")
        same = tables.test_words(used) if used else ""
        return [*notes, *(note.replace(f"({same},", "(the same tests,") for note in tables.footnotes(body))]

    def _table(
        self, rows: Sequence[Settings] | None = None, columns: Sequence[Settings] | None = None
    ) -> Table:
        """All of it, or a piece. The totals are always those of the whole."""
        grid, totals = self._grid, self._totals()
        rows, columns = rows or grid.rows, columns or grid.columns
        header = [*(grid.names[key] for key in grid.row_keys), *map(grid.heading, columns)]
        body = [[self._entry(grid.members.get((row, column))) for column in columns] for row in rows]
        notes, footer = self._notes(body, totals), []
        body = [[*(Entry(text(v)) for v in row), *entries] for row, entries in zip(rows, body, strict=True)]
        if grid.transposed().has_algorithms_across:
            header += totals
            for row, entries in zip(rows, body, strict=True):
                entries += [Entry(texts.get(row, "")) for texts in totals.values()]
        elif rows[-1] == grid.rows[-1]:
            blanks = [""] * (len(grid.row_keys) - 1)
            lines = [[name, *blanks, *(texts.get(c, "") for c in columns)] for name, texts in totals.items()]
            footer = [list(map(Entry, line)) for line in lines]
        title = self._groups[0].caption
        for word, side in ("of", "algorithm"), ("on", "problem"):
            title += f" {word} {shared}" if (shared := grid.constant(side)) else ""  # type: ignore[arg-type]
        return Table(title, header, body + footer, notes, len(grid.row_keys), len(footer))

    def _pieces(self) -> list[Table]:
        """Tables that fit a page."""
        grid = self._grid
        pinned = [column for column in grid.columns[:1] if column == (self._baseline,)]
        rest = even_parts(grid.columns[len(pinned) :], tables.MAX_COLUMNS - len(pinned)) or [[]]
        made = [
            self._table(rows, pinned + part)
            for part in rest
            for rows in even_parts(grid.rows, tables.MAX_ROWS)
        ]
        return [each._replace(title=tables.numbered(each.title, k, len(made))) for k, each in enumerate(made)]

    def to_frame(self) -> pandas.DataFrame:
        """The figures, unrounded, with one row per entry.

        Returns:
            A column for each of `rows` and `columns`; `runs`, `missing`, `mean`, `standard_error` and `best`
                as in `summarize`; the `mark`, with its `p_holm` and `test`; and the `rank` on the problem.
        """
        grid, rows = self._grid, []
        for row in grid.rows:
            for column in grid.columns:
                if member := grid.members.get((row, column)):
                    place = member[0], member[1].algorithm
                    test = self._tests.get(place, {})
                    rows.append(
                        dict(zip(grid.names.values(), row + column, strict=True))
                        | {name: self._summaries[place][name] for name in _FIGURES}
                        | {"mark": self._entry(member).verdict, "p_holm": test.get("p_holm", math.nan)}
                        | {"test": test.get("test", ""), "rank": self._ranks.get(place, math.nan)}
                    )
        return pandas.DataFrame(rows)

    def to_markdown(self) -> str:
        """The table, then what it shows and how it was tested."""
        return formats.markdown(self._table(), heading=False)

    def to_latex(
        self, *, caption: str | None = None, label: str | None = None, wide: bool | None = None
    ) -> str:
        """A float for `\\input`. It needs the package graphicx, and shrinks if it is too wide.

        Args:
            caption: plain text, in place of the title. What the marks mean follows it.
            label: for `\\ref`.
            wide: span both columns of a paper that has two. By default it does if one would be too narrow.
        """
        made = self._table()
        if label is not None and not re.fullmatch(r"[\w:.+/-]+", label, re.ASCII):
            raise ValueError(f"label may have letters, digits and : . + / - _, got {label!r}")
        wide = formats.width(made) > _COLUMN_CHARACTERS if wide is None else wide
        made = made._replace(title=made.title if caption is None else caption.rstrip("."))
        return formats.latex(made, label=label, wide=wide)

    def _repr_html_(self) -> str:
        return formats.html(self._table())

    def __repr__(self) -> str:
        return self.to_markdown()


def _estimate(mean: float, error: float, needed: Digits) -> str:
    """`mean (error)`. Digits beyond the error would tell means apart that the marks do not."""
    both = (
        formats.estimate(mean, error) if error > 1e-6 * abs(mean) else formats.estimate(mean, error, needed)
    )
    figure, _, doubt = both.partition(" ± ")
    return f"{figure} ({doubt})" if doubt else figure


def _baseline_first(grid: Grid, baseline: str | None) -> Grid:
    if grid.column_keys != [Key("algorithm")]:
        return grid
    return grid._replace(columns=sorted(grid.columns, key=lambda column: column != (baseline,)))


def report_tables(
    summaries: dict[ProblemGroup, list[Row]], tests: dict[ProblemGroup, list[Row]], baseline: str
) -> list[Table]:
    """Of the problems on which the baseline has rivals. No table mixes protocols or measures."""
    alike = collections.defaultdict(list)
    for group in filter(tests.get, summaries):
        alike[group.caption, group.protocol].append(group)
    made = []
    for groups in alike.values():
        grid = grid_of(groups, None, "algorithm")
        if len(grid.columns) > max(len(grid.rows), tables.MAX_COLUMNS):
            grid = grid.transposed()
        made += FieldTable(grid, summaries, tests, baseline)._pieces()
    return made


def table(
    results: Results,
    *,
    rows: str | Sequence[str] | None = None,
    columns: str | Sequence[str] = "algorithm",
    baseline: Any = None,
    measure: str | None = None,
    floor: float | None = None,
    test: Test = None,
) -> FieldTable:
    """A paper's table: each cell's mean and standard error, with a mark for its test against a baseline.

    The marks are the verdicts of `compare`, and bold type is `best` of `summarize`. Each algorithm also gets
    the counts of its marks, and its mean rank.

    Args:
        results: of one part; see `Results.select`.
        rows, columns: "algorithm", "problem", the name of an option, or a list of them. By default the rows
            go by all that varies and is not a column.
        baseline: an algorithm, its label or a spec. Without one there are no marks.
        measure, floor, test: as in `summarize`.

    Returns:
        The table, with `to_latex()`, `to_markdown()` and `to_frame()`.

    Raises:
        ValueError: if two cells would share an entry, or the results hold several parts or measures.
    """
    parts = part_groups(results, measure, floor=floor, test=test)
    if len(parts) > 1:  # as after `select`, one part may hold all the cells
        count = sum(len(group.cells) for group in problem_groups(results, measure))
        whole = [name for name in parts if sum(len(group.cells) for group in parts[name]) == count]
        if not whole:
            names = ", ".join(map(repr, parts))
            raise ValueError(f"the parts {names} are tested apart; choose one with results.select(part=...)")
        parts = {whole[0]: parts[whole[0]]}
    ((part, groups),) = parts.items()
    if len(captions := dict.fromkeys(group.caption for group in groups)) > 1:
        raise ValueError(
            f"a table has one measure, and these have {' and '.join(captions)}; give measure=, or select"
        )
    grid, label, tests = grid_of(groups, rows, columns), None, {}
    if baseline is not None:
        comparison.require_direction(parts)
        label = comparison.baselines(results, parts, baseline)[part]
        tests = {group: comparison.against_baseline(group, label) for group in groups}
    summaries = {group: comparison.summary_rows(group, comparison.against_leader(group)) for group in groups}
    return FieldTable(grid, summaries, tests, label)
