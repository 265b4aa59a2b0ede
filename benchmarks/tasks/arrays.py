"""`Wideband` beside Fisher's F, SRP-PHAT and a whitened ANMF summed over bins."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import mtjax as mt
from tasks.common import Row, auc, level_needed, load, rate_over_alpha, windows

GOAL, BEARINGS = mt.NeymanPearson(0.02), np.arange(0, 360, 6)


class Array(NamedTuple):
    positions: np.ndarray
    rate: float
    band: tuple[float, float]
    n: int
    speed: float = 340

    def delays(self, degrees, **options):
        centred, azimuths = self.positions - self.positions.mean(0), np.radians(degrees)
        return np.asarray(mt.sim.plane_wave_delays(centred, azimuths, speed=self.speed, **options))

    def fit(self, x0, delays, **options):
        model = mt.Wideband(delays, sample_rate=self.rate, band=self.band, **options)
        return mt.fit(x0, None, GOAL, n=self.n, model=model)

    def windows(self, *parts):
        return np.concatenate([windows(x, self.n, self.n // 4) for x in parts]).astype(np.float32)


def peers(array, x0, delays):
    """Each on Hann frames of differenced samples. The ANMF's cells are levelled on x0."""
    frame = 2 * max(32, round(array.rate * np.ptp(delays, axis=1).max()))
    hertz = np.fft.rfftfreq(frame, 1 / array.rate)
    is_in = (hertz >= array.band[0]) & (hertz <= array.band[1])
    vectors = np.exp(-2j * np.pi * hertz[is_in, None, None] * delays) / delays.shape[1] ** 0.5

    def spectra(x):
        frames = sliding_window_view(np.diff(x, axis=1, prepend=x[:, :1]), frame, 1)[
            :, :: frame // 2
        ]
        return np.fft.rfft(frames * np.hanning(frame))[..., is_in].transpose(0, 3, 1, 2)

    def beams(y, cells):
        outer = y.swapaxes(2, 3) @ y.conj()
        forms = cells.conj()[..., None] * cells[:, :, None]
        return np.tensordot(outer, forms, ([1, 2, 3], [0, 2, 3])).real

    def fisher(x, gain=1):
        y = spectra(x) * gain
        return beams(y, vectors).max(1) / (abs(y) ** 2).sum((1, 2, 3))

    def plain_fisher(x):
        return fisher(x, 1 / np.sin(np.pi * hertz[is_in] / array.rate)[:, None, None])

    def phat(x):
        y = spectra(x)
        return beams(y / (abs(y) + 1e-30), vectors).max(1)

    def units(y):
        return y / (np.linalg.norm(y, axis=-1, keepdims=True) + 1e-30)

    noise, white = spectra(x0[None].astype(float))[0], np.eye(x0.shape[1]) + 0j * vectors[:, :1]
    for _ in range(30):
        y = units(noise @ white.swapaxes(1, 2))
        white = np.linalg.inv(np.linalg.cholesky(y.swapaxes(1, 2) @ y.conj())) @ white
        white /= abs(white).max((1, 2), keepdims=True)

    def shares(x):
        return beams(
            units(spectra(x) @ white.swapaxes(1, 2)), units(vectors @ white.swapaxes(1, 2))
        )

    seen = shares(array.windows(x0))
    return {
        "Fisher's F": plain_fisher,
        "F on differences": fisher,
        "SRP-PHAT": phat,
        "ANMF": lambda x: ((shares(x) - seen.mean(0)) / seen.std(0)).max(1),
    }


def waves(array, count, rng):
    """A band of noise of unit power in each window, from a bearing of its own."""
    hertz, delays = (
        np.fft.rfftfreq(4 * array.n, 1 / array.rate),
        array.delays(rng.uniform(0, 360, count)),
    )
    spectrum = np.fft.rfft(rng.normal(size=(count, 4 * array.n)))
    spectrum *= (hertz >= array.band[0]) & (hertz <= array.band[1])
    turns = np.exp(-2j * np.pi * hertz[:, None] * delays[:, None])
    found = np.fft.irfft(spectrum[..., None] * turns, axis=1)[:, : array.n]
    return (found / found.std()).astype(np.float32)


def with_spikes(x, rng):
    """One sample in 500 is 40 dB above the noise."""
    size = 100 * np.std(x - x.mean(0))
    return x + size * (rng.random(x.shape) < 0.002) * rng.choice([-1, 1], x.shape)


def noises():
    """Each one's name, usual tool and array, and its earlier and its later noise."""
    data = load("mics")
    array = Array(data["positions_m"], 8000, (500, 3500), 1024)
    yield "microphones", "SRP-PHAT", array, data["train0"], [data["test0"]]
    data, rng = load("brp"), np.random.default_rng(0)
    array, x = Array(data["east_north_m"], 100, (1, 5), 224), data["x"]
    parts = [x[:40_000], x[45_000:56_000], x[95_000:]]
    yield "infrasound", "Fisher's F", array, parts[0], parts[1:]
    parts = [with_spikes(part, rng) for part in parts]
    yield "infrasound with spikes", "Fisher's F", array, parts[0], parts[1:]
    data = load("events/bogoslof")
    array, x = Array(data["positions"], 20, (0.5, 2), 256), data["x"] * data["polarity"]
    yield "infrasound, another array", "Fisher's F", array, x[:7600], [x[16_000:]]
    data = load("dia")
    array, x = Array(data["east_north_m"], 40, (0.5, 4), 768), data["x"]
    yield "infrasound, 13 sensors", "Fisher's F", array, x[:5000], [x[5000:]]
    data = load("events/yka")
    array, x = Array(data["positions"], 20, (0.5, 2.5), 256, 15_000), data["x"]
    yield "18 seismometers", "Fisher's F", array, x[:22_000], [x[22_000:44_000]]


def arrays(with_rivals):
    """A wave is added from any of 60 bearings. Then a real second talker, at a known one."""
    for name, usual, array, x0, later in noises():
        noise, delays = array.windows(*later), array.delays(BEARINGS)
        signal = waves(array, len(noise), np.random.default_rng(1)) * np.median(
            abs(np.diff(x0, axis=0))
        )
        rule, tests = array.fit(x0, delays), peers(array, x0, delays)
        ours, names = level_needed(rule.test, noise, signal), tests if with_rivals else ()
        rivals = {
            key: level_needed(tests[key], noise, signal) - ours
            for key in dict.fromkeys([usual, *names])
        }
        yield Row(f"{name}, added wave", "dB", 0.0, rivals, rate_over_alpha(rule, noise))
    data = load("mics")
    for n in (1024, 8000):
        array, x0 = Array(data["positions_m"], 8000, (500, 3500), n), data["train0"]
        delays = array.delays(np.array([225]), elevation=np.radians(35))
        trials, rule = (
            [array.windows(data[k]) for k in ("test0", "test1")],
            array.fit(x0, delays[0]),
        )
        rivals = {key: auc(test, trials) for key, test in peers(array, x0, delays).items()}
        rivals = {"SRP-PHAT": rivals["SRP-PHAT"]} | rivals
        alarms = rate_over_alpha(rule, trials[0])
        yield Row(f"a second talker, n = {n}", "AUC", auc(rule.test, trials), rivals, alarms)
