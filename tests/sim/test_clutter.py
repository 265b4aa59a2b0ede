import jax
import numpy as np
import pytest
import reference as ref

import mtjax as mt

SIZE = 40_000


def draw(noise, *shape):
    return np.asarray(
        jax.jit(noise.sample.__func__, static_argnums=2)(noise, jax.random.key(0), shape)
    )


def test_coloured_and_jammed_noise_have_their_covariance(rng):
    scatter, jammers = ref.covariance(rng, 8), ref.ula(np.array([0.2, -0.7]))
    noise = mt.sim.ColouredNoise(mt.sim.GaussianNoise(), scatter)
    x = draw(mt.sim.JammedNoise(noise, 3 * jammers, [10.0, 0.0]), SIZE, 8)
    expected = scatter + (jammers.T * [10, 1]) @ jammers.conj()
    np.testing.assert_allclose(
        x.T @ x.conj() / SIZE, expected, atol=4 * abs(expected).max() / SIZE**0.5
    )


def test_a_slow_texture_is_autoregressive_within_a_trial():
    level = np.log((np.abs(draw(mt.sim.SlowTextureNoise(0.9), 2000, 6, 200)) ** 2).mean(-1))
    expected = 0.9 ** np.abs(np.subtract.outer(range(6), range(6)))
    np.testing.assert_allclose(np.cov(level.T), expected, atol=4 * (2 / 2000) ** 0.5)


def test_the_sign_conventions():
    assert np.abs(np.fft.fft(mt.sim.doppler_steering(8, 0.25))).argmax() == 2
    np.testing.assert_allclose(
        mt.sim.ula_steering(8, np.array([0.1, 1.0])), ref.ula([0.1, 1.0]), atol=1e-5
    )
    # A sensor a quarter of a wavelength nearer to the source leads by 90°.
    corner = np.vstack([np.zeros(3), np.eye(3) / 2])
    for axis, (azimuth, elevation) in enumerate([(0, 0), (np.pi / 2, 0), (0, np.pi / 2)]):
        a = np.asarray(mt.sim.array_steering(corner, azimuth, elevation=elevation, wavelength=2))
        np.testing.assert_allclose(2 * a, np.where(np.arange(4) == axis + 1, 1j, 1), atol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mt.sim.ColouredNoise(mt.sim.GaussianNoise(), -np.eye(2)), "positive definite"),
        (lambda: mt.sim.JammedNoise(mt.sim.GaussianNoise(), np.ones(4), [1, 2]), "jnr_db"),
        (lambda: mt.sim.SlowTextureNoise(2.0), "correlation"),
        (lambda: mt.sim.array_steering(np.ones(4), 0.0), "column of zeros"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
