import functools
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, signal

import mtjax as mt
from mtjax._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
GOAL, N, SOUND = mt.NeymanPearson(0.05), 256, {"sample_rate": 100, "band": (2, 12)}
POSITIONS, BEARINGS = np.array([[0.0, 0], [50, 0], [0, 50], [40, 30]]), np.arange(0, 360, 6)
DELAYS = np.asarray(mt.sim.plane_wave_delays(POSITIONS, np.radians(90 - BEARINGS), speed=340))


def wave(rng, size, delays):
    """A band of noise of unit power, by way of a hundred times the sample rate."""
    fine = signal.sosfilt(
        signal.butter(4, (2, 12), "band", fs=100, output="sos"), rng.normal(size=size + 100)
    )
    fine = signal.resample(fine / fine.std(), 100 * len(fine))
    return fine[100 * (50 + np.arange(size)[:, None]) - np.round(1e4 * delays).astype(int)]


def noise(seed, size):
    """Red noise on an offset, and a steady source at 120°."""
    rng = np.random.default_rng(seed)
    red = signal.lfilter([0.3], [1, -0.9], rng.normal(size=(size, 4)), 0)
    return (500 + red + 3 * wave(rng, size, DELAYS[20])).astype(np.float32)


X0, FRESH = noise(0, 40_000), noise(1, 200 * N)


@functools.cache
def scan(*, cfar=False):
    model = mt.Wideband(DELAYS, coordinates=BEARINGS, unit="degrees", cfar=cfar, **SOUND)
    return mt.fit(X0, None, GOAL, n=N, model=model)


def test_a_nearer_sensor_hears_first():
    delays = mt.sim.plane_wave_delays(
        [[0, 0, 0], [0, 34, 0], [0, 0, 68]], np.pi / 2, speed=340, elevation=np.pi / 6
    )
    np.testing.assert_allclose(delays, [0, -0.1 * 0.75**0.5, -0.1], atol=1e-7)


def test_the_scene_has_its_delays_band_and_level():
    scene = mt.sim.WidebandScene([0.0, 0.07], 20.0, mt.sim.GaussianNoise(), **SOUND)
    x0, x1 = (np.asarray(scene.sample(jax.random.key(0), k, 20_000)) for k in (0, 1))
    np.testing.assert_allclose([x0.var(), (x1 - x0).var()], [1, 100], 0.06)
    np.testing.assert_allclose((x1 - x0)[7:, 1], (x1 - x0)[:-7, 0], atol=1e-3)
    hertz, power = signal.periodogram((x1 - x0)[:, 0], 100)
    assert power[(hertz < 1.99) | (hertz > 12.01)].sum() < 1e-6 * power.sum()


def test_the_statistic_is_the_documented_formula():
    test, x = jax.device_get(scan().test), FRESH[:N].astype(float)
    x[100, 1] += 300
    clean = x.copy()
    clean[100, 1] = ndimage.median_filter(x[:, 1], 5)[100]
    steps, size = np.diff(clean / test.unit, axis=0, prepend=clean[:1] / test.unit), 2 * test.hop
    frames = np.lib.stride_tricks.sliding_window_view(steps, size, 0)[:: test.hop]
    terms = []
    for frequency, matrix in zip(test.frequencies, test.matrices, strict=True):
        taper = signal.get_window("hann", size) * np.exp(-2j * np.pi * frequency * np.arange(size))
        y = frames @ taper @ matrix.T / test.hop**0.5
        cells = np.exp(-2j * np.pi * frequency * 100 * DELAYS) / test.unit @ matrix.T
        energy = (abs(y) ** 2).sum(1, keepdims=True)
        share = abs(y @ cells.conj().T) ** 2 / energy / (abs(cells) ** 2).sum(1)
        terms.append(np.interp(np.log(energy), test.knots, test.profile) * (share - test.chance))
    expected = (np.mean(terms, (0, 1)) - test.mean) / test.std
    np.testing.assert_allclose(scan().scan(x), expected, atol=0.02)


def test_it_keeps_its_rate_and_cfar_ignores_the_level():
    for rule in (scan(), scan(cfar=True)):
        assert np.mean(rule.slide(FRESH).reject) < 0.11  # 150 windows train, and 200 test
    windows = FRESH.reshape(-1, N, 4) - 500
    np.testing.assert_allclose(
        *(scan(cfar=True)(g * windows).statistic for g in (1, 30)), atol=5e-3
    )


@pytest.mark.parametrize(("snr_db", "cell"), [(0, 5), (20, 24), (50, 24), (50, 47)])
def test_a_source_is_an_event_at_its_bearing_and_a_drift_only_if_it_lasts(rng, snr_db, cell):
    x = FRESH.copy()
    x[20 * N : 120 * N] += 10 ** (snr_db / 20) * wave(rng, 100 * N, DELAYS[cell])
    with pytest.warns(mt.DriftWarning, match="a signal never stops"):
        event = max(scan().events(x, sample_rate=100), key=lambda event: event.end - event.start)
    assert event.start <= 0.2 * N < 1.2 * N <= event.end
    assert abs(event.coordinate - BEARINGS[cell]) <= 6
    assert scan().drift(x).alarm_rate > 0.5
    assert scan().drift(x[: 40 * N]) is None
    named = scan().scan(x[20 * N : 120 * N].reshape(-1, N, 4)).argmax(1)
    assert np.median(named) == cell


def test_louder_noise_is_a_drift():
    assert scan().drift(500 + 5 * (FRESH - 500)).db == pytest.approx(14, abs=1.5)


