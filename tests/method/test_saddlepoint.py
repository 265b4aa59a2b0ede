import jax
import numpy as np
import pytest
import reference as ref
from scipy import optimize, stats

import mtjax as mt

A = ref.STEERING
SCORE = mt.EnergyScore(A)


def test_it_follows_the_formula(rng):
    x, n = ref.contaminated(rng, 20_000, 8), 20
    u, score = np.exp(-ref.residual(x, A) / 25), np.abs(x @ A.conj()) ** 2

    def deviate(t):
        y = u * (score - t)
        s = optimize.brentq(lambda s: y @ np.exp(s * y), -5, 5)
        tilted = np.exp(s * y)
        w = np.sign(s) * np.sqrt(-2 * n * np.log(tilted.mean()))
        return w + np.log(s * np.sqrt(n * y**2 @ tilted / tilted.sum()) / w) / w

    law = mt.saddlepoint(mt.Gaussian(5.0, mt.Residual(A)), SCORE, x, n)
    for t in (0.5, 0.95, 1.1, 1.6, 2.2, 2.8):
        assert abs(law.deviate(t) - deviate(t)) < 0.01


def test_it_reaches_one_in_a_million_under_jit_and_vmap(rng):
    x = ref.normal(rng, 2, 200_000, 1)

    def threshold(x):
        return mt.NeymanPearson(1e-6).threshold(
            mt.saddlepoint(mt.Constant(), mt.EnergyScore([1]), x, 300)
        )

    realised = stats.gamma.sf(300 * np.asarray(jax.jit(jax.vmap(threshold))(x), float), 300)
    # The deviate's standard error is about 0.05, or 25% in the rate.
    assert (np.abs(np.log(realised / 1e-6)) < 0.8).all()


@pytest.mark.slow
def test_it_sets_a_bayes_threshold(rng):
    x, score = ref.normal(rng, 40_000, 1), mt.EnergyScore([1])
    laws = [mt.saddlepoint(mt.Constant(), score, gain * x, 10) for gain in (1, 2**0.5)]
    exact = 2 * (np.log(2) + np.log(0.7 / 0.3) / 10)
    assert mt.Bayes(0.7).threshold(*laws) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("dof", [0.2, 3.0])
@pytest.mark.parametrize("size", [10, 5000])
def test_the_table_rises_even_beyond_the_data(rng, dof, size):
    u, x = mt.Gaussian(2.0, mt.Residual(A)), ref.student(rng, dof, size, 8)
    law = mt.saddlepoint(u, SCORE, x, 5)
    if size == 10:
        assert np.isfinite(jax.grad(lambda u: mt.saddlepoint(u, SCORE, x, 5).isf(1e-3))(u).width)
    assert np.isfinite(jax.tree.leaves(law)).all()
    assert (np.diff(law.deviates) > 0).all()
    assert (np.diff(law.thresholds) >= 0).all()


@pytest.mark.slow
def test_its_gradient_is_that_of_the_power_at_a_small_n(x64, rng):
    x0, noise, tilt = ref.k_noise(rng, 1, 3000, 8), ref.k_noise(rng, 1, 3000, 8), ref.normal(rng, 8)
    signal = ref.with_source(rng, 0 * noise, -5)

    @jax.jit
    @jax.value_and_grad
    def power(theta):
        a = A + theta[1] * tilt
        u, score = mt.Gaussian(theta[0], mt.Residual(a)), mt.EnergyScore(a)
        laws = (mt.saddlepoint(u, score, x, 32) for x in (x0, noise + theta[2] * signal))
        return mt.NeymanPearson(0.01).power(*laws)

    theta = np.array([2.0, 0.05, 1.0])
    expected = [(power(theta + h)[0] - power(theta - h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert np.abs(expected).min() > 0.01
    np.testing.assert_allclose(power(theta)[1], expected, 2e-3)


def test_one_huge_outlier_leaves_the_lower_half_alone(rng):
    x = ref.normal(rng, 4000, 8).astype(np.complex64)
    x[5] *= 1e4
    law = mt.saddlepoint(mt.Constant(), SCORE, x, 20)
    assert law.sf(0.5) == pytest.approx(stats.gamma.sf(10, 20), abs=0.01)
    assert law.isf(0.5) == pytest.approx(1, abs=0.2)
