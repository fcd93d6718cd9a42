"""Outside runs that a study file names."""

import numpy as np
import pytest

from dynopt_jax.studies.files.study_file import read_study

STUDY = """
algorithms = ["rpso"]
problems = [{ name = "mpb", label = "Scenario 2" }, "mpb:peaks=5,shift=2"]
outside = "theirs.csv"
"""
CLEAN = """algorithm,problem,run,offline_error
Müller's,Scenario 2,1,1.25
Müller's,Scenario 2,2,1200.5
Müller's,Scenario 2,3,
'=1+1,"mpb:shift=2,peaks=5",1,3e-4
"""
GERMAN = """Algorithm;Problem;Run;Offline Error;Comment;
Müller's;mpb;2;1.200,5;;
;;;;;
Müller's;MPB;1;1,25;first try;
Müller's;mpb:peaks=10;3;NaN;crashed;
'=1+1;mpb:shift=2,peaks=5;1;3,00E-04;;
"""


def read(tmp_path, rows, study=STUDY, encoding="utf-8", **options):
    (tmp_path / "theirs.csv").write_bytes(rows.encode(encoding))
    (tmp_path / "study.toml").write_text(study)
    return read_study(tmp_path / "study.toml", **options).outline


@pytest.mark.parametrize(
    ("rows", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        ("Results of May\n\n" + CLEAN + "\n,,,\n", "cp1252"),
        ("".join(f"{'' if k == 0 else k},{line}\n" for k, line in enumerate(CLEAN.splitlines())), "utf-8"),
        ("sep=;\n" + GERMAN, "cp1252"),
        (GERMAN.replace(";", "\t"), "utf-16"),
    ],
)
def test_a_file_as_spreadsheets_save_it_gives_the_same_runs(tmp_path, rows, encoding):
    found = read(tmp_path, rows, encoding=encoding).outside
    np.testing.assert_equal(
        [(cell.algorithm, cell.problem, cell.changes, cell.runs, cell.metrics) for cell in found],
        [
            ("Müller's", "Scenario 2", "hidden", [1, 2, 3], {"offline_error": [1.25, 1200.5, np.nan]}),
            ("=1+1", "mpb:peaks=5,shift=2", "hidden", [1], {"offline_error": [3e-4]}),
        ],
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",run,", ",trial,", "line 1: the header must name run once"),
        ("offline_error", "error", "line 1: the header names no measure, such as .*error"),
        ("offline_error", "offline_error,Offline error", "line 1: the header must name offline_error once"),
        ("2,2,", "2,1,", "line 3: run 1 of Müller's on Scenario 2 is also in line 2"),
        ("Scenario 2,2,", "mpb,1,", "line 3: run 1 of Müller's on Scenario 2 is also in line 2"),
        ("2,2,", "2,mean,", "line 3: run must be a number"),
        ("1200.5", "n/a", "line 3: offline_error must be a number"),
        ("1200.5", "1200,5", "line 3: expected 4 fields"),
        ("'=1+1", "rpso", "already has rpso on mpb:peaks=5,shift=2; give these runs their own label"),
    ],
)
def test_a_fault_is_refused_with_its_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"theirs.csv.*{message}"):
        read(tmp_path, CLEAN.replace(old, new))


def test_runs_on_other_problems_are_left_out_with_a_warning(tmp_path, caplog):
    assert len(read(tmp_path, CLEAN + "x,gmpb,1,2\n").outside) == 2 and "'gmpb'" in caplog.text
    with pytest.raises(ValueError, match="none of its problems is in the study"):
        read(tmp_path, "algorithm,problem,run,offline_error\nx,gmpb,1,2\n")


def test_outside_runs_are_in_the_parts_that_take_their_list_of_algorithms(tmp_path):
    parts = '[[part]]\nname = "one"\nproblems = "mpb:peaks=5,shift=2"\n'
    parts += '[[part]]\nname = "sweep"\nalgorithms = "cde"'
    found = read(tmp_path, CLEAN, STUDY + parts).parts
    assert {name: {algorithm for algorithm, _ in cells} for name, cells in found.items()} == {
        "main": {"rpso", "Müller's", "=1+1"},
        "one": {"rpso", "=1+1"},
        "sweep": {"cde"},
    }
    with pytest.raises(ValueError, match="no part takes the outside runs"):
        read(
            tmp_path,
            CLEAN,
            'outside = "theirs.csv"\n[[part]]\nname = "a"\nalgorithms = "cde"\nproblems = "mpb"',
        )
