"""Every plot at the width of a journal's column, however it came by that size."""

import io
import itertools
import pickle

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from dynopt_jax import analysis
from tests.analysis.plots.test_history import history
from tests.analysis.synthetic import cell, noisy, study

COLUMN = 3.5, 2.5
NAMES = "chpsols", "psols:convergence_radius=1", "mqso", "ftmpso", "cde", "amp:swarm_size=10", "spso", "rpso"
PEAKS = 1, 2, 5, 10, 20, 50, 100, 150, 200
RESULTS = study(
    *(
        cell(name, f"mpb:peaks={peaks}", noisy(peaks * 10.0 ** (k - 9), k, runs=4), samples=20)
        for peaks in PEAKS
        for k, name in enumerate(NAMES)
    )
)
ONE = RESULTS.select(problem="mpb:peaks=10")
PLOTS = {
    "curves": lambda ax: analysis.plot_curves(ONE, ax=ax),
    "boxes": lambda ax: analysis.plot_boxes(ONE, ax=ax),
    "sweep": lambda ax: analysis.plot_sweep(RESULTS, "peaks", ax=ax),
    "ranks": lambda ax: analysis.plot_ranks(RESULTS, ax=ax),
    "differences": lambda ax: analysis.plot_critical_difference(RESULTS, ax=ax),
    "history": lambda ax: analysis.plot_history(history(), ax=ax),
}


def sized(plot, way):
    if way == "rcParams":
        with matplotlib.rc_context({"figure.figsize": COLUMN}):
            return plot(None)
    if way == "resized":
        ax = plot(None)
        ax.figure.set_size_inches(COLUMN)
        return ax
    ax = plot(Figure(figsize=COLUMN, layout=way if way in ("constrained", "tight") else None).add_subplot())
    if way == "tight_layout":
        ax.figure.tight_layout()
    return ax


def drawn_texts(figure, monkeypatch):
    """Each text that is drawn, with its pixels."""
    found, draw = {}, Text.draw

    def noting(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            found[text] = text.get_window_extent(renderer)

    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", noting)
        FigureCanvasAgg(figure).draw()
    return found


def assert_legible(figure, monkeypatch):
    texts = drawn_texts(figure, monkeypatch)
    assert len(texts) > 10 and min(text.get_fontsize() for text in texts) >= 6.5
    inside = figure.bbox.padded(0.5)
    assert [text for text, box in texts.items() if inside.count_contains(box.corners()) < 4] == []
    pairs = itertools.combinations(texts, 2)
    assert [(a, b) for a, b in pairs if texts[a].padded(-0.5).overlaps(texts[b].padded(-0.5))] == []
    assert [text for text in texts if "…" in text.get_text()] == []
    for ax in figure.axes:
        assert not (ax.get_legend() and ax.get_legend().get_window_extent().overlaps(ax.bbox))


@pytest.mark.parametrize(
    ("kind", "way"),
    [
        *((kind, "own axes") for kind in PLOTS),
        *zip(PLOTS, ["resized", "rcParams", "constrained", "tight", "tight_layout", "resized"], strict=True),
    ],
)
def test_nothing_is_cut_off_or_overlaps_and_the_axes_keep_their_room(kind, way, monkeypatch):
    figure = sized(PLOTS[kind], way).figure
    assert tuple(figure.get_size_inches()) == COLUMN
    assert_legible(figure, monkeypatch)
    width, height = matplotlib.transforms.Bbox.union([ax.bbox for ax in figure.axes]).size / figure.bbox.size
    assert min(width, height) > 0.5 and width * height > (0.3 if "tight" in way else 0.42)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [None, "constrained"])
def test_plots_in_one_figure_keep_clear_of_each_other(layout, monkeypatch):
    figure = Figure(figsize=(7, 5), layout=layout)
    for ax, kind in zip(figure.subplots(2, 2).flat, ["curves", "boxes", "sweep", "differences"], strict=True):
        PLOTS[kind](ax)
    assert_legible(figure, monkeypatch)


def test_the_title_and_the_note_give_their_room_to_the_axes():
    ax = sized(PLOTS["curves"], "own axes")
    ax.figure.draw_without_rendering()
    before = ax.bbox.height
    ax.set_title("")
    ax.texts[0].remove()
    ax.figure.draw_without_rendering()
    assert ax.bbox.height > before + 14 * ax.figure.dpi / 72


def test_what_the_user_sets_is_kept():
    ax = PLOTS["boxes"](Figure().add_subplot())
    ax.set(title="Mine", xlabel="$E_o$", position=(0.4, 0.3, 0.5, 0.5))
    ax.set_yticks(range(8), list("abcdefgh"))
    figure = pickle.loads(pickle.dumps(ax.figure))
    figure.set_size_inches(COLUMN)
    figure.savefig(io.BytesIO(), format="pdf", bbox_inches="tight")
    (ax,) = figure.axes
    assert (ax.get_title(), ax.get_xlabel(), ax.get_yticklabels()[0].get_text()) == ("Mine", "$E_o$", "a")
    assert np.allclose(ax.get_position().bounds, (0.4, 0.3, 0.5, 0.5))


def test_long_labels_keep_what_tells_them_apart():
    label = "psols:local_search=cma-es,swarm_size=10,radius={},exclusion_radius=0.25,restart=true"
    results = study(*(cell(label.format(k), "p", noisy(k + 1, k), samples=4) for k in range(8)))
    expected = [f"psols:radius={k}…" for k in range(8)]
    curves = sized(lambda ax: analysis.plot_curves(results, ax=ax), "own axes")
    assert [text.get_text() for text in curves.get_legend().get_texts()] == expected
    boxes = sized(lambda ax: analysis.plot_boxes(results, ax=ax), "own axes")
    assert [text.get_text().replace("\n", "") for text in boxes.get_yticklabels()] == expected
