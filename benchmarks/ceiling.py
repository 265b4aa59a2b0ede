"""The true power of the best radial u of each kind, beside the likelihood ratio test's.

Usage: python benchmarks/ceiling.py [table] [speed]

Each u is tuned on the exact law. The likelihood ratio test is simulated.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize
from tables import header, row, run
from timing import median_times

import mtjax as mt

A, GOAL = mt.sim.ula_steering(8, 1.0), mt.NeymanPearson(0.01)
SCORE = mt.EnergyScore(A)
# Each noise, and its SNR in dB at n = 8, 32 and 128.
NOISES = {
    "Gaussian": (mt.sim.GaussianNoise(), (1, -3, -6.5)),
    "contaminated": (mt.sim.ContaminatedNoise(0.25, 10.0), (2, -2, -5.5)),
    "t, ν = 2": (mt.sim.StudentNoise(2.0), (3, -2, -5.5)),
    "K, shape 1": (mt.sim.KNoise(1.0), (-2, -8, -12.5)),
}


def power(test, scene, n):
    laws = (mt.theory.exact_law(scene, test.u, k, n=n, floor=test.floor) for k in (0, 1))
    return GOAL.power(*laws)


@jax.jit
@jax.value_and_grad
def loss(flat, test, scene, n):
    params = ravel_pytree(test.params)[1](flat)
    return -power(test.with_params(params), scene, n)


def tuned(starts, scene, n):
    """The best test that L-BFGS reaches from the best of these."""

    def value_and_slope(flat, test):
        value, slope = loss(jnp.asarray(flat), test, scene, jnp.asarray(n))
        return float(value), np.asarray(slope, float)

    def flat(test):
        return ravel_pytree(test.params)[0]

    start = starts[np.nanargmin([value_and_slope(flat(test), test)[0] for test in starts])]
    bounds = [(value - 8, value + 8) for value in flat(start).tolist()]
    options = {"args": (start,), "jac": True, "bounds": bounds, "options": {"maxfun": 150}}
    found = optimize.minimize(value_and_slope, flat(start), method="L-BFGS-B", **options)
    return start.with_params(ravel_pytree(start.params)[1](jnp.asarray(found.x)))


def best_tests(scene, n):
    widths = np.geomspace(0.15, 20, 12)
    for family in (mt.Gaussian, mt.Spline):
        for floors in ([0.0], np.geomspace(1e-4, 1, 5)):
            members = (family(width, mt.Residual(A)) for width in widths)
            starts = [mt.MTTest(u, SCORE, floor=floor) for u in members for floor in floors]
            yield tuned(starts, scene, n)


def simulated_lrt(scene, n):
    test = mt.baselines.OmniscientLRT(scene)
    t0, t1 = (
        mt.sim.statistics(jax.random.key(k), test, scene, k, n=n, trials=trials)
        for k, trials in enumerate((100_000, 20_000))
    )
    return mt.sim.roc(t0, t1, sizes=GOAL.alpha).power


def table():
    header("noise", "n", "SNR, dB", "`Gaussian`", "with a floor", "`Spline`", "with a floor", "LRT")
    for name, (noise, levels) in NOISES.items():
        for n, snr_db in zip((8, 32, 128), levels, strict=True):
            scene = mt.sim.DetectionScene(A, snr_db, noise, signal="gaussian")
            powers = [float(power(test, scene, n)) for test in best_tests(scene, n)]
            lrt = simulated_lrt(scene, n)
            shown = f"{lrt.value:.2f} ± {(lrt.high - lrt.low) / 2:.2f}"
            row(name, n, f"{snr_db:g}".replace("-", "−"), *powers, shown, digits=3)


def speed():
    header("noise", "a power with its gradient, ms")
    test = mt.MTTest(mt.Gaussian(2.0, mt.Residual(A)), SCORE)
    for name, (noise, levels) in NOISES.items():
        scene = mt.sim.DetectionScene(A, levels[1], noise)
        call = functools.partial(loss, ravel_pytree(test.params)[0], test, scene, 32)
        call()
        row(name, 1000 * median_times([call])[0], digits=0)


if __name__ == "__main__":
    run(__doc__, table, speed)
