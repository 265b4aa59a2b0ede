"""Simulated noises and classes, where the best possible test is known or can be approached."""

import functools

import jax
import numpy as np
from scipy import signal

import mtjax as mt
from mtjax.baselines import AMF, ANMF, OmniscientLRT
from tasks.common import Row, auc, exact_power, gaussian_signal, rate_over_alpha

GOAL, SIZE, TRIALS = mt.NeymanPearson(0.01), 30_000, 10_000
A, JAMMER = (np.asarray(mt.sim.ula_steering(8, angle)) for angle in (np.pi / 3, -0.3))
# Each with the signal's level for n = 64.
NOISES = {
    "Gaussian": (mt.sim.GaussianNoise(), -5),
    "contaminated": (mt.sim.ContaminatedNoise(0.25, 10), -4),
    "t, ν = 3": (mt.sim.StudentNoise(3), -4),
    "K, shape 1": (mt.sim.KNoise(1), -10),
    "slow texture": (mt.sim.SlowTextureNoise(0.99), -6),
}


@functools.partial(jax.jit, static_argnums=2)
def _draw(noise, seed, shape):
    return noise.sample(jax.random.key(seed), shape)


def draw(noise, seed, *shape):
    return np.asarray(_draw(noise, seed, (*shape, 8)))


def in_noise(task, name, *, n=64, db=None, size=SIZE, jammed=False, target=A, model=None):
    """The power for a Gaussian signal. The LRT is told the noise's law, and nulls the jammer."""
    law, snr_db = NOISES[name][0], NOISES[name][1] if db is None else db
    noise = mt.sim.JammedNoise(law, JAMMER, 30.0) if jammed else law
    x0, fresh = draw(noise, 0, size), draw(noise, 1, TRIALS, n)
    trials = fresh, fresh + 10 ** (snr_db / 20) * gaussian_signal((TRIALS, n), target)
    rule = mt.fit(x0, None, GOAL, n=n, model=model or mt.AdaptiveDetection(A))
    rivals = {test.__name__: exact_power(test.fit(x0, A), *trials) for test in (ANMF, AMF)}
    if name != "slow texture" and target is A:
        off_jammer = np.linalg.eigh(np.outer(JAMMER, JAMMER.conj()))[1][:, :7].conj()
        white = (off_jammer if jammed else np.eye(8)).astype(np.complex64)
        level = snr_db + 20 * np.log10(np.linalg.norm(A @ white))
        lrt = OmniscientLRT(mt.sim.DetectionScene(A @ white, level, law, signal="gaussian"))
        rivals["LRT"] = exact_power(lrt, *(x @ white for x in trials))
    return Row(task, "power", exact_power(rule.test, *trials), rivals, rate_over_alpha(rule, fresh))


def noises(_):
    for name in NOISES:
        yield in_noise(name, name)
        yield in_noise(f"{name}, jammed", name, jammed=True)
    spiky, cfar = "K, shape 1", mt.AdaptiveDetection(A, cfar=True)
    yield in_noise("K, jammed, `cfar`", spiky, jammed=True, model=cfar)
    yield in_noise("K, jammed, 1000 training snapshots", spiky, jammed=True, size=1000)
    for name, short in (("Gaussian", "Gaussian"), (spiky, "K")):
        yield in_noise(f"{short}, n = 1", name, n=1, db=10)
        yield in_noise(f"{short}, n = 4", name, n=4, db=3)
    across = JAMMER - A * (A.conj() @ JAMMER)
    across /= np.linalg.norm(across)
    for share, db, mismatch in (
        (0.7, 10, 0),
        (0.7, 10, 0.7),
        (0.85, 20, 0),
        (0.85, 20, 0.9),
        (0.95, 40, 0.9),
    ):
        yield in_noise(
            f"K, {db} dB and {share:.0%} off the vector, `mismatch={mismatch}`",
            spiky,
            db=db,
            target=(1 - share) ** 0.5 * A + share**0.5 * across,
            model=mt.AdaptiveDetection(A, mismatch=mismatch),
        )


