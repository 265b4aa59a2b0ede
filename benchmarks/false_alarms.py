"""The realised false-alarm rate over α, through the default `fit`, beside the paper's threshold.

Usage: python benchmarks/false_alarms.py [--sets 20] [--figure FILE] [independent] [dependent]
    [models] [rare]

The dependent noises get five times as many training sets. `models` is a table of the other models,
and `rare` measures every model at α = 10⁻⁴ to 10⁻⁸, on a quarter as many sets.
"""

import argparse
import functools
import itertools
import warnings

import jax
import numpy as np
from matplotlib.figure import Figure
from models import white_moments
from scipy import signal, stats
from tables import header, row

import mtjax as mt

STEERING = mt.sim.ula_steering(8, np.pi / 3)
SIZE, FRESH, SNR_DB = 30_000, 600_000, -5.0
RARE = np.array([1e-4, 1e-6, 1e-8])
MODELS = {"Detection": mt.Detection(STEERING), "Learned": mt.Learned()}
NOISES = {
    "Gaussian": mt.sim.GaussianNoise(),
    "contaminated": mt.sim.ContaminatedNoise(0.25, 10.0),
    "t, ν = 3": mt.sim.StudentNoise(3.0),
    "K, shape 1": mt.sim.KNoise(1.0),
}


def white(rng, size):
    return rng.standard_normal((size, 16), np.float32).view(np.complex64) * np.float32(0.5**0.5)


def autoregress(x, pole):
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], x, axis=0)[1000:].astype(x.dtype)


def ar_noise(rng, size):
    return autoregress(white(rng, size + 1000), 0.9)


def slow_texture(rng, size):
    """K noise of shape 2 whose texture lasts about 50 snapshots."""
    texture = (np.abs(autoregress(white(rng, size + 1000)[:, :2], 0.99)) ** 2).mean(1)
    return np.sqrt(texture)[:, None] * white(rng, size)


def thresholds(x0, x1, model, n, alphas):
    """The rule, and for each α its default, its 90% confident and the paper's threshold."""
    rule = mt.fit(x0, x1, mt.NeymanPearson(alphas[0]), n=n, model=model)
    normal = mt.asymptotics(rule.u, rule.score, x0, n)
    found = []
    for criterion in map(mt.NeymanPearson, alphas):
        rules = (rule.with_criterion(criterion, confidence=level) for level in (None, 0.9))
        found.append([*(r.threshold for r in rules), criterion.threshold(normal)])
    return rule, np.array(found)


@jax.jit
def pairs(rule, x):
    return rule.u.log_weight(x), rule.score(x)


