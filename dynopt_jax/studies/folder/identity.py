"""Which of a folder's cells are the study's own, and whether the code behind them is still the same.

A cell is found by its description, and vouched for by repeating stored runs. A digest only remembers a
repeat that agreed in full, so no version has to reproduce the digests of another.
"""

import dataclasses
import logging
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path

from dynopt_jax.studies import machine
from dynopt_jax.studies.folder.blocks import Origin
from dynopt_jax.studies.folder.manifest import OTHER_CODE, Record, agreed_digests, name_of, refusal, trace_of
from dynopt_jax.studies.folder.replay import Verdict, verdicts
from dynopt_jax.studies.plan import PlannedCell, Study, differing_option

_REFUSALS = {
    Verdict.OTHER_RUNS: f"{OTHER_CODE}, since its stored runs come out otherwise now",
    Verdict.OTHER_VALUES: f"{OTHER_CODE}, since its problem gives other values now",
    Verdict.NARROW_T: "runs from when t had 32 bits, which wrapped or rounded and gave other values",
}
_OR_UPGRADE = (
    ". If you have edited nothing, the cause is a change in dynopt-jax or JAX, such as a mended algorithm. "
    "dj.load still reads the runs, and the versions that study.json names can add to them"
)
_DOUBTS = {
    Verdict.ROUNDING: "its stored runs cannot be repeated exactly, which other rounding would explain",
    Verdict.RANDOM: "its runs cannot be checked, since a callback gives other values each time",
}
_log = logging.getLogger(__name__)


def match_cells(records: Sequence[Record], study: Study) -> Study:
    """The study with its cells under the ids that the folder has for them."""
    by_id = {key: record for record in records for key in (*trace_of(record)["ids"], *agreed_digests(record))}
    by_id |= {record["id"]: record for record in records}
    by_labels = {(record["algorithm"], record["problem"]): record for record in records}
    # Leaving the others out spares their traces. These keep their places, which give the tables their order.
    wanted = by_labels.keys() | {planned.labels for planned in study.cells}
    related = [p for p in study.related if p.built_in or p.labels in wanted]
    cells = {planned.labels: planned for planned in (*related, *study.cells)}
    found = {planned.id: by_id[planned.id] for planned in cells.values() if planned.id in by_id}
    taken = {record["id"] for record in found.values()}
    free = {record["id"]: record for record in records if record["id"] not in taken}

    def take_first(pairs: Iterable[tuple[PlannedCell, Record]]) -> Record | None:
        for p, r in pairs:
            if p.id not in found and r["id"] in free and not _with_stored_id(p, r).differs_from(r):
                return found.setdefault(p.id, free.pop(r["id"]))
        return None

    for labels in filter(by_labels.get, cells):  # before options alone, which are the same for two lambdas
        take_first([(cells[labels], by_labels[labels])])
    # A study is refused unless all of the smaller side are found, so the first miss ends the search.
    rest = {planned.id: planned for planned in study.cells if planned.id not in found}.values()
    by_cell = (((p, r) for r in free.values()) for p in rest)
    by_record = (((p, r) for p in rest) for r in list(free.values()))
    all(map(take_first, by_cell if len(rest) <= len(free) else by_record))
    matched = {labels: _with_stored_id(p, found[p.id]) if p.id in found else p for labels, p in cells.items()}
    asked, others = (tuple(matched[p.labels] for p in group) for group in (study.cells, related))
    return dataclasses.replace(study, cells=asked, related=others)


def _with_stored_id(planned: PlannedCell, record: Record) -> PlannedCell:
    """The cell under the record's id. If version 0.1 began it, its pool keeps that version's fixed size."""
    if planned.id == record["id"]:
        return planned
    cell, trace, fixed = planned.cell, trace_of(record), planned.cell.algorithm._with_fixed_pool()
    had_another_id = trace["ids"] or not trace["software"]
    if had_another_id and not differing_option(record["algorithm_config"], fixed):
        cell = dataclasses.replace(cell, algorithm=fixed)
    return dataclasses.replace(planned, cell=cell, stored_id=record["id"])


def vouch(
    folder: Path,
    cells: Sequence[PlannedCell],
    records: Mapping[str, Record],
    blocks: Mapping[str, Mapping[Origin, Path]],
    growing: Container[str],
) -> None:
    """Refuse a user's code that has changed, warn of built-in code that has, and note what agreed.

    Args:
        records: the folder's, by id. Their `trace` gains the digests that agreed.
        blocks: by id, one readable block of each origin.
        growing: the ids of the cells that are about to get new runs.
    """
    unsettled, changed = {}, []
    for planned in {(p.id, p.digest): p for p in cells if p.id in records}.values():
        record, origins, has_callback = records[planned.id], blocks[planned.id], planned.traced.opaque
        agreed, digests = agreed_digests(record), {origin.digest for origin in origins}
        # A cell's digest leaves out the code that states its peaks.
        other_peaks = [o for o in origins if o.peaks_digest not in ("", planned.traced.peaks_digest)]
        if not (has_callback or other_peaks) and (planned.digest in agreed or digests == {planned.digest}):
            continue
        # The same software gives the same code the same trace.
        software = {record["trace"]["software"], *(origin.software for origin in origins)}
        is_edited = not has_callback and planned.digest not in digests and machine.software() in software
        if is_edited and not planned.built_in:
            raise refusal(folder, f"its {name_of(record)} has {OTHER_CODE}")
        if planned.built_in and planned.id not in growing:
            changed += [name_of(record)] if is_edited else []
        elif origins:  # the cell's first code is the one to agree with
            order = sorted(
                origins,
                key=lambda o: (o.digest not in agreed, o.digest == planned.digest, o not in other_peaks),
            )
            unsettled[planned] = [(origin, origins[origin]) for origin in order]
    for planned, verdict in verdicts(unsettled):
        record, (first, _) = records[planned.id], unsettled[planned][0]
        if verdict is Verdict.SAME:
            record["trace"]["agreed"] = sorted({*record["trace"]["agreed"], planned.digest, first.digest})
        elif planned.built_in:
            changed.append(name_of(record))
        elif verdict in _REFUSALS:
            is_upgraded = verdict is Verdict.OTHER_RUNS and first.software != machine.software()
            reason = f"its {name_of(record)} has {_REFUSALS[verdict]}"
            raise refusal(folder, reason, _OR_UPGRADE if is_upgraded else "")
        else:
            doubt = name_of(record), _DOUBTS[verdict]
            _log.warning("%s: %s; make sure that its code and data are unchanged", *doubt)
    if changed:
        _log.warning(
            "%s holds runs of %s from other code, so with new runs it mixes two codes. They are kept; "
            "use another folder to compute them afresh",
            *(folder, "; ".join(changed)),
        )
