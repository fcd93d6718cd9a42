import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from dynopt_jax.analysis import rank, table, write_report
from dynopt_jax.core.results import Results
from tests.analysis.report.test_report import tables_in
from tests.analysis.synthetic import HOSTILE, cell, noisy, study

MINUS = "\N{MINUS SIGN}"
STEPS = np.tile([-0.1, 0.1], 10)  # their standard error is 0.0229


def shown(made):
    return tables_in(MarkdownIt().enable("table").render(made.to_markdown()))[0]


@pytest.fixture(scope="module")
def results():
    levels = {"mpb:peaks=20": (3, 5, 2), "mpb": (1, 2, 1), "mpb:peaks=5": (1, 3, 4)}
    names = "mQSO", "ours", "FTMPSO"
    return study(
        *(
            cell(name, problem, dict(zip(["ours", "mQSO", "FTMPSO"], own, strict=True))[name] + STEPS)
            for problem, own in levels.items()
            for name in names
        )
    )


EXPECTED = [
    ["peaks", "ours", "mQSO", "FTMPSO"],
    ["5", "**1.00 (0.02)**", f"3.00 (0.02) {MINUS}", f"4.00 (0.02) {MINUS}"],
    ["10", "**1.00 (0.02)**", f"2.00 (0.02) {MINUS}", "**1.00 (0.02)** ≈"],
    ["20", "3.00 (0.02)", f"5.00 (0.02) {MINUS}", "**2.00 (0.02)** +"],
    [f"+ / ≈ / {MINUS}", "", "0 / 0 / 3", "1 / 1 / 1"],
    ["mean rank", "1.50", "2.67", "1.83"],
]


def test_the_table_has_means_marks_counts_and_ranks_with_default_values_in_their_place(results):
    made = table(results, baseline="ours")
    assert shown(made) == tables_in(made._repr_html_())[0] == EXPECTED
    assert shown(table(results, rows=["Peaks"], columns="algorithm", baseline="OURS")) == EXPECTED
    assert "signed-rank test over paired runs, Holm's correction over the rivals" in made.to_markdown()
    ranks = made.to_frame().groupby("algorithm")["rank"].mean()
    assert ranks.to_dict() == pytest.approx(rank(results).set_index("algorithm")["mean_rank"].to_dict())


def test_with_the_algorithms_down_the_side_the_totals_are_columns(results):
    rows = shown(table(results, columns="peaks", baseline="ours"))
    assert rows[0] == ["algorithm", "peaks=5", "peaks=10", "peaks=20", f"+ / ≈ / {MINUS}", "mean rank"]
    assert sorted(rows[1:]) == sorted(map(list, list(zip(*EXPECTED, strict=True))[1:]))


def test_without_a_baseline_there_are_no_marks(results):
    made = table(results)
    assert set(made.to_frame()["mark"]) == {""} and "≈" not in made.to_markdown()
    assert shown(made)[-1] == ["mean rank", "2.67", "1.50", "1.83"]


def test_two_options_of_an_algorithm_make_a_grid():
    labels = {(u, size): f"upso:u={u},swarm_size={size}" for u in (0.5, 0.1) for size in (20, 5)}
    made = table(
        study(*(cell(name, "p", u + size + STEPS) for (u, size), name in labels.items())), columns="u"
    )
    assert shown(made) == [
        ["swarm_size", "u=0.1", "u=0.5"],
        ["5", "**5.10 (0.02)**", "5.50 (0.02)"],
        ["20", "20.10 (0.02)", "20.50 (0.02)"],
    ]
    assert "of upso on p" in made.to_markdown()


def test_a_missing_cell_leaves_a_gap_and_its_problem_out_of_the_ranks(results):
    made = table(study(*results.cells[:-1]), baseline="ours")
    assert shown(made)[1][-1] == "" and shown(made)[-1] == ["mean rank", "1.75", "3.00", "1.25"]
    assert "over the 2 problems" in made.to_markdown()


