"""Numbers as text, with the digits that tell them apart. The report and the terminal follow one rule."""

import bisect
import math
from collections.abc import Callable, Iterable

MISSING = "n/a"
_ROUNDING = 1e-13  # values that are relatively closer than this need not be told apart
Digits = Callable[..., int]


def number(value: float, digits: int = 3) -> str:
    """A number with this many significant digits, or all of those before its decimal point."""
    if not math.isfinite(value) or value == 0:
        return "0" if value == 0 else MISSING
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -4 < int(exponent) < 5:
        return f"{value:.{max(digits - 1 - int(exponent), 0)}f}"
    return f"{mantissa}e{int(exponent)}"


def apart(values: Iterable[float]) -> Digits:
    """For figures that stand side by side: how many digits, of at least so many, tell one from the others."""
    ordered = sorted(filter(math.isfinite, values))

    def needed(value: float, least: int, printed: Callable[[float, int], str] = number) -> int:
        if not math.isfinite(value):
            return least
        below = bisect.bisect_left(ordered, value - _ROUNDING * abs(value))
        above = bisect.bisect_right(ordered, value + _ROUNDING * abs(value))
        neighbours = ordered[max(below - 1, 0) : below] + ordered[above : above + 1]
        while any(float(printed(value, least)) == float(printed(other, least)) for other in neighbours):
            least += 1
        return least

    return needed
