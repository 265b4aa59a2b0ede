"""A target along a steering vector, in measured sea clutter and in hyperspectral images."""

import numpy as np

import mtjax as mt
from mtjax.baselines import AMF, ANMF
from tasks.common import (
    Row,
    exact_power,
    gaussian_signal,
    level_needed,
    load,
    rate_over_alpha,
    seas,
    windows,
)

GOAL = mt.NeymanPearson(0.02)
# Three of the five Dopplers lie inside the clutter.
TARGETS = np.asarray(mt.sim.doppler_steering(8, np.array([-0.25, -0.06, 0.06, 0.12, 0.4])))
BANK = np.asarray(mt.sim.doppler_steering(8, np.arange(16) / 16))


def levelled_scan(baseline, x0, n):
    """The largest of the bank's filters, each scaled to share its median and 98% point."""
    filters = [baseline.fit(x0, a) for a in BANK]
    seen = [np.asarray(test(windows(x0, n, 4))) for test in filters]
    middle, high = np.quantile(seen, [0.5, 0.98], axis=1, keepdims=True)
    return lambda x: ((np.array([test(x) for test in filters]) - middle) / (high - middle)).max(0)


def in_sea(x, n, *, is_scan=False, **options):
    """The mean levels that we, the ANMF and the AMF need, and our false alarms over α."""
    x0, later = np.split(x, 2)
    noise = windows(later, n, min(n, 8))
    if is_scan:
        rule = mt.fit(x0, None, GOAL, n=n, model=mt.Scan(BANK, **options))
        tests = [[rule, levelled_scan(ANMF, x0, n), levelled_scan(AMF, x0, n)]] * len(TARGETS)
    else:
        models = (mt.AdaptiveDetection(a, **options) for a in TARGETS)
        rules = [mt.fit(x0, None, GOAL, n=n, model=model) for model in models]
        tests = [[r, ANMF.fit(x0, a), AMF.fit(x0, a)] for r, a in zip(rules, TARGETS, strict=True)]
    found = []
    for (rule, *rivals), a in zip(tests, TARGETS, strict=True):
        signal = gaussian_signal(noise.shape[:2], a) * np.median(abs(x0))
        levels = [level_needed(test, noise, signal) for test in (rule.test, *rivals)]
        found.append([*levels, rate_over_alpha(rule, noise)])
    return np.mean(found, 0)


def sea_clutter(_):
    """Run 30 stands apart, since some constants were chosen on it."""
    cases = {
        "n = 1": (1, {}),
        "n = 8": (8, {}),
        "n = 32": (32, {}),
        "n = 32, `cfar`": (32, {"cfar": True}),
        "n = 32, a scan of 16": (32, {"is_scan": True}),
    }
    for case, (n, options) in cases.items():
        first, *others = (in_sea(x, n, **options) for x in seas().values())
        for name, found in (("sea clutter", first), ("three other seas", np.mean(others, 0))):
            ours, anmf, amf, alarms = found
            yield Row(
                f"{name}, {case}", "dB", 0.0, {"ANMF": anmf - ours, "AMF": amf - ours}, alarms
            )


def aircraft(_):
    data = load("abu")
    x0, x1, pixels = data["train0"], data["train1"], [data[k][:, None] for k in ("test0", "test1")]
    a, goal = x1.mean(0) - x0.mean(0), mt.NeymanPearson(0.01)
    rivals = {test.__name__: exact_power(test.fit(x0, a), *pixels) for test in (ANMF, AMF)}
    rule = mt.fit(x0, None, goal, n=1, model=mt.AdaptiveDetection(a))
    power = exact_power(rule.test, *pixels)
    yield Row("aircraft", "power", power, rivals, rate_over_alpha(rule, pixels[0]))
