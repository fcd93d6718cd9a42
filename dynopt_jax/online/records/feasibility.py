"""Whether a recommended point meets constraints that are read with noise, judged by the readings round it."""

import numpy as np

WINDOW = 200  # readings
_PROOF = 12  # this many in a row that meet a constraint settle it
_NEAR = 3  # times the median distance. Further readings are visits to other peaks
_STRAY = 5  # standard deviations from its neighbours, the most that one reading counts for
_FEW = 8  # readings, too few to tell their own noise
# A shift of the mean, in standard errors. A rise is believed sooner, since doubt is the cheaper mistake.
_RISE, _FALL = 4.0, 5.0


def seems_feasible(offsets: np.ndarray, constraints: np.ndarray) -> bool:
    """For constraints (n, C), oldest first, read at offsets (n, D) from the point, in shares of the box."""
    distances = np.abs(offsets).max(axis=1)
    return all(map(_is_met, constraints[distances <= _NEAR * np.median(distances)].T))


def _is_met(readings: np.ndarray) -> bool:
    readings = readings[~np.isnan(readings)]
    if not len(readings) or np.isinf(readings[-1]):  # -inf is a limit that is switched off
        return bool(len(readings) and readings[-1] < 0)
    if (readings[-_PROOF:] <= 0).all():
        return True
    readings = readings[np.flatnonzero(np.isinf(readings)).max(initial=-1) + 1 :]
    readings = readings / (np.abs(readings).max() or 1)  # sums must not overflow
    noise = _noise(readings)
    # Probes on both sides of the point pass for noise, and would hide the first reading of a breach.
    if len(readings) > _FEW and readings[-1] > max(readings[:-1].max() + noise / 2, 0):
        return False
    # One stray reading is no shift, so it takes two to show a return.
    padded = np.r_[readings[0], readings, np.inf]
    levels = np.sort([padded[:-2], padded[1:-1], padded[2:]], axis=0)[1]
    readings = np.clip(readings, levels - _STRAY * noise, levels + _STRAY * noise)
    while start := _shift(levels, noise):
        readings, levels = readings[start:], levels[start:]
        noise = _noise(readings) if len(readings) >= _FEW else noise
    doubt = 3 if len(readings) < _PROOF else 1  # standard errors
    return bool(readings.mean() + doubt * noise / np.sqrt(len(readings)) <= 0)


def _noise(readings: np.ndarray) -> float:
    """The standard deviation, from the upper quartile of successive differences, which ignores a shift."""
    differences = np.sort(np.abs(np.diff(readings)))
    return float(differences[3 * len(differences) // 4]) / 1.627 if len(differences) else 0.0


def _shift(readings: np.ndarray, noise: float) -> int:
    """Where the mean has most clearly shifted, by the CUSUM statistic; 0 if nowhere."""
    count = len(readings)
    if count < 2:
        return 0
    before = np.arange(1, count)
    rises = -np.cumsum(readings - readings.mean())[:-1] * np.sqrt(count / (before * (count - before)))
    evidence = np.maximum(rises / _RISE, -rises / _FALL)
    # The noise is itself uncertain, the more so with few readings.
    return int(evidence.argmax()) + 1 if evidence.max() > noise * (1 + 4 / count) else 0
