"""Rows and numbers of a CSV file, as people type it and as spreadsheets save it in any locale."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from dynopt_jax.core.disk import MAX_FILE_BYTES, read_text

_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 50
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is a thousand in London and one in Berlin


class Sheet(NamedTuple):
    rows: dict[int, dict[str, str]]  # by line, then by column
    delimiter: str
    columns: list[str]
    header_line: int


def _names(line: str, delimiter: str) -> list[str]:
    fields = next(
        csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True), []
    )
    return [re.sub(r"[\s_-]+", "_", field.strip().lower()) for field in fields]


def read_sheet(path: Path, columns: Sequence[str], *, others: bool = False) -> Sheet:
    """The rows below the header, which is the first line that names the most of `columns`.

    Args:
        others: keep the further columns that have a name.
    """
    lines = read_text(path, windows=True, max_bytes=MAX_FILE_BYTES).split("\n")
    stated = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    delimiters = (stated[1] if stated and stated[1] != '"' else "") + _DELIMITERS
    start, delimiter = max(
        ((index, each) for index in range(min(len(lines), _MAX_TITLE_LINES)) for each in delimiters),
        key=lambda place: len(set(columns).intersection(_names(lines[place[0]], place[1]))),
    )
    header = _names(lines[start], delimiter)
    below = (f"{line}\n" for line in lines[start + 1 :])
    reader, rows = csv.reader(below, delimiter=delimiter, skipinitialspace=True), {}
    expected = ",".join(columns) + " and measures" * others
    columns = list(dict.fromkeys([*columns, *filter(None, header)] if others else columns))
    try:
        for name in columns:
            if header.count(name) != 1:
                raise ValueError(f"the header must name {name} once; expected {expected}")
        for row in ([" ".join(field.split()) for field in fields] for fields in reader):
            if any(row[len(header) :]) or (len(row) > len(header) and delimiter == "," and _is_split(row)):
                raise ValueError(f"expected {len(header)} fields, got {len(row)}; quote a field with commas")
            if any(row):
                given = dict(zip(header, row, strict=False))
                rows[start + 1 + reader.line_num] = {name: given.get(name, "") for name in columns}
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {start + 1 + reader.line_num}: {error}") from None
    return Sheet(rows, delimiter, columns, start + 1)


def _is_split(row: list[str]) -> bool:
    """Whether a number seems cut at its comma, which moves the rest of it into the next column."""
    return bool(re.search(r"(^|,)[+-]?\d+,\d", ",".join(row)))


def _read(text: str, mark: str) -> float | None:
    """The number, if it is well formed with this decimal mark."""
    separator = r"[\s'\u2019,]" if mark == "." else r"[\s'\u2019.]"
    # Groups share one separator and take no exponent, or 1 234,567 and 1,234E+05 would pass for them.
    grouped = rf"[1-9]\d{{0,2}}({separator})\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?"
    ungrouped = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    if not re.fullmatch(rf"[+-]?(?:{grouped}|{ungrouped})", text):
        return None
    number = float(re.sub(separator, "", text).replace(",", "."))
    return number if math.isfinite(number) else None


def _plain(text: str) -> str:
    return text.replace("\N{MINUS SIGN}", "-").removeprefix("'")


class Numbers:
    """Reads the numbers of one file. Those that are clear tell the decimal mark of those that are not."""

    def __init__(self, texts: Iterable[str], delimiter: str) -> None:
        self.allowed = "." if delimiter == "," else ".,"
        self.shown = {"."} if delimiter == "," else set()
        for text in map(_plain, texts):
            marks = [mark for mark in self.allowed if _read(text, mark) is not None]
            self.shown.update(marks if len(marks) == 1 else ())

    def read(self, name: str, text: str) -> float:
        plain = _plain(text)
        if either := _EITHER.fullmatch(plain):
            # Never taken for thousands, since a file that was typed by hand may mix the two marks.
            if self.shown != {either[1]}:
                whole, fraction = plain.split(either[1])
                decimal = f"{whole}{either[1] if either[1] in self.allowed else '.'}{fraction}0"
                raise ValueError(
                    f"{name} {text!r} can be read two ways; write {whole}{fraction} or {decimal}"
                )
            return float(plain.replace(",", "."))
        for mark in self.allowed:
            if (number := _read(plain, mark)) is not None:
                return number
        raise ValueError(f"{name} must be a number such as 1234.5, got {text!r}")
