"""Numbers as text, and tables as HTML, Markdown, LaTeX and CSV. A label is always text, never markup."""

import functools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import jinja2
import pandas

from dynopt_jax.analysis.plots.labels import one_line
from dynopt_jax.analysis.report.latex_text import FONT, FONT_ADVICE, escape_latex
from dynopt_jax.core.digits import MISSING, Digits, apart, number


class Entry(NamedTuple):
    text: str
    bold: bool = False
    marks: str = ""  # they refer to the table's notes
    notes: tuple[str, ...] = ()  # what a table that holds it must say
    verdict: str = ""  # the sign for its test against a baseline
    tests: tuple[str, ...] = ()  # those that were made on its problem


class Table(NamedTuple):
    """The first `labels` columns hold labels, and the others numbers. The last `footer` rows are totals."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Entry]]
    notes: Sequence[str] = ()
    labels: int = 1
    footer: int = 0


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


@functools.cache
def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["pieces"] = pieces
    return environment.get_template(f"{name}.html.jinja")


def html(table: Table) -> str:
    return template("table").render(table=table)


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~#])", r"\\\1", one_line(text))


def markdown(table: Table, *, heading: bool = True) -> str:
    """Without a `heading`, the title begins the notes."""

    def entry(entry: Entry) -> str:
        text = ("**{}**" if entry.bold else "{}").format(escape_markdown(entry.text))
        return f"{text}{entry.marks} {entry.verdict}".removesuffix(" ")

    def line(entries: Sequence[Entry]) -> str:
        return f"| {' | '.join(map(entry, entries))} |"

    rule = "|" + ":--|" * table.labels + "--:|" * (len(table.header) - table.labels)
    body = "\n".join([line([Entry(name) for name in table.header]), rule, *map(line, table.rows)])
    title, notes = escape_markdown(table.title), list(map(escape_markdown, table.notes))
    return (
        "\n\n".join([f"## {title}", body, *notes] if heading else [body, " ".join([f"{title}.", *notes])])
        + "\n"
    )


def _heading_lines(name: str) -> list[str]:
    return pieces(name) if len(name) > 14 else [name]


def width(table: Table) -> int:
    """About how many characters a line of its LaTeX has, with the room between columns."""
    texts = [[max(map(len, _heading_lines(name))) for name in table.header]]
    texts += [[len(e.text + e.marks) + 3 * bool(e.verdict) for e in row] for row in table.rows]
    return sum(max(column) + 3 for column in zip(*texts, strict=True))


def latex(table: Table, *, label: str | None = None, wide: bool = False) -> str:
    """A float that needs the package graphicx, with which it shrinks if it is wider than the text."""

    def heading(name: str) -> str:
        lines = _heading_lines(name)
        stack = r"\\".join(map(escape_latex, lines))
        return stack if len(lines) == 1 else rf"\shortstack[r]{{{stack}}}"

    def entry(column: int, entry: Entry) -> str:
        text = escape_latex(entry.text)
        text = re.sub("^-", "$-$", text) if column >= table.labels else text
        marks = rf"\textsuperscript{{{escape_latex(entry.marks)}}}" if entry.marks else ""
        verdict = "~" + escape_latex(entry.verdict).replace("+", "$+$") if entry.verdict else ""
        return (rf"\textbf{{{text}}}" if entry.bold else text) + marks + verdict

    body = [" & ".join(entry(*each) for each in enumerate(row)) + r" \\" for row in table.rows]
    if table.footer:
        body.insert(-table.footer, r"\hline")
    # A spec has no spaces, so TeX must be told where a line may break.
    caption = r"\allowbreak{}".join(map(escape_latex, pieces(" ".join([f"{table.title}.", *table.notes]))))
    lines = [
        r"\begin{table*}[tp]" if wide else r"\begin{table}[htbp]",
        r"\centering\small",
        rf"\caption{{{caption}}}" + (rf"\label{{{label}}}" if label else ""),
        r"\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{'l' * table.labels}{'r' * (len(table.header) - table.labels)}}}",
        r"\hline",
        " & ".join(map(heading, table.header)) + r" \\",
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}}",
        r"\end{table*}" if wide else r"\end{table}",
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
