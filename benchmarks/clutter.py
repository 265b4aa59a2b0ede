"""`AdaptiveDetection` and `Scan` beside the ANMF, `Detection` and the omniscient LRT.

Usage: python benchmarks/clutter.py [power] [alarms] [many_sets] [loud] [mismatch]
[selectivity] [aircraft] [measured]

The last two need MTJAX_DATA to name the folder with abu.npz and ipix30.npz.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from tables import data_folder, header, row, run

import mtjax as mt

N, SIZE, TRIALS, ALPHA = 64, 30_000, 20_000, 0.01
ANGLE, JAMMER_ANGLE = np.pi / 3, -0.3
A, JAMMER = (np.asarray(mt.sim.ula_steering(8, angle)) for angle in (ANGLE, JAMMER_ANGLE))
BANK = np.asarray(mt.sim.ula_steering(8, np.radians(np.arange(-60, 61, 4))))
GOAL = mt.NeymanPearson(ALPHA)
NOISES = {
    "Gaussian": (mt.sim.GaussianNoise(), -5),
    "contaminated": (mt.sim.ContaminatedNoise(0.25, 10), -4),
    "t, ν = 3": (mt.sim.StudentNoise(3), -4),
    "K, shape 4": (mt.sim.KNoise(4), -5),
    "K, shape 1": (mt.sim.KNoise(1), -10),
    "slow texture": (mt.sim.SlowTextureNoise(0.99), -6),
}


@functools.partial(jax.jit, static_argnums=2)
def draw(noise, seed, shape):
    return noise.sample(jax.random.key(seed), shape)


@jax.jit
def plus_signal(x, snr_db, vector):
    return (
        x
        + 10 ** (snr_db / 20)
        * jax.random.normal(jax.random.key(99), (*x.shape[:-1], 1), x.dtype)
        * vector
    )


def exact_power(test, x0, x1, size=ALPHA):
    test = getattr(test, "test", test)
    return float(np.mean(np.asarray(test(x1)) > np.quantile(test(x0), 1 - size)))


def adaptive(x0, steering=A, n=N, goal=GOAL, **options):
    return mt.fit(x0, None, goal, n=n, model=mt.AdaptiveDetection(steering, **options))


def power():
    """A jammer either shares the texture, so that the noise is a mixed copy, or is added to it."""
    header(
        "noise", "jammer", "`Detection`", "AMF", "ANMF", "ours, `cfar`", "ours", "omniscient LRT"
    )
    along = np.outer(JAMMER, JAMMER.conj())
    root = (np.eye(8) + (1001**0.5 - 1) * along).astype(np.complex64)
    across = np.linalg.eigh(along)[1][:, :7].conj().astype(np.complex64)
    for seed, (name, (noise, snr_db)) in enumerate(NOISES.items()):
        for kind in ("none", "textured", "added"):
            law = mt.sim.JammedNoise(noise, JAMMER, 30.0) if kind == "added" else noise
            x0, other, fresh = (
                draw(law, 3 * seed + k, shape)
                for k, shape in enumerate([(SIZE, 8), (SIZE, 8), (TRIALS, N, 8)])
            )
            if kind == "textured":
                x0, other, fresh = (x @ root.T for x in (x0, other, fresh))
            trials = (fresh, plus_signal(fresh, snr_db, A))
            paper = mt.fit(x0, plus_signal(other, snr_db, A), GOAL, n=N, model=mt.Detection(A))
            rivals = [test.fit(x0, A) for test in (mt.baselines.AMF, mt.baselines.ANMF)]
            tests = [paper, *rivals, adaptive(x0, cfar=True), adaptive(x0)]
            best = ""
            if name != "slow texture":  # the LRT whitens a textured jammer, and nulls an added one
                white = {"none": np.eye(8), "textured": np.linalg.inv(root).T, "added": across}[
                    kind
                ]
                level = snr_db + 20 * np.log10(np.linalg.norm(A @ white))
                scene = mt.sim.DetectionScene(A @ white, level, noise, signal="gaussian")
                best = exact_power(mt.baselines.OmniscientLRT(scene), *(x @ white for x in trials))
            row(name, kind, *(exact_power(test, *trials) for test in tests), best)


def alarms(sets=6):
    """Each rule is fitted at 10⁻³, moved to 0.05, and tried on the same fresh trials."""
    header("noise", "model", "rate over α = 0.001", "over α = 0.05")
    models = {
        "one direction": mt.AdaptiveDetection(A),
        "`cfar`": mt.AdaptiveDetection(A, cfar=True),
        "scan of 31": mt.Scan(BANK),
        "scan, `cfar`": mt.Scan(BANK, cfar=True),
    }
    for name in ("Gaussian", "K, shape 1", "t, ν = 3"):
        noise = mt.sim.JammedNoise(NOISES[name][0], JAMMER, 30.0)
        rates = {label: [] for label in models}
        for seed in range(sets):
            x0, fresh = draw(noise, seed, (SIZE, 8)), draw(noise, 100 + seed, (3 * TRIALS, N, 8))
            for label, model in models.items():
                pvalues = np.asarray(
                    mt.fit(x0, None, mt.NeymanPearson(1e-3), n=N, model=model)(fresh).pvalue
                )
                rates[label].append([np.mean(pvalues <= alpha) / alpha for alpha in (1e-3, 0.05)])
        for label, found in rates.items():
            row(name, label, *(f"{r.mean():.2f} ± {stats.sem(r):.2f}" for r in np.transpose(found)))


def many_sets(sets=40):
    """The Gaussian scan at 10⁻³ on many training sets, all tried on the same fresh trials."""
    noise, rates = mt.sim.JammedNoise(NOISES["Gaussian"][0], JAMMER, 30.0), []
    fresh = [draw(noise, 1000 + k, (50_000, N, 8)) for k in range(3)]
    for seed in range(sets):
        x0 = draw(noise, seed, (SIZE, 8))
        rule = mt.fit(x0, None, mt.NeymanPearson(1e-3), n=N, model=mt.Scan(BANK))
        rates.append(1e3 * np.mean([rule(x).reject for x in fresh]))
    header("rate over α", "its scatter between sets")
    row(f"{np.mean(rates):.2f} ± {stats.sem(rates):.2f}", float(np.std(rates)))


def loud():
    header(
        "noise",
        "least power, 5 to 60 dB",
        "the same, scan",
        "scan names the cell or its neighbour",
        "alarms from 40 dB off the beam",
        "`cfar` alarms at −20, 0, +20 dB",
    )
    for seed, (name, (law, _)) in enumerate(NOISES.items()):
        noise = mt.sim.JammedNoise(law, JAMMER, 30.0)
        x0, fresh = draw(noise, seed, (SIZE, 8)), draw(noise, 50 + seed, (2000, N, 8))
        rule, scan = adaptive(x0), mt.fit(x0, None, GOAL, n=N, model=mt.Scan(BANK))
        levels, cfar = (5, 10, 15, 20, 25, 30, 40, 50, 60), adaptive(x0, cfar=True)
        cells = np.array([scan.scan(plus_signal(fresh, level, BANK[22])) for level in levels])
        off = [mt.sim.ula_steering(8, angle) for angle in (-0.8, 0.0, 0.15, 0.3)]
        row(
            name,
            min(float(rule(plus_signal(fresh, level, A)).reject.mean()) for level in levels),
            (cells.max(2) > scan.threshold).mean(1).min().item(),
            (abs(cells.argmax(2) - 22) <= 1).mean(1).min(),
            max(float(rule(plus_signal(fresh, 40, vector)).reject.mean()) for vector in off),
            ", ".join(f"{cfar(gain * fresh).reject.mean():.4f}" for gain in (0.1, 1, 10)),
        )


def mismatch():
    header("case", "noise", "ANMF", "ours")
    plane = np.stack([A, mt.sim.ula_steering(8, 0.3)], 1)
    cases = {
        "steering 2° off": (np.asarray(mt.sim.ula_steering(8, ANGLE + np.radians(2))), SIZE),
        "a rank-2 subspace": (plane, SIZE),
        "1000 training snapshots": (A, 1000),
    }
    for case, (steering, size) in cases.items():
        for seed, name in enumerate(("Gaussian", "t, ν = 3", "K, shape 1")):
            noise, snr_db = mt.sim.JammedNoise(NOISES[name][0], JAMMER, 30.0), NOISES[name][1]
            x0, fresh = draw(noise, seed, (size, 8)), draw(noise, 9, (TRIALS, N, 8))
            tests = (mt.baselines.ANMF.fit(x0, steering), adaptive(x0, steering))
            row(case, name, *(exact_power(t, fresh, plus_signal(fresh, snr_db, A)) for t in tests))


def selectivity():
    """The power in K noise, for a target on the vector or with a share of its energy off it."""
    signals = [(0, -10), (0.3, -5), (0.7, -5), (0.7, 10), (0.85, 20), (0.95, 40)]
    header("test", *(f"{share:.0%} off, {db} dB" for share, db in signals))
    across = JAMMER - A * (A.conj() @ JAMMER)
    across, noise = across / np.linalg.norm(across), NOISES["K, shape 1"][0]
    x0, fresh = draw(noise, 0, (SIZE, 8)), draw(noise, 1, (TRIALS // 4, N, 8))
    targets = [plus_signal(fresh, db, (1 - s) ** 0.5 * A + s**0.5 * across) for s, db in signals]
    tests = {f"`mismatch={share}`": adaptive(x0, mismatch=share) for share in (0, 0.7, 0.9)}
    for name, test in ({"ANMF": mt.baselines.ANMF.fit(x0, A)} | tests).items():
        row(name, *(exact_power(test, fresh, target) for target in targets))


def aircraft():
    data = np.load(data_folder() / "abu.npz")
    x0, x1, pixels = data["train0"], data["train1"], [data[k][:, None] for k in ("test0", "test1")]
    a = x1.mean(0) - x0.mean(0)
    header("false-alarm rate", "AMF", "ANMF", "ours", "`mismatch=0.7`", "with x1")
    for alpha in (0.01, 0.002):
        goal = mt.NeymanPearson(alpha)
        tests = [test.fit(x0, a) for test in (mt.baselines.AMF, mt.baselines.ANMF)]
        tests += [adaptive(x0, a, 1, goal, mismatch=share) for share in (0, 0.7)]
        tests.append(mt.fit(x0, x1, goal, n=1, model=mt.AdaptiveDetection(a)))
        row(str(alpha), *(exact_power(test, *pixels, alpha) for test in tests))


def level_needed(test, windows, vector):
    """The level in dB at which 0.7 of the windows pass the 98% point of those without a target."""
    threshold, low, high = np.quantile(test(windows), 0.98), -30.0, 70.0
    for _ in range(11):
        middle = (low + high) / 2
        detected = np.mean(test(plus_signal(windows, middle, vector)) > threshold)
        low, high = (middle, high) if detected < 0.7 else (low, middle)
    return high


def measured():
    x0, later = np.split(np.load(data_folder() / "ipix30.npz")["clutter"], 2)
    goal = mt.NeymanPearson(0.02)
    targets = np.asarray(mt.sim.doppler_steering(8, np.array([-0.25, -0.06, 0.06, 0.12, 0.4])))
    bank = np.asarray(mt.sim.doppler_steering(8, np.arange(16) / 16))
    header(
        "case", "test", "dB against the ANMF", "at the worst Doppler", "false alarms over α = 0.02"
    )

    def windows_of(x, n):
        return jnp.asarray(sliding_window_view(x, n, 0)[::2].swapaxes(1, 2))

    def report(case, name, tests, anmf, windows):
        gaps = [
            level_needed(getattr(t, "test", t), windows, a)
            for t, a in zip(tests, targets, strict=True)
        ] - anmf
        rates = [float(t(windows).reject.mean()) / 0.02 for t in tests if isinstance(t, mt.Rule)]
        rate = f"{np.mean(rates):.2f}, at most {max(rates):.2f}" if rates else ""
        row(case, name, f"{gaps.mean():+.1f}", f"{gaps.max():+.1f}", rate)

    for n in (8, 32):
        windows, case = windows_of(later, n), f"known Doppler, n = {n}"
        anmf = np.array([level_needed(mt.baselines.ANMF.fit(x0, a), windows, a) for a in targets])
        report(case, "AMF", [mt.baselines.AMF.fit(x0, a) for a in targets], anmf, windows)
        for name, cfar in (("ours, `cfar`", True), ("ours", False)):
            report(
                case, name, [adaptive(x0, a, n, goal, cfar=cfar) for a in targets], anmf, windows
            )

    filters = [mt.baselines.ANMF.fit(x0, a) for a in bank]
    middle, high = np.quantile(
        [test(windows_of(x0, n)) for test in filters], [0.5, 0.98], axis=1, keepdims=True
    )

    def levelled(x):
        return ((np.array([test(x) for test in filters]) - middle) / (high - middle)).max(0)

    anmf = np.array([level_needed(levelled, windows, a) for a in targets])
    for name, cfar in (("ours, `cfar`", True), ("ours", False)):
        rule = mt.fit(x0, None, goal, n=n, model=mt.Scan(bank, cfar=cfar))
        report("16 Dopplers, n = 32", name, [rule] * len(targets), anmf, windows)


if __name__ == "__main__":
    run(__doc__, power, alarms, many_sets, loud, mismatch, selectivity, aircraft, measured)
