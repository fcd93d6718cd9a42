import codecs

import pytest

import dynopt_jax as dj
from dynopt_jax.parts.local_search import DirectedSearch
from dynopt_jax.studies.files.study_file import read_study
from dynopt_jax.studies.run import run_study
from tests.studies.small import CURVE_POINTS

TEXT = """\
title = "Größe"
runs = 5000
seed = 3
algorithms = ["rpso", { name = "rpso", restart = [0.1, 0.2], label = "R" }]
problems = [{ name = "mpb:environments=3", period = 100, shift = [1, 2] }]

[[part]]
name = "slow"
algorithms = ["rpso", { name = "rpso", inertia = 0.1, label = "Slow" }]
"""
FIRST, SECOND = "mpb:period=100,environments=3", "mpb:period=100,environments=3,shift=2"
HEADER = "algorithm,problem,measure,mean,std,standard_error,source\n"


@pytest.fixture
def read(tmp_path):
    def read(content=TEXT, **options):
        path = tmp_path / "study.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_study(path, **options)

    return read


def labels(study):
    return [(planned.algorithm, planned.problem) for planned in study.cells]


def test_grids_labels_and_parts(read):
    study = read()
    main = [(a, p) for p in (FIRST, SECOND) for a in ("rpso", "R:restart=0.1", "R:restart=0.2")]
    assert labels(study) == [*main, ("Slow", FIRST), ("Slow", SECOND)]
    assert study.cells[1].cell.algorithm == dj.RPSO(restart=0.1)
    assert (study.title, study.runs, study.settings["seed"]) == ("Größe", 5000, 3)
    assert labels(read(parts=["main"])) == main
    assert labels(read(parts=["slow"])) == [(a, p) for p in (FIRST, SECOND) for a in ("rpso", "Slow")]
    with pytest.raises(ValueError, match="did you mean 'slow'"):
        read(parts=["slw"])


def test_parts_that_differ_only_in_case_are_told_apart(read):
    text = TEXT + '[[part]]\nname = "Slow"\nalgorithms = ["pso"]'
    assert labels(read(text, parts=["slow"])) == labels(read(parts=["SLOW"]))
    assert labels(read(text, parts=["Slow"])) == [("pso", FIRST), ("pso", SECOND)]


def test_grids_reach_into_nested_tables(read):
    study = read(
        'problems = "mpb"\n'
        'algorithms = [{ name = "psols", local_search = ["es", { name = "nds", step = [1, 2] }] }]'
    )
    searches = [planned.cell.algorithm.local_search for planned in study.cells]
    assert searches == ["es", DirectedSearch(step=1), DirectedSearch(step=2)]


def test_a_list_of_labels_gives_each_point_of_a_grid_its_own(read):
    cells = read(TEXT.replace('"R"', '["low", "high"]')).cells[1:3]
    assert [(cell.algorithm, cell.cell.algorithm.restart) for cell in cells] == [("low", 0.1), ("high", 0.2)]


def test_backslashes_that_spoil_a_title_get_a_warning(read, caplog):
    assert read(TEXT.replace('"Größe"', r"'$\theta$'")).title == r"$\theta$" and not caplog.text
    read(TEXT.replace("Größe", r"$\theta$"))
    assert "backslash" in caplog.text


def test_a_list_that_no_part_takes_is_checked_too(read):
    with pytest.raises(ValueError, match="algorithm 1: unknown algorithm 'rsop'"):
        read('algorithms = "rsop"\n[[part]]\nname = "own"\nalgorithms = "rpso"\nproblems = "mpb"')


def test_flags_override(read):
    study = read(runs="7", seed="0", algorithms=["rpso:c1=1"])
    assert (study.runs, study.settings["seed"]) == (7, 0)
    assert labels(study) == [("rpso:c1=1", FIRST), ("rpso:c1=1", SECOND)]


