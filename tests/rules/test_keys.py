"""A key gives draws of its own wherever a fit simulates."""

import jax
import numpy as np
import pytest
from scipy import stats

import mtjax as mt
from mtjax._models.clutter.cells import gaussian_draws


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_each_key_injects_another_gaussian_signal_and_the_same_under_jit(dtype):
    def draw(key):
        return gaussian_draws(key, 20_000, 2, np.dtype(dtype))

    keys = [jax.random.key(0), jax.random.key(1), *jax.random.split(jax.random.key(0))]
    draws = np.stack([draw(key).view(np.float32) for key in keys], 1).reshape(20_000, -1)
    draws = draws * (2**0.5 if dtype is np.complex64 else 1)
    assert stats.kstest(draws.ravel(), stats.norm.cdf).pvalue > 1e-3
    correlations = np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T)
    assert abs(np.triu(correlations, 1)).max() < 4.5 / 20_000**0.5
    assert np.isin(draws[:, 0], draws[:, 1:]).mean() < 0.05
    np.testing.assert_allclose(jax.jit(draw)(keys[2]), draw(keys[2]), atol=1e-5)


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
@pytest.mark.parametrize("model", [mt.Detection(np.ones(3)), mt.Scan(np.eye(3))])
def test_the_key_reaches_a_resampled_threshold(rng, model):
    x0, x1 = rng.normal(size=(2, 2000, 3))

    def threshold(seed):
        goal, key = mt.NeymanPearson(0.05), jax.random.key(seed)
        rule = mt.fit(x0, x1 + 1, goal, n=4, model=model, key=key)
        assert rule.report.calibration.startswith("resampling")
        return float(rule.threshold)

    first, again, other = map(threshold, (1, 1, 2))
    assert first == again != other
    assert other == pytest.approx(first, rel=0.03)
