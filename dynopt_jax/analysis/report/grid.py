"""Where each cell stands in a table whose rows and columns are labels or options."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dynopt_jax.analysis.grouping import ProblemGroup
from dynopt_jax.analysis.sweeps import is_number, text, written_options
from dynopt_jax.core.cells.options import SIDES, Side, flat, options_of
from dynopt_jax.core.cells.selection import listed, option_named
from dynopt_jax.core.results import CellResult

_ABSENT = "n/a"  # the setting of a cell that has no such option

Member = tuple[ProblemGroup, CellResult]
Settings = tuple[Any, ...]  # one for each key of the rows, or of the columns


class Key(NamedTuple):
    """What a table's rows or columns go by: a side's label, or one of its options."""

    side: Side
    option: str | None = None

    @property
    def name(self) -> str:
        return self.option.removesuffix(".name") if self.option else self.side

    def of(self, member: Member) -> Any:
        group, cell = member
        if self.option is None:
            return group.problem if self.side == "problem" else cell.algorithm
        return dict(flat(options_of(cell, self.side))).get(self.option, _ABSENT)


class Grid(NamedTuple):
    row_keys: list[Key]
    column_keys: list[Key]
    rows: list[Settings]
    columns: list[Settings]
    members: dict[tuple[Settings, Settings], Member]

    @property
    def names(self) -> dict[Key, str]:
        """Of the keys; an option that both sides have says whose it is."""
        keys = self.row_keys + self.column_keys
        plain = [key.name for key in keys]
        return {key: key.name if plain.count(key.name) == 1 else f"{key.side}.{key.name}" for key in keys}

    def heading(self, column: Settings) -> str:
        pairs = zip(self.column_keys, column, strict=True)
        return ", ".join(f"{self.names[key]}={text(v)}" if key.option else str(v) for key, v in pairs)

    def transposed(self) -> "Grid":
        members = {place[::-1]: member for place, member in self.members.items()}
        return Grid(self.column_keys, self.row_keys, self.columns, self.rows, members)

    @property
    def has_algorithms_across(self) -> bool:
        """Whether each row is a problem and each column an algorithm."""
        sides = [{key.side for key in keys} for keys in (self.row_keys, self.column_keys)]
        return sides == [{"problem"}, {"algorithm"}]

    def constant(self, side: Side) -> str:
        """What all cells have in common on this side, as a spec; empty if the table shows the labels."""
        if Key(side) in self.row_keys + self.column_keys:
            return ""
        members = _one_per_label(list(self.members.values()), side)
        return Key(side).of(members[0]) if len(members) == 1 else _shared_spec(members, side)


def _one_per_label(members: Sequence[Member], side: Side) -> list[Member]:
    return list({Key(side).of(member): member for member in members}.values())


def _written_keys(members: list[Member], side: Side) -> list[Key]:
    """The options that the labels set, if all are specs of one name. Others follow from these."""
    written = [written_options(cell, side) for _, cell in members]
    if None in written or len({options_of(cell, side)["name"] for _, cell in members}) > 1:
        return []
    mentioned = set().union(*filter(None, written))
    options = dict.fromkeys(name for _, cell in members for name, _ in flat(options_of(cell, side)))
    return [Key(side, name) for name in options if name.removesuffix(".name").split(".")[-1] in mentioned]


def _spec(keys: Sequence[Key], member: Member) -> str:
    return ",".join(f"{key.name}={text(key.of(member))}" for key in keys)


def _shared_spec(members: list[Member], side: Side, swept: str = "") -> str:
    same = [
        k for k in _written_keys(members, side) if k.option != swept and len(set(map(k.of, members))) == 1
    ]
    names = {str(options_of(cell, side).get("name")) for _, cell in members}
    return f"{min(names)}{':' * bool(same)}{_spec(same, members[0])}" if len(names) == 1 else ""


def short_problems(members: list[Member], swept: str) -> tuple[str, list[str]]:
    """For problems that are specs of one name: what they share, and in what each differs, but for `swept`."""
    keys = [
        k for k in _written_keys(members, "problem") if k.option != swept and len(set(map(k.of, members))) > 1
    ]
    return _shared_spec(members, "problem", swept), [_spec(keys, member) for member in members]


def _telling_keys(members: Sequence[Member], side: Side) -> list[Key]:
    """Options that tell a side's labels apart, with their defaults too; or else the label."""
    members = _one_per_label(members, side)
    keys = [key for key in _written_keys(members, side) if len({key.of(member) for member in members}) > 1]
    return keys if len({tuple(key.of(m) for key in keys) for m in members}) == len(members) else [Key(side)]


def _default_rows(members: Sequence[Member], columns: list[Key]) -> list[Key]:
    """All that varies and is not a column."""
    rows = []
    for side in reversed(SIDES):
        given = [key for key in columns if key.side == side]
        own = _one_per_label(members, side)
        if len({tuple(key.of(member) for key in given) for member in own}) < len(own):
            keys = _telling_keys(members, side) if side == "problem" or given else [Key(side)]
            rows += [key for key in keys if key not in columns]
    return rows or [Key("algorithm" if Key("problem") in columns else "problem")]


def _keys(given: Any, what: str, cells: list[CellResult]) -> list[Key]:
    names = listed(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{what} must be 'algorithm', 'problem', an option or a list of them, got {given!r}")
    sides: dict[str, Key] = {side: Key(side) for side in SIDES}
    return [sides.get(name.lower()) or Key(*option_named(name, cells)) for name in names]


def _in_order(found: list[Settings]) -> list[Settings]:
    """Numbers rise. Other settings come after them, in the study's order."""
    distinct = list(dict.fromkeys(found))
    firsts = [{v: place for place, v in enumerate(dict.fromkeys(own))} for own in zip(*distinct, strict=True)]

    def places(settings: Settings) -> list[tuple[int, float]]:
        return [(0, v) if is_number(v) else (1, first[v]) for v, first in zip(settings, firsts, strict=True)]

    return sorted(distinct, key=places)


def grid_of(groups: Sequence[ProblemGroup], rows: Any, columns: Any) -> Grid:
    """`rows` may be None. Each place must have one cell at most."""
    every = [(group, cell) for group in groups for cell in group.cells]
    cells = [cell for _, cell in every]
    column_keys = _keys(columns, "columns", cells)
    row_keys = _default_rows(every, column_keys) if rows is None else _keys(rows, "rows", cells)
    keys = row_keys + column_keys
    if twice := [key.name for key in keys if keys.count(key) > 1]:
        raise ValueError(f"{twice[0]} is given twice among the rows and columns")
    members: dict[tuple[Settings, Settings], Member] = {}
    for member in every:
        place = tuple(key.of(member) for key in row_keys), tuple(key.of(member) for key in column_keys)
        if (other := members.setdefault(place, member)) is not member:
            pair = other, member
            missing = [key.name for side in SIDES for key in _telling_keys(pair, side) if key not in keys]
            raise ValueError(
                f"{' and '.join(f'{cell.algorithm} on {group.problem}' for group, cell in pair)} would share "
                f"one entry; add {', '.join(missing)} to the rows or columns, or leave one out with select"
            )
    down, across = (_in_order(list(own)) for own in zip(*members, strict=True))
    return Grid(row_keys, column_keys, down, across, members)
