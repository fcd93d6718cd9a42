"""Which of some cells did better: on the runs that they share, and with no gain from breaking a constraint.

Every test, order and ranking goes through here, so that they all follow one rule.
"""

import collections
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from dynopt_jax.analysis.stats import statistics


class Scores(NamedTuple):
    """A cell's runs, in the order of their numbers. Fewer violations win a run, then the lower loss.

    Attributes:
        violations: the share of points that broke a constraint; 0 if the measure charges for that itself.
            Only whole percent count, so that one bad point in a thousand does not outweigh all the others.
        losses: the measure, so that lower is better. Both are +inf for a run that found nothing.
    """

    runs: np.ndarray
    violations: np.ndarray
    losses: np.ndarray

    def on(self, runs: np.ndarray) -> "Scores":
        """Only these of its runs, which must be sorted."""
        if len(runs) == len(self.runs):
            return self
        rows = np.searchsorted(self.runs, runs)
        return Scores(*(part[rows] for part in self))


def _whole_percent(shares: np.ndarray | float) -> np.ndarray:
    return np.floor(100 * np.asarray(shares) + 1e-4)  # a share may have been rounded, to float32 at worst


def shared_runs(runs: Iterable[np.ndarray]) -> np.ndarray:
    """The sorted numbers that all have."""
    distinct = {each.tobytes(): np.sort(each) for each in runs}
    return functools.reduce(np.intersect1d, distinct.values())


def on_shared_runs(scores: Sequence[Scores]) -> list[Scores]:
    runs = shared_runs(each.runs for each in scores)
    return [each.on(runs) for each in scores]


def _stacked(scores: Sequence[Scores]) -> Scores:
    return Scores(*map(np.array, zip(*scores, strict=True)))


def differences(a: Scores, b: Scores) -> np.ndarray:
    """Run by run, negative where `a` won. A win by fewer violations outweighs any by the measure."""
    ours, theirs = _whole_percent(a.violations), _whole_percent(b.violations)
    outright = np.where(ours < theirs, -np.inf, np.inf)
    return np.where(ours == theirs, statistics.gaps(a.losses, b.losses), outright)


def levels(scores: Sequence[Scores]) -> np.ndarray:
    """One number (cells, runs) that orders all runs of cells which have equally many."""
    _, violations, losses = _stacked(scores)
    parts = _whole_percent(violations), losses
    major, minor = (stats.rankdata(part, "dense").astype(np.int64) for part in parts)
    return (major * (losses.size + 1) + minor).reshape(losses.shape)


def places(scores: Sequence[Scores]) -> np.ndarray:
    """For cells with the same runs, how many of them are ahead of each.

    The number of failed runs decides first, so that failing never pays. Then the mean violations do, and
    the mean loss, over the runs in which none of those that are still level failed.
    """
    failed = np.isinf(np.stack([each.losses for each in scores]))
    counts: np.ndarray = failed.sum(axis=1)
    sound = {count: ~failed[counts == count].any(axis=0) for count in set(counts.tolist())}
    keys = [
        (
            count,
            float(_whole_percent(each.violations[kept].mean())),
            statistics.mean_and_std(each.losses[kept])[0],
        )
        if (kept := sound[count]).any()
        else (count, 0.0, 0.0)
        for each, count in zip(scores, counts.tolist(), strict=True)
    ]
    ahead = {key: place for place, key in reversed(list(enumerate(sorted(keys))))}
    return np.array([ahead[key] for key in keys])


def _meetings(scores: Sequence[Scores]) -> Iterator[tuple[list[int], list[int], np.ndarray]]:
    """Each two groups of cells with the same runs, and each group with itself, with the runs they share."""
    groups = collections.defaultdict(list)
    for index, each in enumerate(scores):
        groups[each.runs.tobytes()].append(index)
    for ours, theirs in itertools.combinations_with_replacement(groups.values(), 2):
        yield ours, theirs, np.intersect1d(scores[ours[0]].runs, scores[theirs[0]].runs, assume_unique=True)


def best_first(scores: Sequence[Scores]) -> list[int]:
    """The cells by how many others are ahead of them, each on the runs that the two share.

    With the same runs throughout, that is the order of `places`. Of cells that are level, the one that met
    more rivals comes first, and then the one with more runs.
    """
    defeats, met = np.zeros((2, len(scores)), int)
    for ours, theirs, runs in _meetings(scores):
        if not len(runs):
            continue
        members = ours if ours is theirs else ours + theirs
        place = dict(zip(members, places([scores[index].on(runs) for index in members]), strict=True))
        for side, rivals in [(ours, theirs), (theirs, ours)][: 1 if ours is theirs else 2]:
            defeats[side] += np.searchsorted(sorted(place[i] for i in rivals), [place[i] for i in side])
            met[side] += len(rivals)
    return sorted(range(len(scores)), key=lambda i: (defeats[i], -met[i], -len(scores[i].runs)))


def p_values_of_all_pairs(scores: Sequence[Scores]) -> Iterator[np.ndarray]:
    """Of the signed-rank test. There are many, so each cell is tested against a whole group at once."""
    for ours, theirs, runs in _meetings(scores):
        rivals = _stacked([scores[index].on(runs) for index in theirs])
        for row, index in enumerate(ours):
            later = Scores(*(part[row + 1 :] for part in rivals)) if ours is theirs else rivals
            yield statistics.signed_rank_tests(differences(scores[index].on(runs), later))[1]
