"""Resuming where an id alone cannot say that the code is the same."""

import importlib
import json
import platform
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import dynopt_jax as dj
from dynopt_jax.engine.cell import Cell
from dynopt_jax.studies import machine
from dynopt_jax.studies.files.study_file import read_study
from dynopt_jax.studies.folder.released_ids import released_id
from dynopt_jax.studies.run import run_study
from tests.helpers import Probe, problem_of
from tests.studies.small import PROBLEM

pytestmark = pytest.mark.usefixtures("plain_backend")
RELEASED = Path(__file__).parents[1] / "fixtures" / "version-0.1"


def copied(name, tmp_path):
    return shutil.copytree(RELEASED / name, tmp_path / "out")


@pytest.fixture
def own_code(monkeypatch):
    monkeypatch.syspath_prepend(RELEASED)
    return importlib.import_module("own_code")


@pytest.mark.slow
def test_built_in_cells_of_version_0_1_resume_with_their_fixed_pool(tmp_path, computed):
    folder = copied("built-in", tmp_path)
    before = dj.load(folder)
    both = ["chpsols", "rpso"]
    for algorithms, runs in (both, 2), ("chpsols", 3), ("chpsols", 4):
        dj.run(algorithms, PROBLEM, runs=runs, curve_points=4, out=folder)
    assert computed == [("chpsols:max_agents=64", [2]), ("chpsols:max_agents=64", [3])]
    after = dj.load(folder)
    assert [len(cell.runs) for cell in after.cells] == [4, 2]
    for old, new in zip(before.cells, after.cells, strict=True):
        np.testing.assert_array_equal(new.curve[:2], old.curve)
        assert (new.algorithm, new.interval_means) == (old.algorithm, None)


@pytest.mark.slow
def test_runs_of_version_0_1_under_other_rules_always_get_a_warning(tmp_path, computed, caplog):
    folder = copied("other-rules", tmp_path)
    for _ in range(2):
        caplog.clear()
        dj.run(["rpso", "upso", "peak-tracker"], "g24:environments=2", runs=1, curve_points=4, out=folder)
        assert "upso on g24:environments=2 and 1 more cells from other code" in caplog.text
    assert computed == []


def test_the_ids_of_version_0_1_are_found_again(own_code):
    manifest = RELEASED / f"python-{platform.python_version()}" / "study.json"
    if not manifest.exists():
        pytest.skip("bytecode differs between versions of Python")
    cell = Cell(*own_code.study(), curve_points=4)
    assert released_id(cell) == json.loads(manifest.read_text())["cells"][0]["id"]


@pytest.mark.slow
@pytest.mark.parametrize("python", ["3.11.7", "3.13.0"])
def test_own_code_of_version_0_1_resumes_until_it_is_edited(
    own_code, tmp_path, computed, monkeypatch, python
):
    def resume(runs):
        return dj.run(*own_code.study(), runs=runs, curve_points=4, out=folder)

    folder = copied(f"python-{python}", tmp_path)
    for runs in 3, 4:
        with monkeypatch.context() as patch:
            patch.setattr(own_code, "LEVEL", [2.0])
            with pytest.raises(ValueError, match="other code or data"):
                resume(runs)
        assert len(resume(runs).cells[0].runs) == runs
    assert [runs for _, runs in computed] == [[2], [3]]


@pytest.mark.slow
def test_a_callback_is_checked_by_computing_a_stored_run_again(tmp_path, computed, caplog):
    levels, generator = {"early": 1, "late": 1, "noise": 0}, np.random.default_rng(0)

    def read(x, t):
        return (
            0 * x + np.where(t == 0, levels["early"], levels["late"]) + levels["noise"] * generator.random()
        )

    def resume(runs):
        problem = problem_of(
            lambda x, t: jax.pure_callback(read, x[0], x[0], t, vmap_method="broadcast_all"), environments=2
        )
        return dj.run(Probe(), problem, runs=runs, curve_points=4, out=tmp_path)

    resume(1)
    resume(2)
    assert [runs for _, runs in computed] == [[0], [1]] and not caplog.text
    for name in "early", "late":
        levels[name] = 2
        with pytest.raises(ValueError, match="other code or data"):
            resume(2)
        levels[name] = 1
    levels["noise"] = 1
    resume(3)
    assert "a callback gives other values each time" in caplog.text


@pytest.mark.slow
def test_another_jax_may_trace_differently_if_the_numbers_agree(tmp_path, monkeypatch, computed, caplog):
    def resume(function, runs):
        problem = {"own": problem_of(lambda x, t: function(x[0], t), environments=2)}
        return dj.run(Probe(), problem, runs=runs, curve_points=4, out=tmp_path)

    resume(lambda x, t: 1 + x, 1)
    with pytest.raises(ValueError, match="other code or data"):
        resume(lambda x, t: x + 1, 2)
    monkeypatch.setattr(machine, "software", lambda: "another")
    resume(lambda x, t: x + 1, 2)
    assert [runs for _, runs in computed] == [[0], [1]] and not caplog.text
    with pytest.raises(ValueError, match="other code or data"):
        resume(lambda x, t: x + 2, 2)
    resume(lambda x, t: x + 1 + t, 2)
    assert "cannot be repeated exactly" in caplog.text


@pytest.mark.slow
def test_a_study_of_version_0_2_opens_whole_and_has_nothing_left_to_run(tmp_path, computed):
    released = RELEASED.with_name("version-0.2")
    folder = shutil.copytree(released / "results", tmp_path / "out")
    results = run_study(read_study(released / "study.toml"), out=folder)
    assert computed == []
    recorded = pd.read_csv(released / "results" / "runs.csv")
    pd.testing.assert_frame_equal(results.to_frame(), recorded, rtol=1e-12)
    assert [(cell.curve.shape, cell.interval_means.shape) for cell in results.cells] == [((2, 4), (2, 4))] * 2
