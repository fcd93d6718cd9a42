"""Labels as plain text, broken into lines that fit."""

import collections
import functools
import re
from collections.abc import Callable, Sequence

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from benchmarks_jax.options import notices

# Where a line may break, from the best place to the worst. A comma within a number is no such place.
_BREAKS = r"(?<=[: ])(?! )|(?<=,)(?![ \d])", r"(?<=[_=./-])", r"(?<=.)"
_HINTING = 1.04  # on a screen, letters are widened to whole pixels


def one_line(label: str) -> str:
    """A label without line breaks and control characters."""
    return "".join(character if character.isprintable() else " " for character in label)


@functools.lru_cache(maxsize=4096)
def _advance(character: str, font: FontProperties) -> float:
    with notices.ignoring("Glyph .* missing"):  # drawing it gives the warning
        framed, frame = (
            text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
            for text in (f"|{character}|", "||")
        )
    return (framed - frame) / font.get_size_in_points()


def width(text: str, size: float) -> float:
    """Of its longest line, in points. It needs no renderer, so a layout is the same in every format."""
    font = FontProperties(size=10)
    advances = {character: _advance(character, font) for character in set(text) - {"\n"}}
    return _HINTING * size * max(sum(map(advances.__getitem__, line)) for line in text.split("\n"))


def _pieces(text: str, fits: Callable[[str], bool], level: int = 0) -> list[str]:
    if fits(text) or level == len(_BREAKS):
        return [text]
    return [piece for part in re.split(_BREAKS[level], text) for piece in _pieces(part, fits, level + 1)]


def lines(label: str, points: float, size: float) -> list[str]:
    """The label in lines of at most this width."""

    def fits(text: str) -> bool:
        return width(text.rstrip(), size) <= points

    found = [""]
    for piece in _pieces(one_line(label), fits):
        if found[-1] and not fits(found[-1] + piece):
            found.append("")
        found[-1] += piece
    return [line.rstrip() for line in found]


def longest_word(label: str, size: float) -> float:
    """The least width in which it breaks only at good places."""
    return max(width(word.rstrip(), size) for word in re.split(_BREAKS[0], one_line(label)))


def briefer(names: Sequence[str]) -> list[str]:
    """Labels of the form `name:key=value,...`, with "…" for the options that all of that name share."""
    specs = [re.fullmatch(r"([^:\s]+:)(\S+)(.*)", name) for name in names]
    families = collections.defaultdict(list)
    for spec in filter(None, specs):
        families[spec[1]].append(set(spec[2].split(",")))

    def brief(name: str, options: str, rest: str) -> str:
        shared = set.intersection(*families[name])
        own = [option for option in options.split(",") if option not in shared]
        return f"{name}{','.join(own)}…{rest}" if own and shared else name + options + rest

    return [brief(*spec.groups()) if spec else name for name, spec in zip(names, specs, strict=True)]


def wrapped(label: str, points: float, size: float, most: int = 3) -> str:
    """Text that Matplotlib shows as it is, in at most `most` lines. One that needs more loses its middle."""
    label = one_line(label)
    found = lines(label, points, size)
    kept = min(len(label), int(3 * most * points / size))
    while len(found) > most and (kept := kept - 1 - kept // 16) > 1:
        found = lines(f"{label[: kept // 2]}…{label[kept // 2 - kept :]}", points, size)
    return "\n".join(found[:most]).replace("$", r"\$")
