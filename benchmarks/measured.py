"""Each family on the measured radar and EEG recordings, held out in time.

Usage: MTJAX_DATA=folder python benchmarks/measured.py
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np

import mtjax as mt

N = 32


def recordings(folder):
    radar = np.load(folder / "ipix30.npz")
    eeg = np.loadtxt(folder / "eeg-eye-state.csv", delimiter=",", skiprows=1)
    yield "IPIX", 16, (radar["clutter"], radar["target"])
    yield "EEG", 40, [eeg[eeg[:, -1] == k, :-1] for k in (0, 1)]


def split(x, blocks):
    """The even blocks joined for training, and the odd ones cut into windows."""
    parts = np.array_split(x, blocks)
    windows = [part[: len(part) // N * N].reshape(-1, N, x.shape[1]) for part in parts[1::2]]
    return np.concatenate(parts[::2]), np.concatenate(windows)


def main():
    if "MTJAX_DATA" not in os.environ:
        sys.exit("Set MTJAX_DATA to the folder with ipix30.npz and eeg-eye-state.csv.")
    warnings.simplefilter("ignore", mt.FitWarning)
    print("| data | family | calibration | AUC | false alarms at 0.05 | power |")
    print("|---|---|---|---|---|---|")
    families = (mt.Constant, mt.Gaussian, mt.Student, mt.Spline, mt.Anisotropic)
    for name, blocks, classes in recordings(Path(os.environ["MTJAX_DATA"])):
        (x0, test0), (x1, test1) = (split(x, blocks) for x in classes)
        for family, method in [*((f, "auto") for f in families), (mt.Gaussian, "normal")]:
            rule = mt.fit(x0, x1, mt.NeymanPearson(0.05), n=N, family=family, calibration=method)
            out0, out1 = rule(test0), rule(test1)
            figures = (
                mt.sim.roc(out0.statistic, out1.statistic).auc,
                *(out.reject.mean() for out in (out0, out1)),
            )
            cells = " | ".join(f"{figure:.3f}" for figure in figures)
            print(f"| {name} | {family.__name__} | {method} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
