"""What version 0.3 wrote can be taken up again. Other tests load and report every released folder."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dynopt_jax as dj
from dynopt_jax.cli import main
from dynopt_jax.engine.blocks import backends
from tests.helpers import QUICK_OPTIONS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("plain_backend")]
SAVED = Path(__file__).parent / "fixtures" / "version-0.3"
RUN = ["algorithm", "problem", "run"]
WRITER = runpy.run_path(str(SAVED / "write.py"))


def test_the_study_file_finds_all_its_runs_in_the_folder(tmp_path, caplog):
    folder = shutil.copytree(SAVED / "results", tmp_path / "results")
    results = dj.run_file(SAVED / "study.toml", out=folder)
    files = SAVED / "results/runs.csv", SAVED / "theirs.csv"
    stored = pd.concat(map(pd.read_csv, files)).set_index(RUN)["offline_error"]
    assert results.to_frame().set_index(RUN)["offline_error"].to_dict() == pytest.approx(stored.to_dict())
    assert len(results.select(part="rivals").cells) == 4 and not caplog.text


def test_the_folder_alone_gives_its_study():
    outcome = CliRunner().invoke(main, ["run", str(SAVED / "results"), "--dry-run"])
    assert "cells 6, runs 2," in outcome.stdout and "ours (rpso) on fast" in outcome.stdout


def test_the_tuning_ends_as_it_did(tmp_path):
    tuned = dj.tune(**WRITER["TUNING"], out=shutil.copytree(SAVED / "tuning", tmp_path / "tuning"))
    stored = pd.read_csv(SAVED / "tuning/settings.csv", keep_default_na=False)
    pd.testing.assert_frame_equal(tuned.table, stored)


def test_the_checkpoints_go_on_as_they_did(monkeypatch):
    monkeypatch.setattr(backends, "single_run_options", lambda *_, **facts: (QUICK_OPTIONS, QUICK_OPTIONS))
    plant, optimizer = (dj.OnlineOptimizer.load(SAVED / f"{name}-tracker.npz") for name in ("drift", "peak"))
    assert plant.history().to_csv() == (SAVED / "history.csv").read_text()
    with np.load(SAVED / "following.npz") as following:
        np.testing.assert_allclose(WRITER["operate"](plant, range(41, 47)), following["plant"], rtol=1e-6)
        np.testing.assert_allclose(WRITER["search"](optimizer, 6), following["search"], rtol=1e-6)
