"""A study past a limit is refused before the slow steps, and a large one within them is not."""

import itertools

import pytest

import dynopt_jax as dj
from dynopt_jax.core.disk import MAX_FILE_BYTES
from dynopt_jax.studies import plan
from dynopt_jax.studies.files import study_file
from dynopt_jax.studies.files.study_file import read_study

AXIS = list(range(1, 101))
GRID = f'algorithms = ["rpso"]\nproblems = [{{ name = "mpb", shift = {AXIS}, period = {AXIS} }}]\n'


@pytest.fixture
def read(tmp_path):
    def read(text, **overrides):
        (tmp_path / "study.toml").write_text(text)
        return read_study(tmp_path / "study.toml", **overrides)

    return read


def forbidden(*arguments, **options):
    pytest.fail("the refusal came late")


@pytest.fixture
def nothing_built(monkeypatch):
    for module in plan, study_file:
        monkeypatch.setattr(module, "build", forbidden)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": ["rpso"] * 2, "problem": ["mpb"] * 6000}, "at most 10,000 cells, got 12,000"),
        ({"problem": ["mpb"] * 50_000}, "at most 10,000 cells, got 50,000"),
        ({"problem": itertools.repeat("mpb")}, "at most 10,000 cells"),
        ({"runs": 1_000_001}, "1000000"),
        ({"seed": 2**64}, "seed must be"),
        ({"curve_points": 100_001}, "100000"),
    ],
)
def test_arguments_are_counted_before_anything_is_built(nothing_built, options, message):
    with pytest.raises(ValueError, match=message):
        dj.run(**{"algorithm": "rpso", "problem": "mpb"} | options)


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (GRID.replace('"rpso"', '"rpso", "pso"'), {}, "got 20,000"),
        (GRID + '[[part]]\nname = "more"\nalgorithms = ["pso"]', {}, "got 20,000"),
        (GRID.replace("shift =", f"peaks = [], upper = {AXIS}, shift ="), {}, "got 1,000,000"),
        (GRID, {"runs": "1e9"}, "runs must be"),
    ],
    ids=["crossed", "parts", "beside an empty axis", "flag"],
)
def test_a_file_is_counted_before_anything_is_built(nothing_built, read, text, overrides, message):
    with pytest.raises(ValueError, match=message):
        read(text, **overrides)


def test_too_many_results_are_refused_before_cells_are_made_and_the_advice_is_exact(read, monkeypatch):
    problems = ["mpb", "mpb:shift=2"]
    with monkeypatch.context() as patch:
        patch.setattr(plan, "cross", forbidden)
        with pytest.raises(ValueError, match=r"take about 15\.0 GiB.* limit is 8 GiB.*curve_points=528$"):
            dj.run("rpso", problems, runs=10**6)
        with pytest.raises(ValueError, match="limit is 8 GiB"):
            read(f'algorithms = ["rpso"]\nproblems = {problems}', runs=10**6)
    plan.study_of("rpso", problems, runs=10**6, curve_points=528)
    with pytest.raises(ValueError, match="limit is 8 GiB"):
        plan.study_of("rpso", problems, runs=10**6, curve_points=529)


def test_a_grid_is_built_only_until_its_results_pass_the_limit(read, monkeypatch):
    built, build = [], study_file.build
    monkeypatch.setattr(study_file, "build", lambda *arguments: built.append(0) or build(*arguments))
    with pytest.raises(ValueError, match="limit is 8 GiB"):
        read(GRID, runs=10**6)
    assert len(built) < 10


def test_a_cell_that_is_named_twice_counts_once():
    assert len(plan.study_of(["rpso", "RPSO"], ["mpb", "mpb:shift=1"], runs=10**6).cells) == 1


@pytest.mark.parametrize("name", ["study.toml", "figures.csv"])
def test_a_huge_file_is_refused_unread(tmp_path, name):
    (tmp_path / "study.toml").write_text('published = "figures.csv"\nalgorithms = "rpso"\nproblems = "mpb"')
    with (tmp_path / name).open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match=f"{name} is too large: the limit is 256 MiB"):
        read_study(tmp_path / "study.toml")


@pytest.mark.slow
def test_what_researchers_bring_is_within_the_limits():
    plan.study_of("mqso", "mpb:dimension=1000,period=1e6,environments=100", runs=500).check()
    algorithms, problems = (
        [f"rpso:restart={n / 50}" for n in range(1, 41)],
        [f"mpb:shift={n}" for n in range(50)],
    )
    assert len(plan.study_of(algorithms, problems, runs=500).cells) == 2000