def segment_sums(values, n, hop=5):
    return np.convolve(values.reshape(-1, hop).sum(1), np.ones(n // hop), "valid")


def window_statistics(rule, x, rng=None):
    """On sliding windows of x; with `rng`, of several shuffles of its independent snapshots."""
    log_weight, score = (np.asarray(part, float) for part in pairs(rule, x))
    weight = np.exp(log_weight - log_weight.max()) + 1e-300
    found = []
    for _ in range(1 if rng is None else 1 + rule.n // 50):
        order = slice(None) if rng is None else rng.permutation(len(x))
        if rng is None:
            sums = [segment_sums(v, rule.n) for v in (weight * score, weight)]
        else:
            running = [np.cumsum(v[order]) for v in (weight * score, weight)]
            sums = [v[rule.n :] - v[: -rule.n] for v in running]
        found.append(sums[0] / sums[1])
    return np.concatenate(found)


def report(labels, alphas, rates):
    """Print the rows, and give their labels and figures."""
    for alpha, rate in zip(alphas, np.swapaxes(rates, 0, 1), strict=True):
        ratio = rate / alpha
        error = ratio[:, 0].std(ddof=1) / np.sqrt(len(ratio))
        held = np.mean(ratio[:, 1] <= 1)
        ours, paper = f"{ratio[:, 0].mean():.2f} ± {error:.2f}", f"{ratio[:, 2].mean():.2f}"
        print("|", " | ".join([*labels, f"{alpha:g}", ours, paper, f"{held:.2f}"]), "|", flush=True)
        yield labels, alpha, ratio[:, 0].mean(), error, ratio[:, 2].mean()


def draw_rare(ax, rare):
    labels = list(dict.fromkeys(label for label, _ in rare))
    for (label, name), (ratios, is_stuck) in rare.items():
        place, marker = labels.index(label), "os^D"[list(NOISES).index(name)]
        for k in range(len(RARE)):
            ax.plot(
                place + 0.28 * (k - 1) + 0.05 * (list(NOISES).index(name) - 1.5),
                max(ratios[k], 0.01),
                marker,
                markersize=4,
                color=f"C{k}",
                markerfacecolor="none" if is_stuck[k] else None,
            )
    for k, alpha in enumerate(RARE):
        ax.plot([], [], color=f"C{k}", linewidth=4, label=f"α = {alpha:.0e}")
    for name, marker in zip(NOISES, "os^D", strict=True):
        ax.plot([], [], marker, markersize=4, color="grey", label=name)
    ax.axhspan(0.5, 2, color="0.93")
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(yscale="log", ylabel="false-alarm rate over α", title="Small α, n = 32")
    ax.set_xticks(range(len(labels)), labels, fontsize=8)
    ax.set_yticks([0.01, 0.1, 1, 10], ["≤ 0.01", "0.1", "1", "10"])
    ax.legend(ncols=7, fontsize=7.5, loc="upper center", bbox_to_anchor=(0.5, -0.1))


def draw_figure(rows, rare, path):
    figure = Figure((8.5, 8), layout="constrained")
    (ax, lower), names = figure.subplots(2), list(dict.fromkeys(labels[0] for labels, *_ in rows))
    draw_rare(lower, rare)
    ax.set_title("α = 0.001 to 0.05")
    for place, name in enumerate(names):
        ours, errors, paper = np.transpose([row[2:] for row in rows if row[0][0] == name])
        places = place + np.linspace(-0.3, 0.3, len(ours))
        ax.errorbar(
            places, ours, errors, fmt="o", markersize=4, color="C0", label="default" * (not place)
        )
        ax.plot(places, paper, "x", color="C3", label="the paper's (41)" * (not place))
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(
        yscale="log", ylabel="false-alarm rate over α", xticks=range(len(names)), xticklabels=names
    )
    ax.set_yticks([0.5, 1, 2, 5, 10, 20, 50], ["0.5", "1", "2", "5", "10", "20", "50"])
    ax.legend()
    figure.savefig(path, dpi=100)


def measure(name, draw, alphas, sets, *, independent):
    cases = list(itertools.product(MODELS, (20, 300)))
    rates = {case: [] for case in cases}
    for seed in range(sets):
        rng = np.random.default_rng([seed, *name.encode()])
        x0, x1, fresh = draw(rng, SIZE), draw(rng, SIZE), draw(rng, FRESH)
        symbols = rng.choice(np.float32([-1, 1]), (SIZE, 1))
        x1 = x1 + 10 ** (SNR_DB / 20) * symbols * np.asarray(STEERING)
        for model, n in cases:
            rule, limits = thresholds(x0, x1, MODELS[model], n, alphas)
            values = window_statistics(rule, fresh, rng if independent else None)
            rates[model, n].append(np.vectorize(lambda t, v=values: np.mean(v > t))(limits))
    for (model, n), found in rates.items():
        yield from report([name, model, str(n)], alphas, np.array(found))


def other_models(sets, n=32):
    """Each is fitted on several training sets, which are all tried on the same fresh windows."""
    bank = mt.sim.ula_steering(8, np.radians(np.arange(-60, 61, 8)))
    models = {
        "`AdaptiveDetection`": mt.AdaptiveDetection(STEERING),
        "`Scan` of 16, `cfar`": mt.Scan(bank, cfar=True),
        "`Discriminant`": mt.Discriminant(),
        "`Wideband`": mt.Wideband(np.zeros(8), sample_rate=1, band=(0.1, 0.4)),
    }
    header("model", "noise", "at α = 0.001", "at α = 0.05")
    for (label, model), name in itertools.product(models.items(), ("Gaussian", "K, shape 1")):
        scene, rates = mt.sim.DetectionScene(STEERING, SNR_DB, NOISES[name]), []

        def draw(seed, k, shape, scene=scene, is_real=label == "`Wideband`"):
            x = scene.sample(jax.random.key(seed), k, shape)
            return x.real if is_real else x

        fresh = draw(0, 0, (100_000, n))
        for seed in range(1, 2 * sets, 2):
            x1 = draw(seed + 1, 1, SIZE) if label == "`Discriminant`" else None
            rule = mt.fit(draw(seed, 0, SIZE), x1, mt.NeymanPearson(1e-3), n=n, model=model)
            pvalues = np.asarray(rule(fresh).pvalue)
            rates.append([np.mean(pvalues <= alpha) / alpha for alpha in (1e-3, 0.05)])
        row(label, name, *(f"{r.mean():.2f} ± {stats.sem(r):.2f}" for r in np.transpose(rates)))


def on_real_part(test, x):
    return test(x.real)


def rare_rates(sets, n=32):
    """Each model is fitted at 10⁻⁶, and `tail_rate` measures its thresholds for all three α."""
    bank = mt.sim.ula_steering(8, np.radians(np.arange(-60, 61, 8)))
    models = {
        "Detection": mt.Detection(STEERING),
        "Classification": mt.Classification(0 * STEERING, STEERING),
        "KnownMoments": mt.KnownMoments(functools.partial(white_moments, np.asarray(STEERING))),
        "Learned": mt.Learned(),
        "Discriminant": mt.Discriminant(),
        "AdaptiveDetection": mt.AdaptiveDetection(STEERING),
        "Scan": mt.Scan(bank, cfar=True),
        "Wideband": mt.Wideband(np.zeros(8), sample_rate=1, band=(0.1, 0.4)),
    }
    header("model", "noise", *(f"at {alpha:.0e}: rate over α, covered, warned" for alpha in RARE))
    found = {}
    for (label, model), name in itertools.product(models.items(), NOISES):
        scene, results = mt.sim.DetectionScene(STEERING, 0.0, NOISES[name]), []
        if label == "Classification":
            scene = mt.sim.ClassificationScene(model.a0, model.a1, 0.0, NOISES[name])
        for seed in range(sets):
            keys = jax.random.split(jax.random.key(100 + seed), 3)
            x0, x1 = (scene.sample(keys[k], k, SIZE) for k in (0, 1))
            x0 = x0.real if label == "Wideband" else x0
            x1 = x1 if model.model_traits().needs_h1 else None
            rule = mt.fit(x0, x1, mt.NeymanPearson(1e-6), n=n, model=model)
            rules = [rule.with_criterion(mt.NeymanPearson(alpha)) for alpha in RARE]
            test = jax.tree_util.Partial(on_real_part, rule.test) if label == "Wideband" else rule
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The moves")  # the hollow marks show it
                limits = [r.threshold for r in rules]
                rate = mt.sim.tail_rate(keys[2], test, scene, limits, n=n, trials=8192)
            low, high = np.transpose([r.report.size_interval for r in rules])
            covers = (low <= rate.high) & (rate.low <= high)
            warns = ["cannot support" in "".join(r.report.warnings) for r in rules]
            results.append([rate.value / RARE, covers, warns, rate.high > 1.7 * rate.value])
        ratios, covered, warned, stuck = np.mean(results, 0)
        found[label, name] = ratios, stuck > 0.5
        cells = zip(ratios, stuck > 0.5, covered, warned, strict=True)
        row(label, name, *(f"{r:.2g}{'?' * int(s)}, {c:.1f}, {w:.1f}" for r, s, c, w in cells))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["independent", "dependent", "models", "rare"])
    parser.add_argument("--sets", type=int, default=20, help="training sets for each row")
    parser.add_argument("--figure", help="draw the rows to this file")
    options, rows, rare = parser.parse_args(), [], {}
    warnings.simplefilter("ignore", mt.FitWarning)
    if "models" in options.parts:
        other_models(max(options.sets // 2, 2))
    if "rare" in options.parts:
        rare = rare_rates(max(options.sets // 4, 2))
    if {"independent", "dependent"} & {*options.parts}:
        columns = ("default `fit`", "the paper's (41)", "`confidence=0.9` held")
        header("noise", "model", "n", "α", *columns)
    for name, noise in NOISES.items() if "independent" in options.parts else ():
        scene = mt.sim.DetectionScene(STEERING, SNR_DB, noise)

        def draw(rng, size, scene=scene):
            return np.asarray(scene.sample(jax.random.key(rng.integers(2**31)), 0, size))

        rows += measure(name, draw, (1e-3, 0.05), options.sets, independent=True)
    if "dependent" in options.parts:
        for name, draw in (("AR(1), 0.9", ar_noise), ("slow texture", slow_texture)):
            rows += measure(name, draw, (0.01,), 5 * options.sets, independent=False)
    if options.figure:
        draw_figure(rows, rare, options.figure)


if __name__ == "__main__":
    main()
