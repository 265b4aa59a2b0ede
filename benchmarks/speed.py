"""Ours beside tuned NumPy and Numba, in one run, on whatever device JAX finds.

Usage: python benchmarks/speed.py [batch] [tuning] [simulation] [cliffs] [scaling]

Results are checked against each other first. Times are the median of interleaved repeats, with
compilation apart. Memory is the peak of a process that does only that job.
"""

import functools
import subprocess
import sys
import tempfile
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import peers
from scipy import stats
from tables import header, run
from timing import COLUMNS, compare, growth

import mtjax as mt

N, WIDTH, KEY = 300, 5.0, jax.random.key(0)
NOISE, CRITERION = mt.sim.ContaminatedNoise(0.25, 10.0), mt.NeymanPearson(1e-3)
WIDTHS = np.linspace(1, 100, 100, dtype=np.float32)


def mostly_close(ours, theirs):
    """Rounding can move a trial to the next width of a grid."""
    assert np.isclose(ours, theirs, atol=2e-3 * np.std(theirs)).mean() > 0.99


def same_law(ours, theirs):
    assert stats.ks_2samp(ours, theirs).pvalue > 1e-4


def setting(p=8, trials=10_000):
    a = np.asarray(mt.sim.ula_steering(p, np.pi / 3))
    scene = mt.sim.DetectionScene(a, -5.0, NOISE)
    x = scene.sample(KEY, 1, (trials, N))
    return a, scene, x, np.array(x)


def training(scene, size=30_000):
    return [scene.sample(jax.random.key(k), k, size) for k in (0, 1)]


def detector(a, width=WIDTH):
    return mt.Gaussian(width, mt.Residual(a)), mt.EnergyScore(a)


def projected_rivals(host, a, gain=None):
    return {
        "NumPy": lambda: peers.numpy_statistic(host, a, WIDTH, gain),
        "Numba": lambda: peers.numba_widths(host, a, [WIDTH], gain)[0],
        "Numba with `np.exp`": lambda: peers.numba_widths(host, a, [WIDTH], gain, np.exp)[0],
    }


