"""Two recorded classes: `Discriminant(lags="auto")` beside the classifiers of each field."""

import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy import signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import mtjax as mt
from tasks.common import Row, auc, data_file, load, rate_over_alpha, windows

GOAL = mt.NeymanPearson(0.05)
# Each file's task, its n unless it holds one, and its field's usual tool.
FILES = {
    "ssvep": ("flicker EEG", 128, "CCA"),
    "classes/ssvep3": ("flicker EEG, later days", None, "CCA"),
    "p300": ("evoked EEG", 20, "LDA"),
    "classes/p300s2": ("evoked EEG, another person", None, "LDA"),
    "classes/motor": ("motor EEG", None, "tangent space"),
    "classes/bonn": ("epileptic EEG", None, "trees"),
    "classes/myo": ("gestures in EMG", None, "LDA"),
    "classes/watch": ("arm movements", None, "trees"),
    "classes/cwru": ("bearing faults", None, "trees"),
    "classes/skab": ("a pump's valve", None, "trees"),
    "mics": ("one talker or two", 1024, "tangent space"),
}


def halves(classes):
    return zip(*(np.array_split(x, 2) for x in classes), strict=True)


def runs_by_label(table):
    """For each class, the stretches of rows whose last column names it."""
    runs = np.split(table, 1 + np.flatnonzero(np.diff(table[:, -1])))
    return [[run[:, :-1] for run in runs if run[0, -1] == k] for k in (0, 1)]


def with_glitches(parts, like):
    """One snapshot in 20 gets white noise of 30 times each channel's median magnitude."""
    rng, scale = np.random.default_rng(0), np.median(abs(like), 0)
    return [
        x
        + 30 * scale * (rng.normal(size=(*x.shape, 2)) @ [1, 1j]) * (rng.random((len(x), 1)) < 0.05)
        for x in parts
    ]


def recordings():
    """Each task's name, n and usual tool, and both classes for training and for the test."""
    for file, (name, n, usual) in FILES.items():
        data = load(file)
        train, test = ([data[f"{part}{k}"] for k in (0, 1)] for part in ("train", "test"))
        yield name, n or int(data["n"]), usual, train, test
    radar = load("ipix30")
    radar = [radar["clutter"], radar["target"]]
    yield "radar target", 32, "tangent space", *halves(radar)
    yield (
        "radar target, with glitches",
        32,
        "tangent space",
        *halves(with_glitches(radar, radar[0])),
    )
    eeg = np.loadtxt(data_file("eeg-eye-state.csv"), delimiter=",", skiprows=1)
    yield "eye-state EEG", 32, "tangent space", *map(runs_by_label, np.array_split(eeg, 2))
    table = np.genfromtxt(data_file("ionosphere.csv"), delimiter=",", dtype=str)
    yield (
        "ionosphere",
        1,
        "trees",
        *halves([table[table[:, -1] == k, :-1].astype(float) for k in "gb"]),
    )


def real(x):
    return np.concatenate([x.real, x.imag], -1) if np.iscomplexobj(x) else x.astype(float)


def band_powers(x):
    spectra = signal.welch(x, nperseg=min(x.shape[1], 64), axis=1, return_onesided=np.isrealobj(x))
    return np.log(spectra[1] + 1e-12).reshape(len(x), -1)


def flat(x):
    return real(x).reshape(len(x), -1)


def cca(x):
    """Told the two flicker frequencies, 30 and 20 Hz, and given their second harmonics."""
    basis, found = np.linalg.qr(x - x.mean(1, keepdims=True))[0], []
    for hertz in (30, 20):
        phases = 2 * np.pi * hertz / 256 * np.outer(np.arange(x.shape[1]), [1, 2])
        waves = np.linalg.qr(np.hstack([np.cos(phases), np.sin(phases)]))[0]
        found.append(np.linalg.svd(waves.T @ basis, compute_uv=False)[:, 0])
    return found[1] - found[0]


def rivals_on(train, trials, usual):
    """LDA and the trees each get the better of the raw window and its log band powers."""
    _, n, channels = trials[0].shape
    seen = [windows(x, n, max(1, n // 4)) for x in train]
    labels = np.repeat([0, 1], list(map(len, seen)))

    def trained(classifier, features):
        classifier.fit(features(np.concatenate(seen)), labels)
        return auc(lambda x: classifier.decision_function(features(x)), trials)

    views = [band_powers] * (n > 1) + [flat] * (n * channels <= 1000)
    found = {
        "LDA": max(trained(LinearDiscriminantAnalysis("lsqr", "auto"), view) for view in views),
        "trees": max(trained(HistGradientBoostingClassifier(random_state=0), v) for v in views),
    }
    if n > 1:
        tangent = make_pipeline(
            Covariances("oas"), TangentSpace(), LogisticRegression(max_iter=999)
        )
        found["tangent space"] = trained(tangent, lambda x: real(x).swapaxes(1, 2))
    if usual == "CCA":
        found["CCA"] = auc(cca, trials)
    return {usual: found.pop(usual)} | found


def classes(with_rivals):
    rows = []
    for name, n, usual, train, test in recordings():
        trials = [windows(x, n, n) for x in test]
        rule = mt.fit(*train, GOAL, n=n, model=mt.Discriminant(lags="auto"))
        rivals = rivals_on(train, trials, usual) if with_rivals else {}
        task = f"{name}, L = {getattr(rule.test, 'lags', 1)}"
        rows.append(
            Row(task, "AUC", auc(rule.test, trials), rivals, rate_over_alpha(rule, trials[0]))
        )
        yield rows[-1]
    means = {}
    if with_rivals:
        means["usual tools"] = np.mean([next(iter(row.rivals.values())) for row in rows])
        means["trees"] = np.mean([row.rivals["trees"] for row in rows])
    yield Row(f"**mean of these {len(rows)}**", "AUC", np.mean([row.ours for row in rows]), means)