@pytest.mark.parametrize("gain", [1e-3, 10])
def test_a_faulty_sensor_is_named_although_it_raises_alarms(gain):
    x = 500 + (FRESH - 500) * np.array([gain, 1, 1, 1], np.float32)
    assert scan().drift(x).channel == 0
    if gain < 1:
        with pytest.warns(mt.FitWarning, match="Channel 0 .* 60 dB quieter"):
            mt.fit(x[:4000], None, GOAL, n=N, model=mt.Wideband(DELAYS[3], **SOUND))


def test_a_trial_must_hold_a_frame():
    with pytest.raises(ValueError, match="Use a larger n"):
        mt.calibrate(scan(), GOAL, n=60, h0=FRESH)


def test_spikes_cost_next_to_nothing(rng):
    x = FRESH + 0.5 * wave(rng, len(FRESH), DELAYS[40])
    spiky = x + 1e4 * (rng.random(x.shape) < 0.002)
    clean, spoilt = (np.mean(scan()(v.reshape(-1, N, 4)).reject) for v in (x, spiky))
    assert spoilt > clean - 0.1 > 0.3


def test_the_plot_is_in_the_users_units():
    ax = mt.plot.scan(scan(), FRESH[: 20 * N])
    assert (ax.get_ylabel(), ax.get_ylim()) == ("degrees", (-3, 357))


def test_a_window_that_is_too_short_for_the_delays_is_told():
    with pytest.warns(mt.FitWarning, match="n = 32 is too short for the delays.*21 samples"):
        mt.fit(X0[:4000], None, GOAL, n=32, model=mt.Wideband(DELAYS, **SOUND))


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X0 + 0j, {}, "real samples"),
        (X0[:, :3], {}, "4 sensors"),
        (X0[:900], {}, "too few"),
        (X0, {"band": (2, 60)}, "half the sample rate"),
        (X0, {"coordinates": [1, 2]}, "60 cells"),
    ],
)
def test_bad_input_names_its_remedy(x, options, message):
    with pytest.raises(ValueError, match=message):
        mt.fit(x, None, GOAL, n=N, model=mt.Wideband(DELAYS, **SOUND | options))


@pytest.mark.slow
def test_the_published_arrival_from_the_raw_file(measured, tmp_path):
    file, rule, events = measured / "brp.npz", tmp_path / "rule.npz", tmp_path / "events.csv"
    array = f"--positions {file}:east_north_m --band 1 5 --speed 340"
    assert not main(f"fit {file}:x --rows :40000 {array} -n 1000 --alpha 1e-3 -o {rule}".split())
    assert not main(f"apply {rule} {file}:x --hop 250 --events -o {events}".split())
    first = pd.read_csv(events).iloc[0]
    assert first.start < 425 < first.end
    assert abs(first.coordinate - 318) <= 5


def test_traced_delays_give_the_same_frame_or_a_warning():
    def test_of(delays, **options):
        model = mt.Wideband(delays, sample_rate=100, band=(10, 40), **options)
        return mt.tune(mt.Constant(), FRESH[:8000], None, GOAL, n=1056, model=model).test

    delays = np.array([0, 0.1, 0.25, 0.44])
    assert test_of(delays).hop == 66
    with pytest.warns(mt.FitWarning, match="Pass frame_length"):
        jax.eval_shape(test_of, delays)
    with warnings.catch_warnings(action="error", category=mt.FitWarning):
        assert jax.eval_shape(lambda d: test_of(d, frame_length=132), delays).hop == 66


@pytest.mark.parametrize("sensor", [None, 0, 2])
def test_a_sensor_that_is_wired_in_reverse_is_named(rng, sensor):
    signs = np.where(np.arange(4) == sensor, -1, 1).astype(np.float32)[None]
    model = mt.Wideband(DELAYS, coordinates=BEARINGS, unit="degrees", **SOUND)
    rule, x = mt.fit(signs * X0, None, GOAL, n=N, model=model), FRESH[: 40 * N].copy()
    x[20 * N : 24 * N] += 10 * wave(rng, 4 * N, DELAYS[10])
    with warnings.catch_warnings(record=True, action="always") as caught:
        rule.events(signs * x)
    said = " ".join(str(one.message) for one in caught)
    assert ("wired in reverse" in said) == (sensor is not None)
    assert sensor is None or re.search(rf"Channel {sensor} .* at 60\.", said)


def test_a_reversed_sensor_that_shows_in_the_noise_goes_by_its_name(rng):
    x = (X0 + 10 * wave(rng, len(X0), DELAYS[10])) * [[1, 1, -1, 1]]
    rule = mt.fit(
        pd.DataFrame(x, columns=[*"abcd"]), None, GOAL, n=N, model=mt.Wideband(DELAYS, **SOUND)
    )
    assert any("Channel 'c' seems to be wired in reverse" in text for text in rule.report.warnings)


@pytest.mark.slow
def test_the_reversed_sensor_at_a_volcano(measured, tmp_path, capsys):
    file, rule = measured / "events/bogoslof.npz", tmp_path / "rule.npz"
    array = f"--positions {file}:positions --band 0.5 2 --speed 340"
    assert not main(f"fit {file}:x --rows :7000 {array} -n 500 -o {rule}".split())
    assert not main(f"apply {rule} {file}:x --events".split())
    assert re.search(r"Channel 1 .* wired in reverse.* at (57|6\d)\.", capsys.readouterr().err)
