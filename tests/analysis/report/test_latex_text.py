import shutil
import subprocess
import unicodedata

import pytest

from dynopt_jax.analysis.report import formats, latex_text
from dynopt_jax.analysis.report.formats import Entry, Table
from dynopt_jax.analysis.report.latex_text import escape_latex

LABELS = ["(μ,λ)-ES", "s≥2", "粒子群", "Рой", "Müller"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("μ\N{MICRO SIGN}≥Ω", r"$\mu$$\mu$$\geq$$\Omega$"),
        ("x²", r"x\textsuperscript{2}"),
        ("u\N{COMBINING DIAERESIS}ß", r"\"{u}\ss{}"),
        ("a中文", r"a{\ifdefined\reportfont\reportfont 中文\else[U+4E2D U+6587]\fi}"),
    ],
)
def test_characters_become_macros(text, expected):
    assert escape_latex(text) == expected


def test_the_file_names_its_engine_only_if_it_needs_one():
    assert "LuaLaTeX" in formats.latex_tables([Table("粒子群", ["a"], [])])
    assert "LuaLaTeX" not in formats.latex_tables([Table("μ", ["a"], [])])


def printed(engine, preamble, folder):
    """The text of the PDF of a table with `LABELS`, and of one with every character that has a macro."""
    if not (shutil.which(engine) and shutil.which("pdftotext")):
        pytest.skip(f"{engine} or pdftotext is not on PATH")
    known = [*latex_text._SPELLINGS, *filter(latex_text._spelling, map(chr, range(0xA0, 0x220)))]
    rows = [[Entry("".join(known[start : start + 30]))] for start in range(0, len(known), 30)]
    tables = [
        Table(" ".join(LABELS), ["long heading:粒子群,μ"], [[Entry(label)] for label in LABELS]),
        Table("".join(known), ["All"], rows),
    ]
    (folder / "report.tex").write_text(formats.latex_tables(tables), "utf-8")
    body = r"\begin{document}\listoftables\input{report}\end{document}"
    (folder / "paper.tex").write_text(rf"\documentclass{{article}}\usepackage{{graphicx}}{preamble}{body}")
    for _ in range(2):  # the second pass reads the captions back
        command = [engine, "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=300)
        log = (folder / "paper.log").read_text("utf-8", "replace")
        assert done.returncode == 0 and "Missing character" not in log, log[-2000:]
    text = subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=folder, encoding="utf-8")
    return unicodedata.normalize("NFKC", text).replace(" ", "")


@pytest.mark.slow
def test_pdflatex_sets_greek_and_maths_and_names_the_rest(tmp_path):
    text = printed("pdflatex", "", tmp_path)
    assert all(label in text for label in ["(μ,λ)-ES", "s≥2", "Müller", "[U+7C92U+5B50U+7FA4]"])


@pytest.mark.slow
def test_lualatex_sets_every_script_with_the_advised_preamble(tmp_path):
    if not shutil.which("fc-list") or b"WenQuanYi Micro Hei" not in subprocess.check_output(["fc-list"]):
        pytest.skip("the font WenQuanYi Micro Hei is not installed")
    text = printed("lualatex", latex_text.FONT_ADVICE.splitlines()[-1].removeprefix("% "), tmp_path)
    assert all(label in text for label in LABELS) and "U+" not in text
