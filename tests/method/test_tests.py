"""`MTTest` and `CustomTest`, as statistics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy import stats

import mtjax as mt

A, N, GOAL = ref.STEERING, 20, mt.NeymanPearson(0.05)
SCORE, SCENE = mt.EnergyScore(A), mt.sim.DetectionScene(A, 0.0, mt.sim.KNoise(1.0))


def floored(width, floor):
    return mt.MTTest(mt.Gaussian(width, mt.Residual(A)), SCORE, floor=floor)


def test_a_floor_in_a_batch_a_sweep_and_a_gradient(rng):
    x = ref.contaminated(rng, 100, N, 8)
    x[3] *= 30
    np.testing.assert_allclose(floored(3.0, 0.2)(x), ref.detector(x, 3.0, floor=0.2), 1e-4, 1e-20)
    widths, floors = np.array([3.0, 40.0]), np.array([0.2, 0.0])
    swept = jax.vmap(lambda *settings: floored(*settings)(x))(widths, floors)
    for found, width, floor in zip(swept, widths, floors, strict=True):
        np.testing.assert_allclose(found, ref.detector(x, width, floor=floor), 1e-4, 1e-20)
    slopes = jax.grad(lambda *settings: floored(*settings)(x).sum(), (0, 1))(3.0, 0.2)
    for slope, (dw, df) in zip(slopes, 1e-6 * np.eye(2), strict=True):
        up, down = (ref.detector(x, 3 + s * dw, floor=0.2 + s * df).sum() for s in (1, -1))
        assert slope == pytest.approx((up - down) / 2e-6, 1e-3)


def test_a_window_without_any_weight_says_nothing():
    x = np.full((N, 8), 1e30, np.complex64)
    assert jax.value_and_grad(lambda width: floored(width, 0.1)(x))(3.0) == (0, 0)
    assert np.isnan(floored(3.0, 0.1)(np.where(np.arange(N)[:, None] == 2, np.nan, 1e-30 * x)))


def test_the_parameters_are_those_of_u_a_tunable_score_and_a_floor():
    score = mt.CustomScore(lambda gain, x: gain * x[..., 0].real, 3.0)
    u = mt.Student(2.0, mt.Residual(A))
    assert mt.MTTest(u, SCORE).params.keys() == {"width", "tail"}
    test = mt.MTTest(u, score, floor=0.5)
    np.testing.assert_allclose(jax.tree.leaves(test.params), [0, np.log(2), 3, np.log(0.5)], 1e-6)
    moved = jax.jit(lambda test: test.with_params(jax.tree.map(jnp.negative, test.params)))(test)
    assert (moved.u.width, moved.score.params, moved.floor) == pytest.approx((0.5, -3, 2))
    assert jax.jit(lambda test: test)(mt.MTTest(u, SCORE)).floor == 0


@pytest.mark.parametrize("floor", [-1.0, np.nan, np.ones(2)])
def test_a_floor_out_of_range_is_refused(floor):
    with pytest.raises(ValueError, match="floor must be"):
        floored(1.0, floor)


@pytest.mark.slow
def test_calibrate_keeps_a_floor_which_slides_and_simulates(rng):
    x0 = ref.k_noise(rng, 1, 30_000, 8)
    rule = mt.calibrate(floored(1.0, 0.1), GOAL, n=N, h0=x0)
    assert (rule.u.width, rule.test.floor) == pytest.approx((1, 0.1))
    assert "floor" in str(rule)
    fresh = ref.k_noise(rng, 1, 8000, N, 8)
    expected = ref.detector(fresh, 1.0, floor=0.1)
    ref.assert_rate(expected > rule.threshold, 0.05, slack=0.006)  # the threshold errs by 0.003
    simulated = mt.sim.statistics(jax.random.key(0), rule, SCENE, 0, n=N, trials=8000)
    assert stats.ks_2samp(simulated, expected).pvalue > 1e-3
    for gain in (1, 30):  # a loud stretch takes the other form of the sliding sums
        x = fresh[:100].reshape(-1, 8) * np.where(np.arange(100 * N) < 100, gain, 1)[:, None]
        expected = ref.detector(ref.windows(x, N, 5), 1.0, floor=0.1)
        found = jax.jit(lambda x: rule.slide(x, hop=5).statistic)(x)
        np.testing.assert_allclose(found, expected, 1e-3, 1e-12)


def tapered(params, window):
    return (params["taper"] * jnp.abs(window[:, 0]) ** 2).sum()


def test_a_custom_test_is_its_formula_on_each_window_and_is_saved(rng, tmp_path):
    x, taper = ref.normal(rng, 2, 50, N, 8), np.hanning(N)
    test = mt.CustomTest(tapered, {"taper": taper})
    np.testing.assert_allclose(test(x), abs(x[..., 0]) ** 2 @ taper, 1e-5)
    slope = jax.grad(lambda params: test.with_params(params)(x).sum())(test.params)
    np.testing.assert_allclose(slope["taper"], (abs(x[..., 0]) ** 2).sum((0, 1)), 1e-5)
    rule = mt.calibrate(test, GOAL, n=N, h0=mt.MonteCarlo(SCENE.sampler(0), trials=2000))
    mt.save(tmp_path / "rule.npz", rule)
    np.testing.assert_array_equal(
        mt.load(tmp_path / "rule.npz", fn=tapered)(x).pvalue, rule(x).pvalue
    )
    with pytest.raises(ValueError, match="not what the rule was saved with"):
        mt.load(tmp_path / "rule.npz", fn=lambda params, x: 2 * tapered(params, x))
    with pytest.raises(ValueError, match="one real number"):
        mt.CustomTest(lambda params, x: x.sum(0), ())(x)
