"""What the tuned families gain over the paper's Gaussian, on fresh data.

Usage: python benchmarks/families.py

Each figure is the mean over five training sets of 2×30000, with the lowest in brackets.
"""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import mtjax as mt

A = np.asarray(mt.sim.ula_steering(8, np.pi / 3))
A0, A1 = (s * np.exp(-1j * np.pi * np.arange(10) / 10) for s in (5, 5.25))
ALPHA, N, SETS = 1e-3, 300, 5
DIAGONAL = functools.partial(mt.Anisotropic, diagonal=True)


class FaultyChannels:
    """Gaussian noise in which two channels are 2.5 times louder in 30% of the snapshots."""

    def sample(self, key, shape):
        keys = jax.random.split(key)
        faulty = jax.random.bernoulli(keys[0], 0.3, (*shape[:-1], 1)) & (jnp.arange(shape[-1]) < 2)
        return jnp.where(faulty, self.gain, 1) * jax.random.normal(keys[1], shape, jnp.complex64)

    gain = 2.5


def fit(scene, seed, criterion, **options):
    x0, x1 = (scene.sample(jax.random.key(2 * seed + k), k, 30_000) for k in (0, 1))
    return mt.fit(x0, x1, criterion, n=N, **options)


def efficiency(u, sigma):
    """E[g]²/E[g²·ν/χ²] in t noise with ν = 0.2."""
    rng = np.random.default_rng(0)
    texture = 0.2 / rng.chisquare(0.2, 10**6)
    noise = rng.standard_normal((10**6, 20)).view(complex) * np.sqrt(texture / 2)[:, None]
    g = np.exp(np.asarray(u.log_weight(sigma * noise), float))
    return g.mean() ** 2 / (g**2 * texture).mean()


def power(test, scene):
    """At the simulated threshold of exact size. All tests see the same draws."""
    t0, t1 = (
        mt.sim.statistics(
            jax.random.key(100 + k), test, scene, k, n=N, trials=m, whole_snapshots=True
        )
        for k, m in enumerate((100_000, 20_000))
    )
    return mt.sim.roc(t0, t1, sizes=ALPHA).power.value


def row(task, name, values):
    lowest = f" ({min(values):.3f})" * (len(values) > 1)
    print(f"| {task} | {name} | {np.mean(values):.3f}{lowest} |", flush=True)


def detection(task, scenes, candidates, rival):
    for name, options in candidates.items():
        options = {"model": mt.Detection(A)} | options
        rules = [
            fit(scene, k, mt.NeymanPearson(ALPHA), **options) for k, scene in enumerate(scenes)
        ]
        row(task, name, [power(rule, scene) for rule, scene in zip(rules, scenes, strict=True)])
    row(task, type(rival).__name__, [power(rival, scenes[0])])


def main():
    warnings.simplefilter("ignore", mt.FitWarning)
    scene = mt.sim.ClassificationScene(A0, A1, -22.0, mt.sim.StudentNoise(0.2))
    model, sigma = mt.Classification(A0, A1), np.linalg.norm(A1 - A0) * 10**1.1
    for which in ("first", "second"):
        start = time.perf_counter()
        fit(scene, 0, mt.Bayes(0.6), model=model, family=mt.Spline)
        print(f"The {which} Spline fit on 2×30000×10: {time.perf_counter() - start:.1f} s")

    print("\n| task | test | result |\n|---|---|---|")
    for family in (mt.Gaussian, mt.Student, mt.Spline):
        rules = [fit(scene, k, mt.Bayes(0.6), model=model, family=family) for k in range(SETS)]
        row("t noise, efficiency", family.__name__, [efficiency(r.u, sigma) for r in rules])

    noise = mt.sim.ContaminatedNoise(0.25, 10.0)
    scenes = [mt.sim.DetectionScene(np.exp(0.7j * k) * A, -8.0, noise) for k in range(SETS)]
    candidates = {"Gaussian": {}, "widely linear": {"model": mt.Detection(A, widely_linear=True)}}
    detection("contaminated, power", scenes, candidates, mt.baselines.OmniscientLRT(scenes[0]))

    gqlrt = mt.baselines.GQLRT(mt.Detection(A))
    families = {"Gaussian": mt.Gaussian, "Anisotropic": mt.Anisotropic, "diagonal": DIAGONAL}
    scenes = [mt.sim.DetectionScene(A, -6.0, FaultyChannels())] * SETS
    detection(
        "two bad channels, power", scenes, {k: {"family": f} for k, f in families.items()}, gqlrt
    )

    families |= {"Student": mt.Student, "Spline": mt.Spline}
    scenes = [mt.sim.DetectionScene(A, -8.0, mt.sim.GaussianNoise())] * SETS
    detection(
        "Gaussian noise, power", scenes, {k: {"family": f} for k, f in families.items()}, gqlrt
    )


if __name__ == "__main__":
    main()
