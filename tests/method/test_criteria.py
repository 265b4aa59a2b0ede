import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mtjax as mt


@pytest.mark.parametrize("alpha", [0.3, 1e-3, 1e-8, 1e-20])
def test_neyman_pearson_matches_scipy(alpha):
    criterion, h0, h1 = mt.NeymanPearson(alpha), mt.Normal(1.0, 2.0), mt.Normal(9.0, 3.0)
    threshold = stats.norm.isf(alpha, 1, 2)
    np.testing.assert_allclose(criterion.threshold(h0, h1), threshold, 1e-5)
    np.testing.assert_allclose(criterion.size(h0, h1), alpha, 1e-3)
    np.testing.assert_allclose(criterion.power(h0, h1), stats.norm.sf(threshold, 9, 3), 1e-4)
    np.testing.assert_allclose(criterion.power(h0, h1, threshold=9.0), 0.5)


@given(
    st.floats(-2, 5),
    st.sampled_from([0.3, 1, 1 + 1e-7, 1.2, 4]),
    st.floats(0.02, 0.98),
    st.floats(0.2, 5),
)
def test_the_bayes_threshold_beats_a_grid_search(gap, std1, prior0, loss10):
    def risk(t):
        return loss10 * prior0 * stats.norm.sf(t) + (1 - prior0) * stats.norm.cdf(t, gap, std1)

    criterion, laws = mt.Bayes(prior0, loss10), (mt.Normal(0, 1), mt.Normal(gap, std1))
    best = risk(np.linspace(-40, 40, 40_001)).min()
    assert risk(float(criterion.threshold(*laws))) <= best * (1 + 1e-5)
    np.testing.assert_allclose(criterion.risk(*laws), best, 1e-4)
    np.testing.assert_allclose(criterion.risk(*laws, threshold=0.5), risk(0.5), 1e-4)


@pytest.mark.parametrize(("prior0", "expected"), [(0.9, np.inf), (0.1, -np.inf)])
@pytest.mark.parametrize("h1", [mt.Normal(0, 1), mt.Normal(-1, 1)])
def test_a_constant_decision_can_win(prior0, expected, h1):
    criterion = mt.Bayes(prior0)
    assert criterion.threshold(mt.Normal(0, 1), h1) == expected
    np.testing.assert_allclose(criterion.risk(mt.Normal(0, 1), h1), 0.1, 1e-5)
    assert jax.grad(lambda h: criterion.loss(mt.Normal(0, 1), h))(h1).mean == 0


@pytest.mark.parametrize("unit", [1e-24, 1.0, 1e24])
@pytest.mark.parametrize("gap", [3.0, 19.0, 30.0, 2000.0])
def test_the_bayes_loss_does_not_saturate_in_any_units(gap, unit):
    def loss(gap):
        return mt.Bayes().loss(mt.Normal(0.0, unit), mt.Normal(gap * unit, unit))

    value, slope = jax.value_and_grad(loss)(gap)
    np.testing.assert_allclose(value, stats.norm.logsf(gap / 2), 1e-5)
    hazard = np.exp(stats.norm.logpdf(gap / 2) - stats.norm.logsf(gap / 2))
    np.testing.assert_allclose(slope, -hazard / 2, 1e-3)
