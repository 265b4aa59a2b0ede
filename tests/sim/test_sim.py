import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy import stats
from sklearn.metrics import roc_auc_score

import mtjax as mt
from mtjax._base import progress, trials
from mtjax._base.kernels import cos_and_sin_within_pi
from mtjax._method.statistic import MTTest
from mtjax.sim import _variates

A, KEY = ref.STEERING, jax.random.key(0)
NOISES = {
    "Gaussian": (mt.sim.GaussianNoise(), lambda rng, m: np.ones(m)),
    "contaminated": (
        mt.sim.ContaminatedNoise(0.25, 10),
        lambda rng, m: rng.choice([1, 1, 1, 100], m),
    ),
    "t": (mt.sim.StudentNoise(0.2), lambda rng, m: 0.2 / rng.chisquare(0.2, m)),
    "K": (mt.sim.KNoise(0.5), lambda rng, m: rng.gamma(0.5, 2, m)),
    "mild K": (mt.sim.KNoise(30), lambda rng, m: rng.gamma(30, 1 / 30, m)),
}
SCENE = mt.sim.DetectionScene(A, -3.0, NOISES["contaminated"][0])
DETECTOR = MTTest(mt.Gaussian(5.0, mt.Residual(A)), mt.EnergyScore(A))


def assert_same_law(a, b):
    assert stats.ks_2samp(a, b).pvalue > 1e-3


