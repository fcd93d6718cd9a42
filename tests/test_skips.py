"""`--fail-on-skip`, which keeps CI from passing a test that it did not run."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

FILES = {
    "test_functions.py": """
def test_passes(): pass
@pytest.mark.xfail
def test_known_fault(): assert False
@pytest.mark.skipif(True, reason="needs a GPU with CUDA 13")
def test_gpu(): pass
@pytest.mark.skipif(True, reason="no program")
def test_marked(): pass
def test_called(): pytest.skip("no font")
def test_imports(): pytest.importorskip("no_such_module")
@pytest.fixture
def missing(): pytest.skip("no browser")
def test_fixture(missing): pass
""",
    "test_module.py": "pytest.importorskip('no_such_module')",
    "test_gpu_module.py": "pytest.skip('needs a GPU', allow_module_level=True)",
}
ALLOWED = {"test_known_fault", "test_gpu", "test_gpu_module"}
REFUSED = {"test_marked", "test_called", "test_imports", "test_fixture", "test_module"}


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--fail-on-skip", "--fail-on-skip -n 1"])
def test_with_the_option_only_a_test_that_needs_a_gpu_may_skip(tmp_path, options):
    for name, text in FILES.items():
        (tmp_path / name).write_text(f"import pytest\n{text}")
    (tmp_path / "pytest.ini").write_text("[pytest]")
    report = tmp_path / "report.xml"
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "--continue-on-collection-errors"]
    command += [f"--junitxml={report}", *options.split(), tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)

    def names(*tags):
        cases = ElementTree.parse(report).iter("testcase")
        return {case.get("name") for case in cases if any(child.tag in tags for child in case)}

    failing = REFUSED if options else set()
    assert done.returncode == bool(failing), done.stdout + done.stderr
    assert names("failure", "error") == failing
    assert names("skipped") == (ALLOWED | REFUSED) - failing
    assert ("no font" in done.stdout) == bool(failing)