def general(p):
    _, scene, x, host = setting(p, 80_000 // p)
    rule = mt.fit(*training(scene, 5000), mt.Bayes(), n=N, search=mt.LineSearch([2 * p**0.5]))
    u, score = jax.device_get((rule.u, rule.score))
    parts = (u.distance.center, u.distance.scatter, (score.moments0, score.moments1), u.width)
    rivals = {"NumPy": lambda: peers.numpy_general(host, *parts)}
    compare(f"the general (18), p = {p}", lambda: mt.statistic(rule.u, rule.score, x), rivals)


def batch():
    a, scene, x, host = setting()
    one_pass = jax.jit(lambda x: x.sum(-1))
    floats = jnp.asarray(peers.as_real(host).reshape(len(x), -1))
    compare("one pass over 10⁴×300×8: the limit", lambda: one_pass(floats), {})
    compare("`statistic`, (36)", lambda: mt.statistic(*detector(a), x), projected_rivals(host, a))
    options = {"n": N, "search": mt.LineSearch([WIDTH])}
    rule = mt.fit(*training(scene), CRITERION, model=mt.Detection(a), **options)
    compare("`rule(x)`, (36)", lambda: rule(x).statistic, projected_rivals(host, a))
    pair = mt.sim.ClassificationScene(5 * a, 5.5 * a, -6.0, NOISE)
    linear = mt.fit(
        *training(pair), mt.Bayes(), model=mt.Classification(pair.a0, pair.a1), **options
    )
    rivals = projected_rivals(host, a, 0.5)
    compare("`statistic`, (47)", lambda: mt.statistic(linear.u, linear.score, x), rivals)
    compare("`rule(x)`, (47)", lambda: linear(x).statistic, rivals)
    general(8)
    general(64)

    x, host = x[:1000], host[:1000]
    sweep = jax.jit(jax.vmap(lambda w, x: mt.statistic(*detector(a, w), x), (0, None)))
    rivals = {
        "NumPy": lambda: peers.numpy_widths(host, a, WIDTHS),
        "Numba": lambda: peers.numba_widths(host, a, WIDTHS),
        "Numba with `np.exp`": lambda: peers.numba_widths(host, a, WIDTHS, exp=np.exp),
    }
    compare("100 widths × 10³ trials, by `vmap`", lambda: sweep(WIDTHS, x), rivals)
    zeta = 1 - (0.9 - 0.1 * stats.norm.isf(1e-3) / N**0.5) ** (2 / 7)
    rivals = {"NumPy": lambda: peers.numpy_training_free(host, a, zeta)}
    compare("MT-GQLRT_sub detector, 10³ trials", lambda: mt.TrainingFreeDetector(a)(x), rivals)
    classifier = mt.TrainingFreeClassifier(5 * a, 5.5 * a, widths=WIDTHS)
    rivals = {"NumPy": lambda: peers.numpy_training_free_classifier(host, a, 0.5, WIDTHS)}
    compare("MT-GQLRT_sub classifier, 10³ trials", lambda: classifier(x), rivals, mostly_close)
    rivals = {"NumPy": lambda: peers.numpy_median(host, a)}
    compare("Median-GQLRT, 10³ trials", lambda: mt.baselines.Median(0 * a, a)(x), rivals)


def tuning():
    a, scene, _, _ = setting(trials=1)
    x0, x1 = training(scene)
    hosts, model = (np.array(x0), np.array(x1)), mt.Detection(a)

    def loss(width, x0, x1):
        return mt.objective(detector(a, width)[0], x0, x1, CRITERION, n=N, model=model)

    def fit():
        return mt.fit(*hosts, CRITERION, n=N, model=model, search=search, calibration="normal")

    search, sweep = mt.LineSearch(WIDTHS), jax.jit(jax.vmap(loss, (0, None, None)))
    deviate = stats.norm.isf(1e-3)
    rivals = {"NumPy": lambda: peers.numpy_line_search(*hosts, a, WIDTHS, N, deviate)}
    compare("line search, by `vmap` of `objective`", lambda: sweep(WIDTHS, x0, x1), rivals)
    compare("line search, with all of `fit`", lambda: fit().report.path, rivals)
    default = functools.partial(mt.fit, *hosts, CRITERION, n=N, model=model)
    compare("a default `Detection` fit", lambda: default().threshold, rivals, lambda *_: None)
    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    rivals = {"its value alone": lambda: value(WIDTH, x0, x1)}
    compare(
        "value and gradient of `objective`", lambda: jnp.asarray(both(WIDTH, x0, x1)[0]), rivals
    )


def simulation(trials=10_000):
    a, scene, _, _ = setting(trials=1)
    rule = mt.fit(
        *training(scene), CRITERION, n=N, model=mt.Detection(a), search=mt.LineSearch([WIDTH])
    )

    def ours(test):
        return lambda: mt.sim.statistics(KEY, test, scene, 0, n=N, trials=trials)

    def whole(statistic):
        return lambda: peers.numpy_simulate(statistic, trials, N, 8)

    rivals = {
        "NumPy": whole(lambda x: peers.numpy_statistic(x, a, WIDTH)),
        "NumPy with the same trick": lambda: peers.numpy_simulate_sufficient(WIDTH, trials, N, 8),
    }
    compare("`sim.statistics`, radial, 10⁴ trials", ours(rule), rivals, same_law)
    rivals = {"NumPy": whole(lambda x: np.abs(x.real).mean((1, 2)))}
    compare(
        "`sim.statistics`, any statistic", ours(lambda x: jnp.abs(x.real).mean()), rivals, same_law
    )


def cliffs():
    def row(name, x, host, a):
        rivals = {"NumPy": lambda: peers.numpy_statistic(host, a, WIDTH * len(a) ** 0.5)}
        compare(name, lambda: mt.statistic(*detector(a, WIDTH * len(a) ** 0.5), x), rivals)

    for p in (3, 10, 64):
        a, _, x, host = setting(p, 80_000 // p)
        row(f"(36), p = {p}, the same bytes", x, host, a)
    a, _, x, host = setting()
    row("(36), 9973 trials", x[:9973], host[:9973], a)
    on_device = {"a JAX array": lambda: mt.statistic(*detector(a), x)}
    compare("(36), NumPy input", lambda: mt.statistic(*detector(a), host), on_device)
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/x.npy", host)
        mapped = np.load(f"{folder}/x.npy", mmap_mode="r")
        compare("(36), a memory map", lambda: mt.statistic(*detector(a), mapped), on_device)
    row("(36), real data", x.real, host.real.copy(), np.full(8, 8**-0.5, np.float32))
    with jax.enable_x64():
        row("(36), complex128", x.astype(complex), host.astype(complex), a.astype(complex))
    loud, usual = x + 1000 * a[None, None], {"its usual speed": on_device["a JAX array"]}
    compare(
        "(36), a signal 60 dB above the noise",
        lambda: mt.statistic(*detector(a), loud),
        usual,
        lambda *_: None,
    )


def in_new_process(name, code):
    script = f"""
import resource, time
start = time.perf_counter()
import jax, numpy as np, mtjax as mt
a = np.exp(1j * np.arange(8)) / 8**0.5
u, score = mt.Gaussian(5.0, mt.Residual(a)), mt.EnergyScore(a)
scene = mt.sim.DetectionScene(a, -5.0, mt.sim.GaussianNoise())
x0, x1 = np.random.default_rng(0).standard_normal((2, 30000, 16), np.float32).view(np.complex64)
rule = mt.fit(x0, 1.1 * x1, mt.NeymanPearson(1e-3), n=300, model=MODEL)
{textwrap.dedent(code)}
peak = int(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
print(f"{{time.perf_counter() - start:.1f}} s, {{peak / 1024:.0f}} MB")
""".replace("MODEL", "mt.Learned()" if "Learned" in name else "mt.Detection(a)")
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    print(f"- {name}: {done.stdout.strip()}", flush=True)


def scaling():
    print()
    for model in ("Detection", "Learned"):
        in_new_process(
            f"import, first `fit` ({model}) and decision", "rule(x0[:300]).reject.item()"
        )
    long = "x = np.random.default_rng(1).standard_normal((2, 3 * 10**6, 16), np.float32)\n"
    long += "x[1] *= 1.1; mt.fit(*x.view(np.complex64), mt.NeymanPearson(1e-3), n=300)"
    in_new_process("as for Learned, then a fit on 2×3·10⁶×8, which is 366 MB", long)
    simulate = "mt.sim.statistics(jax.random.key(0), rule, scene, 0, n=300, trials={}).sum().item()"
    for power in (6, 7):
        in_new_process(
            f"as for Detection, then 10^{power} simulated trials", simulate.format(10**power)
        )
    stream = "rule(np.broadcast_to(x0[:300], ({}, 300, 8))).reject.sum().item()"
    for power in (4, 5):
        in_new_process(
            f"as for Detection, then `rule(x)` on 10^{power} host trials", stream.format(10**power)
        )

    def decide(test=None, trials=1000, n=N, p=8, widths=None):
        a = np.asarray(mt.sim.ula_steering(p, 1.0))
        x = mt.sim.DetectionScene(a, 0.0, NOISE).sample(KEY, 0, (trials, n))
        chosen = test(a, widths) if test else lambda x: mt.statistic(*detector(a), x)
        return lambda: chosen(x)

    def tune(size=30_000, p=8, widths=100):
        a = np.asarray(mt.sim.ula_steering(p, 1.0))
        data = [np.array(x) for x in training(mt.sim.DetectionScene(a, 0.0, NOISE), size)]
        options = {"search": mt.LineSearch(np.linspace(3, 100, widths)), "calibration": "normal"}
        return lambda: mt.fit(*data, CRITERION, n=N, model=mt.Detection(a), **options)

    def sub(a, widths):
        if widths is None:
            return mt.TrainingFreeDetector(a)
        return mt.TrainingFreeClassifier(a, 2 * a, widths=np.linspace(1, 100, widths))

    growth("deciding, trials", lambda k: decide(trials=k), (2000, 20_000))
    for name, test in (("MT-GQLRT_opt", None), ("MT-GQLRT_sub", sub)):
        growth(f"{name}, N", lambda k, test=test: decide(test, n=k), (300, 3000))
        growth(f"{name}, p", lambda k, test=test: decide(test, p=k), (8, 80))
    growth("MT-GQLRT_sub classifier, widths", lambda k: decide(sub, widths=k), (100, 1000))
    growth("tuning, N₀ = N₁", lambda k: tune(size=k), (30_000, 300_000))
    growth("tuning, p", lambda k: tune(p=k), (8, 80))
    growth("tuning, widths", lambda k: tune(widths=k), (100, 1000))


if __name__ == "__main__":
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    header(*COLUMNS)
    run(__doc__, batch, tuning, simulation, cliffs, scaling)
