import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy import special

import mtjax as mt
from mtjax.sim import _variates

A, KEY, SIZE = ref.STEERING[:3], jax.random.key(0), 40_000
GAUSSIAN = mt.sim.GaussianNoise()
# Laws whose draws are smooth in the parameter, so that a difference on one key is exact.
SMOOTH = {
    "delta": (lambda v: mt.sim.ContaminatedNoise(0.25, v), 3.0),
    "scatter": (lambda v: mt.sim.ColouredNoise(GAUSSIAN, jnp.eye(3) + v), 0.5),
    "jnr_db": (lambda v: mt.sim.JammedNoise(GAUSSIAN, A, v), 3.0),
    "steering": (lambda v: mt.sim.JammedNoise(GAUSSIAN, jnp.array([v, 1, 1j]), 10.0), 0.5),
    "correlation": (mt.sim.SlowTextureNoise, 0.7),
    "spread": (lambda v: mt.sim.SlowTextureNoise(0.7, spread=v), 0.8),
}


def log_power(noise, size):
    x = mt.sim.DetectionScene(A, 0.0, noise).sample(KEY, 0, size)[:, :2]
    return jnp.log((x.real**2 + x.imag**2).sum(1))


@pytest.mark.parametrize(("law", "at"), SMOOTH.values(), ids=SMOOTH)
def test_smooth_parameters_against_finite_differences(x64, law, at):
    f = jax.jit(jax.value_and_grad(lambda v: log_power(law(v), 100).mean()))
    difference = (f(at + 1e-6)[0] - f(at - 1e-6)[0]) / 2e-6
    assert abs(difference) > 1e-3
    np.testing.assert_allclose(f(at)[1], difference, 1e-5)


@pytest.mark.parametrize(
    ("law", "mean_log_texture"),
    [
        (mt.sim.StudentNoise, lambda dof: np.log(dof / 2) - special.digamma(dof / 2)),
        (mt.sim.KNoise, lambda shape: special.digamma(shape) - np.log(shape)),
    ],
)
@pytest.mark.slow
def test_gamma_textures_against_finite_differences_of_the_exact_mean(law, mean_log_texture):
    slopes = jax.jit(jax.jacfwd(lambda v: log_power(law(v), SIZE)))
    for at in (0.7, 3.0, 20.0):
        exact = (mean_log_texture(at + 1e-5) - mean_log_texture(at - 1e-5)) / 2e-5
        found = np.asarray(slopes(at), float)
        assert abs(found.mean() - exact) < 4 * found.std() / SIZE**0.5 < 0.2 * abs(exact)


@pytest.mark.parametrize("shape", [1.01, 5.0, 190.0, 210.0, 1e6])
def test_each_gamma_variate_keeps_its_quantile(shape):
    d = jnp.float32(shape - 1 / 3)
    log_v, slope = jax.jvp(lambda d: _variates._log_gamma_over_d(KEY, d, 500), (d,), (d,))
    place = special.gammainc(shape, float(d) * np.exp(np.asarray(log_v, float)))
    up, down = (
        np.log(special.gammaincinv(float(d) * k + 1 / 3, place) / (float(d) * k))
        for k in (1.001, 0.999)
    )
    exact = (up - down) / 0.002
    np.testing.assert_allclose(slope, exact, atol=0.01 * exact.std())


@pytest.mark.slow
def test_the_worst_noise_for_a_test_is_found_by_gradient():
    test = mt.baselines.GQLRT(mt.Detection(A))

    def mean(dof):
        scene = mt.sim.DetectionScene(A, 0.0, mt.sim.StudentNoise(dof))
        return mt.sim.statistics(KEY, test, scene, 0, n=20, trials=2000).mean()

    # The power of t noise is ν/(ν − 2), and the slopes' own spread is about 0.2.
    assert jax.grad(mean)(8.0) == pytest.approx(-2 / 36, abs=4 * 0.2 / 200)


def test_a_share_of_outliers_has_no_pathwise_gradient_and_says_so():
    with pytest.warns(UserWarning, match="no derivative in eps"):
        jax.grad(lambda eps: log_power(mt.sim.ContaminatedNoise(eps, 3.0), 7).mean())(0.2)


@pytest.mark.slow
def test_a_second_derivative_in_reverse_mode_is_that_of_the_exact_mean():
    curvature = jax.jit(jax.grad(jax.grad(lambda v: log_power(mt.sim.KNoise(v), SIZE).mean())))
    # One draw's curvature scatters by 0.3.
    assert curvature(2.0) == pytest.approx(special.polygamma(2, 2) + 1 / 4, abs=4 * 0.3 / SIZE**0.5)
