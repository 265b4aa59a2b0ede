import dataclasses

import jax
import numpy as np
import pytest
import reference as ref
from scipy import stats

import mtjax as mt
from mtjax._method.statistic import MTTest

pytestmark = pytest.mark.heavy
A, KEY, RATES = ref.STEERING, jax.random.key(0), np.array([0.3, 1e-3, 1e-6, 1e-9])


class Laplace:
    def sample(self, key, shape):
        return jax.random.laplace(key, shape)


class SharedLevel:
    def sample(self, key, shape):
        return jax.random.normal(key, shape) * jax.random.uniform(jax.random.fold_in(key, 1))


def scene_of(noise, steering=A):
    return mt.sim.DetectionScene(steering, 0.0, noise)


OWN = scene_of(Laplace(), [1.0])


def total(x):
    return abs(x).sum()


def assert_covers(rate, exact):
    """Within four standard errors, which are at most 15%."""
    error = np.log(rate.high / rate.value) / 2.13
    assert (abs(np.log(rate.value / exact)) < 4 * error).all()
    assert (error < 0.15).all()


def test_a_function_and_a_noise_of_ones_own():
    assert_covers(mt.sim.tail_rate(KEY, total, OWN, stats.gamma.isf(RATES, 32), n=32), RATES)


@pytest.mark.slow
def test_exact_laws_in_spherical_noise():
    scene = scene_of(mt.sim.KNoise(1.0))
    thresholds = stats.chi2.isf(RATES, 64) / 14
    assert_covers(mt.sim.tail_rate(KEY, mt.baselines.NSDD(A), scene, thresholds, n=32), RATES)
    detector = MTTest(mt.Gaussian(3.0, mt.Residual(A)), mt.EnergyScore(A))
    exact = ref.exact_rate(ref.TEXTURES["K"], 3.0, 1.7, 32)
    assert 1e-7 < exact < 1e-5
    assert_covers(mt.sim.tail_rate(KEY, detector, scene, 1.7, n=32), exact)


@pytest.mark.slow
def test_one_aligned_outlier_is_found_in_the_papers_noise():
    scene, thresholds = scene_of(mt.sim.ContaminatedNoise(0.25, 10.0)), [1.0, 3.0, 6.0]
    detector = MTTest(mt.Gaussian(5.0, mt.Residual(A)), mt.EnergyScore(A))
    exact = [ref.exact_rate(ref.TEXTURES["contaminated"], 5.0, t, 32) for t in thresholds]
    assert exact[-1] < 2e-7
    assert_covers(mt.sim.tail_rate(KEY, detector, scene, thresholds, n=32), np.array(exact))


@pytest.mark.slow
def test_one_snapshot_may_decide_in_gaussian_noise_and_misses_are_rates_too():
    scene = mt.sim.DetectionScene([1.0], 20.0, mt.sim.GaussianNoise())
    tests = {"peak": lambda x: abs(x[0, 0]) ** 2, "miss": lambda x: 30 - abs(x[0, 0]) ** 2}
    with pytest.warns(UserWarning, match="stopped mixing"):  # a miss never passes 30
        found = mt.sim.tail_rate(KEY, tests, scene, [0.0, 200.0], n=1, hypothesis=1)
    assert_covers(jax.tree.map(lambda v: v[1], found["peak"]), stats.ncx2.sf(400, 2, 200))
    assert_covers(jax.tree.map(lambda v: v[0], found["miss"]), stats.ncx2.cdf(60, 2, 200))


@pytest.mark.slow
def test_the_interval_covers_as_often_as_it_says():
    def covers(key):
        threshold = stats.gamma.isf(1e-6, 32)
        rate = mt.sim.tail_rate(key, total, OWN, threshold, n=32, trials=4096, confidence=0.8)
        return (rate.low < 1e-6) & (rate.high > 1e-6)

    ref.assert_rate(np.asarray(jax.lax.map(covers, jax.random.split(KEY, 150))), 0.8, sigmas=3)


