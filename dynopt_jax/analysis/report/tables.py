"""The report's tables of our own results, cut to sizes that fit a page."""

import collections
import math
from collections.abc import Callable, Collection, Sequence

from dynopt_jax.analysis.grouping import ProblemGroup
from dynopt_jax.analysis.report import formats
from dynopt_jax.analysis.report.formats import Entry, Table
from dynopt_jax.analysis.stats.comparison import RANK_SUM, SIGNED_RANK, Row
from dynopt_jax.analysis.stats.rankings import Ranking
from dynopt_jax.analysis.sweeps import even_parts
from dynopt_jax.core.digits import MISSING, Digits, apart, number

MAX_COLUMNS = 6
MAX_ROWS = 40

UNPAIRED = "\N{ASTERISK OPERATOR}"
MARKS = {
    "†": "Was given gradients, so it takes no part in tests and rankings.",
    "‡": "Its pool was full in some runs; a larger pool may give another result.",
    "§": "Some runs have no value. The mean leaves them out; tests and rankings count them as worst.",
    "¶": "Too few shared runs for a test, so it cannot be bold. Two algorithms need 6, and 25 need 14.",
    "‖": "Was told the problem's context before each batch.",
    UNPAIRED: "Not paired: it met other landscapes than the algorithm that it is tested against.",
}
UNEQUAL_RUNS = (
    "The algorithms do not all have the same runs. Each mean is of all its own runs; "
    "tests, order and bold type use only the runs that both sides have."
)
VIOLATIONS = "Percentages are violations: the share of charged points that broke a constraint."
VIOLATIONS_FIRST = (
    "This measure could reward breaking a constraint, so fewer violations win, "
    "and values decide only within the same whole percent."
)

Entries = dict[str, dict[str, Entry]]  # by problem, then by algorithm
Place = tuple[str, str]  # a problem and an algorithm


def marks_of(group: ProblemGroup, row: Row, test: str = "") -> str:
    if row["algorithm"] in group.unmeasured:
        return ""
    untested = len(group.ranked_cells) > 1 and row["black_box"] and not row["test"]
    unpaired = group.test is None and test == RANK_SUM
    missing, context = row["missing"] and group.sign, row["context_readings"]
    flags = not row["black_box"], row["pool_full_runs"], missing, untested, context, unpaired
    return "".join(mark for mark, flag in zip(MARKS, flags, strict=True) if flag)


def test_words(tests: Collection[str]) -> str:
    """Which of the two tests were made."""
    if SIGNED_RANK in tests and RANK_SUM in tests:
        return "Wilcoxon signed-rank test over paired runs, and rank-sum test where they are not paired"
    return "Wilcoxon rank-sum test" if RANK_SUM in tests else "Wilcoxon signed-rank test over paired runs"


def footnotes(rows: list[list[Entry]]) -> list[str]:
    """What the bold type and the marks in these rows mean."""
    entries = [entry for row in rows for entry in row]
    used = "".join(entry.marks for entry in entries)
    notes = [f"{mark} {meaning}" for mark, meaning in MARKS.items() if mark in used]
    notes += dict.fromkeys(note for entry in entries for note in entry.notes)
    tests = test_words({test for entry in entries for test in entry.tests})
    bold = (
        "Bold: the best mean, and all that are not significantly worse "
        f"({tests}, Holm's correction over all pairs, 5%)."
    )
    return [bold, *notes] if any(entry.bold for entry in entries) else notes


def _clusters(entries: Entries) -> list[tuple[list[str], list[str]]]:
    """Algorithms with the problems that met most of them, so that an incomplete crossing has few blanks."""
    clusters: list[tuple[dict[str, Entry], set[str]]] = []
    for problem, row in entries.items():
        for algorithms, problems in clusters:
            if 2 * len(algorithms.keys() & row) > len(algorithms.keys() | row):
                algorithms.update(row)
                problems.add(problem)
                break
        else:
            clusters.append((dict(row), {problem}))
    # A point of a grid that also met other algorithms stays in the grid's table.
    for algorithms, problems in clusters:
        if len(problems) > 1:
            problems.update(problem for problem, row in entries.items() if algorithms.keys() <= row.keys())
    return [(list(names), [each for each in entries if each in problems]) for names, problems in clusters]


def crossings(
    title: str, entries: Entries, note: Callable[[list[Place]], str], pinned: Sequence[str] = ()
) -> list[Table]:
    """Tables of problems against algorithms, with the longer of the two lists down the side.

    `pinned` algorithms are repeated in every part of a table that is too wide.
    """
    tables = []
    for algorithms, problems in _clusters(entries):
        grid = {
            (each, name): (each, name) for each in problems for name in algorithms if name in entries[each]
        }
        corner, down, across = "Problem", problems, algorithms
        if len(algorithms) > len(problems):
            corner, down, across = "Algorithm", algorithms, problems
            grid = {place[::-1]: place for place in grid}
        first = [name for name in across if name in pinned]
        for part in even_parts([name for name in across if name not in pinned], MAX_COLUMNS - len(first)):
            columns = first + part
            filled = [name for name in down if any((name, column) in grid for column in columns)]
            for names in even_parts(filled, MAX_ROWS):
                places = [[grid.get((name, column)) for column in columns] for name in names]
                rows = [
                    [Entry(name), *(entries[place[0]][place[1]] if place else Entry("") for place in row)]
                    for name, row in zip(names, places, strict=True)
                ]
                shown = [place for row in places for place in row if place]
                notes = [note(shown), *footnotes(rows)]
                rest = {(each, name) for each, _ in shown for name in entries[each]} - set(shown)
                if any(entries[each][name].bold for each, name in rest):
                    notes.append("On some of these problems an algorithm in another table is among the best.")
                tables.append(Table(title, [corner, *columns], rows, notes))
    return [table._replace(title=numbered(title, index, len(tables))) for index, table in enumerate(tables)]


