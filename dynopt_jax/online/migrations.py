"""From the state fields that earlier releases saved to those of today."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dynopt_jax.core.contracts import Algorithm

# The old path of a field, or a function of `old(path)`, which reads an old array.
_Source = str | Callable[[Callable[[str], Any]], Any]

_CHANGE: dict[str, _Source] = {"change.pending": "outdated", "change.under_way": "responding"}
_CLUSTERS: dict[str, _Source] = {
    "particles": "flock",
    "points_to_cluster": "owed",
    "change.pending": "outdated",
    "change.under_way": lambda old: old("responding") | old("outdated"),
}

# For each state that has changed since version 0.2: a field by which its old form is known, and the sources
# of its new fields.
_MOVES: dict[str, dict[str, _Source]] = {
    "leader_score": {  # mQSO
        **{f"swarms.{name}": f"particles.{name}" for name in ("position", "velocity")},
        **{f"swarms.{name}": name for name in ("personal_best", "personal_score", "leader")},
        "swarms.score": "leader_score",
        "change.pending": lambda old: False,
        "change.under_way": "sentries.changed",
        "refresh": "sentries.changed",
    },
    "explorer.score": {  # AmQSO, FTMPSO, HmSO
        "pool.converged": "pool.settled",
        "finder": "explorer",
        "own.scores": "explorer.personal_score",
        "change.pending": lambda old: np.any(old("pool.stale") & old("pool.alive") & ~old("due")),
        "change.under_way": "responding",
        "step.places": "chosen",
        "step.swarms": "team",
        "step.is_last": "closing",
        **{f"finder_turn.{name}": name for name in ("restart", "refresh", "started")},
        "finder_turn.change.pending": lambda old: old("outdated") & ~old("refresh"),
        "finder_turn.change.under_way": "outdated",
    },
    "swarm.outdated": {  # cellular PSO, TP-CPSO
        "swarm.pending": lambda old: old("swarm.outdated") & ~old("swarm.refresh"),
        **_CHANGE,
    },
    "schools.score": _CHANGE,  # mNAFSA
    "progress.member": {  # CPSO, CPSOR
        **_CLUSTERS,
        "answering": "responding",
        "batch_places": "chosen",
        "batch_particles": "team",
    },
    "census.total": {  # GI-AMPPSO
        **_CLUSTERS,
        "size_history": "census",
        "status.accepts_worse": "status.leaping",
    },
    "old_shift": {  # SPSO_AP_AD
        "change.pending": "outdated",
        "change.under_way": lambda old: np.any(old("stale")) | old("outdated"),
        "batch_rows": "chosen",
        "batch_members": "team",
    },
    "standings.owed": {  # CDE, DynPopDE
        "stats.guaranteed_turns": "standings.owed",
        "stats": "standings",
        "brownian_steps_left": "pause",
        "exclusion_candidate": "suspect",
        "pending": "outdated",
    },
    "reference_of": {"pending": "stale"},  # the repair methods
    "agents.search.axis": dict.fromkeys(
        ("change.pending", "change.under_way", "steps"), lambda old: 0
    ),  # GILSA
}


def migrated(stored: Mapping[str, Any], algorithm: Algorithm, layout: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint's arrays, with those of the run under the paths of its `layout`.

    A user's state may hold a built-in one at any depth. A field of `_later_state` is filled with zeros.
    """
    arrays, read, layout = dict(stored), set(), {f"run/{path}": leaf for path, leaf in layout.items()}
    for field in getattr(algorithm, "_later_state", ()):
        if not _below(f"run/state.{field}", stored):
            arrays |= {path: _like(layout[path], 0) for path in _below(f"run/state.{field}", layout)}
    for marker, sources in _MOVES.items():
        for root in [path.removesuffix(marker) for path in stored if path.endswith(f".{marker}")]:

            def old(path: str, root: str = root) -> Any:
                read.add(root + path)
                return stored[root + path]

            for field, source in sources.items():
                for path in (path for path in _below(root + field, layout) if path not in arrays):
                    rest = path.removeprefix(root + field)
                    arrays[path] = (
                        old(source + rest) if isinstance(source, str) else _like(layout[path], source(old))
                    )
    return {path: array for path, array in arrays.items() if path in layout or path not in read}


def _below(field: str, paths: Mapping[str, Any]) -> list[str]:
    return [path for path in paths if re.match(rf"{re.escape(field)}\b", path)]


def _like(leaf: Any, value: Any) -> np.ndarray:
    return np.full(leaf.shape, value, leaf.dtype)
