"""From the ledgers of finished runs to named measures in the problem's own sign.

The functions take one run or rows of them, in NumPy for a study and in JAX for `simulate`.
"""

import logging
import weakref
from types import ModuleType
from typing import Any

import numpy as np

from dynopt_jax.core import scoring
from dynopt_jax.engine.cell import Block, Cell
from dynopt_jax.engine.staging import user_code
from dynopt_jax.engine.step.ledger import Average, Ledger
from dynopt_jax.engine.step.records import Column
from dynopt_jax.engine.step.rules import Protocol, Run


def _sign(protocol: Protocol) -> int:
    return -1 if protocol.maximize else 1


def _penalty(xp: ModuleType, run: Run) -> Any:
    """What stands in for a missing error."""
    largest = run.ledger.largest
    return xp.where(xp.isfinite(largest), xp.maximum(largest, run.ledger.least_penalty), xp.nan)


def _mean(xp: ModuleType, protocol: Protocol, total: Any, missing: Any, terms: Any, penalty: Any) -> Any:
    total = total + xp.where(missing > 0, missing * penalty, 0)
    return (1 if protocol.has_optimum else _sign(protocol)) * total / xp.where(terms > 0, terms, xp.nan)


def metrics(xp: ModuleType, protocol: Protocol, run: Run) -> dict[str, Any]:
    ledger, known = run.ledger, protocol.has_optimum

    def mean(average: Average) -> Any:
        return _mean(xp, protocol, average.total, average.missing, average.terms, _penalty(xp, run))

    kind, best = ("error", "best_error") if known else ("performance", "best_value")
    offline, (online, recommended, violations, *_) = f"offline_{kind}", ledger.operation
    online = online if protocol.warms_up else online._replace(terms=ledger.offline.terms)
    found = {
        "evaluations": xp.asarray(ledger.charged, int),
        offline: mean(ledger.offline),
        f"{best}_before_change": mean(ledger.before_change),
        f"{offline}_per_generation": mean(ledger.per_generation),
        f"online_{kind}": mean(online),
        f"recommended_{kind}": mean(ledger.offline if protocol.recommends_best else recommended),
        "free_evaluations": xp.asarray(ledger.free, int),
    }
    if known and not protocol.static:
        found["absolute_recovery_rate"] = mean(ledger.recovery.rates)
    if protocol.constrained:
        found["violation_share"] = violations / xp.where(online.terms > 0, online.terms, xp.nan)
    if protocol.has_queries:
        found["constraint_queries"] = xp.asarray(ledger.queries, int)
    if protocol.counts_penalized:
        found["penalized_evaluations"] = xp.asarray(ledger.offline.missing, int)
    for name, total in run.tally.diagnostics.items():
        found[name] = (_sign(protocol) if name.endswith("_value") else 1) * total / run.tally.generations
    return found


def curve(xp: ModuleType, protocol: Protocol, run: Run, samples: int) -> Any:
    errors = run.records.curve[..., :samples, Column.SAMPLE]
    errors = xp.where(xp.isinf(errors), _penalty(xp, run)[..., None], errors)
    return (1 if protocol.has_optimum else _sign(protocol)) * errors


def _interval_means(protocol: Protocol, runs: Run, samples: int) -> np.ndarray:
    sums = runs.records.curve[:, :samples].copy()
    sums[:, -1:] += runs.records.interval[:, None]  # the evaluations after the last sample
    total, missing, terms = (sums[..., column] for column in (Column.TOTAL, Column.MISSING, Column.TERMS))
    return _mean(np, protocol, total, missing, terms, _penalty(np, runs)[:, None])


# A cell comes in many blocks, from several threads. Each study makes its own cells, and an entry ends with
# its cell, so no study hides a warning from the next. Equal cells must not share an entry: hence `id`.
_warned: dict[tuple[int, str], object] = {}


def _warn_once(cell: Cell, message: str) -> None:
    key, claim = (id(cell), message), object()
    if _warned.setdefault(key, claim) is claim:
        weakref.finalize(cell, _warned.pop, key)
        logging.getLogger("dynopt_jax").warning("%s on %s: %s", cell.algorithm, cell.problem, message)


def _overflowed(cell: Cell, ledger: Ledger, found: dict[str, np.ndarray]) -> bool:
    """Whether values, or their sums, were too large for the precision."""
    online, largest = ledger.operation.online, np.asarray(ledger.largest)
    averages = ledger.offline, online, ledger.operation.recommended
    cut = np.isfinite(largest) & (np.abs(largest) >= 0.99 * scoring._ceiling(ledger.largest))
    return bool(
        cut.any()
        or not all(np.isfinite(np.asarray(average.total)).all() for average in averages)
        or any(np.isinf(found[name]).any() for name in found if name.startswith("offline_"))
        # A user's function may be infinite on purpose. Ours are defined wherever our algorithms go.
        or (online.missing.any() and user_code.is_built_in((cell.algorithm, cell.problem)))
    )


@np.errstate(over="ignore", invalid="ignore")  # an overflow gets a message that says where it was
def summarize(cell: Cell, protocol: Protocol, numbers: np.ndarray, runs: Run) -> Block:
    """The runs with these `numbers`, from NumPy arrays with one row per run; without trajectories."""
    if protocol.has_optimum and np.max(runs.ledger.overshoot) > 0:
        _warn_once(cell, "a feasible point beats the stated optimum; its error counts as 0")
    samples = len(cell.curve_evaluations)
    found, sampled = metrics(np, protocol, runs), curve(np, protocol, runs, samples)
    if _overflowed(cell, runs.ledger, found):
        advice = "use precision float64" if cell.precision == "float32" else "scale the problem down"
        _warn_once(
            cell,
            f"values overflow {cell.precision}, so measures that include them are wrong or NaN; {advice}",
        )
    return Block(numbers, found, sampled, _interval_means(protocol, runs, samples), None)
