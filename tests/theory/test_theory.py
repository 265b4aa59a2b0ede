import warnings

import jax
import numpy as np
import pytest
import reference as ref
from scipy import stats

import mtjax as mt

A, BASIS = ref.STEERING, np.stack([ref.A0, ref.A1], 1)
GAUSSIAN, CONTAMINATED = mt.sim.GaussianNoise(), mt.sim.ContaminatedNoise(0.25, 10)


def power(noise, snr_db, width):
    scene = mt.sim.DetectionScene(A, snr_db, noise)
    return mt.theory.power(scene, mt.Gaussian(width, mt.Residual(A)), 1e-3, n=300)


@pytest.mark.parametrize(
    ("noise", "snr_db", "width", "expected"),
    [
        (GAUSSIAN, -8, 100, 0.38181),
        (GAUSSIAN, -8, 4, 0.37086),
        (CONTAMINATED, -8, 5, 0.26287),
        (CONTAMINATED, -8, 10, 0.02843),
        (CONTAMINATED, -5, 5, 0.89813),
    ],
)
def test_the_check_values(noise, snr_db, width, expected):
    assert power(noise, snr_db, width) == pytest.approx(expected, abs=1e-4)


def test_the_gradient_changes_sign_at_the_best_width():
    slope = jax.grad(lambda width: power(CONTAMINATED, -8.0, width))
    assert slope(5.05) > 0 > slope(5.17)
    assert np.isfinite(jax.grad(lambda width: power(mt.sim.StudentNoise(0.2), -8.0, width))(2.0))


@pytest.mark.parametrize(
    ("noise", "signal"),
    [(CONTAMINATED, "bpsk"), (mt.sim.StudentNoise(0.5), "gaussian"), (mt.sim.KNoise(0.3), "bpsk")],
    ids=str,
)
@pytest.mark.slow
def test_39_matches_the_moments_of_simulated_snapshots(noise, signal):
    scene = mt.sim.DetectionScene(A, -6.0, noise, signal=signal, sigma=2.0)
    laws = []
    for k in (0, 1):
        x = np.asarray(scene.sample(jax.random.key(0), k, 400_000), complex)
        laws.append(
            ref.asymptotics(-3 * np.log1p(ref.residual(x, A) / 100), np.abs(x @ A.conj()) ** 2, 100)
        )
    expected = (laws[0][1] * stats.norm.isf(0.01) - 4 * 10**-0.6) / laws[1][1]
    found = mt.theory.power(scene, mt.Student(10.0, mt.Residual(A), tail=3), 0.01, n=100)
    assert stats.norm.isf(found) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.slow
def test_48_matches_the_corrected_66_and_simulation(rank):
    a1 = ref.A1 + (rank - 1) * 0.2 * np.arange(10) / 10
    scene, gap = mt.sim.ClassificationScene(ref.A0, a1, -22, GAUSSIAN), np.linalg.norm(a1 - ref.A0)
    u, sigma = mt.Gaussian(25.0, mt.Residual(np.stack([ref.A0, a1], 1))), gap * 10**1.1
    share = sigma**2 / 625
    g = np.sqrt(150) * gap / sigma * (np.sqrt(1 + 2 * share) / (1 + share)) ** (10 - rank)
    shift = np.log(1.5) / (2 * g)
    expected = 0.6 * stats.norm.sf(g + shift) + 0.4 * stats.norm.sf(g - shift)
    assert mt.theory.error_probability(scene, u, 0.6, n=300) == pytest.approx(expected, abs=1e-4)
    assert rank == 2 or expected == pytest.approx(0.1798, abs=1e-4)

    def test(x):
        return mt.statistic(u, mt.LinearScore(ref.A0, a1), x)

    t0, t1 = (
        mt.sim.statistics(jax.random.key(k), test, scene, k, n=300, trials=m)
        for k, m in enumerate((6000, 4000))
    )
    threshold = np.vdot(a1 - ref.A0, ref.A0).real + gap**2 * (g + shift) / (2 * g)
    ref.assert_rate(np.r_[t0 > threshold, t1 <= threshold], expected)


@pytest.mark.parametrize(
    ("family", "width", "efficiency"), [(mt.Gaussian, 1.5, 0.758), (mt.Student, 0.1**0.5, 0.891)]
)
def test_the_efficiencies_in_t_noise(family, width, efficiency):
    scene = mt.sim.ClassificationScene(ref.A0, ref.A1, -22, mt.sim.StudentNoise(0.2))
    u = family(width * np.linalg.norm(ref.A1 - ref.A0) * 10**1.1, mt.Residual(BASIS))
    g = stats.norm.isf(mt.theory.error_probability(scene, u, 0.5, n=300))
    assert g**2 / (150 * 10**-2.2) == pytest.approx(efficiency, abs=0.003)


def test_a_u_that_sees_the_signal_is_refused():
    scene = mt.sim.DetectionScene(A, 0.0, GAUSSIAN)
    with pytest.raises(ValueError, match="must span"):
        mt.theory.power(scene, mt.Gaussian(1.0, mt.Residual(np.ones(8))), 0.01, n=10)
    with pytest.raises(TypeError, match="Radial"):
        mt.theory.power(scene, mt.Anisotropic(1.0, mt.Residual(A)), 0.01, n=10)


def test_the_power_says_when_it_is_far_from_its_limit(rng):
    a, noise = ref.STEERING, ref.k_noise(rng, 1, 4000, 32, 8)
    scene, u = mt.sim.DetectionScene(a, -5.0, mt.sim.KNoise(1.0)), mt.Gaussian(0.5, mt.Residual(a))
    with pytest.warns(UserWarning, match=r"only asymptotic.*2\.\d+ effective"):
        promised = mt.theory.power(scene, u, 0.01, n=32)
    both = (ref.detector(x, 0.5) for x in (noise, noise + ref.bpsk(rng, -5, 4000, 32)))
    assert ref.exact_power(*both, 0.01) < promised - 0.1
    with warnings.catch_warnings(action="error"):
        mt.theory.power(scene, u, 0.01, n=3000)
