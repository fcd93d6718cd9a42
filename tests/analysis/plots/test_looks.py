"""An algorithm has one look in all plots of a study."""

import dataclasses

import pytest
from matplotlib.figure import Figure

from dynopt_jax.analysis import plot_curves, plot_ranks, plot_sweep
from tests.analysis.synthetic import cell, config, noisy, study

DEFAULTS = {"swarm_size": 3, "u": 0, "v": 0}


def member(part, label, problem, spec=None):
    values = noisy(1 + len(label), sum(map(ord, label + problem)), runs=4)
    made = cell(label, problem, values, samples=4, algorithm_config=config(spec or label, DEFAULTS))
    return dataclasses.replace(made, parts=(part,))


def whole(*, listed):
    cells = [
        *(
            member("rivals", name, f"p:peaks={k}", name.lower())
            for k in (1, 2)
            for name in ("A", "B", "Ours")
        ),
        *(member("shift", name, f"p:shift={k}") for k in (1, 2) for name in ("ours", "b")),
        *(member("u", f"ours:u={k}", f"q:peaks={peaks}") for k in (1, 2) for peaks in (1, 2)),
        *(member("v", f"ours:v={k}", "r") for k in (1, 2)),
    ]
    parts = {}
    for each in cells:
        parts.setdefault(each.parts[0], []).append([each.algorithm, each.problem])
    records = [{"algorithm": each.algorithm, "algorithm_config": each.algorithm_config} for each in cells]
    return study(*cells, **{"cells": records, "parts": parts} if listed else {})


def look(line):
    return line.get_color(), line.get_marker(), line.get_linestyle(), line.get_fillstyle()


def looks(plot, results, *arguments, **options):
    legend = plot(results, *arguments, **options, ax=Figure().add_subplot()).get_legend()
    return {text.get_text(): look(line) for text, line in zip(legend.texts, legend.get_lines(), strict=True)}


@pytest.mark.parametrize("listed", [True, False])
def test_a_look_lasts_through_selections_parts_and_sweeps(listed):
    results = whole(listed=listed)
    first = looks(plot_curves, results, problem="p:peaks=1")
    assert all(len(set(feature)) == 3 for feature in list(zip(*first.values(), strict=True))[:3])
    assert looks(plot_sweep, results.select(part="rivals"), "peaks") == first
    assert looks(plot_curves, results.select(algorithm="Ours"), problem="p:peaks=2") == {
        "Ours": first["Ours"]
    }
    assert looks(plot_sweep, results.select(part="shift"), "shift") == {
        "ours": first["Ours"],
        "b": first["B"],
    }
    assert looks(plot_sweep, results.select(part="v"), "v") == {"ours": first["Ours"]}
    one, two = looks(plot_sweep, results.select(part="u"), "u").values()
    assert one == first["Ours"] and two[:2] == one[:2] and two[2] != one[2]
    ranks = plot_ranks(results.select(part="shift"), ax=Figure().add_subplot())
    assert {look(line) for line in ranks.lines[1:]} == {first["Ours"], first["B"]}


def test_equal_options_under_two_labels_of_one_plot_differ():
    twins = [cell(label, "p", noisy(1, k), algorithm_config={"name": "a"}) for k, label in enumerate("xy")]
    first = looks(plot_curves, study(*twins))
    assert (
        first["x"] != first["y"]
        and looks(plot_curves, study(*twins).select(algorithm="y"))["y"] == first["y"]
    )


def test_many_lines_differ_without_their_colours():
    cells = [cell(f"a{k}", f"p:peaks={peaks}", [k + 1], samples=0) for k in range(20) for peaks in (1, 2)]
    lines = plot_sweep(study(*cells), "peaks", ax=Figure().add_subplot()).lines
    assert len({(line.get_marker(), line.get_markerfacecolor() == "white") for line in lines}) == 20
