"""Check the device that JAX finds against float64, and time the main jobs on it.

Usage: python benchmarks/device.py [checks] [transformed] [rules] [others]

It needs only your own JAX, and what mtjax depends on. The exit status is 1 if a check fails.
"""

import functools
import sys
import warnings
from pathlib import Path

# So that a checkout runs without being installed.
sys.path += [str(Path(__file__).parents[1] / folder) for folder in (".", "tests")]

import jax
import numpy as np
import reference as ref
import transformed
from models import GOAL, KEY, MODELS, SCENE, SCORE, A, N, U, as_taken_by, plain, rule_of
from scipy import stats
from tables import header, row
from timing import COLUMNS, compare

import mtjax as mt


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


def all_checks(x):
    header("check", "error", "allowed", "")
    passes = True
    for name, found, most in checks(x[:2000]):
        row(name, f"{found:.1e}", f"{most:g}", "ok" if found <= most else "FAILED")
        passes &= found <= most
    return passes


def timed(name, function, shared, x, rival=None):
    """Under `jit`, with all on the device, beside a copy of the input and any plain form."""
    shared = jax.device_put(shared)
    limits = {"a copy of the input": functools.partial(jax.jit(jax.numpy.negative), x)}
    limits |= {} if rival is None else {"`jax.numpy`": functools.partial(jax.jit(rival), x)}
    compare(name, functools.partial(jax.jit(function), shared, x), {}, limits=limits)


def rules(x):
    def decide(rule, x):
        return rule(x)

    header(*COLUMNS)
    detection, formula = rule_of("`Detection`"), functools.partial(plain, (A, 5.0))
    timed("`rule(x)`, `Detection`", decide, detection, x, formula)
    timed("the same with gaps", decide, detection, x.at[::50, 100:140].set(0), formula)
    for name in list(MODELS)[1:]:
        timed(f"`rule(x)`, {name}", decide, rule_of(name), as_taken_by(name, x))


def others(x):
    def slide(rule, x):
        return rule.slide(x, hop=10)

    def each_window(x):
        return plain((A, 5.0), x[jax.numpy.arange(0, len(x) - N + 1, 10)[:, None] + np.arange(N)])

    def tune(model, x):
        return jax.vmap(lambda x: mt.tune(mt.Gaussian, *x, GOAL, n=N, model=model))(x)

    header(*COLUMNS)
    rule = rule_of("`Detection`")
    timed("`slide`, 3·10⁶ rows, hop 10", slide, rule, x.reshape(-1, 8), each_window)
    sets = SCENE.sample(KEY, 0, (48, 2, 30_000)).at[:, 1].add(0.5 * A[None, None])
    timed("`tune` under `vmap`, 48 sets", tune, mt.Detection(A), sets)
    compare(
        "`sim.statistics`", lambda: mt.sim.statistics(KEY, rule, SCENE, 0, n=N, trials=10_000), {}
    )


def main():
    warnings.simplefilter("ignore", mt.FitWarning)
    print(f"mtjax {mt.__version__}, JAX {jax.__version__}, {jax.devices()[0].device_kind}")
    wanted = sys.argv[1:] or ["checks", "transformed", "rules", "others"]
    x = SCENE.sample(KEY, 1, (10_000, N))
    passes = "checks" not in wanted or all_checks(x)
    if "transformed" in wanted:
        transformed.times(with_copy=True)
    for part in (rules, others):
        if part.__name__ in wanted:
            part(x)
    sys.exit(not passes)


if __name__ == "__main__":
    main()
