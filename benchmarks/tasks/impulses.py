"""A BPSK signal in measured impulsive noise, where one impulse can fill a window."""

import numpy as np

import mtjax as mt
from tasks.common import Row, level_needed, load, rate_over_alpha, windows

GOAL, N, TRAINING_DB = mt.NeymanPearson(0.01), 64, -2.0


def clipper(a, limit):
    """The mean energy along a, of snapshots whose norm is cut down to the limit."""

    def statistic(x):
        gain = np.minimum(1, limit**2 / (abs(x) ** 2).sum(-1))
        return (gain * abs(x @ a.conj()) ** 2).mean(-1)

    return statistic


def clicks(_):
    """The clipper takes the best of three limits on the test data, which flatters it."""
    data, rng = load("clicks"), np.random.default_rng(0)
    x0, noise = data["train0"], windows(data["test0"], N, N // 4)
    channels = x0.shape[1]
    a = (np.exp(2j * np.pi * 0.13 * np.arange(channels)) / channels**0.5).astype(np.complex64)

    def bpsk(*shape):
        return rng.choice(np.float32([-1, 1]), (*shape, 1)) * a

    x1, signal = x0 + 10 ** (TRAINING_DB / 20) * bpsk(len(x0)), bpsk(len(noise), N)

    def needed(test):
        return level_needed(test, noise, signal, GOAL.alpha)

    ours, plain = (mt.fit(x0, x1, GOAL, n=N, model=mt.Detection(a, floor=f)) for f in (True, False))
    typical = np.median(np.linalg.norm(x0, axis=1))
    clipped = min(needed(clipper(a, factor * typical)) for factor in (0.5, 0.75, 1))
    level = needed(ours.test)
    rivals = {"clipper": clipped - level, "no floor": needed(plain.test) - level}
    yield Row("clicks under water", "dB", 0.0, rivals, rate_over_alpha(ours, noise))
