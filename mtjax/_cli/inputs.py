"""Files named on the command line."""

import functools
import glob
import os
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from mtjax._data.recording import described, rate_of
from mtjax._data.segments import Segments
from mtjax.io._atomic import check_destination
from mtjax.io._read import files_of, open_recordings
from mtjax.io._recordings.samples import Opened, Request
from mtjax.io._text.cells import parse

_READING = (
    "columns",
    "channels_as_rows",
    "iq",
    "decimal",
    "skip_rows",
    "raw",
    "raw_channels",
    "breaks",
)


def split_name(name: str) -> tuple[str, str | None]:
    """FILE or FILE:VARIABLE as a path and a variable."""
    path, _, variable = name.rpartition(":")
    if os.path.exists(name) or not (
        os.path.isfile(path) or path.lower().endswith((".npz", ".mat"))
    ):
        return name, None
    return path, variable


def _by_number(name: str) -> str:
    """A key under which run2 comes before run10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def listed(names: str | None) -> list[str]:
    """Each name in a list with commas, and each match of a pattern such as run*.edf, in order."""
    if names is None or os.path.exists(split_name(names)[0]):
        return [] if names is None else [names]
    found = []
    for name in names.split(","):
        path, variable = split_name(name)
        matches = (
            [path] if os.path.exists(path) else sorted(glob.glob(path), key=_by_number) or [path]
        )
        found += [match if variable is None else f"{match}:{variable}" for match in matches]
    return found


def open_named(names: str | list[str], options: Namespace, **request: Any) -> Opened:
    """A recording in one file or several, with the command's reading options and any more fields
    of a `Request`."""
    files = map(split_name, [names] if isinstance(names, str) else names)
    given = {key: value for key, value in vars(options).items() if key in _READING}
    return open_recordings(
        [(path, Request(variable, **request, **given)) for path, variable in files]
    )


def _is_same(first: str | Path, second: str | Path) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.isfile(first) and os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def check_output(output: str, inputs: list[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or is any file of an input."""
    check_destination(output)
    for name in (name for names in inputs for name in listed(names)):
        if any(_is_same(output, file) for file in files_of(Path(split_name(name)[0]))):
            raise ValueError(
                f"{output} belongs to {name}, and would be overwritten. Name another file."
            )


def _as_label(text: str) -> Any:
    number = parse(text, ".")
    return text if number is None else number


def of_one_class(names: str, options: Namespace) -> list[np.ndarray]:
    """The recordings, or arrays of trials, in these files."""
    found = []
    for name in listed(names):
        opened = open_named(name, options, trials=True)
        x, length = opened.array(), opened.trial_length
        found.append(
            described(x.reshape(-1, length, x.shape[1]), None, rate_of(x)) if length else x
        )
    return found


def with_rows(x: list[np.ndarray], rows: slice | None) -> list[np.ndarray]:
    """The one recording cut to --rows, if that was given."""
    if rows and (len(x) > 1 or x[0].ndim > 2 or not len(x[0][rows])):
        raise ValueError(f"--rows must lie within one recording of H0, which has {len(x[0]):,}.")
    return [x[0][rows]] if rows else x


def _by_label(names: str, options: Namespace) -> tuple[Any, Any]:
    opened, as_label = (
        [open_named(name, options, label=options.label) for name in listed(names)],
        functools.cache(_as_label),
    )
    labels = [[as_label(str(cell)) for cell in np.asarray(one.labels)] for one in opened]
    values = list(dict.fromkeys(label for own in labels for label in own))
    listing = ", ".join(map(repr, values[:6])) + ", …" * (len(values) > 6)
    if len(values) != 2 or "" in values:
        raise ValueError(f"The label column must hold two values, but holds {listing}.")
    if options.h1_label is None and all(isinstance(value, float) for value in values):
        positive = max(values)
    elif (positive := _as_label(options.h1_label or "")) not in values:
        raise ValueError(f"Say which label is H1 with --h1-label: {listing}.")
    found: tuple[list[np.ndarray], ...] = ([], [])
    for one, own in zip(opened, labels, strict=True):
        x, is_h1 = one.array(), np.array([label == positive for label in own])
        # Labels may come in any order, and are closed up unless lags could span a change.
        runs = Segments.between(is_h1)
        has_lags = (
            runs.typical_length >= options.n if options.command == "compare" else options.lags
        )
        edges = runs.edges[1:-1] if has_lags else runs.edges[:0]
        if (unbroken := Segments.at_breaks(len(x), one.breaks)).typical_length >= 2 * options.n:
            edges = np.union1d(edges, unbroken.edges[1:-1])
        for rows, part in zip(np.split(is_h1, edges), np.split(np.asarray(x), edges), strict=True):
            for k in set(rows.tolist()):
                found[k].append(described(part[rows == k], one.names, one.sample_rate))
    return found[0], found[1]


def recordings_of(h0: str, h1: str | None, options: Namespace) -> tuple[Any, Any]:
    """The recordings under H0, and those under H1 or None, as `fit` takes them."""
    if options.label is None:
        return of_one_class(h0, options), None if h1 is None else of_one_class(h1, options)
    if h1 is not None:
        raise ValueError("Give two recordings, H0 and H1, or one file with --label COLUMN.")
    return _by_label(h0, options)
