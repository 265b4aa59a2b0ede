"""Power against SNR in t noise, which is the README's picture.

Usage: python benchmarks/power.py docs/figures/power.png

Each test is tuned at each SNR on 2×30000 snapshots, and judged on fresh windows at a simulated
threshold of exact size.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mtjax as mt

A, GOAL, N = mt.sim.ula_steering(8, 1.0), mt.NeymanPearson(0.01), 100
SNRS_DB = np.arange(-11, 0, 1.5)


def share(log_floor, x):
    """Of a snapshot's energy along the steering vector, softened for quiet snapshots."""
    return jnp.abs(x @ A.conj()) ** 2 / (jnp.exp(log_floor) + (jnp.abs(x) ** 2).sum(-1))


def powers(snr_db):
    scene = mt.sim.DetectionScene(A, snr_db, mt.sim.StudentNoise(2.0), signal="gaussian")
    x0, x1 = (scene.sample(jax.random.key(k), k, 30_000) for k in (0, 1))

    def tuned(family, **options):
        return mt.tune(family, x0, x1, GOAL, n=N, model=mt.Detection(A), **options).test

    tests = {
        "likelihood ratio test, told the true laws": mt.baselines.OmniscientLRT(scene),
        "tuned Student weights and a tuned score": tuned(
            mt.Student, score=mt.CustomScore(share, 0.0)
        ),
        "the paper's test, with its own weights": tuned(mt.Gaussian),
        "tuned Student weights": tuned(mt.Student),
        "the Gaussian test, with no weights": mt.baselines.GQLRT(mt.Detection(A)),
    }
    t0, t1 = (
        mt.sim.statistics(jax.random.key(2 + k), tests, scene, k, n=N, trials=trials)
        for k, trials in enumerate((40_000, 10_000))
    )
    return {name: mt.sim.roc(t0[name], t1[name], sizes=GOAL.alpha).power.value for name in tests}


if __name__ == "__main__":
    found = [powers(float(snr_db)) for snr_db in SNRS_DB]
    figure, ax = plt.subplots(figsize=(8.5, 3.2), layout="constrained")
    for name, style in zip(found[0], ("k--", "C2^-", "C0s-", "C1x:", "C7v-"), strict=True):
        curve = np.array([own[name] for own in found]).ravel()
        ax.plot(SNRS_DB, curve, style, label=name, markersize=6)
        half = np.interp(0.5, curve, SNRS_DB, right=np.inf)
        print(f"{name}: half of the windows at {half:.1f} dB")
    ax.set(xlabel="signal-to-noise ratio, dB", ylabel="power at 1% false alarms")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(sys.argv[1], dpi=110)
