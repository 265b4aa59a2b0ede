import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy import stats

import mtjax as mt
from mtjax._calibration.estimates import law_of_windows

A = ref.STEERING
DETECTION = mt.Detection(A)
ENERGY = {"model": mt.Detection([1.0]), "family": mt.Constant}
quiet = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")


def assert_mean_near(values, expected, slack):
    assert abs(np.mean(values) - expected) < 3 * stats.sem(values) + slack, np.mean(values)


@quiet
@pytest.mark.parametrize("n", [1, 20, 300])
@pytest.mark.heavy
@pytest.mark.slow
def test_rates_intervals_and_confidence_against_the_exact_law(rng, n):
    """The mean of n unit exponentials is gamma, so each threshold's true rate is known."""
    ratios, paper, covered, held = [], [], [], []
    for _ in range(40):
        x0, x1 = ref.normal(rng, 30_000), 2 * ref.normal(rng, 30_000)
        rule = mt.fit(x0, x1, mt.NeymanPearson(1e-3), n=n, **ENERGY)
        rules = [rule, rule.with_criterion(rule.criterion, confidence=0.9)]
        rules.append(mt.fit(x0, x1, rule.criterion, n=n, calibration="normal", **ENERGY))
        rates = stats.gamma.sf([n * float(r.threshold) for r in rules], n)
        ratios.append(rates[0] / 1e-3)
        covered.append(rule.report.size_interval[0] <= rates[0] <= rule.report.size_interval[1])
        held.append(rates[1] <= 1e-3)
        paper.append(rates[2] / 1e-3)
    assert_mean_near(ratios, 1, 0.02)
    ref.assert_rate(covered, 0.95, 3)
    ref.assert_rate(held, 0.9, 3)
    assert np.mean(paper) > 1.3


@quiet
@pytest.mark.parametrize("model", [DETECTION, mt.Learned()], ids=["Detection", "Learned"])
@pytest.mark.parametrize("noise", [mt.sim.StudentNoise(3), mt.sim.KNoise(1)], ids=["t", "K"])
@pytest.mark.heavy
@pytest.mark.slow
def test_the_default_fit_keeps_its_rate(model, noise):
    scene, ratios = mt.sim.DetectionScene(A, -3.0, noise), []
    for keys in jax.random.split(jax.random.key(0), (24, 3)):
        x0, x1 = (scene.sample(keys[k], k, 10_000) for k in (0, 1))
        rule = mt.fit(x0, x1, mt.NeymanPearson(0.01), n=20, model=model)
        ratios.append(float(rule(scene.sample(keys[2], 0, (10_000, 20))).reject.mean()) / 0.01)
    assert stats.sem(ratios) < 0.1
    assert_mean_near(ratios, 1, 0.05)


@quiet
@pytest.mark.slow
def test_learned_moments_are_calibrated_on_unseen_snapshots(rng):
    """With 20 channels and 300 snapshots, in-sample scores would give alarms most of the time."""
    rates = []
    for _ in range(10):
        rule = mt.fit(*rng.normal(size=(2, 300, 20)), mt.NeymanPearson(0.05), n=10)
        rates.append(float(rule(rng.normal(size=(1000, 10, 20))).reject.mean()))
    assert_mean_near(rates, 0.05, 0.01)


