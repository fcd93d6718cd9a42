"""Figures that stand side by side can be told apart."""

import re

import numpy as np
import pytest
from hypothesis import given, strategies

from dynopt_jax.analysis import write_report
from dynopt_jax.analysis.report import formats
from dynopt_jax.cli.terminal import show_results
from tests.analysis.synthetic import cell, figure, study

TIMING = {"title": "", "timing": {"compile_seconds": 0, "run_seconds": 0}}


@given(
    strategies.floats(-1e12, 1e12).filter(lambda level: abs(level) > 1e-12),
    strategies.lists(strategies.integers(0, 2000), min_size=2, max_size=6, unique=True),
    strategies.integers(3, 12),
)
def test_printed_numbers_keep_their_order(level, steps, closeness):
    values = sorted(level * (1 + step * 10.0**-closeness) for step in steps)
    assert (np.diff([float(text) for text in formats.numbers(values)]) > 0).all()


def test_rounding_and_gaps_ask_for_no_digits():
    assert formats.numbers([0.3, 0.1 + 0.2, np.nan, 0]) == ["0.300", "0.300", "n/a", "0"]


def test_figures_do_not_round_onto_a_threshold():
    assert formats.percentages([0, 3e-5, 0.9996, 1]) == ["0%", "0.003%", "99.96%", "100%"]
    assert [formats.p_value(p) for p in (0.0496, 0.0504, 0.012)] == ["0.0496", "0.050", "0.012"]


@pytest.mark.slow
def test_the_report_tells_close_values_apart(tmp_path, blank_pictures):
    cells = [cell("a", problem, [1400.006, 1400.101], samples=0) for problem in "pq"]
    cells += [cell(name, "r", [value], samples=0) for name, value in [("b", 2500.01), ("c", 2500.02)]]
    write_report(study(*cells, published=[figure("b", "r", 2500)]), tmp_path)
    for kind in "html", "md", "tex":
        printed = set(re.findall(r"\d+\.\d+", (tmp_path / f"report.{kind}").read_text("utf-8")))
        assert {"1400.01", "1400.10", "2500.01", "2500.02", "1.000004"} <= printed


@pytest.mark.parametrize("level", [1400, 1.4e9, 1.4e-9])
@pytest.mark.parametrize("spread", [[0], [0, 0], [-0.1, 0.1]])
def test_the_terminal_tells_close_means_apart(level, spread, capsys):
    cells = [cell(name, "p", level * (1 + k * 1e-6 + np.array(spread))) for k, name in enumerate("ab")]
    show_results(study(*cells, **TIMING))
    first, second = map(float, re.findall(r"(?m)^[ab] +p +\d +(\S+)", capsys.readouterr().out))
    assert first < second == pytest.approx(level, rel=1e-5)


def test_the_terminal_counts_the_runs_behind_a_mean(capsys):
    show_results(study(cell("a", "p", [1, 3, np.nan]), **TIMING))
    assert "(2 of 3 runs)" in capsys.readouterr().out
