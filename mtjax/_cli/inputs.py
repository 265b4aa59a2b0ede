"""Files named on the command line."""

import os
from argparse import Namespace
from typing import Any

import numpy as np

from mtjax.io._atomic import check_destination
from mtjax.io._recordings.numbers import parse
from mtjax.io._recordings.read import read_labelled


def split_name(name: str) -> tuple[str, str | None]:
    """FILE or FILE:VARIABLE as a path and a variable."""
    path, _, variable = name.rpartition(":")
    if os.path.exists(name) or not path.lower().endswith((".npz", ".mat")):
        return name, None
    return path, variable


def read_recording(name: str, options: Namespace, label: Any = None) -> tuple[np.ndarray, Any]:
    """A recording and its labels, with the command's reading options."""
    path, variable = split_name(name)
    layout = (options.columns, options.channels_as_rows, options.iq, options.decimal)
    return read_labelled(path, label, variable, *layout)


def check_output(output: str, inputs: list[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    target = check_destination(output)
    for name in filter(None, inputs):
        if os.path.realpath(split_name(name)[0]) == str(target):
            raise ValueError(
                f"{output} is used twice, and would be overwritten. Name another file."
            )


def _as_label(text: str) -> Any:
    number = parse(text, ".")
    return text if number is None else number


def training_recordings(options: Namespace) -> tuple[np.ndarray, np.ndarray | None]:
    """The recording under H0, and that under H1 if there is one."""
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