def numbered(title: str, index: int, count: int) -> str:
    return title if count == 1 else f"{title}, table {index + 1} of {count}"


def span(values: Sequence[float]) -> str:
    low, high = f"{min(values):,.0f}", f"{max(values):,.0f}"
    return low if low == high else f"{low} to {high}"


def mean_entries(
    group: ProblemGroup,
    rows: list[Row],
    tests: Sequence[Row] = (),
    *,
    violations: bool = False,
    estimate: Callable[[float, float, Digits], str] = formats.estimate,
) -> dict[str, Entry]:
    """By algorithm. If the table shows `tests`, the marks say which of these are not paired."""
    needed = apart(row["mean"] for row in rows)
    notes = (UNEQUAL_RUNS,) * (not group.same_runs) + (VIOLATIONS_FIRST,) * group.violations_first
    used = tuple(name for name in (SIGNED_RANK, RANK_SUM) if any(name in row["test"] for row in rows))
    shown = {test["algorithm"]: test["test"] for test in tests}
    entries = {
        row["algorithm"]: Entry(
            estimate(row["mean"], row["standard_error"], needed),
            row["best"],
            marks_of(group, row, shown.get(row["algorithm"], "") if tests else row["test"]),
            notes,
            tests=used,
        )
        for row in rows
    }
    if violations and group.measure != "violation_share":
        for row, share in zip(rows, _violations(rows), strict=False):
            entries[row["algorithm"]] = with_violations(entries[row["algorithm"]], share.text)
    return entries


def _violations(rows: Sequence[Row]) -> list[Entry]:
    """A column of shares; empty if none of the rows has one."""
    shares = [row["violation_share"] for row in rows]
    texts = [] if all(map(math.isnan, shares)) else formats.percentages(shares)
    return [Entry(text, notes=(VIOLATIONS,)) for text in texts]


def with_violations(entry: Entry, share: str) -> Entry:
    """For tables that have one entry for each cell."""
    return entry._replace(text=f"{entry.text} ({share})", notes=(VIOLATIONS, *entry.notes))


def _with_column(table: Table, place: int, column: list[Entry]) -> Table:
    """The table with its violations, if there are any, and with its footnotes."""
    header, rows = list(table.header), [list(row) for row in table.rows]
    if column:
        header.insert(place, "Violations")
        for row, entry in zip(rows, column, strict=True):
            row.insert(place, entry)
    return table._replace(header=header, rows=rows, notes=[*table.notes, *footnotes(rows)])


def _mean_tables(summaries: dict[ProblemGroup, list[Row]]) -> list[Table]:
    first = next(iter(summaries))
    rows = {(row["problem"], row["algorithm"]): row for each in summaries.values() for row in each}

    def note(places: list[Place]) -> str:
        runs = span([rows[place]["runs"] for place in places])
        text = "A single run." if runs == "1" else f"Mean ± standard error of {runs} runs."
        text += f" Protocol: {first.protocol}."
        free = [count for place in places if (count := rows[place]["free_evaluations"]) >= 0]
        return f"{text} Free evaluations per run: {span(free)}." if any(free) else text

    entries = {group.problem: mean_entries(group, summaries[group], violations=True) for group in summaries}
    return crossings(first.caption, entries, note)


def mean_tables(summaries: dict[ProblemGroup, list[Row]]) -> list[Table]:
    """The means. No table mixes protocols or measures."""
    alike: dict[tuple[str, str], dict[ProblemGroup, list[Row]]] = collections.defaultdict(dict)
    for group, rows in summaries.items():
        alike[group.caption, group.protocol][group] = rows
    return [table for part in alike.values() for table in _mean_tables(part)]


