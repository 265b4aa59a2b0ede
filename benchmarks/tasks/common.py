"""A row of the table, and the measures that the tasks share."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import mtjax as mt


class Row(NamedTuple):
    """One task. The first of `rivals` is the field's usual tool. `alarms` is our rate over α."""

    task: str
    measure: str
    ours: float
    rivals: Mapping[str, float] = {}
    alarms: float | None = None


def data_file(name):
    if "MTJAX_DATA" not in os.environ:
        sys.exit("This part needs measured recordings. Set MTJAX_DATA to their folder.")
    return Path(os.environ["MTJAX_DATA"]) / name


def load(name):
    return dict(np.load(data_file(f"{name}.npz")))


def seas():
    return {"run 30": load("ipix30")["clutter"]} | load("seas")


def windows(x, n, hop):
    """Of one recording, or of each of a list or of `(trials, N, p)`."""
    if isinstance(x, list):
        return np.concatenate([windows(part, n, hop) for part in x if len(part) >= n])
    views = sliding_window_view(x if x.ndim == 3 else x[None], n, 1)[:, ::hop]
    return np.ascontiguousarray(views.reshape(-1, x.shape[-1], n).swapaxes(1, 2))


def auc(test, trials):
    return float(mt.sim.roc(*(np.asarray(test(x)) for x in trials)).auc)


def exact_power(test, x0, x1, size=0.01):
    """At the threshold that gives x0 exactly this false-alarm rate."""
    return float(np.mean(np.asarray(test(x1)) > np.quantile(np.asarray(test(x0)), 1 - size)))


def level_needed(test, noise, signal, size=0.02):
    """The level in dB at which 0.7 of the windows are detected, at exactly this size."""
    threshold, low, high = np.quantile(np.asarray(test(noise)), 1 - size), -60.0, 100.0
    for _ in range(11):
        middle = (low + high) / 2
        detected = np.mean(np.asarray(test(noise + 10 ** (middle / 20) * signal)) > threshold)
        low, high = (middle, high) if detected < 0.7 else (low, middle)
    return high if high < 100 else np.inf


def rate_over_alpha(rule, x):
    return float(np.mean(rule(x).reject) / rule.criterion.alpha)


def gaussian_signal(shape, vector, seed=0):
    """Of unit power along the vector, `(*shape, p)`."""
    draws = np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)
    return draws * (np.asarray(vector, np.complex64) * 0.5**0.5)