@pytest.mark.parametrize(("noise", "texture"), NOISES.values(), ids=NOISES)
def test_the_noise_laws(rng, noise, texture):
    w = np.asarray(
        mt.sim.DetectionScene(A, 0.0, noise, sigma=2).sample(KEY, 0, (100_000,)), complex
    )
    assert np.isfinite(w).all()
    assert_same_law((np.abs(w) ** 2).sum(1), 4 * texture(rng, 100_000) * rng.gamma(8, size=100_000))
    assert stats.kstest(np.angle(w[:, 3]), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3


@pytest.mark.parametrize("shape", [1, 7, 63])
@pytest.mark.parametrize(("dtype", "reach", "tolerance"), [("f4", 5.4, 1e-5), ("f8", 8.3, 1e-11)])
def test_the_series_are_exact_to_rounding(x64, shape, dtype, reach, tolerance):
    z = np.linspace(-reach, reach, 101).astype(dtype)
    tail = stats.norm.sf(np.abs(z.astype(float)))
    expected = np.where(z < 0, stats.gamma.ppf(tail, shape), stats.gamma.isf(tail, shape))
    np.testing.assert_allclose(
        _variates.gamma_of_normal(jnp.asarray(z), shape), expected, tolerance
    )
    angle = z * (np.pi / reach)
    found = cos_and_sin_within_pi(jnp.asarray(angle))
    np.testing.assert_allclose(found, [np.cos(angle), np.sin(angle)], atol=tolerance / 10)


def test_the_signals_and_the_steering_vector(rng):
    np.testing.assert_allclose(mt.sim.ula_steering(8, np.pi / 3), A, atol=2e-6)
    for signal, symbols in (
        ("bpsk", rng.choice([-1, 1], 20_000)),
        ("gaussian", ref.normal(rng, 20_000)),
    ):
        x = mt.sim.DetectionScene(3 * A, 6.0, mt.sim.GaussianNoise(), signal=signal).sample(
            KEY, 1, 20_000
        )
        assert_same_law((x @ A.conj()).real, (10**0.3 * symbols + ref.normal(rng, 20_000)).real)
    x = mt.sim.ClassificationScene(ref.A0, ref.A1, -22, mt.sim.GaussianNoise()).sample(
        KEY, 1, 20_000
    )
    sigma = np.linalg.norm(ref.A1 - ref.A0) * 10**1.1
    assert (
        stats.kstest(
            (np.asarray(x) - ref.A1).real.ravel(), stats.norm(0, sigma / 2**0.5).cdf
        ).pvalue
        > 1e-3
    )


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.slow
def test_results_depend_on_the_key_alone(monkeypatch, whole):
    def run(key=KEY, trials=1001, **options):
        return mt.sim.statistics(
            key, DETECTOR, SCENE, 1, n=20, trials=trials, whole_snapshots=whole, **options
        )

    expected = run()
    assert len(np.unique(expected)) > 990
    np.testing.assert_allclose(run(chunk=7), expected, 1e-5)
    np.testing.assert_allclose(run(trials=10), expected[:10], 1e-5)
    np.testing.assert_allclose(jax.jit(run)(KEY), expected, 1e-5)
    assert not np.allclose(run(jax.random.key(1)), expected)
    monkeypatch.setattr(trials, "_CALL", 15_000)
    np.testing.assert_allclose(run(), expected, 1e-5)


RANK_TWO = np.stack([np.ones(20), np.arange(20) * 0.1j], 1)
SHORTCUTS = {
    "detector": (SCENE, DETECTOR),
    "GQLRT off the signal": (SCENE, mt.baselines.GQLRT(mt.Detection(A + 0.3))),
    "u off the signal": (
        SCENE,
        MTTest(mt.Gaussian(3.0, mt.Residual(np.ones(8))), mt.EnergyScore(np.ones(8))),
    ),
    "rank two, many channels": (
        mt.sim.ClassificationScene(*RANK_TWO.T, 0.0, mt.sim.StudentNoise(1)),
        MTTest(mt.Student(5.0, mt.Residual(RANK_TWO)), mt.LinearScore(*RANK_TWO.T)),
    ),
}


@pytest.mark.parametrize(("scene", "test"), SHORTCUTS.values(), ids=SHORTCUTS)
@pytest.mark.slow
def test_sufficient_draws_have_the_law_of_whole_snapshots(scene, test):
    options = {"n": 10, "trials": 30_000}
    whole = mt.sim.statistics(jax.random.key(1), test, scene, 1, whole_snapshots=True, **options)
    assert_same_law(mt.sim.statistics(KEY, test, scene, 1, **options), whole)


def test_several_tests_share_one_draw():
    tests = {
        "mean": lambda x: (jnp.abs(x @ A.conj()) ** 2).mean(),
        "ours": mt.baselines.GQLRT(mt.Detection(A)),
    }
    found = mt.sim.statistics(KEY, tests, SCENE, 1, n=20, trials=50)
    np.testing.assert_allclose(found["mean"], found["ours"], 1e-5)


def test_a_users_noise_plugs_in():
    class Uniform:
        def sample(self, key, shape):
            return jax.random.uniform(key, shape)

    class Doubled(mt.sim.CompoundNoise):
        def log_texture(self, key, size):
            return jnp.full(size, jnp.log(2.0))

    for noise, power in ((Uniform(), 1 / 3), (Doubled(), 2)):
        scene = mt.sim.DetectionScene(A, 0.0, noise)
        found = mt.sim.statistics(
            KEY, lambda x: (jnp.abs(x) ** 2).mean(), scene, 0, n=50, trials=200
        )
        assert abs(found.mean() - power) < 4 * stats.sem(found)


def test_rates_and_roc_curves(rng):
    for count in (0, 7, 100):
        found, expected = (
            mt.sim.rate(np.arange(100) < count),
            stats.binomtest(count, 100).proportion_ci(),
        )
        np.testing.assert_allclose([found.low, found.high], expected, atol=1e-9)
    t0, t1 = rng.poisson(5, 2000), rng.poisson(8, 1000)
    curve = mt.sim.roc(t0, t1, sizes=[0.01, 0.1, 1])
    assert curve.auc == pytest.approx(roc_auc_score([0] * 2000 + [1] * 1000, np.r_[t0, t1]))
    for size, threshold, power in zip(
        curve.size[:2], curve.threshold, curve.power.value, strict=False
    ):
        assert np.mean(t0 > threshold) <= size < np.mean(t0 > threshold - 1)
        assert power == np.mean(t1 > threshold)


def test_the_default_sizes_suit_a_handful_of_trials():
    curve = mt.sim.roc([1, 2, 3, 4], [3.5, 5])
    assert (curve.size[0], curve.threshold[0], curve.power.value[0]) == (0.25, 3, 1)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(trials, "_CALL", 300)  # an accelerator takes 32 times as much
    mt.sim.statistics(KEY, DETECTOR, SCENE, 1, n=20, trials=1001)
    assert bool(re.search(r"Simulating.*/1.00k \[.*<.*trials/s", stream.getvalue())) == terminal


@pytest.mark.parametrize(
    "call",
    [
        lambda: SCENE.sample(KEY, 2, (3,)),
        lambda: mt.sim.ContaminatedNoise(1.5, 10),
        lambda: mt.sim.StudentNoise(0),
        lambda: mt.sim.statistics(KEY, DETECTOR, SCENE, 0, n=5, trials=0),
        lambda: mt.sim.statistics(KEY, lambda x: x.real, SCENE, 0, n=5, trials=5),
    ],
)
def test_bad_settings_are_refused(call):
    with pytest.raises(ValueError, match="must"):
        call()


def test_a_rule_warns_of_another_n():
    h0 = mt.MonteCarlo(SCENE.sampler(0), trials=1001)
    rule = mt.calibrate(DETECTOR, mt.NeymanPearson(0.1), n=20, h0=h0)
    with pytest.warns(UserWarning, match="n = 20.*n = 10"):
        mt.sim.statistics(KEY, rule, SCENE, 0, n=10, trials=5)


def test_a_scene_is_built_under_jit_from_a_known_jax_vector():
    a = mt.sim.ula_steering(8, 1.0)

    def draw(snr_db):
        return mt.sim.DetectionScene(a, snr_db, mt.sim.GaussianNoise()).sample(KEY, 1, 10)

    np.testing.assert_allclose(jax.jit(draw)(3.0), draw(3.0), atol=1e-5)


def test_the_shortcut_takes_a_real_steering_vector():
    scene = mt.sim.DetectionScene(np.ones(4), 0.0, mt.sim.GaussianNoise())
    found = mt.sim.statistics(
        KEY, MTTest(mt.Constant(), mt.EnergyScore(np.ones(4))), scene, 1, n=8, trials=2000
    )
    assert found.mean() == pytest.approx(2, abs=4 * (3 / 8 / 2000) ** 0.5)