@pytest.mark.slow
def test_neither_a_mesh_nor_jit_changes_the_result():
    def rate(key, mesh=None):
        return mt.sim.tail_rate(key, total, OWN, 55.0, n=32, trials=2048, mesh=mesh)

    mesh = jax.make_mesh((min(4, jax.device_count()),), ("trials",))
    alone = dataclasses.astuple(rate(KEY))
    np.testing.assert_allclose(dataclasses.astuple(rate(KEY, mesh)), alone, 1e-5)
    np.testing.assert_allclose(dataclasses.astuple(jax.jit(rate)(KEY)), alone, 1e-5)


@pytest.mark.slow
def test_it_says_when_its_moves_stop_mixing():
    # The one snapshot that would decide is far rarer than any that is drawn.
    with pytest.warns(UserWarning, match="stopped mixing: from the threshold 25 on") as caught:
        rate = mt.sim.tail_rate(KEY, total, OWN, [-np.inf, 25.0, np.inf], n=1)
    assert caught[0].filename == __file__
    assert rate.value.tolist() == [1, 0, 0]
    assert rate.high[1] > np.exp(-25)


def mean(x):
    return x.real.mean()


def rate_with_outliers(threshold, eps, n=16):
    counts = np.arange(n + 1)[:, None]
    rates = stats.norm.sf(threshold * n / np.sqrt((n + 899 * counts) / 2))
    return (stats.binom.pmf(counts, n, eps) * rates).sum(0)


RARE = mt.sim.ContaminatedNoise(1e-6, 30.0)


class WithoutQuadrature(mt.sim.CompoundNoise):
    def log_texture(self, key, size):
        return np.log(900) * (jax.random.uniform(key, (size,)) < 2**-16)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "eps", "thresholds"),
    [
        (RARE, 1e-6, [0.5, 1.0, 9.0]),  # no outlier decides, then one, then two
        (mt.sim.ColouredNoise(RARE, [[1.0]]), 1e-6, [1.0]),
        (WithoutQuadrature(), 2**-16, [1.0]),
    ],
)
def test_rare_loud_outliers_are_found(noise, eps, thresholds):
    rate = mt.sim.tail_rate(KEY, mean, scene_of(noise, [1.0]), thresholds, n=16)
    assert_covers(rate, rate_with_outliers(np.array(thresholds), eps))


@pytest.mark.slow
def test_monte_carlo_allows_for_them():
    h0 = mt.MonteCarlo(scene_of(RARE, [1.0]).sampler(0))
    rule = mt.calibrate(mean, mt.NeymanPearson(1e-8), n=16, h0=h0)
    assert rate_with_outliers(float(rule.threshold), 1e-6)[0] == pytest.approx(1e-8, 0.3)


@pytest.mark.slow
def test_monte_carlo_takes_the_exact_law_where_there_is_one():
    detector = MTTest(mt.Gaussian(5.0, mt.Residual(A)), mt.EnergyScore(A))
    h0 = mt.MonteCarlo(scene_of(mt.sim.ContaminatedNoise(0.25, 10.0)).sampler(0))
    rule = mt.calibrate(detector, mt.NeymanPearson(1e-7), n=32, h0=h0)
    rate = ref.exact_rate(ref.TEXTURES["contaminated"], 5.0, float(rule.threshold), 32)
    assert rate == pytest.approx(1e-7, 0.1)
    assert "exact" in rule.report.calibration


class Lognormal(mt.sim.CompoundNoise):
    def log_texture(self, key, size):
        return 1.5 * jax.random.normal(key, (size,))


class CoarseLognormal(Lognormal):
    def quadrature(self):
        nodes, weights = np.polynomial.hermite_e.hermegauss(12)
        return jax.numpy.array(1.5 * nodes), jax.numpy.log(weights / weights.sum())


@pytest.mark.slow
@pytest.mark.parametrize("noise", [Lognormal(), CoarseLognormal()])
def test_textures_beyond_those_that_are_known_widen_the_interval(noise):
    test, z = mt.baselines.GQLRT(mt.Detection([1.0])), np.arange(0, 12, 0.01)
    exact = 0.01 * (stats.norm.pdf(z) * np.exp(-4e4 * np.exp(-1.5 * z))).sum()
    with pytest.warns(UserWarning, match="louder than any"):
        rate = mt.sim.tail_rate(KEY, test, scene_of(noise, [1.0]), 4e4, n=1)
    assert rate.low < exact < rate.high


class Cauchy:
    def sample(self, key, shape):
        return jax.random.cauchy(key, shape)


