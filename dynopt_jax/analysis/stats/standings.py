"""Which of some cells did better: on the runs that are paired, and with no gain from breaking a constraint.

Every test, order and ranking goes through here, so that they all follow one rule.
"""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from dynopt_jax.analysis.stats import pairing, statistics


class Scores(NamedTuple):
    """A cell's runs, in the order of their landscapes. Fewer violations win a run, then the lower loss.

    Attributes:
        violations: the share of points that broke a constraint; 0 if the measure charges for that itself.
            Only whole percent count, so that one bad point in a thousand does not outweigh all the others.
        losses: the measure, so that lower is better. Both are +inf for a run that found nothing.
    """

    runs: np.ndarray
    violations: np.ndarray
    losses: np.ndarray

    def on(self, runs: np.ndarray | None) -> "Scores":
        """Only these of its runs, which must be sorted; or all."""
        if runs is None or len(runs) == len(self.runs):
            return self
        rows = np.searchsorted(self.runs, runs)
        return Scores(*(part[rows] for part in self))


def _whole_percent(shares: np.ndarray | float) -> np.ndarray:
    return np.floor(100 * np.asarray(shares) + 1e-4)  # a share may have been rounded, to float32 at worst


def on_common_runs(scores: Sequence[Scores]) -> list[Scores]:
    common = pairing.common_runs([each.runs for each in scores])
    return [each.on(runs) for each, runs in zip(scores, common, strict=True)]


def _stacked(scores: Sequence[Scores]) -> Scores:
    return Scores(*map(np.array, zip(*scores, strict=True)))


def differences(a: Scores, b: Scores) -> np.ndarray:
    """Run by run, negative where `a` won. A win by fewer violations outweighs any by the measure."""
    ours, theirs = _whole_percent(a.violations), _whole_percent(b.violations)
    outright = np.where(ours < theirs, -np.inf, np.inf)
    return np.where(ours == theirs, statistics.gaps(a.losses, b.losses), outright)


def levels(scores: Sequence[Scores]) -> list[np.ndarray]:
    """For each cell one number per run, by which all runs of all the cells are ordered."""
    _, violations, losses = map(np.concatenate, zip(*scores, strict=True))
    major, minor = (
        stats.rankdata(part, "dense").astype(np.int64) for part in (_whole_percent(violations), losses)
    )
    return np.split(
        major * (len(losses) + 1) + minor, np.cumsum([len(each.runs) for each in scores[:-1]], dtype=int)
    )


def places(scores: Sequence[Scores]) -> np.ndarray:
    """For each cell, how many of them are ahead of it.

    The share of failed runs decides first, so that failing never pays. Then the mean violations do, and
    the mean loss, over the runs in which none failed of those that are still level and have the same runs.
    """
    failed = [np.isinf(each.losses) for each in scores]
    kinds = [
        (np.count_nonzero(lost) / len(lost), each.runs.tobytes() if each.runs[0] >= 0 else index)
        for index, (each, lost) in enumerate(zip(scores, failed, strict=True))
    ]
    sound: dict[object, np.ndarray] = {}
    for kind, lost in zip(kinds, failed, strict=True):
        sound[kind] = sound.get(kind, True) & ~lost
    keys = [
        (
            kind[0],
            float(_whole_percent(each.violations[kept].mean())),
            statistics.mean_and_std(each.losses[kept])[0],
        )
        if (kept := sound[kind]).any()
        else (kind[0], 0.0, 0.0)
        for each, kind in zip(scores, kinds, strict=True)
    ]
    ahead = {key: place for place, key in reversed(list(enumerate(sorted(keys))))}
    return np.array([ahead[key] for key in keys])


def _meetings(scores: Sequence[Scores]) -> Iterator[tuple[list[int], list[int], np.ndarray | None]]:
    """Each two groups of cells with the same runs, and each group with itself, with their paired runs."""
    groups = collections.defaultdict(list)
    for index, each in enumerate(scores):
        groups[each.runs.tobytes()].append(index)
    for ours, theirs in itertools.combinations_with_replacement(groups.values(), 2):
        yield ours, theirs, pairing.pairs(scores[ours[0]].runs, scores[theirs[0]].runs)


def best_first(scores: Sequence[Scores]) -> list[int]:
    """The cells by how many others are ahead of them: on the paired runs, or on all if two are not paired.

    With the same runs throughout, that is the order of `places`. Of cells that are level, the one with more
    runs comes first.
    """
    defeats = np.zeros(len(scores), int)
    for ours, theirs, runs in _meetings(scores):
        members = ours if ours is theirs else ours + theirs
        place = dict(zip(members, places([scores[index].on(runs) for index in members]), strict=True))
        for side, rivals in [(ours, theirs), (theirs, ours)][: 1 if ours is theirs else 2]:
            defeats[side] += np.searchsorted(sorted(place[i] for i in rivals), [place[i] for i in side])
    return sorted(range(len(scores)), key=lambda i: (defeats[i], -len(scores[i].runs)))


def p_values_of_all_pairs(scores: Sequence[Scores]) -> Iterator[np.ndarray]:
    """Of the signed-rank test, or the rank-sum test. Each cell is tested against a whole group at once."""
    for ours, theirs, runs in _meetings(scores):
        firsts = [row + 1 if ours is theirs else 0 for row in range(len(ours))]
        if runs is None:
            own = levels([scores[index] for index in ours + theirs])
            others = np.array(own[len(ours) :])
            for row, first in enumerate(firsts):
                yield statistics.rank_sum_tests(own[row], others[first:])
            continue
        rivals = _stacked([scores[index].on(runs) for index in theirs])
        for index, first in zip(ours, firsts, strict=True):
            later = Scores(*(part[first:] for part in rivals))
            yield statistics.signed_rank_tests(differences(scores[index].on(runs), later))[1]
