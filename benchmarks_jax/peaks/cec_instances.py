"""The twelve settings that the CEC competitions on dynamic optimization give to each of their benchmarks."""

_MAX_ROTATION_ENTRIES = 10_000_000
_SECOND = {"peaks": 10, "period": 5000, "dimension": 5, "shift": 1}
_DIFFERENCES_FROM_SECOND: dict[int, dict[str, int]] = {
    1: {"peaks": 5},
    2: {},
    3: {"peaks": 25},
    4: {"peaks": 50},
    5: {"peaks": 100},
    6: {"period": 2500},
    7: {"period": 1000},
    8: {"period": 500},
    9: {"dimension": 10},
    10: {"dimension": 20},
    11: {"shift": 2},
    12: {"shift": 5},
}


def settings(instance: str) -> dict[str, int]:
    """The peaks, period, dimension and shift of an instance such as "F8" or "P8"."""
    return _SECOND | _DIFFERENCES_FROM_SECOND[int(instance[1:])]


def require_room_for_rotations(peaks: int, dimension: int) -> None:
    """Raise if a matrix for each peak would take too much memory."""
    if (entries := peaks * dimension**2) > _MAX_ROTATION_ENTRIES:
        raise ValueError(f"peaks x dimension^2 must be at most {_MAX_ROTATION_ENTRIES:,}, got {entries:,}")
