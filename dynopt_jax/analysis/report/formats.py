"""Numbers as text, and tables as Markdown, LaTeX and CSV. A label is always text, never markup."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas

from dynopt_jax.analysis.plots.style import one_line
from dynopt_jax.analysis.report.latex_text import FONT, FONT_ADVICE, escape_latex
from dynopt_jax.core.digits import MISSING, Digits, apart, number


class Entry(NamedTuple):
    text: str
    bold: bool = False
    marks: str = ""  # they refer to the table's notes
    notes: tuple[str, ...] = ()  # what a table that holds it must say


class Table(NamedTuple):
    """The first `labels` columns hold labels, and the others numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Entry]]
    notes: Sequence[str] = ()
    labels: int = 1


def digits(mean: float, error: float) -> int:
    """The digits of a mean, 3 to 7, that it takes to reach the first digit of its error."""
    if not (0 < abs(mean) < math.inf and 0 < error < math.inf):
        return 3
    return min(max(math.floor(math.log10(abs(mean))) - math.floor(math.log10(error)) + 1, 3), 7)


def numbers(values: Sequence[float], least: int = 3) -> list[str]:
    """Numbers with the same digits, which are enough to tell them apart."""
    needed = apart(values)
    while (most := max(needed(value, least) for value in values)) > least:
        least = most
    return [number(value, least) for value in values]


def percentages(shares: Sequence[float]) -> list[str]:
    """Shares that stand side by side. Only none is 0%, and only all is 100%."""
    needed = apart([100, *(100 * share for share in shares)])

    def text(percent: float) -> str:
        return f"{float(number(percent, needed(percent, 3) if percent < 100 else 3)):.15g}%"

    return [MISSING if math.isnan(share) else text(100 * share) for share in shares]


def estimate(mean: float, error: float, needed: Digits = lambda value, least: least) -> str:
    """`mean ± error`, or the mean alone if the error is unknown."""
    least = digits(mean, error)
    usual, text = number(mean, least), number(mean, needed(mean, least))
    if not error >= 0:
        return text
    aligned = f"{error:.{len(usual.partition('.')[2])}f}"
    return f"{text} ± {aligned if 'e' not in text and mean and float(aligned) else number(error, 2)}"


def p_value(value: float) -> str:
    """Three decimals, or more for one that would otherwise seem to miss the level of 5%."""
    if not value >= 0.001:
        return "" if math.isnan(value) else "< 0.001"
    return number(value, apart([0.05])(value, 2)) if 0.049 < value < 0.05 else f"{value:.3f}"


def pieces(label: str) -> list[str]:
    """A label cut where a line may break."""
    return re.split(r"(?<=[:,])(?=[^\d\s])", one_line(label))


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~#])", r"\\\1", one_line(text))


def markdown(table: Table) -> str:
    def line(entries: Sequence[Entry]) -> str:
        texts = [("**{}**{}" if e.bold else "{}{}").format(escape_markdown(e.text), e.marks) for e in entries]
        return f"| {' | '.join(texts)} |"

    rule = "|" + ":--|" * table.labels + "--:|" * (len(table.header) - table.labels)
    lines = [line([Entry(name) for name in table.header]), rule, *map(line, table.rows)]
    parts = [f"## {escape_markdown(table.title)}", "\n".join(lines), *map(escape_markdown, table.notes)]
    return "\n\n".join(parts) + "\n"


def latex(table: Table) -> str:
    """A float that needs the package graphicx, with which it shrinks if it is wider than the text."""

    def heading(name: str) -> str:
        lines = pieces(name) if len(name) > 14 else [name]
        stack = r"\\".join(map(escape_latex, lines))
        return stack if len(lines) == 1 else rf"\shortstack[r]{{{stack}}}"

    def entry(column: int, entry: Entry) -> str:
        text = escape_latex(entry.text)
        text = re.sub("^-", "$-$", text) if column >= table.labels else text
        return (rf"\textbf{{{text}}}" if entry.bold else text) + escape_latex(entry.marks)

    lines = [
        r"\begin{table}[htbp]",
        r"\centering\small",
        rf"\caption{{{escape_latex(' '.join([f'{table.title}.', *table.notes]))}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{'l' * table.labels}{'r' * (len(table.header) - table.labels)}}}",
        r"\hline",
        " & ".join(map(heading, table.header)) + r" \\",
        r"\hline",
        *(" & ".join(entry(*each) for each in enumerate(row)) + r" \\" for row in table.rows),
        r"\hline",
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def latex_tables(tables: Sequence[Table]) -> str:
    """A file for `\\input`."""
    # LaTeX gives up when too many floats wait for a page.
    floats = [latex(table) + "\\clearpage\n" * (index % 10 == 0) for index, table in enumerate(tables, 1)]
    advice = FONT_ADVICE if any(FONT in each for each in floats) else ""
    return "\n".join([f"% Needs \\usepackage{{graphicx}}.\n{advice}", *floats])


def csv(frame: pandas.DataFrame) -> str:
    """Numbers in full. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value) else value

    return frame.map(inert).to_csv(index=False, lineterminator="\r\n")
