import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure


@pytest.fixture(autouse=True)
def figures_without_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def blank_pictures(monkeypatch):
    """A report's charts are made but not rendered, which would take most of its time."""
    monkeypatch.setattr(Figure, "savefig", lambda *arguments, **options: None)
