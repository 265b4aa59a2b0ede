"""What the tuned families gain over the paper's Gaussian, on fresh data.

Usage: python benchmarks/families.py

Each figure is the mean over three training sets of 2×30000, with the lowest in brackets.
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
ALPHA, N, SETS = 1e-3, 300, 3
DIAGONAL = functools.partial(mt.Anisotropic, diagonal=True)


class FaultyChannels:
    """Gaussian noise in which two channels are 2.5 times louder in 30% of the snapshots."""

    def sample(self, key, shape):
        keys = jax.random.split(key)
        faulty = jax.random.bernoulli(keys[0], 0.3, (*shape[:-1], 1)) & (jnp.arange(shape[-1]) < 2)
        return jnp.where(faulty, 2.5, 1) * jax.random.normal(keys[1], shape, jnp.complex64)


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


def powers(tests, scene):
    """At the simulated threshold of exact size. All the tests see the same draws."""
    t0, t1 = (
        mt.sim.statistics(jax.random.key(100 + k), tests, scene, k, n=N, trials=trials)
        for k, trials in enumerate((100_000, 20_000))
    )
    return jax.tree.map(lambda t0, t1: mt.sim.roc(t0, t1, sizes=ALPHA).power.value, t0, t1)


def row(problem, name, values):
    lowest = f" ({min(values):.3f})" * (len(values) > 1)
    print(f"| {problem} | {name} | {np.mean(values):.3f}{lowest} |", flush=True)


def compare_families(problem, scene, families):
    criterion, model = mt.NeymanPearson(ALPHA), mt.Detection(A)
    tests = {
        name: [fit(scene, k, criterion, model=model, family=family) for k in range(SETS)]
        for name, family in families.items()
    } | {"GQLRT": [mt.baselines.GQLRT(model)]}
    found = powers(tests, scene)
    for name in tests:
        row(problem, name, found[name])


def main():
    warnings.simplefilter("ignore", mt.FitWarning)
    scene = mt.sim.ClassificationScene(A0, A1, -22.0, mt.sim.StudentNoise(0.2))
    model, sigma = mt.Classification(A0, A1), np.linalg.norm(A1 - A0) * 10**1.1
    for which in ("first", "second"):
        start = time.perf_counter()
        fit(scene, 0, mt.Bayes(0.6), model=model, family=mt.Spline)
        print(f"The {which} Spline fit on 2×30000×10: {time.perf_counter() - start:.1f} s")

    print("\n| problem | test | result |\n|---|---|---|")
    for family in (mt.Gaussian, mt.Student, mt.Spline):
        rules = [fit(scene, k, mt.Bayes(0.6), model=model, family=family) for k in range(SETS)]
        row("t noise, efficiency", family.__name__, [efficiency(r.u, sigma) for r in rules])

    families = {
        "Gaussian": mt.Gaussian,
        "Anisotropic": mt.Anisotropic,
        "the same, diagonal": DIAGONAL,
    }
    scene = mt.sim.DetectionScene(A, -6.0, FaultyChannels())
    compare_families("two bad channels, −6 dB, power", scene, families)

    families |= {"Student": mt.Student, "Spline": mt.Spline}
    scene = mt.sim.DetectionScene(A, -8.0, mt.sim.GaussianNoise())
    compare_families("Gaussian noise, −8 dB, power", scene, families)


if __name__ == "__main__":
    main()
