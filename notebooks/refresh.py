"""Run the notebooks, and store them with their outputs: `python notebooks/refresh.py [NOTEBOOK...]`."""

import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent


def execute(notebook: nbformat.NotebookNode, folder: Path) -> None:
    """In an empty folder, so that it resumes no old results."""
    shutil.copytree(HERE.parent / "experiments" / "example", folder / "experiments" / "example")
    (folder / "notebooks").mkdir()
    options = {"startup_timeout": 300, "record_timing": False, "coalesce_streams": True}
    NotebookClient(notebook, **options).execute(cwd=folder / "notebooks")


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = notebook.metadata.copy()  # the kernel would add its versions
    with tempfile.TemporaryDirectory() as folder:
        execute(notebook, Path(folder))
    notebook.metadata = metadata
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(HERE.glob("*.ipynb"))):
        refresh(path)
