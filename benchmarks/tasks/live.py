"""Without a training recording: `Rolling` on changing seas, and the drift watch."""

import warnings

import numpy as np

import mtjax as mt
from tasks.common import Row, gaussian_signal, seas, windows

ALPHA, N, MEMORY, HOP, BLOCK = 0.02, 32, 8192, 8, 1024
GOAL, LEVELS = mt.NeymanPearson(ALPHA), np.arange(-30.0, 41, 3)
GAINS = np.float32([0, *10 ** (LEVELS / 20)])[:, None, None, None]


def level_for(powers):
    return np.interp(0.7, np.maximum.accumulate(powers), LEVELS)


def on_changing_seas(a, x, target, size):
    """For each sea's second half, our false alarms over α and the dB more that the ANMF needs.

    It is refitted on the same memory, and set to the false-alarm rate that we had. A target is
    added to one window at a time, so neither learns it.
    """
    rolling, found = mt.Rolling(GOAL, n=N, model=mt.AdaptiveDetection(a), memory=MEMORY), []
    ends = np.arange(BLOCK, len(x), BLOCK)
    # After a window past each end, `rolling.rule` is the rule for the next block.
    for end, _ in zip(ends, rolling.stream(np.split(x, ends + N), hop=HOP), strict=False):
        if end % size < size // 2 or rolling.rule is None:
            continue
        own, past = slice(end, end + BLOCK), x[end - MEMORY : end]
        trials = windows(x[own], N, HOP) + GAINS * windows(target[own], N, HOP)
        anmf = mt.baselines.ANMF.fit(past, a)
        scale = np.quantile(np.asarray(anmf(windows(past, N, HOP))), 1 - ALPHA)
        found.append((end // size, rolling.rule(trials).reject, anmf(trials) / scale))
    for sea in range(len(x) // size):
        ours, theirs = (np.hstack([f[k] for f in found if f[0] == sea]) for k in (1, 2))
        threshold = np.quantile(theirs[0], 1 - max(ours[0].mean(), 0.002))
        gap = level_for((theirs[1:] > threshold).mean(1)) - level_for(ours[1:].mean(1))
        yield ours[0].mean() / ALPHA, gap


def rolling(_):
    parts = list(seas().values())
    x, size = np.concatenate(parts), len(parts[0])
    scale = np.repeat([np.median(abs(p - p.mean())) for p in parts], size)[:, None]
    for doppler in (-0.25, 0.06, 0.4):
        a = np.asarray(mt.sim.doppler_steering(8, doppler))
        target = scale * gaussian_signal((len(x),), a)
        alarms, gaps = np.transpose(list(on_changing_seas(a, x, target, size)))
        task = f"four seas, Doppler {doppler:g}; {alarms.max():.1f} α on the worst"
        yield Row(task.replace("-", "−"), "dB", 0.0, {"ANMF": gaps.mean()}, alarms.mean())


def drift(_):
    """A rule from the first half of each sea, on the second half of each, at three Dopplers."""
    halves, found = [np.split(x, 2) for x in seas().values()], []
    for doppler in (-0.25, 0.06, 0.4):
        model = mt.AdaptiveDetection(mt.sim.doppler_steering(8, doppler))
        for rule in (mt.fit(first, None, GOAL, n=N, model=model) for first, _ in halves):
            for _, later in halves:
                with warnings.catch_warnings(record=True, action="always") as caught:
                    rate = float(rule.slide(later, hop=HOP).reject.mean()) / ALPHA
                found.append((rate, any(w.category is mt.DriftWarning for w in caught)))
    rates, warned = np.transpose(found)
    for name, low, high in (
        ("over 2.5 α", 2.5, np.inf),
        ("0.25 to 2.5 α", 0.25, 2.5),
        ("under 0.25 α", 0, 0.25),
    ):
        own = warned[(rates >= low) & (rates < high)]
        yield Row(f"{len(own)} runs with false alarms of {name}", "share warned", own.mean())
