"""`Wideband` beside Fisher's F, SRP-PHAT and a whitened ANMF summed over bins.

Usage: python benchmarks/wideband.py [injected] [real] [alarms]

The first two parts need MTJAX_DATA to name the folder with mics.npz and brp.npz.
"""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from tables import data_folder, header, row, run

import mtjax as mt

GOAL, FRAME, BEARINGS = mt.NeymanPearson(0.02), 64, np.arange(0, 360, 6)


class Array(NamedTuple):
    positions: np.ndarray
    rate: float
    band: tuple[float, float]
    n: int

    def delays(self, degrees, **options):
        found = mt.sim.plane_wave_delays(self.positions, np.radians(degrees), speed=340, **options)
        return np.asarray(found)

    def fit(self, x0, delays, **options):
        model = mt.Wideband(delays, sample_rate=self.rate, band=self.band, **options)
        return mt.fit(x0, None, GOAL, n=self.n, model=model)

    def windows(self, *parts):
        views = [sliding_window_view(x, self.n, 0)[:: self.n // 4] for x in parts]
        return np.concatenate(views).swapaxes(1, 2).astype(np.float32)


def load(name):
    return np.load(data_folder() / f"{name}.npz")


def microphones():
    data = load("mics")
    return Array(data["positions_m"], 8000, (500, 3500), 1024), data


def infrasound():
    data = load("brp")
    return Array(data["east_north_m"], 100, (1, 5), 224), data["x"]


def peers(array, x0, delays):
    """Each on Hann frames of 64 differenced samples. The ANMF's cells are levelled on x0."""
    hertz = np.fft.rfftfreq(FRAME, 1 / array.rate)
    is_in = (hertz >= array.band[0]) & (hertz <= array.band[1])
    vectors = np.exp(-2j * np.pi * hertz[is_in, None, None] * delays) / delays.shape[1] ** 0.5

    def spectra(x):
        frames = sliding_window_view(np.diff(x, axis=1, prepend=x[:, :1]), FRAME, 1)[
            :, :: FRAME // 2
        ]
        return np.fft.rfft(frames * np.hanning(FRAME))[..., is_in].transpose(0, 3, 1, 2)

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
    return plain_fisher, fisher, phat, lambda x: ((shares(x) - seen.mean(0)) / seen.std(0)).max(1)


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


def level_needed(test, noise, signal):
    """The level in dB at which 0.7 of the windows pass the 98% point of those without a signal."""
    threshold, low, high = np.quantile(test(noise), 0.98), -60.0, 100.0
    for _ in range(11):
        middle = (low + high) / 2
        detected = np.mean(test(noise + 10 ** (middle / 20) * signal) > threshold)
        low, high = (middle, high) if detected < 0.7 else (low, middle)
    return high


def with_spikes(x, rng):
    """One sample in 500 is 40 dB above the noise."""
    size = 100 * np.std(x - x.mean(0))
    return x + size * (rng.random(x.shape) < 0.002) * rng.choice([-1, 1], x.shape)


def cases():
    """Each one's name, array, training noise and later noise."""
    array, data = microphones()
    yield "a talker", array, data["train0"], [data["test0"]]
    array, x = infrasound()
    parts, rng = [x[:40_000], x[45_000:56_000], x[95_000:]], np.random.default_rng(0)
    yield "infrasound", array, parts[0], parts[1:]
    parts = [with_spikes(part, rng) for part in parts]
    yield "infrasound with spikes", array, parts[0], parts[1:]


def injected():
    """The level that each rival needs, less that of `Wideband`, in dB."""
    header(
        "noise",
        "Fisher's F",
        "F on differenced samples",
        "SRP-PHAT",
        "ANMF",
        "ours with `cfar=True`",
        "our rule's false alarms",
    )
    for name, array, x0, later in cases():
        noise, delays = array.windows(*later), array.delays(BEARINGS)
        signal, rule = waves(array, len(noise), np.random.default_rng(1)), array.fit(x0, delays)
        tests = (rule.test, *peers(array, x0, delays), array.fit(x0, delays, cfar=True).test)
        ours, *theirs = (level_needed(test, noise, signal) for test in tests)
        row(name, *(f"{level - ours:+.1f}" for level in theirs), f"{rule(noise).reject.mean():.3f}")


def real():
    header("source", "Fisher's F", "F on differenced samples", "SRP-PHAT", "ANMF", "`Wideband`")
    array, data = microphones()
    delays = array.delays(np.array([225]), elevation=np.radians(35))
    for n in (1024, 8000):
        array, x0 = array._replace(n=n), data["train0"]
        trials = [array.windows(data[key]) for key in ("test0", "test1")]
        tests = (*peers(array, x0, delays), array.fit(x0, delays[0]).test)
        row(f"the second talker, n = {n}", *(mt.sim.roc(*map(t, trials)).auc for t in tests))
    array, x = infrasound()
    bearings = np.arange(0, 360, 2)
    rule = array._replace(n=1000).fit(x[:40_000], array.delays(90 - bearings), coordinates=bearings)
    event = max(rule.events(x[40_000:45_000], hop=250), key=lambda event: event.peak)
    print(
        f"\nThe arrival from 318° at 425 s: {event.coordinate:g}° at "
        f"{405 + event.peak_start / 100:g} s"
    )


def alarms(sets=6):
    header("noise", "model", "false alarms ÷ α, at 0.01", "at 0.05")
    array = Array(np.array([[0, 0], [50, 0], [0, 50], [40, 40]]), 100, (1, 5), 256)
    bank, sound = array.delays(BEARINGS), {"sample_rate": array.rate, "band": array.band}
    noises = {"Gaussian": mt.sim.GaussianNoise(), "t, ν = 3": mt.sim.StudentNoise(3)}
    for name, noise in (noises | {"slow texture": mt.sim.SlowTextureNoise(0.999)}).items():
        scene = mt.sim.WidebandScene(bank[0], 0.0, noise, **sound)
        fresh = scene.sample(jax.random.key(99), 0, 256 * 20_000).reshape(-1, 256, 4)
        for label, delays, cfar in (
            ("one direction", bank[7], False),
            ("scan, `cfar`", bank, True),
        ):
            noise = (scene.sample(jax.random.key(k), 0, 200_000) for k in range(sets))
            pvalues = np.array([array.fit(x0, delays, cfar=cfar)(fresh).pvalue for x0 in noise])
            rates = ((pvalues <= alpha).mean(1) / alpha for alpha in (0.01, 0.05))
            row(name, label, *(f"{rate.mean():.2f} ± {stats.sem(rate):.2f}" for rate in rates))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mt.DriftWarning)
    run(__doc__, injected, real, alarms)
