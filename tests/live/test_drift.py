import functools
import warnings
from pathlib import Path

import numpy as np
import pytest
import reference as ref

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning", "error::mtjax.DriftWarning")
A, GOAL, SIZE = ref.STEERING, mt.NeymanPearson(0.02), 12_000
MODELS = {
    "Detection": mt.Detection(A),
    "Learned": mt.Learned(),
    "Scan": mt.Scan(ref.ula(np.radians(np.arange(-60, 61, 8)))),
    "cfar": mt.AdaptiveDetection(A, cfar=True),
}
ONE_SENSOR = np.where(np.arange(8) == 3, 10, 1)


def noise(rng, size):
    return ref.with_source(rng, ref.contaminated(rng, size, 8), 30, ref.ula(-0.3))


@functools.cache
def fitted(name):
    rng = np.random.default_rng(1)
    x1 = ref.with_source(rng, noise(rng, SIZE), -3)
    return mt.fit(noise(rng, SIZE), x1, GOAL, n=32, model=MODELS[name])


def changed(x, gain):
    return np.vstack([x[:10_000], gain * x[10_000:]])


@pytest.mark.parametrize("name", MODELS)
def test_it_is_quiet_on_the_same_noise_and_on_a_signal(rng, name):
    rule, x = fitted(name), noise(rng, 200_000)
    assert [rule.drift(part) for part in np.split(x, 10)] == [None] * 10
    for snr_db in (-3, 10, 40):
        found = rule.drift(ref.with_source(rng, x[:20_000], snr_db))
        assert found is None or (found.alarm_rate > 0.05 and "never stops" in str(found))
        assert rule.drift(ref.with_source(rng, x[:1500], snr_db)) is None  # under 48 windows


@pytest.mark.parametrize("name", MODELS)
def test_it_finds_a_level_and_a_sensor(rng, name):
    rule, x = fitted(name), noise(rng, 20_000)
    for db in (3, -3, 10):
        found = rule.drift(changed(x, 10 ** (db / 20)).reshape(-1, 32, 8))
        if name == "cfar":
            assert found is None
        else:
            assert (found.channel, found.db) == (None, pytest.approx(db, abs=0.8))
            assert found.start == pytest.approx(10_000, abs=1500)
    found = rule.drift(changed(x, ONE_SENSOR))
    assert (found.channel, found.db) == (3, pytest.approx(20, abs=1.5))
    assert "channel 3 (from 0) is silent" in str(rule.drift(changed(x, ONE_SENSOR == 1)))


def test_slide_and_stream_warn_once(rng):
    rule, x = fitted("Detection"), changed(noise(rng, 20_000), 2)
    for run in (rule.slide, lambda x: list(rule.stream(np.split(x, 160)))):
        with pytest.warns(
            mt.DriftWarning, match=r"snapshot (9|10),\d+, the noise is [56].\d dB above.*cfar=True"
        ) as caught:
            run(x)
        assert len(caught) == 1


def said_by_slide(rule, x):
    with warnings.catch_warnings(record=True, action="always") as caught:
        rule.slide(x)
    return [str(w.message) for w in caught if w.category is mt.DriftWarning]


@pytest.mark.parametrize("name", MODELS)
def test_drift_says_what_slide_says(rng, name):
    rule, x = fitted(name), noise(rng, 20_000)
    cases = [changed(x, gain) for gain in (1, 0.7, 1.1, 1.4, 10, ONE_SENSOR)]
    cases += [x + 3 * A, ref.with_source(rng, x, -6), 10 * x[:1600]]
    found = [rule.drift(case) for case in cases]
    assert [[str(own)] * bool(own) for own in found] == [said_by_slide(rule, c) for c in cases]
    assert 0 < found.count(None) < len(cases) - 1


@pytest.mark.slow
def test_a_bearing_at_another_load_is_a_drift(measured):
    data = np.load(measured / "classes/cwru.npz")
    rule = mt.fit(
        data["train0"], data["train1"], mt.NeymanPearson(0.05), n=64, model=mt.Discriminant()
    )
    later = data["test0"]
    assert rule(later.reshape(-1, 64, 3)).reject.mean() > 0.25
    assert [str(rule.drift(list(later)))] == said_by_slide(rule, list(later))
    assert [str(rule.drift(later))] == said_by_slide(rule, np.concatenate(later))


