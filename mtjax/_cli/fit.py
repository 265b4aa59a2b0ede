"""`mtjax fit`."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import mtjax as mt
from mtjax._cli.choices import criterion_of, model_of
from mtjax._cli.inputs import check_output, read_recording
from mtjax.io._recordings.numbers import parse


def _as_label(text: str) -> Any:
    number = parse(text, ".")
    return text if number is None else number


def _recordings(options: Namespace) -> tuple[np.ndarray, np.ndarray | None]:
    if options.h1 is None and options.label is None:
        return read_recording(options.h0, options)[0], None
    if options.h1 is not None and options.label is not None:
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
        options.output,
        [options.h0, options.h1, options.steering, options.bank, *(options.signals or ())],
    )
    criterion, (x0, x1) = criterion_of(options), _recordings(options)
    model = model_of(options, x0.shape[1], has_h1=x1 is not None)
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
    sizes = " and ".join(f"{len(x):,}" for x in (x0, x1) if x is not None)
    print(f"{rule}\nFitted on {sizes} snapshots. Saved to {options.output}.")
