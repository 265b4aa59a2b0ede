"""`tune` under `vmap` beside a loop of `fit`, and whether the saddlepoint chooses a better width.

Usage: python benchmarks/tuning.py [sets] [short]
"""

import jax
import numpy as np
from tables import header, row, run
from timing import seconds

import mtjax as mt

A = np.asarray(mt.sim.ula_steering(8, 1.0))
SCORE, GOAL, SIZE = mt.EnergyScore(A), mt.NeymanPearson(0.01), 30_000
WIDTHS = np.geomspace(0.2, 20, 32, dtype=np.float32)
# The signal's level at n = 32. Shorter decisions get a louder one.
NOISES = {
    "K, shape 0.5": (mt.sim.KNoise(0.5), -14),
    "K, shape 1": (mt.sim.KNoise(1.0), -6),
    "t, ν = 2": (mt.sim.StudentNoise(2.0), -1),
    "contaminated": (mt.sim.ContaminatedNoise(0.25, 10), -2),
}


def sets(count=20, n=100):
    """Both are warm. Power is at an exact size of 0.01, in t noise with ν = 2."""
    scene = mt.sim.DetectionScene(A, -5.0, mt.sim.StudentNoise(2.0))
    data = [np.asarray(scene.sample(jax.random.key(k), k, (count, SIZE))) for k in (0, 1)]
    fresh = [scene.sample(jax.random.key(2 + k), k, (4000, n)) for k in (0, 1)]

    def power(tests):
        return np.mean([np.mean(t(fresh[1]) > np.quantile(t(fresh[0]), 0.99)) for t in tests])

    def measure(model, family):
        options = {"n": n, "model": model}
        tune = jax.jit(jax.vmap(lambda *x: mt.tune(family, *x, GOAL, **options)))
        tuned, rules = [], []

        def fit(k):
            return mt.fit(data[0][k], data[1][k], GOAL, family=family, **options)

        compiling = seconds(lambda: tuned.append(tune.lower(*data).compile()))
        ours = seconds(lambda: tuned.append(jax.block_until_ready(tuned[0](*data))))
        fit(0)
        theirs = seconds(lambda: rules.extend(map(fit, range(count))))
        tests = [jax.tree.map(lambda leaf, k=k: leaf[k], tuned[1]).test for k in range(count)]
        powers = (f"{power(found):.3f}" for found in (tests, [rule.test for rule in rules]))
        names = f"`{type(model).__name__}`", f"`{family.__name__}`"
        row(*names, compiling, ours, theirs / ours, *powers, digits=1)

    header("model", "family", "compiling, s", "20 sets, s", "speed over `fit`", "power", "`fit`'s")
    for family in (mt.Gaussian, mt.Student, mt.Spline):
        measure(mt.Detection(A), family)
    measure(mt.Learned(), mt.Gaussian)
    measure(mt.AdaptiveDetection(A), mt.Constant)
    measure(mt.Discriminant(), mt.Gaussian)


@jax.jit
def saddlepoint_losses(x0, x1, n):
    """At each width, with the share of the snapshots that its weights keep."""

    def at(width):
        u = mt.Gaussian(width, mt.Residual(A))
        share = 1 / (len(x0) * (mt.weights(u, x0) ** 2).sum())
        return GOAL.loss(*(mt.saddlepoint(u, SCORE, x, n) for x in (x0, x1))), share

    return jax.lax.map(at, WIDTHS)


def true_powers(scene, n):
    def statistics(k):
        x = scene.sample(jax.random.key(100 + k), k, (30_000, n))
        return jax.vmap(lambda w: mt.statistic(mt.Gaussian(w, mt.Residual(A)), SCORE, x))(WIDTHS)

    return np.mean(statistics(1) > np.quantile(statistics(0), 0.99, axis=1, keepdims=True), 1)


def short(count=5):
    """The power at an exact size of 0.01 of the width that each chooses, for `Detection`."""
    header(
        "noise",
        "n",
        "`fit`",
        "saddlepoint",
        "the same, with four effective snapshots",
        "the best width",
    )
    for name, (noise, snr_db) in NOISES.items():
        for n in (8, 16, 32):
            scene = mt.sim.DetectionScene(A, snr_db + 8 * np.log10(32 / n), noise)
            powers, found = true_powers(scene, n), []
            for seed in range(count):
                x = [scene.sample(jax.random.key(2 * seed + k), k, (SIZE,)) for k in (0, 1)]
                losses, shares = map(np.asarray, saddlepoint_losses(*x, n))
                chosen = [
                    mt.fit(*x, GOAL, n=n, model=mt.Detection(A)).u.width,
                    WIDTHS[np.nanargmin(losses)],
                    WIDTHS[np.nanargmin(np.where(shares >= 4 / n, losses, np.inf))],
                ]
                found.append(np.interp(np.log(chosen), np.log(WIDTHS), powers))
            row(name, n, *np.mean(found, 0), float(powers.max()))


if __name__ == "__main__":
    run(__doc__, sets, short)
