"""Coordinates that come with labels: in a dict, a pandas Series or the columns of a DataFrame."""

import itertools
import reprlib
from collections.abc import Mapping
from typing import Any

from benchmarks_jax.options import notices

Labels = tuple[str, ...]  # as text, so that a checkpoint can hold them


def labels_of(given: Any) -> Labels | None:
    """None for anything without labels."""
    if isinstance(given, Mapping) or hasattr(given, "iloc"):
        return tuple(map(str, given.keys()))
    return None


def _only_count(labels: Labels | None) -> bool:
    """Whether they are 0, 1, ..., which pandas supplies where the user has given none."""
    return labels == tuple(map(str, range(len(labels or ()))))


def coordinate_labels(lower: Any, upper: Any, x0: Any = None) -> Labels | None:
    """The labels of the first of these that has any. Its order is that of the coordinates."""
    first, second, third = map(labels_of, (lower, upper, x0))
    named = hasattr(lower, "iloc") and hasattr(upper, "iloc") and not any(map(_only_count, (first, second)))
    if named and set(first or ()).isdisjoint(second or ()):  # such as x_min, y_min and x_max, y_max
        return None
    found = None
    for labels in filter(None, (first, second, third)):
        if found is None or (_only_count(found) and not set(found) <= set(labels)):
            found = labels
    return found


def in_order(name: str, given: Any, labels: Labels | None) -> Any:
    """The entries or columns of `given` that have these labels, in their order. Others are left out."""
    own, is_dict = labels_of(given), isinstance(given, Mapping)
    if own is None:
        return given
    if labels is None:
        if is_dict:
            raise ValueError(f"{name} has labels, but the coordinates have none: pass a list in their order")
        return given
    places = {label: place for place, label in enumerate(own)}
    missing = [label for label in labels if label not in places]
    if own == labels or len(own) == len(labels) == 1:
        order = list(range(len(own)))
    elif missing:
        if not is_dict and (_only_count(own) or _only_count(labels)):
            return given
        if not is_dict and _may_be_renamed(own, labels):
            notices.warn(f"{name} has the labels {list(own)}, not {list(labels)}, so it is read by position")
            return given
        raise ValueError(f"{name} lacks the label {missing[0]!r}; it has {reprlib.repr(list(own))}")
    else:
        wanted = set(labels)
        if len(wanted) < len(labels) or sum(label in wanted for label in own) > len(wanted):
            raise ValueError(f"{name} cannot be read by label, since a label occurs twice")
        order = [places[label] for label in labels]
    if is_dict:
        entries = list(given.values())
        return [entries[place] for place in order]
    return given.take(order, axis=given.ndim - 1)


def _may_be_renamed(own: Labels, labels: Labels) -> bool:
    """Whether there are equally many, and none seems to stand in the place of another."""
    first, second = ([label.strip().casefold() for label in side] for side in (own, labels))
    return len(first) == len(second) and all(
        mine == theirs or (mine not in second and theirs not in first)
        for mine, theirs in zip(first, second, strict=True)
    )


def aligned(lower: Any, upper: Any, x0: Any = None) -> tuple[Any, Any, Any]:
    """The three with their coordinates in one order, and without labels."""
    labels, found = coordinate_labels(lower, upper, x0), []
    for name, given in {"lower": lower, "upper": upper, "x0": x0}.items():
        ordered = in_order(name, given, labels)
        # A point may be a row of a log with other columns. A limit without its partner is a mistake.
        if name != "x0" and labels and len(own := labels_of(given) or ()) > len(labels):
            raise ValueError(f"lower and upper must have the same length, got {len(labels)} and {len(own)}")
        found.append(ordered.to_numpy().tolist() if hasattr(ordered, "iloc") else ordered)
    return found[0], found[1], found[2]


def points_in_order(name: str, given: Any, labels: Labels | None) -> Any:
    """One point or several, by label: a row, a list of rows, a DataFrame or a dict of columns."""
    if isinstance(given, Mapping):
        columns = in_order(name, given, labels)
        if not all(getattr(column, "ndim", isinstance(column, list | tuple)) for column in columns):
            return columns
        require_same_order(**{f"{name}[{key!r}]": column for key, column in given.items()})
        if len(set(map(len, columns))) > 1:
            raise ValueError(f"{name} must have columns of equal length")
        return list(zip(*columns, strict=True))
    if hasattr(given, "iloc"):
        if given.shape[1:] == (1,) and labels and labels[1:] and set(labels) <= set(map(str, given.index)):
            given = given.iloc[:, 0]  # one point as a column
        sized = (hasattr(entry, "__len__") and not isinstance(entry, str) for entry in given)
        if given.ndim == 1 and len(given) and all(sized):
            return points_in_order(name, list(given), labels)
        if given.ndim == 1 and labels and len(labels) == 1 and labels[0] not in (labels_of(given) or ()):
            return given  # the only column, whose labels are those of the rows
        return in_order(name, given, labels)
    if isinstance(given, list | tuple):
        return [in_order(name, row, labels) for row in given]
    return given


def require_same_order(**given: Any) -> None:
    """Raise if pandas objects have the same labels in another order, since numbers go by their place here."""
    labels = {name: list(value.index) for name, value in given.items() if hasattr(value, "iloc")}
    for (name, own), (other, theirs) in itertools.combinations(labels.items(), 2):
        if own != theirs and set(own) == set(theirs):
            raise ValueError(
                f"{name} and {other} have their labels in different order: pass {other}.loc[{name}.index] "
                f"to go by label, or {other}.to_numpy() to go by position"
            )