def spread_tables(summaries: dict[ProblemGroup, list[Row]]) -> list[Table]:
    """For each algorithm, the table that the CEC competitions ask for."""
    by_table: dict[tuple[str, str, str], list[tuple[Row, list[Entry]]]] = collections.defaultdict(list)
    for group, rows in summaries.items():
        needed = apart(row["mean"] for row in rows)
        for row in rows if group.sign else ():
            names = *("min", "max")[:: group.sign], "mean", "median"
            least = needed(row["mean"], max(formats.digits(row["mean"], row["std"]), 4))
            texts = *formats.numbers([row[name] for name in names], least), number(row["std"], 4)
            figures = [Entry(text) for text in (group.problem, *texts)]
            figures[3] = figures[3]._replace(marks=marks_of(group, row).replace("¶", ""))
            by_table[row["algorithm"], group.caption, group.protocol].append((row, figures))
    header = "Problem", "Best", "Worst", "Mean", "Median", "Standard deviation"
    return [
        _with_column(
            Table(
                numbered(f"Runs of {algorithm}", index, len(parts)),
                header,
                [figures for _, figures in part],
                [f"{caption}. Protocol: {protocol}."],
            ),
            len(header),
            _violations([row for row, _ in part]),
        )
        for (algorithm, caption, protocol), lines in by_table.items()
        if len(lines) > 1
        for parts in [even_parts(lines, MAX_ROWS)]
        for index, part in enumerate(parts)
    ]


def _record(row: Row) -> str:
    return "" if math.isnan(row["wins"]) else f"{row['wins']} / {row['losses']} / {row['ties']}"


def shared_runs_of(ranking: Ranking) -> str:
    """A sentence, if the ranking leaves out some runs."""
    runs = f"{span(ranking.runs)}{' per problem' * (len(ranking.runs) > 1)}"
    if not ranking.paired:
        return (
            "Algorithms that met the same landscapes count with the runs that all of them have."
            * ranking.left_out
        )
    return f"Only the runs that all these algorithms have: {runs}." * ranking.left_out


def rank_table(ranking: Ranking) -> Table:
    rows = ranking.rows()
    needed = apart(row["mean_rank"] for row in rows)
    body = [
        [
            row["algorithm"],
            number(row["mean_rank"], needed(row["mean_rank"], len(str(int(row["mean_rank"]))) + 2)),
            _record(row) * bool(index),
            formats.p_value(row["p_holm"]),
        ]
        for index, row in enumerate(rows)
    ]
    measures = ", ".join(dict.fromkeys(group.caption for group in ranking.groups))
    friedman = formats.p_value(rows[0]["p_friedman"])
    note = (
        f"{measures}. Protocol: {ranking.groups[0].protocol}. "
        f"Friedman test: p {friedman if '<' in friedman else f'= {friedman}'}. "
        "Wins and p are against the first algorithm (sign test, Holm's correction over all pairs)."
    )
    header = "Algorithm", "Mean rank", "Wins / losses / ties", "p"
    first = any(group.violations_first for group in ranking.groups)
    notes = list(filter(None, [note, shared_runs_of(ranking), VIOLATIONS_FIRST * first]))
    if len(ranking.groups) == 1 and not ranking.groups[0].paired:
        notes.append("Algorithms that met other landscapes cannot be ranked run by run, and are left out.")
    table = Table(f"Ranks over {ranking.scope}", header, [list(map(Entry, row)) for row in body], notes)
    return _with_column(table, 2, _violations(rows))


def detail_table(
    group: ProblemGroup, summaries: list[Row], tests: list[Row], *, named: bool = False
) -> Table:
    """All about one problem, best algorithm first. `named` says whether the tests' baseline was."""
    outcomes = {test["algorithm"]: test for test in tests}
    by_name, means = {row["algorithm"]: row for row in summaries}, mean_entries(group, summaries, tests)
    summaries = [by_name[cell.algorithm] for cell in group.in_order(group.cells)]
    needed = {name: apart(row[name] for row in summaries) for name in ("mean", "median")}
    header = ["Algorithm", "Runs", "Mean ± s.e.", "95% interval", "Median", "Free evaluations"]
    rows = []
    for row in summaries:
        digits = needed["mean"](row["mean"], formats.digits(row["mean"], row["standard_error"]))
        low, high = formats.numbers([row["ci_low"], row["ci_high"]], digits)
        median = number(row["median"], needed["median"](row["median"], digits))
        free = row["free_evaluations"]
        texts = [low if low == MISSING else f"{low} to {high}", median, span([free]) * (free >= 0)]
        if test := outcomes.get(row["algorithm"]):
            texts += [_record(test), f"{test['effect_size']:.2f}", formats.p_value(test["p_holm"])]
        elif tests:
            texts += ["", "", ""]
        runs = f"{row['runs'] - row['missing']} of {row['runs']}" if row["missing"] else str(row["runs"])
        rows.append([Entry(row["algorithm"]), Entry(runs), means[row["algorithm"]], *map(Entry, texts)])
    note = f"Protocol: {group.protocol}."
    if (charged := next((row["evaluations"] for row in summaries if row["evaluations"] > 0), 0)) > 0:
        note += f" {charged:,.0f} charged evaluations per run."
    if tests:
        header += ["Wins / losses / ties", "Effect size", "p"]
        used = test_words({test["test"] for test in tests})
        note += (
            f" The last three columns are against {tests[0]['baseline']}. The effect size is the chance that"
            f" a run beats one of that algorithm; p is from the {used},"
            f" with Holm's correction over {'the rivals' if named else 'all pairs'}."
        )
    return _with_column(Table(group.caption, header, rows, [note]), 3, _violations(summaries))
