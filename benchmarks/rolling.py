"""`Rolling` on seas that follow each other, and the watch on a fixed rule's statistic.

Usage: python benchmarks/rolling.py [seas] [steady] [watch]

`seas` and `watch` need MTJAX_DATA to name the folder with ipix30.npz and seas.npz.
"""

import time
import warnings

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from tables import data_folder, header, row, run

import mtjax as mt
from mtjax._base.breaks import Breaks

ALPHA, N, MEMORY, HOP, RATE = 0.02, 32, 8192, 8, 125
GOAL, DOPPLERS = mt.NeymanPearson(ALPHA), (-0.25, 0.06, 0.4)
LEVELS = np.arange(-30.0, 41, 3)


def measured():
    folder = data_folder()
    return [np.load(folder / "ipix30.npz")["clutter"], *np.load(folder / "seas.npz").values()]


def signal(size, vector, seed=0):
    draws = np.random.default_rng(seed).normal(size=(size, 2)) @ [1, 1j] / 2**0.5
    return (draws[:, None] * np.asarray(vector)).astype(np.complex64)


def windows(x, starts):
    return sliding_window_view(x, N, 0)[starts].swapaxes(1, 2)


def level_for(powers):
    return np.interp(0.7, np.maximum.accumulate(powers), LEVELS)


def along(model, x, target):
    """Each window's alarm without a target, and with one that is added to that window alone."""
    rolling, found = mt.Rolling(GOAL, n=N, model=model, memory=MEMORY), []
    for stretch in rolling.along(x, HOP, Breaks()):
        starts, quiet = np.resize(stretch.starts, 128), stretch.decision.reject
        loud = np.zeros((len(LEVELS), 128), bool)
        if stretch.decision.valid.any():
            gains = (10 ** (LEVELS / 20)).astype(np.float32)[:, None, None, None]
            loud = rolling.rule(windows(x, starts) + gains * windows(target, starts)).reject
        found.append(np.vstack([quiet, np.asarray(loud)[:, : len(quiet)]]))
    return np.hstack(found)


def anmf_along(a, x, target, starts):
    """Its statistic without and with the target, over its own 98% point on the latest memory."""
    found = []
    for first in np.unique(starts // 2048) * 2048:
        past, own = x[first - MEMORY : first], starts[starts // 2048 * 2048 == first]
        test, gains = mt.baselines.ANMF.fit(past, a), np.float32([0, *10 ** (LEVELS / 20)])
        seen = test(windows(past, np.arange(0, MEMORY - N, HOP)))
        some = np.resize(own, 256)
        values = test(windows(x, some) + gains[:, None, None, None] * windows(target, some))
        found.append(np.asarray(values)[:, : len(own)] / np.quantile(seen, 1 - ALPHA))
    return np.hstack(found)


def seas():
    """Each sea is judged on its second half. The target's level is over a pulse's median power."""
    parts = measured()
    x, size = np.concatenate(parts), len(parts[0])
    scale = np.repeat([np.median(abs(p - p.mean()) ** 2) ** 0.5 for p in parts], size)[:, None]
    starts = np.arange(0, len(x) - N + 1, HOP)
    is_judged, is_on = starts % size >= size // 2, np.arange(len(x)) % 2560 < 256
    is_judged &= starts % size <= size - N
    header("Doppler", "false alarms ÷ α", "dB against the ANMF", "power, a tenth of the time")
    for doppler in DOPPLERS:
        a = np.asarray(mt.sim.doppler_steering(8, doppler))
        model, target = mt.AdaptiveDetection(a), (scale * signal(len(x), a)).astype(np.complex64)
        ours, theirs = (
            along(model, x, target)[:, is_judged],
            anmf_along(a, x, target, starts[is_judged]),
        )
        rates, gaps = [], []
        for own, other in zip(np.split(ours, 4, 1), np.split(theirs, 4, 1), strict=True):
            rates.append(own[0].mean())
            threshold = np.quantile(other[0], 1 - max(rates[-1], 0.002))
            gaps.append(level_for(own[1:].mean(1)) - level_for((other[1:] > threshold).mean(1)))
        gain = 10 ** (6 / 20)
        found = mt.Rolling(GOAL, n=N, model=model, memory=MEMORY).slide(
            x + gain * is_on[:, None] * target, hop=HOP
        )
        power = np.asarray(found.reject)[is_judged & is_on[starts] & is_on[starts + N - 1]].mean()
        row(
            str(doppler),
            f"{np.mean(rates) / ALPHA:.2f}, at most {max(rates) / ALPHA:.2f}",
            f"{np.mean(gaps):+.1f}",
            float(power),
        )
    header("model", "speed over the radar's", "false alarms ÷ α")
    for name, scan in (
        ("one direction", model),
        ("a scan of 16", mt.Scan(mt.sim.doppler_steering(8, np.arange(16) / 16))),
    ):
        start = time.perf_counter()
        found = mt.Rolling(GOAL, n=N, model=scan, memory=MEMORY).slide(x, hop=HOP)
        speed = len(x) / RATE / (time.perf_counter() - start)
        row(name, f"{speed:.0f}", float(found.reject[is_judged].mean()) / ALPHA)


def steady():
    header("noise", "false alarms ÷ α", "dB against one `fit` on a memory")
    a = np.asarray(mt.sim.ula_steering(8, 1.0))
    for name, noise in (("Gaussian", mt.sim.GaussianNoise()), ("K, shape 1", mt.sim.KNoise(1))):
        x, model = (
            np.asarray(noise.sample(jax.random.key(0), (6 * MEMORY, 8))),
            mt.AdaptiveDetection(a),
        )
        target, starts = signal(len(x), a), np.arange(MEMORY, len(x) - N + 1, 4 * HOP)
        ours, rules = (
            along(model, x, target)[:, MEMORY // HOP :],
            [mt.fit(part, None, GOAL, n=N, model=model) for part in np.split(x, 6)],
        )
        powers = [
            np.mean([rule(windows(x + 10 ** (db / 20) * target, starts)).reject for rule in rules])
            for db in LEVELS
        ]
        row(name, ours[0].mean() / ALPHA, f"{level_for(ours[1:].mean(1)) - level_for(powers):+.1f}")


def watch():
    """A rule from the first half of each sea, on the second half of each."""
    halves, found = [np.split(x, 2) for x in measured()], []
    for doppler in (-0.25, -0.06, 0.06, 0.12, 0.4):
        model = mt.AdaptiveDetection(mt.sim.doppler_steering(8, doppler))
        for rule in (mt.fit(first, None, GOAL, n=N, model=model) for first, _ in halves):
            for _, later in halves:
                with warnings.catch_warnings(record=True, action="always") as caught:
                    rate = float(rule.slide(later, hop=HOP).reject.mean()) / ALPHA
                found.append((rate, any(w.category is mt.DriftWarning for w in caught)))
    rates, warned = np.transpose(found)
    header("false alarms ÷ α", "recordings", "warned")
    for low, high in ((0, 0.25), (0.25, 2), (2, 5), (5, 51)):
        own = warned[(rates >= low) & (rates < high)]
        row(f"{low} to {high}", str(len(own)), str(int(own.sum())))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mt.DriftWarning)
    run(__doc__, seas, steady, watch)