@pytest.mark.slow
def test_a_cauchy_mean_is_measured_or_bounded():
    threshold = stats.cauchy.isf(1e-6)
    compound = scene_of(mt.sim.StudentNoise(1.0), [1.0])
    assert_covers(mt.sim.tail_rate(KEY, mean, compound, threshold / 2**0.5, n=16), 1e-6)
    with pytest.warns(UserWarning, match="stopped mixing"):
        assert (
            1e-6
            < mt.sim.tail_rate(KEY, mean, scene_of(Cauchy(), [1.0]), threshold, n=16).high
            < 0.01
        )


@pytest.mark.slow
def test_a_nan_far_in_the_tail_is_an_error():
    with pytest.raises(ValueError, match="NaN"):
        mt.sim.tail_rate(KEY, lambda x: total(x) + 0 * (70 - total(x)) ** 0.5, OWN, 80.0, n=32)


@pytest.mark.slow
def test_monte_carlo_counts_where_one_snapshot_decides():
    rule = mt.calibrate(total, mt.NeymanPearson(2e-6), n=1, h0=mt.MonteCarlo(OWN.sampler(0)))
    assert np.exp(-rule.threshold) == pytest.approx(2e-6, 0.4)
    assert not rule.report.warnings


def test_what_no_machine_could_hold_is_refused():
    for options in ({"n": 16, "trials": 10**9}, {"n": 10**8}):
        with pytest.raises(ValueError, match="GB of memory"):
            mt.sim.tail_rate(KEY, total, OWN, 1.0, **options)
    with pytest.raises(ValueError, match="float32 holds nothing under"):
        mt.calibrate(total, mt.NeymanPearson(1e-50), n=1, h0=mt.MonteCarlo(OWN.sampler(0)))


@pytest.mark.parametrize(
    ("scene", "name"),
    [
        (scene_of(mt.sim.SlowTextureNoise(0.01)), "SlowTextureNoise"),
        (scene_of(mt.sim.JammedNoise(mt.sim.SlowTextureNoise(0.9), A, 0.0)), "SlowTextureNoise"),
        (scene_of(SharedLevel(), [1.0]), "SharedLevel"),
        (
            mt.sim.WidebandScene([0.0], 0.0, Laplace(), sample_rate=1, band=(0.1, 0.2)),
            "WidebandScene",
        ),
    ],
)
def test_dependent_snapshots_are_refused_by_name(scene, name):
    with pytest.raises(ValueError, match=f"{name}.* depend on each other"):
        mt.sim.tail_rate(KEY, total, scene, 1.0, n=32)


@pytest.mark.parametrize(
    ("name", "value"), [("threshold", np.nan), ("trials", 99), ("confidence", 2)]
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        mt.sim.tail_rate(KEY, total, OWN, **{"threshold": 1.0, "n": 32, name: value})


@pytest.mark.slow
def test_monte_carlo_splits_where_its_trials_are_too_few():
    h0 = mt.MonteCarlo(OWN.sampler(0))
    rule = mt.calibrate(total, mt.NeymanPearson(1e-7), n=32, h0=h0)
    assert "splitting" in rule.report.calibration
    assert not rule.report.warnings
    low, high = rule.report.size_interval
    assert 0.7e-7 < low < high < 1.4e-7
    assert stats.gamma.sf(rule.threshold, 32) == pytest.approx(1e-7, 0.3)
    x = np.ones((4, 32, 1)) * stats.gamma.isf(RATES, 32)[:, None, None] / 32
    np.testing.assert_allclose(rule(x).pvalue, RATES, 0.3)


@pytest.mark.slow
def test_monte_carlo_is_safe_for_a_count_and_warns_where_it_is_stuck():
    goal, h0 = mt.NeymanPearson(1e-6), mt.MonteCarlo(OWN.sampler(0))
    rule = mt.calibrate(lambda x: (x > 1.0).sum(), goal, n=32, h0=h0)
    assert 1e-8 < stats.binom.sf(rule.threshold, 32, np.exp(-1) / 2) < 1.3e-6
    with pytest.warns(mt.FitWarning) as caught:
        mt.calibrate(total, mt.NeymanPearson(1e-10), n=1, h0=h0)
    assert "stopped mixing" in str(caught[0].message)
    assert not any("trials or more" in str(own.message) for own in caught)
