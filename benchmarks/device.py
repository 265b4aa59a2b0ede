"""Check the device that JAX finds against float64, and time the main jobs on it.

Usage: python benchmarks/device.py

It needs only mtjax and your own JAX. The exit status is 1 if a check fails.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from models import GOAL, KEY, MODELS, SCENE, SCORE, A, N, U, as_taken_by, plain, rule_of
from scipy import stats
from tables import header, row
from timing import COLUMNS, compare

import mtjax as mt

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import reference as ref


def error(found, exact):
    """The largest, over the spread of the exact values."""
    return float(np.abs(np.asarray(found) - exact).max() / np.std(exact))


def checks(x):
    """Each check's name, its error and the most that may be."""
    host = np.asarray(x, complex)
    yield (
        "`statistic`, against NumPy",
        error(mt.statistic(U, SCORE, x), ref.detector(host, 5, A)),
        1e-3,
    )
    for name in MODELS:
        rule, own = rule_of(name), as_taken_by(name, host)
        with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64():
            exact = np.asarray(jax.device_get(rule.test)(own))
        yield f"{name}, against the CPU in float64", error(rule(own).statistic, exact), 1e-2

    def mean(width):
        return mt.statistic(mt.Gaussian(width, U.distance), SCORE, x).mean()

    slope = (ref.detector(host, 5.0001, A) - ref.detector(host, 4.9999, A)).mean() / 2e-4
    yield "a gradient, against a difference", abs(float(jax.grad(mean)(5.0)) / slope - 1), 1e-3
    sets = SCENE.sample(KEY, 1, (4, 4000))

    def width(x):
        return mt.tune(mt.Gaussian, x, x + A, GOAL, n=N, model=mt.Detection(A)).u.width

    alone = np.array([width(own) for own in sets])
    yield (
        "`tune` under `vmap`, against each set alone",
        abs(jax.vmap(width)(sets) / alone - 1).max().item(),
        0.04,
    )
    rate = mt.sim.tail_rate(KEY, mt.baselines.NSDD(A), SCENE, stats.chi2.isf(1e-6, 64) / 14, n=32)
    yield "`tail_rate` at 10⁻⁶, against χ²", abs(float(rate.value) / 1e-6 - 1), 0.25


def times(x):
    header(*COLUMNS)
    formula = jax.jit(plain)
    rivals = {"three lines of `jax.numpy`": lambda: formula((A, 5.0), x)}
    compare("`statistic`, 10⁴ windows", lambda: mt.statistic(U, SCORE, x), rivals)
    for name in MODELS:
        rule, own = rule_of(name), as_taken_by(name, x)
        compare(f"`rule(x)`, {name}", lambda rule=rule, own=own: rule(own).statistic, {})
    test = rule_of("`Detection`")
    compare(
        "`sim.statistics`", lambda: mt.sim.statistics(KEY, test, SCENE, 0, n=N, trials=10_000), {}
    )


def main():
    warnings.simplefilter("ignore", mt.FitWarning)
    print(f"mtjax {mt.__version__}, JAX {jax.__version__}, {jax.devices()[0].device_kind}")
    x, passes = SCENE.sample(KEY, 1, (10_000, N)), True
    header("check", "error", "allowed", "")
    for name, found, most in checks(x[:2000]):
        row(name, f"{found:.1e}", f"{most:g}", "ok" if found <= most else "FAILED")
        passes &= found <= most
    times(x)
    sys.exit(not passes)


if __name__ == "__main__":
    main()