@pytest.mark.parametrize("calibration", ["saddlepoint", "blocks", "simulation"])
@pytest.mark.slow
def test_pvalues_are_uniform_under_h0(rng, calibration):
    if calibration == "simulation":
        scene = mt.sim.DetectionScene(A, 0.0, mt.sim.ContaminatedNoise(0.25, 10))
        calibration = mt.MonteCarlo(scene.sampler(0), trials=20_000)
    x = ref.detection_data(rng, 0.0, 100_000)
    rule = mt.fit(*x, mt.NeymanPearson(0.05), n=20, model=DETECTION, calibration=calibration)
    out = rule(ref.contaminated(rng, 1000, 20, 8))
    assert stats.kstest(out.pvalue, "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(out.reject, out.pvalue <= 0.05)


def slow_texture(rng, size, channels):
    return np.abs(ref.autoregressive(rng, size, 1, 0.98)) * ref.normal(rng, size, channels)


@quiet
@pytest.mark.parametrize("draw", [ref.autoregressive, slow_texture])
@pytest.mark.heavy
@pytest.mark.slow
def test_dependent_snapshots_are_calibrated_on_blocks(rng, draw):
    ratios, fresh = [], draw(rng, 300_000, 8).reshape(-1, 20, 8)
    for _ in range(8):
        x1 = draw(rng, 30_000, 8) + ref.bpsk(rng, 0.0, 30_000)
        rule = mt.fit(draw(rng, 30_000, 8), x1, mt.NeymanPearson(0.01), n=20, model=DETECTION)
        assert rule.report.calibration.startswith("blocks, because the snapshots depend")
        ratios.append(float(rule(fresh).reject.mean()) / 0.01)
    assert_mean_near(ratios, 1, 0.15)


def test_an_independence_method_on_dependent_data_warns(rng):
    x0, x1 = ref.autoregressive(rng, 5000, 1), 2 * ref.autoregressive(rng, 5000, 1)
    with pytest.warns(mt.FitWarning, match="assumes independence"):
        mt.fit(x0, x1, mt.NeymanPearson(0.05), n=20, calibration="saddlepoint", **ENERGY)


@quiet
def test_a_short_dependent_recording_falls_back_on_the_long_run_variance(rng):
    x0, x1 = ref.autoregressive(rng, 400, 1), 3 * ref.autoregressive(rng, 400, 1)
    rule = mt.fit(x0, x1, mt.NeymanPearson(0.05), n=100, **ENERGY)
    assert "long-run variance" in rule.report.calibration
    assert rule(ref.autoregressive(rng, 50_000, 1).reshape(-1, 100)).reject.mean() < 0.25


def test_too_little_data_for_alpha_warns_with_an_amount_that_suffices(rng):
    def fit(size):
        x0, x1 = ref.normal(rng, size), 2 * ref.normal(rng, size)
        return mt.fit(x0, x1, mt.NeymanPearson(1e-4), n=300, **ENERGY)

    with pytest.warns(mt.FitWarning, match="cannot support alpha = 0.0001") as caught:
        fit(2000)
    needed = int(str(caught[0].message).split("about ")[1].split()[0].replace(",", ""))
    assert fit(2 * needed).report.warnings == ()


def test_monte_carlo_for_any_statistic():
    def sampler(key, shape):
        return jax.random.uniform(key, (*shape, 1))

    h0 = mt.MonteCarlo(sampler, trials=9999)
    rule = mt.calibrate(jnp.max, mt.NeymanPearson(0.05), n=10, h0=h0)
    assert abs(1 - float(rule.threshold) ** 10 - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 9999)
    np.testing.assert_allclose(rule(np.array([[2.0] * 10, [-1.0] * 10])).pvalue, [1e-4, 1], 1e-6)
    assert rule.with_criterion(rule.criterion, confidence=0.99).threshold > rule.threshold
    with pytest.warns(mt.FitWarning, match="trials"):
        assert rule.with_criterion(mt.NeymanPearson(1e-6)).threshold == np.inf
    with pytest.raises(ValueError, match="under H1"):
        rule.with_criterion(mt.Bayes())


def test_a_discrete_statistic_is_conservative():
    h0 = mt.MonteCarlo(
        lambda key, shape: jax.random.bernoulli(key, 0.5, (*shape, 1)), trials=20_000
    )
    rule = mt.calibrate(jnp.sum, mt.NeymanPearson(0.04), n=10, h0=h0)
    out = rule(np.tri(10))
    np.testing.assert_allclose(out.pvalue, stats.binom.sf(np.arange(10), 10, 0.5), atol=0.015)
    assert out.reject.tolist() == [False] * 8 + [True] * 2


def test_a_bayes_rule_from_two_samplers():
    scene = mt.sim.ClassificationScene([0j], [1 + 0j], -5.0, mt.sim.GaussianNoise())
    h0, h1 = (mt.MonteCarlo(scene.sampler(k), trials=20_000) for k in (0, 1))
    rule = mt.calibrate(lambda x: x.real.mean(), mt.Bayes(), n=10, h0=h0, h1=h1)
    assert rule.report.risk == pytest.approx(stats.norm.sf(0.5 / np.sqrt(10**0.5 / 20)), abs=0.008)


@pytest.mark.parametrize(("pole", "method"), [(0.0, "resampled"), (0.9, "blocks")])
@pytest.mark.heavy
@pytest.mark.slow
def test_a_steering_vector_and_an_h0_recording_make_a_rule(rng, pole, method):
    x0, criterion = ref.autoregressive(rng, 30_000, 8, pole), mt.NeymanPearson(0.05)
    rule = mt.calibrate(mt.CFARDetector(A), criterion, n=20, h0=x0)
    fresh = 100 * ref.autoregressive(rng, 100_000, 8, pole).reshape(-1, 20, 8)
    assert rule.report.calibration.startswith(method)
    ref.assert_rate(rule(fresh).reject, 0.05, slack=0.012)
    assert rule(fresh + 100 * ref.bpsk(rng, 8.0, 5000, 20)).reject.mean() > 0.9


def test_the_windows_choose_the_tails_shape(rng):
    law, ratios = stats.genpareto(0.25), []
    for values in law.rvs((60, 3000), random_state=rng):
        tables = (law_of_windows(values, exponential=e).for_decisions(None) for e in (False, True))
        limits = [np.interp(stats.norm.isf(1e-4), t.deviates, t.thresholds) for t in tables]
        ratios.append(law.sf(limits) / 1e-4)
    chosen, exponential = np.transpose(ratios)
    assert_mean_near(chosen, 1, 0.3)
    assert exponential.mean() > 2
