"""Raw recordings of two classes: trained on the earlier part, and tested on the later.

Usage: python benchmarks/time_series.py [later] [simulated]

The first part needs MTJAX_DATA to name the folder with the measured recordings.
"""

import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy import signal, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from tables import data_folder, header, row, run

import mtjax as mt

GOAL = mt.NeymanPearson(0.05)


def recordings():
    """Each one's name, n, and both classes for training and for the test."""
    folder = data_folder()
    for name, file, n in (("SSVEP", "ssvep", 128), ("P300", "p300", 20), ("talkers", "mics", 1024)):
        data = np.load(folder / f"{file}.npz")
        yield name, n, [data["train0"], data["train1"]], [data["test0"], data["test1"]]
    radar = np.load(folder / "ipix30.npz")
    eeg = np.loadtxt(folder / "eeg-eye-state.csv", delimiter=",", skiprows=1)
    for name, classes in (
        ("radar", [radar["clutter"], radar["target"]]),
        ("eye state", [eeg[eeg[:, -1] == k, :-1] for k in (0, 1)]),
    ):
        yield name, 32, *zip(*(np.array_split(x, 2) for x in classes), strict=True)


def windows(x, n, hop):
    trials = x if x.ndim == 3 else x[None]
    views = np.lib.stride_tricks.sliding_window_view(trials, n, 1)[:, ::hop]
    return views.reshape(-1, x.shape[-1], n).swapaxes(1, 2)


def real(x):
    return np.concatenate([x.real, x.imag], -1) if np.iscomplexobj(x) else x.astype(float)


def band_powers(x):
    spectra = signal.welch(x, nperseg=min(x.shape[1], 64), axis=1, return_onesided=np.isrealobj(x))
    return np.log(spectra[1] + 1e-12).reshape(len(x), -1)


def flat(x):
    return real(x).reshape(len(x), -1)


def trained(classifier, features, train, n):
    parts = [features(windows(x, n, max(1, n // 4))) for x in train]
    classifier.fit(np.concatenate(parts), np.repeat([0, 1], list(map(len, parts))))
    return lambda x: classifier.decision_function(features(x))


def cca(x):
    """Told the two frequencies of the SSVEP, 30 and 20 Hz, and given their second harmonics."""
    basis, found = np.linalg.qr(x - x.mean(1, keepdims=True))[0], []
    for hertz in (30, 20):
        phases = 2 * np.pi * hertz / 256 * np.outer(np.arange(x.shape[1]), [1, 2])
        waves = np.linalg.qr(np.hstack([np.cos(phases), np.sin(phases)]))[0]
        found.append(np.linalg.svd(waves.T @ basis, compute_uv=False)[:, 0])
    return found[1] - found[0]


def later():
    """LDA and the trees each get the better of the raw window and its log band powers."""
    ours = ('`lags="auto"`', "its lags", "its false alarms at 0.05", "`lags=1`")
    header("data", "n", *ours, "CCA", "pyRiemann's tangent space", "LDA", "trees on windows")
    for name, n, train, test in recordings():
        trials = [windows(x, n, n) for x in test]

        def auc(statistic, trials=trials):
            return mt.sim.roc(*(np.asarray(statistic(x)) for x in trials)).auc

        rule, plain = (
            mt.fit(*train, GOAL, n=n, model=mt.Discriminant(lags=lags)) for lags in ("auto", 1)
        )
        tangent = make_pipeline(
            Covariances("oas"), TangentSpace(), LogisticRegression(max_iter=999)
        )
        rivals = [auc(trained(tangent, lambda x: real(x).swapaxes(1, 2), train, n))]
        for classifier in (
            LinearDiscriminantAnalysis("lsqr", "auto"),
            HistGradientBoostingClassifier(random_state=0),
        ):
            views = [band_powers] + [flat] * (flat(trials[0]).shape[1] <= 1000)
            rivals.append(max(auc(trained(classifier, view, train, n)) for view in views))
        alarms, lags = float(rule(trials[0]).reject.mean()), getattr(rule.test, "lags", 1)
        figures = (auc(rule.test), str(lags), alarms, auc(plain.test))
        row(name, str(n), *figures, auc(cca) if name == "SSVEP" else "", *rivals, digits=3)


def simulated(sets=8, n=32, size=20_000):
    """Four channels of t noise. The poles are those of H0 and of H1, which is also 10% louder."""
    rng, goal = np.random.default_rng(0), mt.NeymanPearson(0.01)
    header("poles", "lags", "AUC", "false alarms ÷ α, at 0.01")

    def draw(k, pole, size):
        noise = rng.standard_t(4, (size, 4)) * (1 + 0.1 * k)
        return signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], noise, 0)

    for poles in ((0.0, 0.0), (0.9, 0.9), (0.5, 0.6)):
        fresh = [draw(k, poles[k], 20_000 * n).reshape(-1, n, 4) for k in (0, 1)]
        data = [[draw(k, poles[k], size) for k in (0, 1)] for _ in range(sets)]
        for lags in (1, 8, "auto"):
            rules = [mt.fit(*x, goal, n=n, model=mt.Discriminant(lags=lags)) for x in data]
            aucs = [mt.sim.roc(*map(rule.test, fresh)).auc for rule in rules]
            rates = [100 * float(rule(fresh[0]).reject.mean()) for rule in rules]
            rate = f"{np.mean(rates):.2f} ± {stats.sem(rates):.2f}"
            row("{}, {}".format(*poles), str(lags), float(np.mean(aucs)), rate, digits=3)


if __name__ == "__main__":
    run(__doc__, later, simulated)
