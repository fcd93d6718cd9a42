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


def _mixed(old: Callable[[str], Any], name: str) -> np.ndarray:
    """A field (1 + C, ..., 16) of DriftTracker's earlier filters, as their weighted mean (1 + C, ..., 1)."""
    odds = np.exp(-old("climber.models.misfit"))
    return np.einsum("m...f,mf->m...", old(f"climber.models.{name}"), odds / odds.sum(1, keepdims=True))[
        ..., None
    ]


def _with_todays_rows(old: Callable[[str], Any], name: str) -> np.ndarray:
    """It gains a row for the excess and loses the velocity. The last of the 12 filters has a level alone."""
    size, field = len(old("last")), _mixed(old, name)
    kept = np.arange(5 + 2 * size)[:, None] < np.append(np.full(11, 5 + size), 3)
    for axis in range(1, field.ndim - 1):
        field = np.moveaxis(np.insert(np.moveaxis(field, axis, -2), 4, 0, axis=-2) * kept, -2, axis)
    return field


_DRIFT_TRACKER: dict[str, _Source] = {
    "peak.basis": "climber.frame",
    "peak.models.means": lambda old: _with_todays_rows(old, "means"),
    "peak.models.covariances": lambda old: _with_todays_rows(old, "covariances"),
    "peak.models.misfit": lambda old: np.append(np.zeros(11), 35),
    "peak.models.noise.deviation": lambda old: _mixed(old, "noise.deviation"),
    **{
        f"peak.models.{name}": f"climber.models.{name}"
        for name in ("noise.readings", "noise.tick", "noise.tied", "blank")
    },
    "peak.shape.variance": "climber.rounding.doubt",
    **{f"peak.shape.{name}": f"climber.rounding.{name}" for name in ("path", "by_chance")},
    **{f"peak.{name}": f"climber.{name}" for name in ("unused", "pressure", "pairs")},
    "peak.reach": lambda old: 1,
    "peak.free": "probes.free",
    "peak.margins": "climber.wariness",
    "peak.latest.values": "climber.recent",
    **dict.fromkeys(("peak.anchor", "peak.trial.start"), "climber.frame.centre"),
    **dict.fromkeys(("peak.trial.level", "peak.trial.at_start"), lambda old: _mixed(old, "means")[0, 0, 0]),
    "other_peaks.visits": "outposts.trips",
    "other_peaks.challenger": lambda old: old("outposts.claimant") + (old("outposts.claimant") >= 0),
    "other_peaks.places": lambda old: np.vstack([old("climber.frame.centre"), old("outposts.places")]),
    "other_peaks.variances": lambda old: np.append(0, old("outposts.steps") / 6)[:, None] ** 2,
    "other_peaks.lags": lambda old: np.append(0, np.minimum(old("outposts.lags"), old("outposts.spread"))),
    "other_peaks.heights": lambda old: np.maximum(
        old("outposts.spread") - np.append(0, old("outposts.lags")), 0
    ),
    "other_peaks.ages": lambda old: np.append(0, old("outposts.ages")),
    "other_peaks.background": "outposts.spread",
    "other_peaks.width": lambda old: 7.8 * len(old("last")) ** 0.5,
    "other_peaks.levels.last": lambda old: np.inf,
    "other_peaks": lambda old: 0,
    "outage.last_good": "rescue.refuge",
    "outage.failures": lambda old: 2 * old("rescue.failures"),
    "route.asked": "asked",
    "route.reaches": lambda old: [0, 1],
    "lead": lambda old: 0.25,
    "counts.asked": lambda old: old("climber.models.noise.readings")[0] + old("started"),
    **dict.fromkeys(("peak", "outage", "route", "visit", "strayed", "counts"), lambda old: 0),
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
    "climber.wariness": _DRIFT_TRACKER,
}
# The old fields that are dropped, as far as no new one was made from them.
_RETIRED = {"climber.wariness": ("climber", "probes", "sweep", "trip", "away")}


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

            read.update(path for field in _RETIRED.get(marker, ()) for path in _below(root + field, stored))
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
