"""Forgiving lookup of names that people type."""

import difflib
from collections.abc import Iterable


def _cased(name: str) -> str:
    return name.strip().replace("-", "_").rstrip("_")


def _plain(name: str) -> str:
    return _cased(name).lower()


def match(name: str, valid: Iterable[str], kind: str) -> str:
    """The valid name that `name` spells, ignoring case and `-` against `_`. The exact name comes first.

    Raises:
        ValueError: with one line that gives the nearest valid name.
    """
    valid = list(dict.fromkeys(valid))
    if name in valid:
        return name
    for form in _cased, _plain:
        fitting = [candidate for candidate in valid if form(candidate) == form(name)]
        if len(fitting) > 1:
            raise ValueError(f"{kind} {name!r} could be {' or '.join(map(repr, fitting))}; write it exactly")
        if fitting:
            return fitting[0]
    spellings = {_plain(candidate): candidate for candidate in valid}
    nearest = difflib.get_close_matches(_plain(name), spellings, n=1, cutoff=0.5)
    if nearest:
        raise ValueError(f"unknown {kind} {name!r}; did you mean {spellings[nearest[0]]!r}?")
    raise ValueError(f"unknown {kind} {name!r}; choose from {', '.join(spellings.values()) or 'nothing'}")