def test_an_entry_that_is_not_paired_says_so(results):
    rows = {"algorithm": "theirs", "problem": "MPB", "run": range(20), "offline_error": 9 + STEPS}
    made = table(results + Results.from_frame(pd.DataFrame(rows)), baseline="ours")
    assert shown(made)[2][-1] == f"9.00 (0.02)\N{ASTERISK OPERATOR} {MINUS}"
    assert "rank-sum test where they are not paired" in made.to_markdown()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": "period"}, "would share one entry; add peaks"),
        ({"rows": "peeks"}, "did you mean 'peaks'"),
        ({"rows": "algorithm"}, "given twice"),
        ({"columns": []}, "columns must be"),
        ({"baseline": "theirs"}, "baseline must be"),
        ({"baseline": "ours", "measure": "evaluations"}, "no better and worse"),
    ],
)
def test_bad_input_is_named(results, options, message):
    with pytest.raises(ValueError, match=message):
        table(results, **options)


def test_two_measures_do_not_share_a_table():
    with pytest.raises(ValueError, match="one measure"):
        table(study(cell("a", "p", STEPS), cell("a", "q", STEPS, measure="offline_performance")))


@pytest.mark.slow
def test_the_report_has_the_table_of_its_baseline(results, tmp_path, blank_pictures):
    page = write_report(results, tmp_path, baseline="ours").read_text("utf-8")
    assert tables_in(page)[0] == EXPECTED
    assert (
        tables_in(MarkdownIt().enable("table").render((tmp_path / "report.md").read_text("utf-8")))[0]
        == EXPECTED
    )
    assert set(pd.read_csv(tmp_path / "report-tests.csv")["baseline"]) == {"ours"}


def hostile():
    return study(*(cell(name, p, noisy(k + 1, k)) for p in HOSTILE[2:4] for k, name in enumerate(HOSTILE)))


def test_labels_stay_text():
    made = table(hostile(), baseline=HOSTILE[0])
    for rows in shown(made), tables_in(made._repr_html_())[0]:
        assert rows[0][1:] == HOSTILE and [row[0] for row in rows[1:3]] == HOSTILE[2:4]
    assert "<script" not in made._repr_html_()
    with pytest.raises(ValueError, match="label may have"):
        made.to_latex(label="a}\\input{b")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_tables_compile_in_two_columns_with_no_overfull_line(results, tmp_path):
    long = "mpb:dimension=10,period=1000,environments=20,shift=2,height_severity=3,width_severity=2"
    floats = [
        table(results, baseline="ours").to_latex(caption="50% of $x_1$", label="tab:peaks"),
        table(hostile(), baseline=HOSTILE[0]).to_latex(),
        table(
            study(*(cell(f"a:u={u}", long, u + STEPS) for u in (1, 2))), columns="u", rows="period"
        ).to_latex(),
    ]
    assert ["table*" in each for each in floats] == [False, True, False]
    head = "\\documentclass[twocolumn]{article}\\usepackage{graphicx}\\begin{document}Text\n"
    (tmp_path / "paper.tex").write_text(head + "".join(floats) + "\\end{document}", "ascii")
    log = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, check=True
    )
    assert b"Overfull" not in log.stdout
    text = subprocess.run(
        ["pdftotext", "-layout", "paper.pdf", "-"], cwd=tmp_path, capture_output=True
    ).stdout
    assert "50% of $x" in text.decode() and f"4.00 (0.02) {MINUS}" in text.decode()


def test_a_cell_that_lacks_the_measure_has_no_failed_runs():
    cells = [cell(name, "p", noisy(1, 0), extra={"peaks_found": 3} if name != "c" else {}) for name in "abc"]
    made = table(study(*cells), measure="peaks_found", baseline="a")
    assert shown(made)[1][-1] == "n/a" and "as worst" not in made.to_markdown()


def test_close_means_get_no_digits_beyond_their_error_unless_they_have_none():
    close = study(cell("a", "p", 3.0791 + STEPS), cell("b", "p", 3.0794 + STEPS))
    assert shown(table(close))[1][1:] == ["**3.08 (0.02)**", "3.08 (0.02)"]
    exact = study(cell("a", "p", [3.0791] * 9), cell("b", "p", [3.0794] * 9))
    assert shown(table(exact))[1][1:] == ["**3.0791 (0)**", "3.0794 (0)"]
