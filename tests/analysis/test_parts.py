"""The parts of a study are tested and ranked apart."""

import dataclasses

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from dynopt_jax.analysis import compare, rank, summarize, table, write_report
from dynopt_jax.core.results import Results
from tests.analysis.synthetic import cell, noisy, study

CHPSOLS = {"name": "chpsols", "radius": 5}
PARTS = {
    "rivals": {"CHPSOLS": (1, CHPSOLS), "mqso": (1.03, {"name": "mqso"}), "cde": (2, {"name": "cde"})},
    "sweep": {"chpsols": (1, CHPSOLS)}
    | {f"chpsols:radius={r}": (r, CHPSOLS | {"radius": r}) for r in (2, 3, 4)},
}


def cells(part, **fields):
    return [
        cell(name, p, noisy(level, int(100 * level) + k), algorithm_config=config, seed=0, **fields)
        for k, p in enumerate(["p", "q", "r"] if part == "rivals" else ["p"])
        for name, (level, config) in PARTS[part].items()
    ]


WHOLE = study(*(each for part in PARTS for each in cells(part, parts=(part,))))


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize(
    "function", [summarize, compare, rank, lambda r: compare(r, baseline=r.cells[0].algorithm)]
)
def test_a_part_has_the_same_figures_as_when_it_is_alone(function, part):
    alone = function(study(*cells(part))).drop(columns="ranking", errors="ignore")
    for results in WHOLE, WHOLE.select(part=part):
        found = function(results).query("part == @part").reset_index(drop=True)
        assert len(found) and found.columns[-1] == "part"
        assert_frame_equal(found[alone.columns], alone)


def test_without_parts_all_cells_of_a_problem_are_one_family():
    pooled = compare(study(*cells("rivals"), *cells("sweep")), baseline="CHPSOLS").set_index("algorithm")
    assert "part" not in pooled and "chpsols" in pooled.index
    apart = compare(WHOLE, baseline="CHPSOLS").query("problem == 'p'").set_index("algorithm")
    assert pooled.query("problem == 'p'").loc["cde", "p_holm"] == 3 * apart.loc["cde", "p_holm"]


def test_one_configuration_counts_once_in_a_part():
    both = study(*(dataclasses.replace(each, parts=("all",)) for each in WHOLE.cells))
    assert "chpsols" not in set(summarize(both)["algorithm"])
    other_code = [
        cell(name, "p", noisy(1, k), algorithm_config=CHPSOLS, parts=("x",)) for k, name in enumerate("ab")
    ]
    assert summarize(study(*other_code))["algorithm"].tolist() == ["a", "b"]


def test_runs_that_name_no_part_join_those_that_have_their_problem():
    rows = pd.DataFrame(
        {"algorithm": "theirs", "problem": "p", "run": range(20), "offline_error": noisy(3, 9)}
    )
    for given, parts in (rows, ["rivals", "sweep"]), (rows.assign(part="rivals"), ["rivals"]):
        results = WHOLE + Results.from_frame(given)
        assert summarize(results).query("algorithm == 'theirs'")["part"].tolist() == parts
        assert "theirs" in set(table(results.select(part="rivals")).to_frame()["algorithm"])


def test_a_table_is_of_one_part():
    with pytest.raises(ValueError, match="'rivals', 'sweep' are tested apart"):
        table(WHOLE)
    found = table(WHOLE.select(part="sweep"), baseline="CHPSOLS").to_frame()
    assert found["algorithm"].tolist() == list(PARTS["sweep"]) and found["mark"][0] == ""


@pytest.mark.slow
def test_each_part_is_a_section_of_the_report(tmp_path, blank_pictures):
    page = write_report(WHOLE, tmp_path, baseline="CHPSOLS").read_text("utf-8")
    assert "Algorithms: 6<" in page
    _, rivals, sweep = page.split('<h2 class="part"')
    assert "Ranks over 3 problems" in rivals and "radius" not in rivals
    assert "Against chpsols" in sweep and "Sweep over radius" in sweep and "mqso" not in sweep
    assert "## Part sweep: Ranks over 20 runs" in (tmp_path / "report.md").read_text("utf-8")
    tests = pd.read_csv(tmp_path / "report-tests.csv")
    assert_frame_equal(tests, compare(WHOLE, baseline="CHPSOLS"))
