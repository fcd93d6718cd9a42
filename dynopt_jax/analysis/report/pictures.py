"""The report's plots. Drawing takes nearly all of its time, so their number is bounded over all parts."""

import base64
import functools
import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from benchmarks_jax.options import notices
from dynopt_jax.analysis.grouping import ProblemGroup, words
from dynopt_jax.analysis.plots import charts, style
from dynopt_jax.analysis.report.section import Section
from dynopt_jax.analysis.stats.rankings import Ranking
from dynopt_jax.analysis.sweeps import is_number, panels, sweeps

MAX_PLOTTED_PROBLEMS = 24
MAX_SWEEP_PLOTS = 24
MAX_RANK_PLOTS = 6
MAX_RECORDED_PLOTS = 12
_MAX_IN_DIAGRAM = 30  # algorithms


class Picture(NamedTuple):
    address: str
    description: str
    width: int  # on the page, in CSS pixels
    height: int


def _picture(description: str, draw: Callable[..., None], *arguments: Any) -> Picture:
    figure = Figure()
    ax = figure.add_subplot()
    with notices.ignoring("Glyph .* missing"), io.BytesIO() as png:  # the table beside it has the label
        draw(ax, *arguments)
        style.fit(ax)
        figure.savefig(png, format="png", dpi=144)
        address = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return Picture(address, description, *(round(86 * inches) for inches in figure.get_size_inches()))


def _spread(items: list[Any], most: int) -> list[Any]:
    """At most `most` items, evenly spaced from the first to the last."""
    if len(items) <= most:
        return items
    return [items[round(index * (len(items) - 1) / max(most - 1, 1))] for index in range(most)]


def _in_turn(lists: Sequence[Sequence[Any]], most: int) -> list[int]:
    """How many to take of each list, if each gets its first before any gets its second."""
    order = sorted((place, index) for index, items in enumerate(lists) for place in range(len(items)))
    taken = [index for _, index in order[:most]]
    return [taken.count(index) for index in range(len(lists))]


def sweep_pictures(sections: list[Section], algorithms: Any) -> dict[Section, tuple[list[Picture], int]]:
    """The plots of numeric sweeps, with every option before more of one; and how many there could be."""
    plots = [
        (section, panels(sweep))
        for section in sections
        for sweep in sweeps(section.groups)
        if sum(map(is_number, sweep.settings)) > 1
    ]
    found: dict[Section, tuple[list[Picture], int]] = {section: ([], 0) for section in sections}
    for (section, own), count in zip(
        plots, _in_turn([own for _, own in plots], MAX_SWEEP_PLOTS), strict=True
    ):
        drawn = [_picture(f"Sweep over {s.option}", charts.draw_sweep, s, algorithms) for s in own[:count]]
        found[section] = found[section][0] + drawn, found[section][1] + len(own)
    return found


def rank_pictures(sections: list[Section], algorithms: Any) -> dict[Section, list[list[Picture]]]:
    """For the first rankings of each part."""

    def pictures(ranking: Ranking) -> list[Picture]:
        drawn = [_picture("Mean ranks", charts.draw_ranks, ranking, algorithms)]
        if 2 < len(ranking.algorithms) <= _MAX_IN_DIAGRAM:
            drawn.append(
                _picture("Critical differences", charts.draw_critical_difference, ranking, algorithms)
            )
        return drawn

    counts = _in_turn([section.rankings for section in sections], MAX_RANK_PLOTS)
    return {s: list(map(pictures, s.rankings[:count])) for s, count in zip(sections, counts, strict=True)}


def problem_pictures(sections: list[Section], algorithms: Any) -> dict[ProblemGroup, list[Picture]]:
    """Within a part, problems with several algorithms come first when not all can be drawn."""
    pictures, recorded = {}, 0
    for section, most in zip(
        sections, _in_turn([s.groups for s in sections], MAX_PLOTTED_PROBLEMS), strict=True
    ):
        chosen = _spread([group for group in section.groups if len(group.cells) > 1], most)
        chosen += _spread([group for group in section.groups if len(group.cells) == 1], most - len(chosen))
        for group in chosen:
            wanted: list[tuple[str, Callable[..., None]]] = []
            if charts.has_curves(group):
                wanted.append(("Progress against evaluations", charts.draw_curves))
                for name in charts.recorded_names(group)[: MAX_RECORDED_PLOTS - recorded]:
                    wanted.append((words(name), functools.partial(charts.draw_curves, measure=name)))
                    recorded += 1
            if len(group.cells) > 1 or len(section.groups) == 1:
                wanted.append(("Box plot of the runs", charts.draw_boxes))
            pictures[group] = [
                _picture(f"{name} on {group.problem}", draw, group, algorithms) for name, draw in wanted
            ]
    return pictures
