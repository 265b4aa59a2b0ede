"""`mtjax fit`."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import mtjax as mt
from mtjax._cli.inputs import check_output, read_recording, split_name
from mtjax._models.base import Model
from mtjax.io._recordings.numbers import parse


def _criterion(options: Namespace) -> mt.NeymanPearson | mt.Bayes:
    names = ("prior0", "loss10", "loss01")
    bayes = {name: value for name in names if (value := getattr(options, name)) is not None}
    if bayes and options.alpha is not None:
        raise ValueError(
            "--alpha is for Neyman-Pearson and --prior0 or a loss for Bayes. Drop one."
        )
    alpha = 0.05 if options.alpha is None else options.alpha
    return mt.Bayes(**bayes) if bayes else mt.NeymanPearson(alpha)


def _vector(name: str) -> np.ndarray:
    path, variable = split_name(name)
    matrix = mt.io.read(path, variable=variable)
    if min(matrix.shape) > 1:
        raise ValueError(f"{name} must hold one vector, but has shape {matrix.shape}.")
    return np.array(matrix).ravel()


def _model(options: Namespace) -> Model:
    implied = (
        "detection" if options.steering else "classification" if options.signals else "learned"
    )
    if (options.model or implied) != implied or (options.steering and options.signals):
        raise ValueError(
            "--model detection needs --steering, --model classification needs --signals, and "
            "--model learned takes neither."
        )
    if options.steering:
        return mt.Detection(_vector(options.steering), widely_linear=options.widely_linear)
    if not options.signals:
        return mt.Learned(widely_linear=options.widely_linear)
    if options.widely_linear:
        raise ValueError("--widely-linear is for the learned and detection models. Drop it.")
    return mt.Classification(*map(_vector, options.signals))


def _as_label(text: str) -> Any:
    number = parse(text, ".")
    return text if number is None else number


def _recordings(options: Namespace) -> tuple[np.ndarray, np.ndarray]:
    if (options.h1 is None) == (options.label is None):
        raise ValueError("Give two recordings, H0 and H1, or one file with --label COLUMN.")
    if options.h1 is not None:
        return read_recording(options.h0, options)[0], read_recording(options.h1, options)[0]
    x, cells = read_recording(options.h0, options, options.label)
    labels = [_as_label(str(cell)) for cell in cells]
    values = list(dict.fromkeys(labels))
    listing = ", ".join(map(repr, values[:6])) + ", …" * (len(values) > 6)
    if len(values) != 2 or "" in values:
        raise ValueError(f"The label column must hold two values, but holds {listing}.")
    if options.h1_label is None and all(isinstance(value, float) for value in values):
        positive = max(values)
    elif (positive := _as_label(options.h1_label or "")) not in values:
        raise ValueError(f"Say which label is H1 with --h1-label: {listing}.")
    is_h1 = np.array([label == positive for label in labels])
    return x[~is_h1], x[is_h1]


def run(options: Namespace) -> None:
    """Fit, save and report."""
    check_output(
        options.output, [options.h0, options.h1, options.steering, *(options.signals or ())]
    )
    criterion, model = _criterion(options), _model(options)
    x0, x1 = _recordings(options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.FitWarning)  # the report repeats them
        rule = mt.fit(
            x0,
            x1,
            criterion,
            n=options.n,
            model=model,
            family=getattr(mt, options.family.title()),
            calibration=options.calibration,
            confidence=options.confidence,
        )
    mt.save(options.output, rule)
    print(f"{rule}\nFitted on {len(x0):,} and {len(x1):,} snapshots. Saved to {options.output}.")
