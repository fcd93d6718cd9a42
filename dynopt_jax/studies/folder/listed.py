"""The runs that a folder's tables list and its blocks lack, as after a partial copy or damage to a block.

The tables are then the only record of these runs, so writing them anew must not drop the rows.
"""

import contextlib
import csv
import itertools
import logging
import math
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dynopt_jax.core.disk import replacing
from dynopt_jax.studies.folder.tables import PROTOCOL, Measured, Summary, labels_of

_TABLES = ("runs.csv", "summary.csv")
_UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, csv.Error)
_log = logging.getLogger(__name__)
Row = dict[str, str]


def has_rows(folder: Path) -> bool:
    """Whether one of the tables has more than a header."""
    for name in _TABLES:
        if (folder / name).is_file():
            with (folder / name).open("rb") as file:
                if file.readline() and file.readline().strip():
                    return True
    return False


def row_count(folder: Path) -> int:
    """Of runs.csv, which is far quicker to count than to read."""
    if not (folder / "runs.csv").is_file():
        return 0
    with (folder / "runs.csv").open("rb") as file:
        return sum(1 for _ in file) - 1


def _number(text: str) -> float:
    return int(text) if text.lstrip("-").isdigit() else float(text or "nan")


class Listed:
    """Reads the tables, and carries what only they have into the next ones.

    Args:
        records: the cells under the labels that the tables know; none, to leave the tables unread.
        stored: by id, the runs that blocks hold.

    Attributes:
        strange: the tables have rows that are unreadable, or belong to none of the cells.
    """

    def __init__(
        self, folder: Path, records: Sequence[dict[str, Any]], stored: Mapping[str, np.ndarray]
    ) -> None:
        self.folder, self.strange = folder, False
        self._ids = {labels_of(record): record["id"] for record in records}
        self._stored = {cell_id: set(runs.tolist()) for cell_id, runs in stored.items()} if records else {}
        self._runs: dict[str, dict[int, dict[str, float]]] = {}
        self._summaries: dict[str, dict[str, Summary]] = {}
        if records:
            self._read("runs.csv", self._take_run)
            self._read("summary.csv", self._take_summary)
        self._summaries = {
            i: found for i, found in self._summaries.items() if self._summed(i) > self._known(i)
        }

    def _read(self, name: str, take: Callable[[str, Row], None]) -> None:
        try:
            with (self.folder / name).open(encoding="utf-8-sig", newline="") as file:
                for row in csv.DictReader(file):
                    if cell_id := self._ids.get((row["algorithm"], row["problem"])):
                        take(cell_id, row)
                    else:
                        self.strange = True
        except FileNotFoundError:
            pass
        except _UNREADABLE:
            self.strange = True

    def _take_run(self, cell_id: str, row: Row) -> None:
        if (run := int(row["run"])) not in self._stored.get(cell_id, ()):
            names = (name for name in row if name not in ("algorithm", "problem", "run", *PROTOCOL))
            self._runs.setdefault(cell_id, {})[run] = {
                name: _number(row[name]) for name in names if row[name]
            }

    def _take_summary(self, cell_id: str, row: Row) -> None:
        summary = Summary(int(row["runs"]), *(float(row[name] or "nan") for name in Summary._fields[1:]))
        self._summaries.setdefault(cell_id, {})[row["measure"]] = summary

    def _summed(self, cell_id: str) -> int:
        return max((summary.runs for summary in self._summaries.get(cell_id, {}).values()), default=0)

    def _known(self, cell_id: str) -> int:
        return len(self._stored.get(cell_id, ())) + len(self._runs.get(cell_id, ()))

    def runs(self, cell_id: str) -> np.ndarray:
        """The numbers of a cell's listed runs. Of a summary, only their count is known."""
        return np.array(sorted({*self._runs.get(cell_id, ()), *range(self._summed(cell_id))}), np.int64)

    def joined(self, cells: Sequence[Measured]) -> list[Measured]:
        """The cells with their listed runs. If anything cannot be carried over, the old tables are kept."""
        rerun = {cell.record["id"] for cell in cells if self._contradicts(cell)}
        if rerun or self.strange:
            self._keep_copies(
                "whose runs came out otherwise this time" if rerun else "that are of no cell here"
            )
        # Rows that other code has computed must not be averaged with the new ones.
        return [cell if cell.record["id"] in rerun else self._joined(cell) for cell in cells]

    def _contradicts(self, cell: Measured) -> bool:
        listed, pairs = self._runs.get(cell.record["id"], {}), []
        for row in np.flatnonzero(np.isin(cell.runs, list(listed))) if listed else ():
            old = listed[int(cell.runs[row])]
            pairs += [
                (old[name], cell.metrics[name][row] if name in cell.metrics else math.nan) for name in old
            ]
        if 0 < (count := self._summed(cell.record["id"])) <= len(cell.runs):
            for name, summary in self._summaries[cell.record["id"]].items():
                pairs.append((summary.mean, Summary.of(cell.metrics.get(name, np.zeros(0))[:count]).mean))
        before, now = np.array(pairs).reshape(-1, 2).T
        return bool(pairs) and not np.allclose(before, now, rtol=1e-12, atol=0, equal_nan=True)

    def _joined(self, cell: Measured) -> Measured:
        cell_id = cell.record["id"]
        if cell_id in self._runs:
            have = set(cell.runs.tolist())
            if listed := {run: row for run, row in self._runs[cell_id].items() if run not in have}:
                runs = np.concatenate([cell.runs, list(listed)])
                order, metrics = np.argsort(runs), {}
                for name in dict.fromkeys(itertools.chain(cell.metrics, *listed.values())):
                    new = cell.metrics[name].tolist() if name in cell.metrics else [math.nan] * len(have)
                    metrics[name] = np.array(new + [row.get(name, math.nan) for row in listed.values()])[
                        order
                    ]
                cell = cell._replace(runs=runs[order], metrics=metrics)
        return (
            cell._replace(summaries=self._summaries[cell_id])
            if self._summed(cell_id) > len(cell.runs)
            else cell
        )

    def _keep_copies(self, which: str) -> None:
        def copy_of(name: str, number: int) -> Path:
            return self.folder / name.replace(".", f".earlier-{number}.")

        number = next(n for n in itertools.count(1) if not any(copy_of(name, n).exists() for name in _TABLES))
        names = [name for name in _TABLES if (self.folder / name).is_file()]
        for name in names:
            with (self.folder / name).open("rb") as old, replacing(copy_of(name, number)) as copy:
                shutil.copyfileobj(old, copy)
            with contextlib.suppress(OSError):
                shutil.copymode(self.folder / name, copy_of(name, number))
        kept = " and ".join(copy_of(name, number).name for name in names)
        _log.warning("the tables in %s had rows %s, so they are kept as %s", self.folder, which, kept)
