import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays

import dynopt_jax as dj
from dynopt_jax.core.results import Trajectories
from dynopt_jax.engine.cell import Block
from dynopt_jax.studies.folder.blocks import arrays_of
from dynopt_jax.studies.folder.writer import writing
from dynopt_jax.studies.machine import describe_machine
from dynopt_jax.studies.plan import study_of

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1"


@pytest.mark.slow
@given(
    values=arrays(float, st.tuples(st.integers(1, 6), st.just(3))),
    label=st.text(st.characters(exclude_categories=["Cc", "Cs"]), min_size=1).filter(str.strip),
    data=st.data(),
)
def test_any_blocks_in_any_order_come_back_exactly(values, label, data):
    study = study_of({label: "rpso"}, "mpb", runs=len(values), curve_points=2)
    planned, order = study.cells[0], np.array(data.draw(st.permutations(range(len(values)))))
    with tempfile.TemporaryDirectory() as name:
        with writing(study, describe_machine(), Path(name)) as writer:
            for runs in filter(len, np.split(order, [data.draw(st.integers(0, len(values)))])):
                kept = Trajectories(values[runs, :, None], values[runs], values[runs] > 0)
                block = Block(runs, {"a/b": values[runs, 0]}, values[runs, 1:], -values[runs, 1:], kept)
                writer.add(arrays_of(block, planned.cell, planned.id))
        (cell,) = dj.load(name).cells
        table = pd.read_csv(Path(name) / "runs.csv")
    assert cell.algorithm == label
    np.testing.assert_array_equal(np.column_stack([cell.metrics["a/b"], cell.curve]), values, strict=True)
    np.testing.assert_array_equal(cell.trajectories.values, values, strict=True)
    np.testing.assert_array_equal(cell.interval_means, -values[:, 1:], strict=True)
    np.testing.assert_array_equal(table["a/b"], values[:, 0])


@pytest.mark.slow
def test_pandas_and_numpy_alone_read_the_folder(small, tmp_path):
    results = small(["rpso", "rpso:c1=1"], runs=20, out=tmp_path)
    table = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(table, results.to_frame(), check_exact=True)
    pd.testing.assert_frame_equal(dj.load(tmp_path).to_frame(), table, check_exact=True)

    summary = pd.read_csv(tmp_path / "summary.csv").query("measure == 'offline_error'")
    expected = table.groupby("algorithm")["offline_error"].agg(["count", "mean", "std", "sem"])
    np.testing.assert_allclose(summary[["runs", "mean", "std", "standard_error"]], expected)

    manifest = json.loads((tmp_path / "study.json").read_text())
    assert manifest["cells"][1]["algorithm_config"]["c1"] == 1 and manifest["complete"]
    with np.load(min((tmp_path / "blocks" / manifest["cells"][1]["id"]).iterdir())) as block:
        np.testing.assert_array_equal(block["curve"], results.cells[1].curve[block["run"]])


@pytest.mark.slow
def test_labels_are_text_and_never_paths(small, tmp_path):
    labels = ["=1+1", "@x", "../../up", "<script>", '50%_$x$,"y"']
    small(dict.fromkeys(labels, "rpso"), runs=1, out=tmp_path / "a" / "out")
    assert [cell.algorithm for cell in dj.load(tmp_path / "a/out").cells] == labels
    assert list(pd.read_csv(tmp_path / "a/out/runs.csv")["algorithm"]) == ["'=1+1", "'@x", *labels[2:]]
    assert not [path for path in tmp_path.rglob("*") if "up" in path.name]


def test_a_format_1_folder_stays_readable():
    results = dj.load(FIXTURE)
    recorded = pd.read_csv(FIXTURE / "runs.csv")
    pd.testing.assert_frame_equal(results.to_frame(), recorded, check_exact=True)
    assert [cell.curve.shape for cell in results.cells] == [(3, 4), (3, 4)]


@pytest.mark.slow
def test_loading_needs_no_jax_and_imports_nothing_that_results_name(tmp_path):
    shutil.copytree(FIXTURE, tmp_path / "out")
    manifest = tmp_path / "out/study.json"
    manifest.write_text(manifest.read_text().replace('"rpso"', '"named.Algorithm"'))
    (tmp_path / "named.py").touch()
    script = (
        "import sys, dynopt_jax as dj; print(dj.load('out').cells[0].algorithm_config['name'],"
        "{'jax', 'pandas', 'named'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed == "named.Algorithm set()\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "has format 2"),
        ('"format": 1', '"format"', r"study\.json is damaged"),
        ('"id": "', '"id": "../', r"damaged \(cells\.0\.id"),
    ],
)
def test_an_unusable_manifest_is_named(tmp_path, old, new, message):
    (tmp_path / "study.json").write_text((FIXTURE / "study.json").read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        dj.load(tmp_path)
