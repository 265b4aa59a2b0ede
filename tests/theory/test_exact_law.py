import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy import optimize, stats

import mtjax as mt

pytestmark = pytest.mark.heavy
A, GOAL = ref.STEERING, mt.NeymanPearson(0.01)
NOISES = {
    "Gaussian": mt.sim.GaussianNoise(),
    "contaminated": mt.sim.ContaminatedNoise(0.25, 10.0),
    "K": mt.sim.KNoise(1.0),
    "t": mt.sim.StudentNoise(3.0),
}


def laws(scene, u, n, floor=0.0):
    return [mt.theory.exact_law(scene, u, k, n=n, floor=floor) for k in (0, 1)]


def detection(noise, snr_db=0.0, **options):
    return mt.sim.DetectionScene(A, snr_db, NOISES[noise], **options)


def gaussian(width):
    return mt.Gaussian(width, mt.Residual(A))


def simulated(rng, texture, weight, signal, n, floor, trials):
    """The statistic (36) in NumPy, from the projection and the energy across it."""
    tau = ref.TEXTURES[texture](rng.random((trials, n)))
    u = weight(tau * rng.gamma(7, size=tau.shape))
    along = signal + np.sqrt(tau) * ref.normal(rng, trials, n)
    return (u * abs(along) ** 2).sum(1) / (u.sum(1) + floor * n)


def test_closed_forms_far_in_the_tail():
    h0, h1 = laws(detection("Gaussian", 3.0), mt.Constant(), 32)
    rates = np.array([0.5, 1e-3, 1e-9])
    np.testing.assert_allclose(h0.sf(stats.gamma.isf(rates, 32) / 32), rates, 1e-3)
    np.testing.assert_allclose(h0.isf(rates), stats.gamma.isf(rates, 32) / 32, 1e-5)
    np.testing.assert_allclose(h1.sf(stats.ncx2.isf(rates, 64, 64 * 10**0.3) / 64), rates, 1e-3)
    assert h0.sf(np.array([-np.inf, -1, np.inf])).tolist() == [1, 1, 0]


def test_it_says_where_its_range_ends():
    h0 = laws(detection("Gaussian"), mt.Constant(), 32)[0]
    with pytest.warns(UserWarning, match="cannot resolve"):
        h0.sf(np.array([1.0, 2.0, 9.0]))
    with pytest.warns(UserWarning, match="cannot resolve"):
        assert np.isnan(h0.isf(np.array([0.1, 0.01, 1e-18]))[2])
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        jax.eval_shape(lambda: h0.isf(1e-9))
    assert np.isnan(jax.jit(lambda t: h0.sf(t))(2.6))


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"u": mt.Gaussian(1.0, mt.Mahalanobis(0 * A, np.eye(8)))}, TypeError, "Residual"),
        ({"u": mt.Gaussian(1.0, mt.Residual(A[::-1] ** 2))}, ValueError, "span"),
        ({"scene": mt.sim.DetectionScene(A, 0, mt.sim.SlowTextureNoise(0))}, TypeError, "Compound"),
        ({"scene": detection("K", np.zeros(2))}, ValueError, "vmap"),
        ({"hypothesis": 2}, ValueError, "0 or 1"),
        ({"n": 2.5}, ValueError, "whole number"),
        ({"floor": -1.0}, ValueError, "floor"),
    ],
)
def test_what_it_does_not_hold_for_is_refused(options, error, text):
    usual = {"scene": detection("K"), "u": gaussian(1.0), "hypothesis": 0, "n": 8}
    with pytest.raises(error, match=text):
        mt.theory.exact_law(**usual | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "width", "snr_db", "n", "floor"),
    [
        ("K", 0.8, -2, 8, 0),
        ("K", 0.6, -7, 32, 0.01),
        ("t", 1.5, -5, 100, 0),
        ("contaminated", 8.0, -3, 32, 0),
        ("contaminated", 5.0, -14, 3000, 0),
    ],
)
def test_both_laws_match_simulation(rng, noise, width, snr_db, n, floor):
    for k, law in enumerate(laws(detection(noise, snr_db), gaussian(width), n, floor)):
        signal, trials = k * 10 ** (snr_db / 20), 6_000_000 // n
        found = simulated(rng, noise, lambda d: np.exp(-d / width**2), signal, n, floor, trials)
        for rate in (0.01, 0.5):
            ref.assert_rate(found > float(law.isf(rate)), rate)


