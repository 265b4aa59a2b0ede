"""Where users wait: the adaptive rules, sliding windows, fitting, starting up and reading text.

Usage: python benchmarks/waiting.py [detectors] [guards] [sliding] [lags] [wideband] [fitting]
    [reading] [starting] [scaling] [rolling]

The method is that of speed.py. A new process is timed whole, as the median of three.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import adaptive_peers as peers
import jax
import numpy as np
from speed import CRITERION, NOISE, WIDTH, N, setting, training
from tables import header, row, run
from timing import COLUMNS, compare, growth, seconds

import mtjax as mt
from mtjax._models.model import make_request, problem_of
from mtjax._tuning import line_search


def unchecked(*_):
    pass


def scan_rule(x0, count):
    bank = mt.sim.ula_steering(8, np.radians(np.linspace(-90, 90, count)))
    return mt.fit(x0, None, CRITERION, n=N, model=mt.Scan(bank))


def fixed_width(a, x0, x1):
    return mt.fit(x0, x1, CRITERION, n=N, model=mt.Detection(a), search=mt.LineSearch([WIDTH]))


def detectors():
    header(*COLUMNS)
    a, scene, x, host = setting()
    x0, x1 = map(np.array, training(scene))
    rule = mt.fit(x0, None, CRITERION, n=N, model=mt.AdaptiveDetection(a))
    score = jax.device_get(rule.score)
    compare(
        "`AdaptiveDetection`",
        lambda: rule(x).statistic,
        {"NumPy": lambda: peers.numpy_adaptive(host, score)},
    )
    rule = mt.fit(x0, x1, CRITERION, n=N, model=mt.Discriminant())
    parts = jax.device_get((rule.u, rule.score))
    compare(
        "`Discriminant`",
        lambda: rule(x).statistic,
        {"NumPy": lambda: peers.numpy_discriminant(host, *parts)},
    )

    rule, few, few_host = scan_rule(x0, 181), x[:1000], host[:1000]
    score = jax.device_get(rule.score)
    rivals = {
        "NumPy": lambda: peers.numpy_scan(few_host, score),
        "Numba": lambda: peers.numba_scan(few_host, score),
    }
    compare("`Scan`, 181 directions, 10³ trials", lambda: rule(few).statistic, rivals)
    rivals = {"an ANMF scan in NumPy": lambda: peers.numpy_anmf_scan(few_host, score.space)}
    compare("the same, against a simpler statistic", lambda: rule(few).statistic, rivals, unchecked)


def guards():
    header(*COLUMNS)
    a, scene, x, _ = setting()
    x0, x1 = map(np.array, training(scene))
    model, moved = mt.Classification(64 * a, 65 * a), (x0 + 64 * a, x0 + 65 * a)
    at_an_offset = mt.fit(*moved, CRITERION, n=N, model=model, search=mt.LineSearch([WIDTH]))
    for name, rule, own in (
        ("`rule(x)`", fixed_width(a, x0, x1), x),
        ("the same at an offset, where a zero is a gap", at_an_offset, x + 64 * a),
    ):
        rivals = {"`rule.test(x)`": lambda rule=rule, own=own: rule.test(own)}
        compare(name, lambda rule=rule, own=own: rule(own).statistic, rivals)


def sliding():
    """On noise, so that the watch on the noise runs to the end."""
    header(*COLUMNS)
    a, scene, _, _ = setting(trials=1)
    rule = fixed_width(a, *map(np.array, training(scene)))
    noise = np.array(scene.sample(jax.random.key(2), 0, 3_000_000))
    for name, x in (("3·10⁶", noise), ("5·10⁵", noise[:500_000]), ("10⁵", noise[:100_000])):
        windows = np.lib.stride_tricks.sliding_window_view(x, N, 0)[::10].swapaxes(1, 2)
        rivals = {
            "NumPy": lambda x=x: peers.numpy_slide(x, a, WIDTH, N, 10),
            "`rule` on the windows": lambda windows=windows: rule(windows).statistic,
        }
        compare(
            f"`slide`, {name} snapshots, hop 10",
            lambda x=x: rule.slide(x, hop=10).statistic,
            rivals,
        )

    live = rule.stream(itertools.cycle(noise.reshape(-1, 100, 8)), hop=10)
    for _ in range(3):  # the first window is not yet full
        next(live)
    rivals = {
        "NumPy": lambda: peers.numpy_slide(noise[: N + 90], a, WIDTH, N, 10),
        "`rule` on one window": lambda: rule(noise[:N]).statistic,
    }
    compare(
        "one live block of 100 through `stream`", lambda: next(live).statistic, rivals, unchecked
    )


def lags():
    header(*COLUMNS)
    rng = np.random.default_rng(0)
    x0, x1 = rng.standard_t(4, (2, 30_000, 5)).astype(np.float32)
    host = rng.standard_t(4, (2000, 128, 5)).astype(np.float32)
    x = jax.device_put(host)
    for count in (4, 16):
        model = mt.Discriminant(lags=count, adam=False)
        rule = mt.fit(x0, x1 + np.roll(x1, 1, 0), CRITERION, n=128, model=model)
        test = jax.device_get(rule.test)
        compare(
            f"{count} lags of 5 channels, 2000 trials of 128",
            lambda rule=rule: rule(x).statistic,
            {"NumPy": lambda test=test: peers.numpy_lagged(host, test)},
        )


def wideband():
    header(*COLUMNS)
    rng = np.random.default_rng(0)
    for channels, trials in ((4, 1000), (12, 300)):
        positions, angles = 0.05 * rng.normal(size=(channels, 2)), np.linspace(0, 2 * np.pi, 60)
        delays = mt.sim.plane_wave_delays(positions, angles, speed=340)
        model = mt.Wideband(delays, sample_rate=8000, band=(500, 3500))
        rule = mt.fit(rng.standard_t(4, (60_000, channels)), None, CRITERION, n=1024, model=model)
        host = rng.standard_t(4, (trials, 1024, channels)).astype(np.float32)
        x, test = jax.device_put(host), jax.device_get(rule.test)
        compare(
            f"`Wideband`, {channels} sensors, 60 cells, {trials} trials of 1024",
            lambda rule=rule, x=x: rule(x).statistic,
            {"NumPy": lambda host=host, test=test: peers.numpy_wideband(host, test)},
        )


def fitting():
    header(*COLUMNS)
    data = [np.array(x) for x in training(setting(trials=1)[1])]
    model, widths = mt.Learned(), np.geomspace(2, 40, 40, dtype=np.float32)
    u = mt.Gaussian(WIDTH, model.distance(*data))
    request, _ = make_request(model, *data, CRITERION, n=N, guess_gaps=False, family=u)
    problem, start = problem_of(model, request)
    distances = [np.asarray(u.distance(x)) for x in data]

    def search():
        found = line_search._summaries(problem, start.test, widths, line_search.SEARCH_FOLDS)
        return found.gap / (found.std0 + found.std1)

    def roughly(ours, theirs):
        """The folds are shifted on a few rows here, and on all of them there."""
        np.testing.assert_allclose(ours, theirs, 0.1, 0.1)

    rivals = {"NumPy": lambda: peers.numpy_learned_search(data, distances, widths, N)}
    compare("`Learned`'s search, 40 widths", search, rivals, roughly)
    rivals = {"NumPy's search alone": rivals["NumPy"]}
    compare(
        "the same, with all of `fit`",
        lambda: mt.fit(*data, CRITERION, n=N).threshold,
        rivals,
        unchecked,
    )

    header("fit on 2×30000×8", "warm, s", "its first on 3% fewer or more, over that")
    for name, options in {
        "`Learned`": {},
        "`Spline`": {"family": mt.Spline},
        "`Discriminant`": {"model": mt.Discriminant()},
    }.items():

        def fit(size, options=options):
            return mt.fit(*(np.resize(x, (size, 8)) for x in data), CRITERION, n=N, **options)

        fit(30_000)
        firsts = [seconds(lambda size=size: fit(size)) for size in (29_100, 30_900)]
        warm = [
            min(seconds(lambda size=size: fit(size)) for _ in range(2)) for size in (29_100, 30_900)
        ]
        row(name, np.mean(warm), sum(firsts) / sum(warm))


def reading():
    header("2·10⁵ rows of 8", "`read`, s", "over `numpy.loadtxt`", "peak memory over the array's")
    x = np.random.default_rng(0).normal(size=(10**5, 8))
    for name, values, form in (("decimals", x, "%.6f"), ("whole numbers", 300 * x, "%d")):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "x.csv")
            np.savetxt(path, values, form, ",")
            path.write_text(2 * path.read_text())
            jobs = [
                lambda path=path: mt.io.read(path),
                lambda path=path: np.loadtxt(path, delimiter=","),
            ]
            np.testing.assert_array_equal(jobs[0](), jobs[1]())
            ours, theirs = np.median([[seconds(job) for job in jobs] for _ in range(9)], 0)
            tracemalloc.start()
            size = jobs[0]().nbytes
            row(name, ours, ours / theirs, tracemalloc.get_traced_memory()[1] / size)
            tracemalloc.stop()


def starting():
    header("a new process", "seconds", "over starting JAX")
    a, scene, _, _ = setting(trials=1)
    with tempfile.TemporaryDirectory() as folder:
        for name, x in zip(("x0", "x1", "a"), (*training(scene), a), strict=True):
            np.save(Path(folder, name), x)
        load = "import numpy as np, mtjax as mt; "
        load += "x0, x1, a = map(np.load, ['x0.npy', 'x1.npy', 'a.npy'])"
        fit = load + "; mt.fit(x0, %s, mt.NeymanPearson(1e-3), n=300, %s)"
        slope = load + "; import jax; u = mt.%s; goal = mt.NeymanPearson(1e-3); "
        slope += "jax.grad(lambda x: mt.objective(u, x, x1, goal, n=300, model=mt.%s))(x0)"
        jobs = {
            "JAX, with one operation": ["-c", "import jax; jax.numpy.zeros(1).block_until_ready()"],
            "a first `Learned` fit": ["-c", fit % ("x1", "")],
            "the same with `Spline`": ["-c", fit % ("x1", "family=mt.Spline")],
            "a first `AdaptiveDetection` fit": [
                "-c",
                fit % ("None", "model=mt.AdaptiveDetection(a)"),
            ],
            "a first gradient of `objective` in the data, with `Learned`": [
                "-c",
                slope % ("Gaussian(5.0, mt.Residual(a))", "Learned()"),
            ],
            "the same with `AdaptiveDetection`": [
                "-c",
                slope % ("Constant()", "AdaptiveDetection(a)"),
            ],
            "`mtjax fit`, repeated": [
                "-m",
                "mtjax",
                "fit",
                "x0.npy",
                "x1.npy",
                "-n",
                "300",
                "-o",
                "rule.npz",
            ],
            "`mtjax apply`, repeated": ["-m", "mtjax", "apply", "rule.npz", "x1.npy"],
        }
        settings, times = os.environ | {"XDG_CACHE_HOME": folder}, {name: [] for name in jobs}
        for _ in range(3):
            for name, line in jobs.items():
                start = time.perf_counter()
                subprocess.run(
                    [sys.executable, *line],
                    cwd=folder,
                    env=settings,
                    capture_output=True,
                    check=True,
                )
                times[name].append(time.perf_counter() - start)
    for name, found in times.items():
        row(
            name,
            np.median(found),
            np.median(found) / np.median(next(iter(times.values()))),
            digits=1,
        )


def working_memory(function, x):
    return jax.jit(function).lower(x).compile().memory_analysis().temp_size_in_bytes / 2**20


def scaling():
    print()
    a, scene, x, _ = setting()
    x0, x1 = map(np.array, training(scene))
    rule, scans = fixed_width(a, x0, x1), {k: scan_rule(x0, k) for k in (90, 900)}
    noise = np.asarray(mt.sim.DetectionScene(a, 0.0, NOISE).sample(jax.random.key(0), 0, 10**7))
    growth("`slide`, snapshots", lambda k: lambda: rule.slide(noise[:k], hop=10), (10**6, 10**7))
    few = x[:1000]
    growth("`Scan`, directions", lambda k: lambda: scans[k](few), (90, 900))
    growth("`Scan`, trials", lambda k: lambda part=x[:k]: scans[90](part), (1000, 10_000))
    for count, part in ((90, few), (900, few), (90, x)):
        print(
            f"- `Scan`, {count} directions, {len(part)} trials: "
            f"{working_memory(lambda x, r=scans[count]: r(x), part):.0f} MB to work in"
        )


def rolling():
    """All that `Rolling` does, compiling included, on a sea whose texture changes slowly."""
    header("`Rolling`, n = 32 and a memory of 8192", "snapshots a second")
    x = np.asarray(mt.sim.SlowTextureNoise(0.99).sample(jax.random.key(0), (65_536, 8)))
    bank = mt.sim.doppler_steering(8, np.arange(16) / 16)
    for name, model in ("one Doppler", mt.AdaptiveDetection(bank[3])), ("16", mt.Scan(bank)):
        start = time.perf_counter()
        mt.Rolling(mt.NeymanPearson(0.02), n=32, model=model, memory=8192).slide(x, hop=8)
        row(name, len(x) / (time.perf_counter() - start), digits=0)


if __name__ == "__main__":
    run(
        __doc__,
        detectors,
        guards,
        sliding,
        lags,
        wideband,
        fitting,
        reading,
        starting,
        scaling,
        rolling,
    )
