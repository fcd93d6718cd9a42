import jax
import numpy as np
import pytest
from scipy import stats

from dynopt_jax.algorithms.bare_bones.levy_bbpso import levy

COUNT = 50_000
draw = jax.jit(lambda alpha: levy(jax.random.key(0), alpha, (COUNT,)))


@pytest.mark.parametrize(("alpha", "law"), [(1.0, stats.cauchy()), (2.0, stats.norm(scale=np.sqrt(2)))])
def test_the_cases_with_a_closed_form(x64, alpha, law):
    assert stats.kstest(np.asarray(draw(alpha)), law.cdf).pvalue > 0.001


@pytest.mark.parametrize("alpha", [0.5, 1.4, 1.9])
@pytest.mark.parametrize("wide", [True, False])
def test_it_fits_scipys_stable_law(alpha, wide):
    edges = np.array([-20, -5, -2, -1, -0.3, 0, 0.3, 1, 2, 5, 20])
    shares = np.diff([0, *stats.levy_stable.cdf(edges, alpha, 0), 1])
    with jax.enable_x64(wide):
        counts = np.bincount(np.digitize(np.asarray(draw(alpha)), edges), minlength=len(shares))
    assert stats.chisquare(counts, COUNT * shares).pvalue > 0.001


def test_the_heaviest_tails_stay_finite_in_float32():
    assert np.isfinite(draw(0.01)).all()