def of_scene(scene):
    def sample(rng, k, shape):
        return np.asarray(scene.sample(jax.random.key(rng.integers(2**31)), k, shape))

    return sample


def gaussian_classes(rng, k, shape):
    x = rng.standard_normal((*shape, 8), np.float32)
    return x * (1 + np.float32(0.15) * k * (np.arange(8) < 2)) + 0.07 * k


def autoregressive(*poles):
    """Four channels of t noise, with a pole for each class. H1 is also 10% louder."""

    def sample(rng, k, shape):
        noise = rng.standard_t(4, (np.prod(shape), 4)) * (1 + 0.1 * k)
        found = signal.lfilter([(1 - poles[k] ** 2) ** 0.5], [1, -poles[k]], noise, 0)
        return found.reshape(*shape, 4).astype(np.float32)

    return sample


def class_cases():
    """Each one's name, sampler and n, and its training sizes."""
    line, spiky = np.exp(-1j * np.pi * np.arange(10) / 10), mt.sim.ContaminatedNoise(0.25, 10)
    signals = mt.sim.ClassificationScene(5 * line, 5.25 * line, -19.0, mt.sim.StudentNoise(0.2))
    yield "the paper's detection", of_scene(mt.sim.DetectionScene(A, -8.0, spiky)), 300, [SIZE]
    yield "the paper's classification", of_scene(signals), 300, [SIZE, 200]
    yield "Gaussian classes", gaussian_classes, 32, [SIZE, 200]
    for poles in ((0.0, 0.0), (0.9, 0.9), (0.5, 0.6)):
        yield "series, correlated {:g} and {:g}".format(*poles), autoregressive(*poles), 32, [SIZE]


def simulated_classes(with_rivals, sets=2):
    """`Discriminant(lags="auto")` beside the paper's test and the Gaussian one."""
    for name, sample, n, sizes in class_cases():
        rng = np.random.default_rng(0)
        fresh = [sample(rng, k, (300_000 // n, n)) for k in (0, 1)]
        for size in sizes:
            found = []
            for _ in range(sets):
                x = [sample(rng, k, (size,)) for k in (0, 1)]
                rule = mt.fit(*x, GOAL, n=n, model=mt.Discriminant(lags="auto"))
                families = (mt.Constant, mt.Gaussian) if with_rivals else ()
                rivals = [mt.tune(u, *x, GOAL, n=n, model=mt.Learned()).test for u in families]
                aucs = [auc(test, fresh) for test in (rule.test, *rivals)]
                found.append([*aucs, rate_over_alpha(rule, fresh[0])])
            ours, *theirs, alarms = np.mean(found, 0)
            rivals = dict(zip(("GQLRT", "`Learned`"), theirs, strict=False))
            yield Row(name + f", {size} snapshots" * (size < SIZE), "AUC", ours, rivals, alarms)
    yield in_spiky_noise()


def in_spiky_noise(sets=5, n=32):
    """BPSK of amplitude 0.6 on 4 channels of K noise, where only a narrow u has the power."""
    scene = mt.sim.DetectionScene(mt.sim.ula_steering(4, 1.0), 20 * np.log10(0.6), mt.sim.KNoise(1))
    sample, rng = of_scene(scene), np.random.default_rng(0)
    fresh, found = [sample(rng, k, (TRIALS, n)) for k in (0, 1)], []
    for _ in range(sets):
        x = [sample(rng, k, (12_000,)) for k in (0, 1)]
        rule = mt.fit(*x, GOAL, n=n, model=mt.Discriminant())
        rivals = [
            mt.tune(u, *x, GOAL, n=n, model=mt.Learned()).test for u in (mt.Constant, mt.Gaussian)
        ]
        powers = [exact_power(test, *fresh) for test in (rule.test, *rivals)]
        found.append([*powers, rate_over_alpha(rule, fresh[0])])
    ours, gqlrt, learned, alarms = np.mean(found, 0)
    return Row("BPSK in K noise", "power", ours, {"GQLRT": gqlrt, "`Learned`": learned}, alarms)
