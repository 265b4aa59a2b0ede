"""Files named on the command line."""

import functools
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from mtjax._base.channels import described
from mtjax.io._atomic import check_destination
from mtjax.io._read import files_of, open_recording
from mtjax.io._recordings.samples import Column, Opened, Request
from mtjax.io._text.numbers import parse

_READING = ("columns", "channels_as_rows", "iq", "decimal", "skip_rows", "raw", "raw_channels")


def split_name(name: str) -> tuple[str, str | None]:
    """FILE or FILE:VARIABLE as a path and a variable."""
    path, _, variable = name.rpartition(":")
    if os.path.exists(name) or not (
        os.path.isfile(path) or path.lower().endswith((".npz", ".mat"))
    ):
        return name, None
    return path, variable


def open_named(
    name: str, options: Namespace, *, label: Column | None = None, channels: int | None = None
) -> Opened:
    """A recording, with the command's reading options."""
    path, variable = split_name(name)
    given = {key: value for key, value in vars(options).items() if key in _READING}
    return open_recording(path, Request(variable, label=label, channels=channels, **given))


def _is_same(first: str | Path, second: str | Path) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.isfile(first) and os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def check_output(output: str, inputs: list[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or is any file of an input."""
    check_destination(output)
    for name in filter(None, inputs):
        if any(_is_same(output, file) for file in files_of(Path(split_name(name)[0]))):
            raise ValueError(
                f"{output} belongs to {name}, and would be overwritten. Name another file."
            )


def _as_label(text: str) -> Any:
    number = parse(text, ".")
    return text if number is None else number


def training_recordings(options: Namespace) -> tuple[np.ndarray, np.ndarray | None]:
    """The recording under H0, and that under H1 if there is one."""
    if options.h1 is None and options.label is None:
        return open_named(options.h0, options).array(), None
    if options.h1 is not None and options.label is not None:
        raise ValueError("Give two recordings, H0 and H1, or one file with --label COLUMN.")
    if options.h1 is not None:
        return open_named(options.h0, options).array(), open_named(options.h1, options).array()
    opened = open_named(options.h0, options, label=options.label)
    as_label, x = functools.cache(_as_label), opened.array()
    labels = [as_label(str(cell)) for cell in np.asarray(opened.labels)]
    values = list(dict.fromkeys(labels))
    listing = ", ".join(map(repr, values[:6])) + ", …" * (len(values) > 6)
    if len(values) != 2 or "" in values:
        raise ValueError(f"The label column must hold two values, but holds {listing}.")
    if options.h1_label is None and all(isinstance(value, float) for value in values):
        positive = max(values)
    elif (positive := _as_label(options.h1_label or "")) not in values:
        raise ValueError(f"Say which label is H1 with --h1-label: {listing}.")
    is_h1 = np.array([label == positive for label in labels])
    x0, x1 = (described(x[rows], opened.names, opened.sample_rate) for rows in (~is_h1, is_h1))
    return x0, x1
