"""The bars of the diagram, against SciPy's binomial test and Holm's rule."""

import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from dynopt_jax.analysis import plot_critical_difference
from tests.analysis.synthetic import cell, study


def diagram(table):
    """Of errors (runs, algorithms). Returns the axes, and the range of mean ranks that each bar covers."""
    results = study(*(cell(f"a{k}", "p", column, samples=0) for k, column in enumerate(table.T)))
    ax = plot_critical_difference(results, ax=Figure().add_subplot())
    return ax, {
        (min(line.get_xdata()), max(line.get_xdata())) for line in ax.lines if line.get_gid() == "bar"
    }


def differing(table):
    p_values = {}
    for a, b in itertools.combinations(range(table.shape[1]), 2):
        wins, losses = np.sum(table[:, a] < table[:, b]), np.sum(table[:, a] > table[:, b])
        p_values[a, b] = stats.binomtest(wins, wins + losses).pvalue if wins + losses else 1
    ordered = enumerate(sorted(p_values, key=p_values.get))
    rejected = itertools.takewhile(lambda item: p_values[item[1]] * (len(p_values) - item[0]) < 0.05, ordered)
    return {pair for _, pair in rejected}


@pytest.mark.parametrize("seed", range(6))
def test_bars_are_the_longest_that_cover_no_two_that_differ(seed):
    random = np.random.default_rng(seed)
    table = np.round(9 + random.uniform(0, 4, 6) + random.normal(0, random.uniform(0.1, 2, 6), (24, 6)))
    means, apart = stats.rankdata(table, axis=1).mean(axis=0), differing(table)
    allowed = set()
    for low, high in itertools.product(means, repeat=2):
        covered = np.flatnonzero((low <= means) & (means <= high))
        if len(covered) > 1 and apart.isdisjoint(itertools.combinations(covered, 2)):
            allowed.add((low, high))
    longest = {a for a in allowed if not any(b != a and b[0] <= a[0] and a[1] <= b[1] for b in allowed)}
    ax, bars = diagram(table)
    assert apart and bars == longest
    leaders = {tuple(line.get_xydata()[-1]): line.get_xdata()[0] for line in ax.lines}
    assert {name.get_text(): leaders[name.xy] for name in ax.texts[1:]} == {
        f"a{k}": mean for k, mean in enumerate(means)
    }


def test_no_bar_passes_over_one_that_differs_and_the_plot_says_so():
    # a1 always just beats a2. a0 is first in 11 runs and last in 9, so it differs from neither.
    # a3 has the mean rank of a2, and always loses to a1.
    first = np.arange(20) < 11
    table = np.array([np.where(first, 1, 9), [2] * 20, 3 + np.arange(20) % 2, 4 - np.arange(20) % 2]).T
    ax, bars = diagram(table)
    assert differing(table) == {(1, 2), (1, 3)}
    assert bars == {(1.55, 2.35), (2.35, 3.05)} and "no bar" not in ax.texts[0].get_text()
    table[:, 0] = np.where(np.arange(20) < 6, 1, 9)  # now it is last in rank, beyond those that a1 beats
    ax, bars = diagram(table)
    assert bars == {(2.8, 3.1)} and "fit on no bar: 1" in ax.texts[0].get_text()
    assert "sign tests" in ax.texts[0].get_text()
