"""Tests for two recordings: on measured radar and EEG data, and on simulated classes.

Usage: python benchmarks/measured.py [rivals] [families] [simulated] [alarms]

The first two parts need MTJAX_DATA to name the folder with ipix30.npz and eeg-eye-state.csv.
"""

import jax
import numpy as np
from scipy import linalg, stats
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from tables import data_folder, header, row, run

import mtjax as mt

N, GOAL = 32, mt.NeymanPearson(0.05)


def recordings(folder):
    radar = np.load(folder / "ipix30.npz")
    eeg = np.loadtxt(folder / "eeg-eye-state.csv", delimiter=",", skiprows=1)
    yield "radar", (radar["clutter"], radar["target"])
    yield "eye state", [eeg[eeg[:, -1] == k, :-1] for k in (0, 1)]


def split(x):
    """The first half for training, and the second cut into windows."""
    earlier, later = np.array_split(x, 2)
    return earlier, later[: len(later) // N * N].reshape(-1, N, x.shape[1])


def measured():
    for name, classes in recordings(data_folder()):
        yield name, *zip(*map(split, classes), strict=True)


def auc(test, windows):
    return mt.sim.roc(*(np.asarray(test(x)) for x in windows)).auc


def real(x):
    return np.concatenate([x.real, x.imag], -1) if np.iscomplexobj(x) else x


def per_snapshot(classifier, features, train):
    """The classifier's logit, averaged over the window."""
    labels = np.repeat([0, 1], [len(x) for x in train])
    classifier.fit(features(np.concatenate(train)), labels)
    return lambda x: (
        classifier.decision_function(features(np.concatenate(x))).reshape(-1, N).mean(1)
    )


def trees(train):
    """For complex data they see log powers in the classes' generalised eigenbasis."""
    units = [x / np.linalg.norm(x, axis=1, keepdims=True) for x in train]
    basis = linalg.eigh(*(x.T @ x.conj() for x in units))[1].conj()
    features = (lambda x: np.log(abs(x @ basis) ** 2 + 1e-12)) if np.iscomplexobj(basis) else real
    return per_snapshot(HistGradientBoostingClassifier(random_state=0), features, train)


def of_eigenvalues(function, matrices):
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.conj().swapaxes(-1, -2)


def tangent_space(train):
    """Logistic regression on the logarithms of window covariances, about their log mean."""
    centre = np.median(train[0].real, 0) * np.isrealobj(train[0])

    def covariances(windows):
        x = (windows - centre).astype(np.result_type(windows, float))
        found = x.swapaxes(1, 2) @ x.conj() / N
        return found + 1e-9 * np.einsum("wpp->w", found)[:, None, None] * np.eye(x.shape[2])

    both = [
        covariances(np.lib.stride_tricks.sliding_window_view(x, N, 0)[::4].swapaxes(1, 2))
        for x in train
    ]
    root = of_eigenvalues(lambda v: np.exp(-v / 2), of_eigenvalues(np.log, np.vstack(both)).mean(0))

    def features(matrices):
        return real(of_eigenvalues(np.log, root @ matrices @ root).reshape(len(matrices), -1))

    labels = np.repeat([0, 1], [len(part) for part in both])
    classifier = LogisticRegression(C=0.01, max_iter=1000).fit(features(np.vstack(both)), labels)
    return lambda x: classifier.decision_function(features(covariances(x)))


def rivals():
    """A glitch adds white noise of 30 times each channel's MAD, in training and in the test."""
    tests = {
        "`Discriminant`": lambda train: mt.fit(*train, GOAL, n=N, model=mt.Discriminant()).test,
        "`Learned`": lambda train: mt.fit(*train, GOAL, n=N).test,
        "QDA": lambda train: per_snapshot(QuadraticDiscriminantAnalysis(tol=0), real, train),
        "trees on snapshots": trees,
        "tangent space on covariances": tangent_space,
    }
    header("data", *tests)
    for name, train, windows in measured():
        row(name, *(auc(make(train), windows) for make in tests.values()), digits=3)
        rng, scale = (
            np.random.default_rng(0),
            np.median(abs(train[0] - np.median(train[0].real, 0)), 0),
        )

        def glitched(x, rng=rng, scale=scale):
            noise = rng.normal(size=(*x.shape, 2)) @ ([1, 1j] if np.iscomplexobj(x) else [1, 0])
            return x + 30 * scale * noise * (rng.random((*x.shape[:-1], 1)) < 0.05)

        train, windows = list(map(glitched, train)), list(map(glitched, windows))
        row(
            f"{name}, 5% glitches",
            *(auc(make(train), windows) for make in tests.values()),
            digits=3,
        )


def families():
    header("data", "test", "AUC", "false alarms at 0.05", "power")
    kinds = (mt.Constant, mt.Gaussian, mt.Student, mt.Spline, mt.Anisotropic)
    tests = {"`Discriminant`": {"model": mt.Discriminant()}}
    tests |= {f"`Learned`, `{family.__name__}`": {"family": family} for family in kinds}
    tests["`Learned`, the paper's threshold"] = {"calibration": "normal"}
    for name, train, windows in measured():
        for label, options in tests.items():
            rule = mt.fit(*train, GOAL, n=N, **options)
            rates = (float(rule(x).reject.mean()) for x in windows)
            row(name, label, auc(rule.test, windows), *rates, digits=3)


def of_scene(scene):
    return lambda rng, k, shape: np.asarray(
        scene.sample(jax.random.key(rng.integers(2**31)), k, shape)
    )


def gaussian_classes(rng, k, shape):
    return (rng.normal(size=(*shape, 8)) * (1 + 0.15 * k * (np.arange(8) < 2)) + 0.07 * k).astype(
        np.float32
    )


def cases():
    """Each as a function of (generator, hypothesis, shape), with its n."""
    a, line = mt.sim.ula_steering(8, np.pi / 3), np.exp(-1j * np.pi * np.arange(10) / 10)
    spiky = mt.sim.ContaminatedNoise(0.25, 10)
    return {
        "detection, Gaussian": (
            of_scene(mt.sim.DetectionScene(a, -8.0, mt.sim.GaussianNoise())),
            300,
        ),
        "detection, contaminated": (of_scene(mt.sim.DetectionScene(a, -8.0, spiky)), 300),
        "classification, t": (
            of_scene(
                mt.sim.ClassificationScene(5 * line, 5.25 * line, -19.0, mt.sim.StudentNoise(0.2))
            ),
            300,
        ),
        "Gaussian classes": (gaussian_classes, N),
    }


def simulated(sets=4):
    header("classes", "training snapshots", "`Learned`", "`Discriminant`", "its worst gap")
    for name, (draw, n) in cases().items():
        rng = np.random.default_rng(0)
        windows = [draw(rng, k, (2000, n)) for k in (0, 1)]
        for size in (30_000, 200):
            found = []
            for _ in range(sets):
                train = [draw(rng, k, (size,)) for k in (0, 1)]
                rules = (
                    mt.fit(*train, GOAL, n=n, model=m) for m in (mt.Learned(), mt.Discriminant())
                )
                found.append([auc(rule.test, windows) for rule in rules])
            row(name, size, *np.mean(found, 0), np.diff(found).min(), digits=3)


def alarms(sets=12):
    header("classes", "rate over α = 0.001", "over α = 0.05")
    for name, (draw, _) in cases().items():
        rng, rates = np.random.default_rng(1), []
        for _ in range(sets):
            train = [draw(rng, k, (30_000,)) for k in (0, 1)]
            rule = mt.fit(*train, GOAL, n=N, model=mt.Discriminant())
            pvalues = np.asarray(rule(draw(rng, 0, (40_000, N))).pvalue)
            rates.append([np.mean(pvalues <= alpha) / alpha for alpha in (1e-3, 0.05)])
        row(name, *(f"{r.mean():.2f} ± {stats.sem(r):.2f}" for r in np.transpose(rates)))


if __name__ == "__main__":
    run(__doc__, rivals, families, simulated, alarms)