def test_what_cannot_be_checked_is_refused(rng):
    with pytest.raises(ValueError, match="Pass more"):
        fitted("Detection").drift(noise(rng, 32))
    old = mt.load(Path(__file__).parents[1] / "io/rules/version1/gaussian_auto.npz")
    with pytest.warns(mt.DriftWarning, match="the statistic is so high"):
        assert old.slide(3 * noise(rng, 1000)).valid.shape == (1000 // old.n,)
    assert old.drift(3 * noise(rng, 1000)).alarm_rate > 0.5
    with pytest.raises(ValueError, match="version 1"):
        old.drift(ref.contaminated(rng, 40 * old.n, 8))


def test_it_is_quiet_on_later_clutter(measured):
    x0, x = np.split(np.load(measured / "ipix30.npz")["clutter"], 2)
    rule = mt.fit(x0, None, GOAL, n=32, model=mt.AdaptiveDetection(np.ones(8)))
    assert rule.drift(x) is None
    assert rule.drift(x * ONE_SENSOR).channel == 3


def test_an_offset_along_the_steering_vector_is_told_by_the_statistic(rng):
    rule, x = fitted("Detection"), noise(rng, 20_000)
    x[10_000:] += 3 * A
    assert rule.drift(x).alarm_rate > 2.5 * 0.02
    for run in (rule.slide, lambda x: list(rule.stream(np.split(x, 160), hop=8))):
        with pytest.warns(mt.DriftWarning, match=r"never stops.*calibrate\(rule, h0=") as caught:
            run(x)
        assert len(caught) == 1
    assert (
        np.mean(mt.calibrate(rule, h0=x[10_000:]).slide(noise(rng, 20_000) + 3 * A).reject) < 0.05
    )


def test_the_statistic_is_quiet_on_the_same_noise_and_on_a_target_that_comes_and_goes(rng):
    rule, x = fitted("Detection"), noise(rng, 200_000)
    is_on = (np.arange(len(x)) % 3200 < 320)[:, None]
    assert np.mean(rule.slide(x).reject) < 0.04
    assert np.mean(rule.slide(np.where(is_on, ref.with_source(rng, x, 10), x)).reject) > 0.06


def energy_along(a, x):
    return abs(x @ a.conj()) ** 2


class OwnEnergy(mt.Detection):
    def fit_score(self, u, h0, h1):
        return mt.CustomScore(energy_along, self.steering)


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
@pytest.mark.parametrize("model", [mt.Detection, mt.AdaptiveDetection, OwnEnergy])
@pytest.mark.slow
def test_a_rule_that_was_calibrated_anew_tells_a_jammer_from_its_signal(rng, model):
    def noise():
        return ref.normal(rng, 8000, 8)

    a, goal = ref.ula(0.3), mt.NeymanPearson(0.3)  # so high an α leaves only the watch on the noise
    signal, jammer = (6 * ref.normal(rng, 8000, 1) * vector for vector in (a, ref.ula(-0.5)))
    first = mt.fit(noise(), noise() + signal, goal, n=32, model=model(a))
    rule = mt.calibrate(first, h0=2 * noise())
    assert rule.drift(2 * noise() + 20 * signal) is None
    assert rule.drift(2 * noise() + 2 * jammer).db > 2


@pytest.mark.parametrize("calibration", ["auto", "normal"])
@pytest.mark.slow
def test_a_bayes_rule_takes_the_remedy_for_a_drift(rng, calibration):
    def draw(level, signal, *shape):
        x = level * rng.normal(size=(*shape, 3))
        return x + signal * rng.normal(size=(*shape, 1)) * np.eye(3)[0]

    def fit(level):
        classes, model = (draw(level, 1.5 * k, 8000) for k in (0, 1)), mt.Detection(np.eye(3)[0])
        return mt.fit(*classes, mt.Bayes(), n=40, model=model, calibration=calibration)

    def errors(rule):
        return np.mean([rule(draw(1.5, 1.5 * k, 4000, 40)).reject != k for k in (0, 1)])

    first = fit(1.0)
    with pytest.warns(mt.FitWarning, match="Pass h1 if you can"):
        rule = mt.calibrate(first, h0=draw(1.5, 0, 8000))
    assert errors(rule) < errors(fit(1.5)) + 0.03 < errors(first) - 0.1
