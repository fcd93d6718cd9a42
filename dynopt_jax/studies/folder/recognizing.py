"""Which of a folder's cells are the study's own, and whether the code behind them is still the same.

Usually the id says so. It cannot if a cell calls back into Python, if another JAX or another version of this
library traces it differently, or if version 0.1 wrote the folder. Then stored runs are computed again.
"""

import dataclasses
import logging
from pathlib import Path
from typing import NamedTuple

from dynopt_jax.studies import machine
from dynopt_jax.studies.folder.blocks import Stored, block_files, read_block
from dynopt_jax.studies.folder.released_ids import had_other_rules, released_id
from dynopt_jax.studies.folder.replay import Agreement, agreements
from dynopt_jax.studies.folder.resuming import Record, option_that_differs, refusal
from dynopt_jax.studies.plan import PlannedCell, Study

_log = logging.getLogger(__name__)


class _Claim(NamedTuple):
    """That a cell is one which the folder holds."""

    planned: PlannedCell  # under the folder's id
    record: Record
    needs: tuple[Agreement, ...] | None  # the outcomes that would prove it; None if it is sure
    expects: tuple[Agreement, ...] = (Agreement.FULL,)  # those that call for no warning


def provenance(planned: PlannedCell, *, here: bool) -> Record:
    """What study.json says of the code behind a cell's runs."""
    hardware = machine.hardware() if here else None
    return {"digest": planned.traced.digest, "software": machine.software(), "hardware": hardware, "ids": []}


def recognize(folder: Path, earlier: Record, study: Study) -> tuple[Study, dict[str, Record]]:
    """The study with its cells under the folder's ids, and the provenance of the folder's cells."""
    index = _Index(earlier["cells"])
    related = [p for p in study.related if p.built_in or p.labels in index.by_labels]  # spares a trace
    asked = {planned.labels for planned in study.cells}
    unasked = [planned for planned in related if planned.labels not in asked]
    claims = {p: claim for p in (*study.cells, *unasked) if (claim := index.claim(p, p.labels in asked))}
    outcomes = _repeated(folder, [claim for claim in claims.values() if claim.needs])
    traces = {record["id"]: record["trace"] for record in earlier["cells"] if "trace" in record}

    recognized, changed = {}, []
    for planned, claim in claims.items():
        name, cell_id = " on ".join(planned.labels), claim.record["id"]
        outcome = outcomes.get(claim.planned, Agreement.FULL)
        if claim.needs and outcome not in claim.needs:
            if planned.labels in asked:
                raise refusal(folder, f"its {name} has other code or data behind the same name")
            continue
        if outcome not in claim.expects:
            _log.warning("%s: %s; make sure that its code and data are unchanged", name, _DOUBTS[outcome])
        recognized[planned.labels] = claim.planned
        if planned.labels not in asked and planned.id == cell_id:
            continue
        if cell_id not in traces:
            traces[cell_id] = provenance(claim.planned, here=False)
            if had_other_rules(planned.cell):
                traces[cell_id]["digest"] = "version 0.1"
        trace = traces[cell_id]
        if planned.built_in and planned.labels in asked and trace["digest"] != claim.planned.traced.digest:
            if block_files(folder, cell_id):
                changed.append(name)
            else:
                trace = trace | {"digest": claim.planned.traced.digest}
        traces[cell_id] = trace | {"ids": sorted({*trace["ids"], planned.id} - {cell_id})}
    if changed:
        _log.warning(
            "%s holds runs of %s%s from other code: JAX or dynopt-jax has changed since. They are kept; use "
            "another folder to compute them afresh",
            *(folder, changed[0], f" and {len(changed) - 1} more cells" if changed[1:] else ""),
        )
    cells, others = (tuple(recognized.get(p.labels, p) for p in group) for group in (study.cells, related))
    return dataclasses.replace(study, cells=cells, related=others), traces


_DOUBTS = {
    Agreement.EARLY: "its stored runs cannot be repeated exactly, which other rounding would explain",
    Agreement.UNREPEATABLE: "its runs cannot be checked, since a callback gives other values each time",
}
_ANY_BUT_NONE = Agreement.FULL, Agreement.EARLY, Agreement.UNREPEATABLE


class _Index:
    def __init__(self, records: list[Record]) -> None:
        self.by_labels = {(record["algorithm"], record["problem"]): record for record in records}
        self.by_id = {
            cell_id: record for record in records for cell_id in record.get("trace", {}).get("ids", ())
        } | {record["id"]: record for record in records}
        self.released = {record["id"]: record for record in records if "trace" not in record}

    def claim(self, planned: PlannedCell, asked: bool) -> _Claim | None:
        if record := self.by_id.get(planned.id):
            if not asked or "trace" not in record or not planned.traced.opaque:
                return _Claim(_adopted(planned, record), record, None)
            same = all(record["trace"][name] == getattr(machine, name)() for name in ("software", "hardware"))
            needs = (Agreement.FULL, Agreement.UNREPEATABLE) if same else _ANY_BUT_NONE
            return _Claim(_adopted(planned, record), record, needs)
        if self.released and (record := self.released.get(released_id(planned.cell))):
            needs_proof = None if planned.built_in else _ANY_BUT_NONE
            return _Claim(_adopted(planned, record), record, needs_proof, (Agreement.FULL, Agreement.EARLY))
        record = self.by_labels.get(planned.labels)
        if planned.built_in or record is None:
            return None
        adopted = _adopted(planned, record)
        if option_that_differs(record, adopted.record(0)):
            return None
        if "trace" not in record:  # such as from another version of Python
            return _Claim(adopted, record, (Agreement.FULL,))
        return (
            None
            if record["trace"]["software"] == machine.software()
            else _Claim(adopted, record, _ANY_BUT_NONE)
        )


def _adopted(planned: PlannedCell, record: Record) -> PlannedCell:
    """The cell under the record's id. If the stored runs had a pool of fixed size, so will the others."""
    if planned.id == record["id"]:
        return planned
    fixed = dataclasses.replace(planned.cell, algorithm=planned.cell.algorithm._with_fixed_pool())
    adopted = dataclasses.replace(planned, cell=fixed, stored_id=record["id"])
    had_it = adopted.record(0)["algorithm_config"] == record["algorithm_config"]
    return adopted if had_it else dataclasses.replace(adopted, cell=planned.cell)


def _repeated(folder: Path, claims: list[_Claim]) -> dict[PlannedCell, Agreement]:
    """For those that have a stored run."""
    stored = {claim.planned: block for claim in claims if (block := _a_block(folder, claim.record["id"]))}
    found = agreements({planned.traced: block for planned, block in stored.items()}) if stored else {}
    return {planned: found[planned.traced] for planned in stored}


def _a_block(folder: Path, cell_id: str) -> Stored | None:
    for path in block_files(folder, cell_id):
        try:
            return read_block(path)
        except ValueError:  # the writer reports it
            continue
    return None
