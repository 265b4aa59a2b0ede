"""`Novelty`, against its formula and in noise of several kinds."""

import numpy as np
import pytest
from scipy import signal

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
GOAL, N, BAND = mt.NeymanPearson(0.02), 128, {"sample_rate": 100, "band": (5, 30)}


def noise(kind, rng, size, channels):
    x = rng.standard_t(3, (size, channels)) if kind == "t" else rng.normal(size=(size, channels))
    return (
        signal.lfilter([1], [1, -0.9], x @ (np.eye(channels) + 0.8), 0) if kind == "coloured" else x
    )


def test_the_statistic_is_the_mean_log_of_the_whitened_energy(rng):
    mixing = rng.normal(size=(3, 3))
    rule = mt.fit(5 + rng.normal(size=(16_000, 3)) @ mixing, None, GOAL, n=20, model=mt.Novelty())
    white = 3 * rng.normal(size=(50, 20, 3))
    expected = np.log1p((white**2).sum(2)).mean(1) - np.log(4)
    np.testing.assert_allclose(rule(5 + white @ mixing).statistic, expected, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Gaussian", "t", "coloured"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("options", "n"), [({}, 32), (BAND, N)], ids=["snapshots", "band"])
def test_the_false_alarms_are_within_a_third_of_alpha(rng, kind, channels, options, n):
    """A rule from 400 windows scatters by a quarter of α, so the mean of eight by under a tenth."""
    model, fresh = mt.Novelty(**options), noise(kind, rng, 10_000 * n, channels)
    rules = [
        mt.fit(noise(kind, rng, 400 * n, channels), None, GOAL, n=n, model=model) for _ in range(8)
    ]
    rate = np.mean([rule(fresh.reshape(-1, n, channels)).reject for rule in rules])
    assert 0.02 / 1.5 < rate < 1.3 * 0.02


def rumble(rng, size):
    """100 dB above the band's noise, and below half of its lower edge."""
    lowpass = signal.cheby2(12, 130, 2.2, fs=100, output="sos")
    return 6e5 * signal.sosfilt(lowpass, rng.normal(size=size + 5000))[5000:]


def hum(rng, size):
    """Two tones in the band, 30 dB above its noise, whose levels wander."""
    t = np.arange(size) / 100
    return 30 * np.sin(2 * np.pi * 16.7 * t) * np.cos(0.1 * t) + 30 * np.sin(2 * np.pi * 25 * t)


@pytest.mark.parametrize("extra", [rumble, hum])
def test_tiny_data_under_a_rumble_or_a_hum_loses_little_power(rng, extra):
    x = rng.normal(size=900 * N)
    chirp = 1.2 * signal.chirp(np.arange(N) / 100, 6, N / 100, 29)

    def power(x, unit):
        rule = mt.fit(unit * x[: 400 * N], None, GOAL, n=N, model=mt.Novelty(**BAND))
        return np.mean(rule(unit * (x[400 * N :].reshape(-1, N) + chirp[None])).reject)

    assert power(x + extra(rng, len(x)), 1e-23) > power(x, 1) - 0.2 > 0.6


def test_a_loud_tone_is_not_repaired_as_if_it_were_spikes(rng):
    """Near a quarter of the sample rate, every other step of a tone is at times almost zero."""
    model = mt.Novelty(sample_rate=100, band=(2, 12))
    x = rng.normal(size=600 * N) + 300 * np.sin(2 * np.pi * 0.2499 * np.arange(600 * N))
    plain, hummed = (
        mt.fit(own, None, GOAL, n=N, model=model) for own in (rng.normal(size=len(x)), x)
    )
    assert float(hummed.threshold) == pytest.approx(float(plain.threshold), abs=0.05)


def test_events_in_the_noise_are_found_and_left_out(rng):
    x = rng.normal(size=200 * N)
    clean = mt.fit(x, None, GOAL, n=N, model=mt.Novelty(**BAND))
    x[60 * N : 140 * N] *= 10
    rule = mt.fit(x, None, GOAL, n=N, model=mt.Novelty(**BAND), drop_targets=True)
    assert float(rule.threshold) == pytest.approx(float(clean.threshold), abs=0.1)


@pytest.mark.parametrize(
    ("options", "x", "message"),
    [
        ({"band": (1, 2)}, np.ones(9), "needs sample_rate"),
        ({"sample_rate": 10, "band": (1, 6)}, np.ones(9), "half the sample rate"),
        (BAND, np.exp(1j * np.arange(2000) ** 2), "real samples"),
        (BAND, np.sin(np.arange(300) ** 2), "too few"),
    ],
)
def test_bad_input_names_its_remedy(options, x, message):
    with pytest.raises(ValueError, match=message):
        mt.fit(x, None, GOAL, n=N, model=mt.Novelty(**options))
