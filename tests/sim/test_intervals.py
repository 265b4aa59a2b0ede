"""Each interval covers a closed form as often as it says."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import mtjax as mt

KEY = jax.random.key(0)


def assert_covers(rate, truth):
    assert 0.93 <= np.mean((rate.low <= truth) & (truth <= rate.high)) <= 0.99


@pytest.mark.parametrize(
    ("law", "shift", "size", "m0", "m1"),
    [
        (stats.norm, 2.5, 0.01, 2000, 2000),
        (stats.norm, 3.0, 0.001, 10_000, 2000),
        (stats.t(3), 4.0, 0.02, 2000, 500),
        (stats.gamma(2), 3.0, 0.05, 4000, 200),
    ],
)
def test_rocs_interval_includes_the_thresholds_error(rng, law, shift, size, m0, m1):
    t0, t1 = (law.rvs(size=(600, m), random_state=rng) for m in (m0, m1))
    assert_covers(
        mt.sim.roc(t0, t1 + shift, sizes=size, axis=1).power, law.sf(law.isf(size) - shift)
    )


def test_roc_keeps_a_sweep_apart_or_says_that_it_pools(rng):
    t0, t1 = rng.normal(size=(2, 500, 2)) + np.array([[[0, 0]], [[1, 3]]])
    both = mt.sim.roc(t0, t1, axis=0)
    for k in (0, 1):
        alone = mt.sim.roc(t0[:, k], t1[:, k])
        assert both.auc[k] == alone.auc
        np.testing.assert_array_equal(both.power.low[k], alone.power.low)
    with pytest.warns(UserWarning, match="axis=-1"):
        assert mt.sim.roc(t0, t1).auc == mt.sim.roc(t0.ravel(), t1.ravel()).auc


@pytest.mark.parametrize("error", [0.2, 2.0])
def test_a_gain_covers_and_the_pairing_narrows_it(rng, error):
    t0, t1, e0, e1 = rng.normal(size=(4, 500, 4000))
    first, second = (t0, t1 + 2.5), (t0 + error * e0, t1 + 2.5 + error * e1)
    gain = mt.sim.power_gain(first, second, 0.02)
    powers = stats.norm.sf(stats.norm.isf(0.02) - 2.5 / np.hypot(1, [0, error]))
    assert_covers(gain, powers[0] - powers[1])
    apart = [mt.sim.roc(*own, sizes=0.02, axis=1).power for own in (first, second)]
    unpaired = np.hypot(*(own.high - own.low for own in apart))
    assert np.mean(gain.high - gain.low) < (0.7 if error < 1 else 1) * unpaired.mean()


def test_a_gain_needs_the_same_windows():
    t = np.arange(200.0)
    with pytest.raises(ValueError, match="share their windows"):
        mt.sim.power_gain((t, t), (t, t[1:]), 0.1)
    with pytest.raises(ValueError, match="a pair for each test"):
        mt.sim.power_gain(t, t, 0.1)


ONE = mt.sim.DetectionScene([1.0], 0.0, mt.sim.GaussianNoise())


def energy(x):
    return (abs(x) ** 2).sum()


def needed_by_energy(alpha, n):
    threshold = stats.chi2.isf(alpha, 2 * n)
    return optimize.brentq(
        lambda db: stats.ncx2.sf(threshold, 2 * n, 2 * n * 10 ** (db / 10)) - 0.9, -20, 30
    )


@pytest.mark.slow
@pytest.mark.heavy
def test_the_required_snr_is_close_and_its_interval_covers():
    truth = needed_by_energy(0.01, 4)
    found = [mt.sim.required_snr(key, energy, ONE, 0.01, n=4) for key in jax.random.split(KEY, 60)]
    assert max(abs(own.value - truth) for own in found) < 0.15
    assert sum(own.low < truth < own.high for own in found) >= 52  # three standard errors
    assert max(own.high - own.low for own in found) < 0.3


@pytest.mark.slow
@pytest.mark.heavy
def test_the_required_snr_at_a_rate_too_small_to_count():
    found = mt.sim.required_snr(KEY, {"energy": energy}, ONE, 1e-8, n=4)["energy"]
    assert found.value == pytest.approx(needed_by_energy(1e-8, 4), abs=0.15)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_required_snr_where_it_sets_the_noise_under_h0_too():
    a = np.ones(2, np.complex64)
    scene = mt.sim.ClassificationScene(a, 2 * a, 20.0, mt.sim.GaussianNoise())
    tests = [mt.baselines.GQLRT(mt.Classification(a, 2 * a)), lambda x: -x.real.mean()]
    with pytest.warns(UserWarning, match="does not pass through the power"):
        found, backwards = mt.sim.required_snr(KEY, tests, scene, 0.05, n=8, power=0.5)
    assert found.value == pytest.approx(10 * np.log10(stats.norm.isf(0.05) ** 2 / 16), abs=0.15)
    assert backwards.value == np.inf


@pytest.mark.parametrize(("name", "value"), [("alpha", 0), ("power", 0.001), ("trials", 0)])
def test_required_snr_names_a_bad_argument(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        mt.sim.required_snr(KEY, energy, ONE, **{"alpha": 0.01, "n": 4, name: value})
