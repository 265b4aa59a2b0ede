import jax
import numpy as np
import pytest
import reference as ref
from scipy import stats

import mtjax as mt

A = ref.STEERING


def width_65(x, r):
    y = x - np.outer(x @ A.conj(), A)
    variance = (stats.median_abs_deviation(y.view(float), scale="normal") ** 2).sum() / 7
    zeta = 1 - (r - (1 - r) * stats.norm.isf(1e-3) / np.sqrt(len(x))) ** (2 / 7)
    return np.sqrt((zeta**-0.5 - 1) * variance)


def test_the_detectors_follow_65_and_s9(rng):
    x = ref.contaminated(rng, 4, 300, 8)
    expected = [ref.detector(trial, width_65(trial, 0.9)) for trial in x]
    np.testing.assert_allclose(mt.TrainingFreeDetector(A)(x), expected, 1e-4)
    width, distance = width_65(x[0], 0.99), ref.residual(x[0], A)
    expected = ref.detector(x[0], width) / ref.statistic(-distance / width**2, distance)
    for scale in (1, -3, 1e-10, 1e10):
        np.testing.assert_allclose(mt.CFARDetector(A)(scale * x[0]), expected, 1e-4)


def test_the_corrected_scale_is_consistent_in_gaussian_noise(x64, rng):
    x = jax.numpy.asarray(3 * ref.normal(rng, 40_000, 8))
    assert mt.TrainingFreeDetector(A).noise_power(x) == pytest.approx(9, rel=0.02)


@pytest.mark.slow
def test_s11_overstates_the_power_of_the_cfar_detector():
    scene, key = mt.sim.DetectionScene(A, -8.0, mt.sim.GaussianNoise()), jax.random.key(0)
    u = mt.Gaussian(100.0, mt.Residual(A))

    def plain(x):
        return mt.statistic(u, mt.EnergyScore(A), x)

    tests = [plain, lambda x: plain(x) / mt.statistic(u, mt.Residual(A), x)]
    t0, t1 = (np.array(mt.sim.statistics(key, tests, scene, k, n=300, trials=4000)) for k in (0, 1))
    deflection = (t1.mean(1) - t0.mean(1)) / t0.std(1)
    # D adds 1/(p − 1) to the relative variance.
    assert deflection[1] / deflection[0] == pytest.approx(np.sqrt(7 / 8), abs=0.02)


def test_the_classifier_follows_66_to_69(rng):
    widths, gap = np.linspace(1, 100, 100), np.linalg.norm(ref.A1 - ref.A0)
    x = ref.A0 + 6 * ref.normal(rng, 300, 10)

    def error(g):
        shift = np.log(1.5) / (2 * g)
        return 0.6 * stats.norm.sf(g + shift) + 0.4 * stats.norm.sf(g - shift)

    def variance_and_ratio(width):
        weight = np.exp(-(ref.residual(x, ref.A0) - ref.residual(x, ref.A0).min()) / width**2)
        d = np.cov(x.T, aweights=weight, bias=True).trace().real
        variance = (d - 10 * width**2 + np.sqrt((d - 10 * width**2) ** 2 + 4 * width**2 * d)) / 2
        share, best = variance / width**2, np.sqrt(300 / (2 * variance)) * gap
        return variance, error(best) / error(best * (np.sqrt(1 + 2 * share) / (1 + share)) ** 9)

    width = 1 + max(w for w in widths[3:] if variance_and_ratio(w)[1] < 0.9)
    assert variance_and_ratio(width)[0] == pytest.approx(36, rel=0.08)
    expected = ref.statistic(
        -ref.residual(x, ref.A0) / width**2, (x @ (ref.A1 - ref.A0).conj()).real
    )
    found = mt.TrainingFreeClassifier(ref.A0, ref.A1, prior0=0.6, widths=widths)(x)
    np.testing.assert_allclose(found, expected, 1e-5)


def test_the_classifiers_own_grid_works_in_any_units(rng):
    x = ref.A0 + 10 * ref.student(rng, 0.2, 50, 300, 10)
    found = [mt.TrainingFreeClassifier(s * ref.A0, s * ref.A1)(s * x) / s**2 for s in (1, 1e-6)]
    assert np.isfinite(found).all()
    np.testing.assert_allclose(*found, 1e-3)