@pytest.mark.slow
def test_a_gaussian_signal_and_another_family(rng):
    u = mt.Student(2.0, mt.Residual(A))
    signal = 0.5 * ref.normal(rng, 100_000, 16)

    def weight(d):
        return np.exp(np.asarray(u.log_weight_at(d.astype(np.float32)), float))

    law = laws(detection("t", 20 * np.log10(0.5), signal="gaussian"), u, 16)[1]
    found = simulated(rng, "t", weight, signal, 16, 0, 100_000)
    ref.assert_rate(found > float(law.isf(0.3)), 0.3)


class Biweight(mt.Radial):
    def profile(self, z):
        return 2 * jnp.log(jnp.maximum(1 - z, 0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The exact law cannot resolve", "ignore:invalid value")
def test_windows_without_any_weight_raise_no_alarm(rng):
    u = Biweight(1.85, mt.Residual(A))
    found = simulated(
        rng, "contaminated", lambda d: (1 - d / 1.85**2).clip(0) ** 2, 0, 8, 0, 50_000
    )
    assert np.isnan(found).mean() > 0.5
    ref.assert_rate(found > float(laws(detection("contaminated"), u, 8)[0].isf(0.01)), 0.01)
    with pytest.raises(ValueError, match="NaN"):
        mt.sim.tail_rate(
            jax.random.key(0), mt.MTTest(u, mt.EnergyScore(A)), detection("contaminated"), 3.0, n=8
        )


@pytest.mark.slow
def test_one_aligned_outlier_decides_the_far_tail():
    law = laws(detection("contaminated"), gaussian(5.0), 32)[0]
    expected = ref.exact_rate(ref.TEXTURES["contaminated"], 5.0, 6.0, 32)
    assert float(law.sf(6.0)) == pytest.approx(expected, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("u", [mt.Constant(), gaussian(3.0)])
def test_a_strong_signal_is_always_detected(u):
    def power(snr_db, n):
        return GOAL.power(*laws(detection("t", snr_db), u, n))

    for n in (8, 20, 32, 50, 200):
        assert jax.lax.map(lambda s, n=n: power(s, n), jnp.arange(20.0, 70, 5)).min() > 0.998


@pytest.mark.slow
def test_the_classifiers_least_risk():
    a0 = np.ones(4, np.complex64)
    scene = mt.sim.ClassificationScene(a0, 2 * a0, -8.0, mt.sim.GaussianNoise())
    gap = (2 * 16 * 10**-0.8) ** 0.5
    best = optimize.minimize_scalar(
        lambda t: 0.7 * stats.norm.sf(t) + 0.3 * stats.norm.cdf(t - gap)
    )
    risk = mt.Bayes(0.7).risk(*laws(scene, mt.Constant(), 16))
    assert float(risk) == pytest.approx(best.fun, 1e-3)


@pytest.mark.slow
def test_gradients_match_finite_differences_along_a_sweep():
    @jax.jit
    @jax.value_and_grad
    def power(logs):
        width, shape, floor = jnp.exp(logs[:3])
        scene = mt.sim.DetectionScene(A, logs[3], mt.sim.KNoise(shape))
        return GOAL.power(*laws(scene, gaussian(width), 16, floor))

    for width in np.geomspace(0.4, 8, 7):
        logs = np.float32([np.log(width), 0, -5, -3])
        slopes = [
            (power(logs + h)[0] - power(logs - h)[0]) / 0.04 for h in 0.02 * np.eye(4, dtype="f4")
        ]
        np.testing.assert_allclose(power(logs)[1], slopes, 0.01, 2e-3)
