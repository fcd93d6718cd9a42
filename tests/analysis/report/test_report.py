import errno
import html
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas
import pytest
from markdown_it import MarkdownIt

from dynopt_jax.analysis import summarize, write_report
from dynopt_jax.analysis.grouping import problem_groups
from dynopt_jax.analysis.report import formats, pictures
from dynopt_jax.analysis.report.published import published_rows, published_tables
from tests.analysis.synthetic import HOSTILE, cell, figure, noisy, study

CHROMIUM = shutil.which("chromium")


def tables_in(page):
    """Each table of an HTML page, as rows of texts; bold text stands between `**`."""

    def text(markup):
        return html.unescape(re.sub("<[^>]*>", "", re.sub("</?strong>", "**", markup)))

    return [
        [list(map(text, re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", row))) for row in table.split("<tr>")[1:]]
        for table in re.findall("<table>(.*?)</table>", page, re.DOTALL)
    ]


def read(folder, name):
    return (folder / name).read_text("utf-8")


@pytest.fixture(scope="module")
def results():
    steps = np.tile([-0.1, 0.1], 10)
    cells = [
        cell(name, f"mpb:peaks={peaks}", peaks * (level + steps), **options)
        for peaks in (1, 2)
        for name, level, options in [
            ("good", 1, {"extra": {"pool_full": 0.0}}),
            ("crowded", 2, {"extra": {"pool_full": 0.01}}),
            ("gradient", 0.5, {"black_box": False}),
        ]
    ]
    free = {"upkeep": "free", "extra": {"free_evaluations": 1234}}
    cells += [cell(label, "<b>&", noisy(k + 1, k), **free) for k, label in enumerate(HOSTILE)]
    published = [
        figure("good", "mpb:peaks=1", 1.25, standard_error=0.03),
        figure("Rival", "mpb:peaks=1", 0.01, std=0.5, source="<Another>"),
        figure("good", "not run", 77.7),
    ]
    return study(*cells, title="</title><script>", published=published)


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    """The report without its pictures, which take nearly all of the time."""
    folder = tmp_path_factory.mktemp("report") / "new"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pictures, "_picture", lambda description, *_: pictures.Picture("", description, 1, 1))
        assert write_report(results, folder) == folder / "report.html"
    return folder


@pytest.fixture(params=["html", "md"])
def page(request, folder):
    text = read(folder, f"report.{request.param}")
    return text if request.param == "html" else MarkdownIt().enable("table").render(text)


def test_each_algorithm_has_the_table_of_the_competitions(page):
    assert tables_in(page)[-3] == [
        ["Problem", "Best", "Worst", "Mean", "Median", "Standard deviation"],
        ["mpb:peaks=1", "0.9000", "1.100", "1.000", "1.000", "0.1026"],
        ["mpb:peaks=2", "1.800", "2.200", "2.000", "2.000", "0.2052"],
    ]


def test_the_best_is_bold_and_the_flagged_are_marked(page):
    assert tables_in(page)[0] == [
        ["Algorithm", "mpb:peaks=1", "mpb:peaks=2"],
        ["good", "**1.00 ± 0.02**", "**2.00 ± 0.05**"],
        ["crowded", "2.00 ± 0.02‡", "4.00 ± 0.05‡"],
        ["gradient", "0.500 ± 0.023†", "1.00 ± 0.05†"],
    ]
    assert "‡ Its pool was full" in page and "† Was given gradients" in page


def test_another_protocol_has_its_own_table_in_which_labels_are_text(page):
    assert [row[0] for row in tables_in(page)[1]] == ["Algorithm", *HOSTILE]
    assert "upkeep free. Free evaluations per run: 1,234." in page
    assert "<script" not in page and "<b>" not in page


def test_published_figures_stand_beside_ours(page):
    same, others = tables_in(page)[2:4]
    assert same[1:] == [["mpb:peaks=1", "good", "1.00 ± 0.02", "1.25 ± 0.03 [1]", "0.800"]]
    assert others[1] == ["good (ours)", "1.00 ± 0.02"] and others[-1] == ["Rival", "0.01 (s.d. 0.5) [2]"]
    assert "[2] &lt;Another&gt;" in page


def test_every_table_of_published_rivals_has_our_best():
    problems = [f"p{k}" for k in range(12)]
    cells = [cell(name, problem, [k]) for problem in problems for k, name in enumerate("cba")]
    found = problem_groups(study(*cells, cell("once", "p0", [-1])))
    figures = [figure(f"R{k}", problem, 1) for problem in problems for k in range(6)]
    headers = [table.header[1:] for table in published_tables(published_rows(figures, found), found)]
    assert headers == [["c (ours)", "b (ours)", *part] for part in (["R0", "R1", "R2"], ["R3", "R4", "R5"])]


def test_csv_has_full_numbers_and_no_formula(results, folder):
    table = pandas.read_csv(folder / "report.csv")
    assert table["mean"].tolist() == pytest.approx(summarize(results)["mean"].tolist(), rel=1e-14)
    assert table["algorithm"].tolist()[6:] == [label.replace("=1+1", "'=1+1") for label in HOSTILE]
    assert table["pool_full_runs"].tolist()[:3] == [0, 20, 0]
    assert pandas.read_csv(folder / "report-published.csv")["ratio"][0] == pytest.approx(0.8)
    names = {"report.html", "report.md", "report.tex", "report.csv"}
    names |= {f"report-{part}.csv" for part in ("tests", "ranks", "published")}
    assert {path.name for path in folder.parent.rglob("*")} == {"new", *names}


def test_latex_is_escaped(folder):
    text = read(folder, "report.tex")
    assert r"good & \textbf{1.00 $\pm$ 0.02} & \textbf{2.00 $\pm$ 0.05} \\" in text
    assert r"50\%\_\$x\$ &" in text and r"\textless{}script\textgreater{}" in text
    assert r"{[}x](y) `\textasciitilde{}\textasciicircum{}\&\#\{\textbackslash{} &" in text
    assert text.isascii()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
def test_latex_compiles(folder, tmp_path):
    shutil.copy(folder / "report.tex", tmp_path)
    document = r"\documentclass{article}\usepackage{graphicx}\begin{document}\input{report}\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def browse(path, scratch):
    """Chromium's console messages, the addresses that the page asked for, and its document."""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync no-proxy-server enable-logging=stderr dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        CHROMIUM,
        *(f"--{flag}" for flag in flags.split()),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={scratch / 'profile'}",
        f"--log-net-log={scratch / 'net.json'}",
        path.as_uri(),
    ]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    events = [event.get("params", {}) for event in json.loads(read(scratch, "net.json"))["events"]]
    # The browser's own requests have no origin; those of a local file have the origin "null".
    requests = [event["url"] for event in events if event.get("initiator") in ("null", "file://")]
    return [line for line in done.stderr.splitlines() if ":CONSOLE" in line], requests, done.stdout


@pytest.mark.slow
def test_page_holds_its_pictures_and_opens_without_console_error_or_request(results, tmp_path):
    path = write_report(results, tmp_path)
    page = path.read_text("utf-8")
    assert page.count('src="data:image/png;base64,iVBOR') == 10  # 3 of ranks, a sweep, and 2 for each problem
    if not CHROMIUM:
        pytest.skip("chromium is not on PATH")
    messages, requests, document = browse(path, tmp_path)
    assert (messages, requests) == ([], [])
    assert tables_in(document) == tables_in(page) and document.count("<img") == 10


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")
def test_the_browser_check_notices_an_error_and_a_request(tmp_path):
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/picture.png"
        (tmp_path / "bad.html").write_text(f'<img src="{address}"><script>missing()</script>')
        try:
            messages, requests, _ = browse(tmp_path / "bad.html", tmp_path)
        finally:
            server.shutdown()
    assert "missing is not defined" in "".join(messages) and address in requests


@pytest.mark.slow
def test_report_loads_neither_jax_nor_named_code(tmp_path):
    named = {"name": "this:Zen"}
    results = study(cell("this:Zen", "this", [0.0], algorithm_config=named, problem_config=named))
    script = (
        "import pickle, sys; from dynopt_jax.analysis import write_report;"
        "write_report(pickle.load(sys.stdin.buffer), sys.argv[1]);"
        "print({'jax', 'this', 'matplotlib.pyplot'} & set(sys.modules))"
    )
    command = [sys.executable, "-W", "error", "-c", script, tmp_path]
    done = subprocess.run(command, input=pickle.dumps(results), capture_output=True, timeout=120)
    assert done.stdout.strip() == b"set()", done.stderr.decode()
    assert tables_in(read(tmp_path, "report.html"))[0] == [["Problem", "this:Zen"], ["this", "0"]]


@pytest.mark.slow
def test_a_large_incomplete_study_has_every_cell_in_small_tables(tmp_path, monkeypatch, blank_pictures):
    monkeypatch.setattr(pictures, "MAX_PLOTTED_PROBLEMS", 1)
    monkeypatch.setattr(pictures, "MAX_SWEEP_PLOTS", 2)
    problems = [f"mpb:period={period},peaks={peaks}" for period in (500, 5000) for peaks in range(1, 25)]
    pairs = [(name, problem) for problem in problems for name in "abc"][1:]
    pairs += [(f"x{k}", problems[5]) for k in range(22)]
    write_report(study(*(cell(*pair, [k]) for k, pair in enumerate(pairs))), tmp_path)
    page = read(tmp_path, "report.html")
    means = tables_in(page.split('id="ranks"')[0])
    shown = {}
    for header, *rows in means:
        assert len(header) <= 7 and len(rows) <= 40
        for name, *entries in rows:
            for column, entry in zip(header[1:], entries, strict=True):
                if entry:
                    shown[(name, column) if header[0] == "Algorithm" else (column, name)] = float(entry[:-1])
    assert shown == {pair: k for k, pair in enumerate(pairs)}
    assert [row[0] for table in means if table[0][0] == "Problem" for row in table[1:]] == problems
    assert "1 of the 48 problems have plots" in page


@pytest.mark.slow
def test_cells_without_values_or_curves(tmp_path):
    cells = [
        cell(f"a:u={u}", problem, [np.nan] * 6, samples=samples)
        for u in (1, 2)
        for problem, samples in (("p", 0), ("日本\n", 5))
    ]
    page = write_report(study(*cells), tmp_path).read_text("utf-8")
    assert tables_in(page)[0][1:] == [["p", "n/a§", "n/a§"], ["日本 ", "n/a§", "n/a§"]]


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch, blank_pictures):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    assert write_report(study(cell("a", "p", [1], samples=0)), "~/out") == tmp_path / "home/out/report.html"
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def test_a_full_disk_leaves_the_earlier_report_whole(tmp_path, monkeypatch, blank_pictures):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_report(study(cell("a", "p", [1], samples=0)), tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="cannot write"):
        write_report(study(cell("a", "p", [2], samples=0)), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_bad_measure_writes_nothing(results, tmp_path):
    with pytest.raises(ValueError, match="unknown measure"):
        write_report(results, tmp_path / "new", measure="speed")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("mean", "error", "expected"),
    [
        (1.2345e-150, 2.5e-151, "1.23e-150 ± 2.5e-151"),
        (1.2e7, 3.4e5, "1.20e7 ± 3.4e5"),
        (-65.42031, 0.00054, "-65.4203 ± 0.0005"),
        (9.9996, 0.3, "10.0 ± 0.3"),
        (1234.5, 56.7, "1234 ± 57"),
        (1, 1e-12, "1.000000 ± 1.0e-12"),
        (0, 0, "0 ± 0"),
        (0.5, np.nan, "0.500"),
    ],
)
def test_numbers_show_their_precision(mean, error, expected):
    assert formats.estimate(mean, error) == expected
