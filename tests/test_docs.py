"""Every code block of the README and the docs, and every docstring example, runs."""

import doctest
import importlib
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import benchmarks_jax
import dynopt_jax
from dynopt_jax.engine.blocks import compile_cache
from dynopt_jax.studies.files.study_file import read_study
from experiments import check_recorded, leaderboard, psols_claims

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    module.name
    for package in (benchmarks_jax, dynopt_jax)
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    if not module.name.endswith("__main__")
]


def label(page):
    return str(page.relative_to(ROOT))


def shell(script, folder, cache):
    # .ci/run has done the installing and the call of pytest: they are what started this test.
    script = re.sub(r"^.*pip install \S+ && (pytest -n auto$)?", "", script, flags=re.MULTILINE)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "DYNOPT_CACHE_DIR": str(cache), "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{script}\n{done.stderr}"


def assert_the_known_errors(results):
    """On scenario 2, experiments/speed/scalar.c gives 0.65 for CHPSOLS, and 1.75 is quoted for mQSO."""
    for cell, (low, high) in zip(results.cells, [(0.5, 0.75), (1.3, 2.0)], strict=True):
        errors = cell.metrics["offline_error"]
        margin = 3 * errors.std(ddof=1) / np.sqrt(len(errors))
        assert low - margin < errors.mean() < high + margin
        assert (cell.metrics["evaluations"] == 500_000).all()
    assert not results.cells[0].metrics["pool_full"].any()


@pytest.fixture(scope="module")
def command_cache(tmp_path_factory):
    """The commands of the README and of the first guide need the same programs."""
    return tmp_path_factory.mktemp("cache")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=label)
def test_code_blocks_run(page, tmp_path, command_cache, monkeypatch, plain_backend):
    """Each page runs in an empty folder, as for a reader who has no checkout."""
    text, has_paper = page.read_text(), page.name == "publishing.md"
    if has_paper and not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    for download in re.findall(r"^\| \[`\S+`\]\((\S+/example/\S+)\)", text, re.MULTILINE):
        shutil.copy(page.parent / download, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DYNOPT_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compile_cache, "_by_default", threading.Event())  # a page may call `use_cache`
    namespace = {"__name__": "__main__"}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(code, label(page), "exec"), namespace)
        elif language == "toml":
            (tmp_path / "study.toml").write_text(code)
            if "dynopt run study.toml" not in text:
                shell("dynopt run study.toml --dry-run", tmp_path, command_cache)
        elif language == "sh":
            shell(code, tmp_path, command_cache)
        else:
            assert language == "text", f"a block in {language!r} would go untested"
    if page.parent.name == "guides":
        pictures = re.findall(r"\]\(\.\./images/(.+?)\)", text)
        assert pictures and all((tmp_path / picture).is_file() for picture in pictures)
    if page == ROOT / "README.md":
        assert_the_known_errors(dynopt_jax.load("results"))
    if has_paper:
        assert not re.findall("Overfull|undefined", (tmp_path / "paper.log").read_text("latin-1"))
        assert (tmp_path / "again/runs.csv").read_bytes() == (tmp_path / "results/runs.csv").read_bytes()


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
def test_docstring_examples(plain_backend):
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(outcome.attempted for outcome in outcomes) > 50
    assert sum(outcome.failed for outcome in outcomes) == 0


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "experiments").glob("*.toml")), ids=label)
def test_a_recorded_summary_has_the_cells_of_its_study_file(path):
    cells = {planned.labels for planned in read_study(path).cells}
    if path.stem != "sharifi2015-subset":  # the whole study is recorded
        summary = pd.read_csv(path.parent / "recorded" / f"{path.stem}.csv")
        assert set(zip(summary["algorithm"], summary["problem"], strict=True)) == cells


@pytest.mark.slow
def test_the_psols_page_shows_what_is_recorded():
    assert psols_claims.page() == psols_claims.PAGE.read_text("utf-8")
    assert not psols_claims.recorded().query("measure == 'pool_full'")["mean"].any()


def test_the_leaderboard_shows_what_is_recorded():
    assert leaderboard.page() == (ROOT / "docs" / "leaderboard.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("shift", "word"), [(0, "same"), (0.5, "close"), (0.6, "DIFFERENT"), (np.nan, "DIFFERENT")]
)
def test_a_recorded_mean_is_judged_by_the_standard_error_of_the_difference(shift, word):
    recorded = pd.DataFrame({"measure": ["evaluations", "error"], "mean": [9, 1], "standard_error": [0, 0.1]})
    assert check_recorded.verdict(recorded, recorded.assign(mean=[9, 1 + shift])) == word
