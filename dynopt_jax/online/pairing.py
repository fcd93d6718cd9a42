"""Which of the points that were asked for a measured point stands for.

Slots have roles. A sentry that gets another point's value reports a change, and a particle takes it to heart.
"""

import collections

import numpy as np

MAX_PAIRED = 4_000  # points that equal none of those asked for; pairing takes cubic time
_CLEARLY = 4  # another order must fit this many times better, in squared distance


def places_of(
    applied: np.ndarray, asked: np.ndarray, box: np.ndarray, *, exact: bool = False
) -> np.ndarray | None:
    """For each applied point (k, D), its place among those asked for (n, D). None if they are in order.

    Args:
        exact: take only the very points that were asked for as a sign of another order.
    """
    count, whole = len(applied), len(applied) == len(asked)
    if len(asked) == 1 or np.array_equal(applied, asked[:count]) or (whole and _is_rounding(applied, asked)):
        return None
    sides = np.where(box[1] > box[0], box[1].astype(float) - box[0], 1)
    # An offset of all points says nothing about their order, and would drown the distances within a swarm.
    origins = [np.median(points, axis=0) if whole else box[0] for points in (applied, asked)]
    found, wanted = (applied.astype(float) - origins[0]) / sides, (asked.astype(float) - origins[1]) / sides

    def misfit(errors: np.ndarray) -> float:
        return float(np.sum((errors - whole * errors.mean(axis=0)) ** 2))

    in_order, places = misfit(found - wanted[:count]), _equal_places(applied, asked)
    if len(rest := np.flatnonzero(places < 0)):
        if exact:
            return None
        free = np.setdiff1d(np.arange(len(asked)), places)
        if len(rest) * len(free) > MAX_PAIRED**2:
            if in_order * _CLEARLY < 2 * count * wanted.var(axis=0).sum():  # the misfit of a random order
                return None
            raise ValueError(
                f"points that differ from those asked for must be in their order, if over {MAX_PAIRED:,}"
            )
        places[rest] = free[_nearest_places(found[rest], wanted[free])]
    # An actuator's scatter alone makes some other order fit a little better.
    is_clear = misfit(found - wanted[places]) * _CLEARLY < in_order
    if is_clear or (whole and _is_rounding(applied, asked[places])):
        return _repeats_in_order(places, applied)
    return None


def _is_rounding(applied: np.ndarray, asked: np.ndarray) -> bool:
    """Whether each coordinate keeps its ranks, as under rounding, an offset or clipping.

    No other pairing then has a smaller sum of squared distances.
    """
    ranked = np.take_along_axis(applied, np.lexsort((applied, asked), axis=0), axis=0)
    return bool((ranked[1:] >= ranked[:-1]).all())


def _places_by_point(points: np.ndarray) -> dict[bytes, collections.deque[int]]:
    places = collections.defaultdict[bytes, collections.deque[int]](collections.deque)
    for place, point in enumerate(points + 0):  # which makes 0 of -0
        places[point.tobytes()].append(place)
    return places


def _equal_places(applied: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """-1 for a point that equals none. Distances could not tell the points of a converged swarm apart."""
    waiting = _places_by_point(asked)
    return np.array([left.popleft() if (left := waiting.get(x.tobytes())) else -1 for x in applied + 0])


def _nearest_places(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    return linear_sum_assignment(cdist(found, wanted, "sqeuclidean"))[1]


def _repeats_in_order(places: np.ndarray, applied: np.ndarray) -> np.ndarray:
    """Readings of one and the same point take its places in the order in which they were told."""
    for rows in map(list, _places_by_point(applied).values()):
        places[rows] = np.sort(places[rows])
    return places