FORMS = {
    "bom": codecs.BOM_UTF8 + TEXT.encode(),
    **{name: TEXT.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": TEXT.replace("\n", "\r\n"),
    "exponent": TEXT.replace("5000", "5e3").replace("100", "1e2"),
    "decimal": TEXT.replace("5000", "5000.0"),
    "quoted": TEXT.replace("5000", '"5000"'),
    "case": TEXT.replace("runs", "Runs").replace("rpso", "RPSO"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_forms_that_people_save_give_the_same_study(read, form):
    plain, other = read(), read(form)
    assert (other.title, other.runs, labels(other)) == (plain.title, plain.runs, labels(plain))


MISTAKES = {
    "line 1: not UTF-8": TEXT.encode("cp1252"),
    r"line 3.*U\+201C": TEXT.replace("seed = 3", "seed = \u201c3\u201d"),
    "did you mean 'runs'": TEXT.replace("runs", "run"),
    "runs must be a valid integer": TEXT.replace("5000", "2.5"),
    "runs cannot be True": TEXT.replace("5000", "true"),
    "part 1: unknown key 'seed'": TEXT + "seed = 1",
    "part 'slow', algorithm 2: rpso: unknown option 'inertiaa'": TEXT.replace("inertia", "inertiaa"),
    "algorithm 2: rpso: restart must be less": TEXT.replace("0.2]", "2]"),
    "shift is an empty list": TEXT.replace("[1, 2]", "[]"),
    "environments is given twice": TEXT.replace("period", "environments"),
    "algorithm 1: name .* is missing": 'algorithms = [{ c1 = 1 }]\nproblems = ["mpb"]',
    "algorithm 1: expected": 'algorithms = [3]\nproblems = ["mpb"]',
    "two different algorithms have the label 'rpso'": TEXT.replace('"Slow"', '"rpso"'),
    "two parts are named 'main'": TEXT.replace('"slow"', '"main"'),
    "algorithm 2: label lists 3 for a grid of 2": TEXT.replace('"R"', '["a", "b", "c"]'),
    "label lists 0 for a grid of 1": TEXT.replace('"Slow"', "[]"),
    "label must be text": TEXT.replace('"R"', '{ a = "b" }'),
    "published is read as 'C:.*backslash": r'published = "C:\new\table.csv"' + "\n" + TEXT,
    "line 1.*backslash": r'published = "C:\Users\me\paper.csv"' + "\n" + TEXT,
    "line 4.*backslash": TEXT.replace('"R"', r'"$\alpha$"'),
    "one line of text.*backslash": TEXT.replace('"R"', r'"$\beta$"'),
    "it has no problems": 'algorithms = ["rpso"]',
    "at most 10,000 cells, got 5,000,000,000": TEXT.replace(
        "shift = [1, 2]", ", ".join(f"{key} = {list(range(1, 1001))}" for key in ("shift", "peaks", "upper"))
    ),
}


@pytest.mark.parametrize(("message", "content"), MISTAKES.items(), ids=MISTAKES)
def test_mistakes_are_named_even_in_parts_that_are_not_picked(read, message, content):
    with pytest.raises(ValueError, match=rf"study\.toml.*{message}"):
        read(content, parts=["main"])


@pytest.mark.slow
def test_parts_join_one_folder_in_any_order(read, tmp_path, computed):
    for part in ("slow", "main"):
        run_study(read(runs=2, curve_points=CURVE_POINTS, parts=[part]), out=tmp_path / "parts")
    assert len(computed) == 8
    run_study(read(runs=2, curve_points=CURVE_POINTS), out=tmp_path / "whole")
    assert (tmp_path / "parts/runs.csv").read_text() == (tmp_path / "whole/runs.csv").read_text()


@pytest.mark.slow
def test_published_rows_get_the_cells_labels(read, tmp_path):
    (tmp_path / "p.csv").write_text(
        HEADER + 'RPSO:inertia=.10,"mpb:environments=3,shift=1,period=1e2",offline_error,1.5,,0.1,Table 1\n\n'
        "R:restart=0.2,mpb:peaks=10,offline_error,2,0.5,,Table 2\n"
        "Other et al.,mpb,offline_error,3,,,\n",
        encoding="utf-16",
    )
    study = read('published = "p.csv"\n' + TEXT, parts=["slow"], runs=1, curve_points=CURVE_POINTS)
    run_study(study, out=tmp_path / "out")
    assert [list(row.values()) for row in dj.load(tmp_path / "out").info["published"]] == [
        ["Slow", FIRST, "offline_error", 1.5, None, 0.1, "Table 1"],
        ["R:restart=0.2", "mpb", "offline_error", 2.0, 0.5, None, "Table 2"],
        ["Other et al.", "mpb", "offline_error", 3.0, None, None, ""],
    ]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ('rpso,mpb,offline_error,"1,5",,,x', "mean must be a number"),
        ("rpso,mpb:peaks=1,period=9,offline_error,1,,,x", "quote a field with commas"),
        ("rpso:restrat=1,mpb,offline_error,1,,,x", "did you mean 'restart'"),
        ("rpso,mbp,offline_error,1,,,x", "did you mean 'mpb'"),
    ],
)
def test_a_bad_published_row_is_named(read, tmp_path, row, message):
    (tmp_path / "p.csv").write_text(HEADER + row)
    with pytest.raises(ValueError, match=rf"p\.csv, line 2: .*{message}"):
        read('published = "p.csv"\n' + TEXT)
