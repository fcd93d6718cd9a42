import shutil
from pathlib import Path

import nbformat
import pytest

from notebooks.refresh import execute
from tests.helpers import QUICK_OPTIONS

ROOT = Path(__file__).parent.parent
# For each notebook: its small size, and what must hold once it has run.
NOTEBOOKS = {
    "1-first-study": (
        "RUNS, ENVIRONMENTS = 8, 2",
        "assert len(results.cells) == 9 and open('results/first-study/report/report.html').read()",
    ),
    "2-reproducing-a-paper": (
        "RUNS, FUNCTIONS = 8, ['sphere']",
        "assert len(table) == 4 and table['ratio'].between(0.5, 2).all()",
    ),
    "3-composing-an-algorithm": (
        "RUNS, ENVIRONMENTS = 8, 3",
        "errors = results.to_frame().groupby('algorithm')['offline_error'].mean()\n"
        "assert errors['PSOLS, Mirrored'] < errors['RPSO'] and errors['RingDE'] < 30\n"
        "assert errors['Sleepers'] < errors['RPSO']",
    ),
    "4-solar-array": (
        "DAYS, SHADE_SECONDS = 2, 40",
        "staying, spsa, blind, told, logged = lost.mean()\n"
        "assert 0 < logged < told < min(staying, spsa, blind) / 2\n"
        "assert (cases['recommended'] - cases['best']).abs().max() < 4\n"
        "assert len(optimizer.history()) == 1800 and 0.5 < harvest[0] < harvest[0.1] < 1",
    ),
    "5-plain-jax": (
        "RUNS, SIDE, ENVIRONMENTS = 4, 3, 3",
        "assert errors.shape == (3, 3, 4) and np.ptp(errors.mean(axis=2)) > 0 and distances[-1] < 0.5",
    ),
    "6-a-paper": (
        "RUNS, RIVALS = 8, {'RPSO': 'rpso'}",
        "assert 'rank-sum' in (PAPER / 'rivals.tex').read_text()\n"
        "assert b'Overfull' not in (PAPER / 'paper.log').read_bytes()",
    ),
}
# As the fixture `plain_backend`, which cannot reach into a kernel; and for `OnlineOptimizer` too.
COMPILE_QUICKLY = f"""
import dataclasses as _dataclasses
from dynopt_jax.engine.blocks import backends as _backends, placement as _placement
_quick = _dataclasses.replace(_backends.VMAP, step_options={QUICK_OPTIONS}, start_options={QUICK_OPTIONS})
_backends.backend_for = lambda platform, **facts: _quick
_backends.single_run_options = lambda platform, **facts: (_quick.start_options, _quick.step_options)
_placement._CPU_LANES = 8
"""


def test_every_notebook_is_listed():
    assert {path.stem for path in (ROOT / "notebooks").glob("*.ipynb")} == set(NOTEBOOKS)


def outputs_of(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    return outputs


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_stored_with_small_outputs_from_one_pass(name):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert len(str(outputs_of(notebook))) < 300_000


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs(tmp_path, monkeypatch, name):
    if name == "6-a-paper" and not (shutil.which("pdflatex") and shutil.which("pdftoppm")):
        pytest.skip("needs pdflatex and pdftoppm")
    monkeypatch.setenv("DYNOPT_CACHE_DIR", str(tmp_path / "cache"))
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    (sizes,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    small, check = NOTEBOOKS[name]
    sizes.source += f"\n{small}\n{COMPILE_QUICKLY}"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    execute(notebook, tmp_path)
    outputs_of(notebook)
