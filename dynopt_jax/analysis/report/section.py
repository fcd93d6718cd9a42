"""What the report says of one part of a study."""

import dataclasses
import functools

from dynopt_jax.analysis.grouping import ProblemGroup
from dynopt_jax.analysis.report import field_table, tables
from dynopt_jax.analysis.report.formats import Table
from dynopt_jax.analysis.stats.comparison import Row, against_baseline, against_leader, summary_rows
from dynopt_jax.analysis.stats.rankings import Ranking, rankings


@dataclasses.dataclass(frozen=True, eq=False)
class Section:
    """`part` is None in a study without parts, and `baseline` if there is none here."""

    part: str | None
    groups: list[ProblemGroup]
    baseline: str | None

    @functools.cached_property
    def _against_leader(self) -> dict[ProblemGroup, list[Row]]:
        return {group: against_leader(group) for group in self.groups}

    @functools.cached_property
    def _against_baseline(self) -> dict[ProblemGroup, list[Row]]:
        return {
            group: against_baseline(group, self.baseline) if self.baseline else [] for group in self.groups
        }

    def tests(self, group: ProblemGroup) -> list[Row]:
        """Against the baseline, where it met the problem."""
        return self._against_baseline[group] or self._against_leader[group]

    @functools.cached_property
    def summaries(self) -> dict[ProblemGroup, list[Row]]:
        return {group: summary_rows(group, self._against_leader[group]) for group in self.groups}

    @property
    def rows(self) -> list[Row]:
        return [row for rows in self.summaries.values() for row in rows]

    @functools.cached_property
    def rankings(self) -> list[Ranking]:
        return rankings(self.groups)

    @functools.cached_property
    def marked(self) -> list[Table]:
        if self.baseline is None:
            return []
        return field_table.report_tables(self.summaries, self._against_baseline, self.baseline)

    @functools.cached_property
    def means(self) -> list[Table]:
        return tables.mean_tables(self.summaries)

    @functools.cached_property
    def ranks(self) -> list[Table]:
        return [tables.rank_table(ranking) for ranking in self.rankings]

    @functools.cached_property
    def spreads(self) -> list[Table]:
        return tables.spread_tables(self.summaries)

    def details(self, group: ProblemGroup) -> Table:
        named = bool(self._against_baseline[group])
        return tables.detail_table(group, self.summaries[group], self.tests(group), named=named)

    def titled(self, made: list[Table]) -> list[Table]:
        """For files in which the tables of all parts follow each other."""
        return (
            [each._replace(title=f"Part {self.part}: {each.title}") for each in made] if self.part else made
        )
