"""One entry point for every format."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtjax.io._limits import FormatError, explained
from mtjax.io._recordings import binary
from mtjax.io._recordings.columns import Column, channel_columns, column_index, warn_of_counters
from mtjax.io._recordings.text import Table, read_table

_BINARY = {
    ".npy": binary.read_npy,
    ".npz": binary.read_npz,
    ".mat": binary.read_mat,
    ".wav": binary.read_wav,
    ".sigmf": binary.read_sigmf,
    ".sigmf-meta": binary.read_sigmf,
    ".sigmf-data": binary.read_sigmf,
}
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".tab", ".asc", "")


def read(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    columns: Sequence[int | str] | None = None,
    channels_as_rows: bool = False,
    iq: bool = False,
    decimal: str | None = None,
) -> np.ndarray:
    """Read a recording as a NumPy array `(N, p)`, with snapshots as rows.

    The extension names the format: .npy (memory-mapped), .npz, .mat, .wav, SigMF, or delimited
    text. A lone vector is one channel. Nothing is ever unpickled.

    Args:
        path: the file.
        variable: the array to take from a .npz or .mat that holds several.
        columns: the channels to keep, by name or by position from 0. Without it, a text column
            that is a time, index or label is left out, with a warning.
        channels_as_rows: the file has a row for each channel.
        iq: the columns are I₁, Q₁, I₂, Q₂, … of complex channels.
        decimal: "." or ",", for text that is ambiguous.

    Raises:
        ValueError: if the file is damaged, ambiguous, or larger than half of the memory.
    """
    return read_labelled(path, None, variable, columns, channels_as_rows, iq, decimal)[0]


def read_labelled(
    path: str | os.PathLike[str],
    label: Column | None,
    variable: str | None,
    columns: Sequence[Column] | None,
    channels_as_rows: bool,
    iq: bool,
    decimal: str | None,
) -> tuple[np.ndarray, Any]:
    """What `read` gives, and the values of the column `label`."""
    path, suffix = Path(path), Path(path).suffix.lower()
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    columns = [columns] if isinstance(columns, int | str) else columns
    with explained(path, f"a {suffix or 'text'} file"):
        if suffix not in (*_BINARY, *_TEXT):
            known = " ".join((*_BINARY, *_TEXT))
            raise FormatError(f"the extension {suffix} is not known. Convert it to one of: {known}")
        if variable is not None and suffix not in (".npz", ".mat"):
            raise FormatError("variable= is for .npz and .mat files. Pick channels with columns=.")
        if suffix in _BINARY:
            stored = _as_matrix(_BINARY[suffix](path, variable), channels_as_rows, suffix)
            x, labels = _from_matrix(stored, label, columns)
        else:
            x, labels = _from_table(read_table(path, decimal), label, columns, channels_as_rows)
        if not x.size:
            raise FormatError(
                f"it holds no samples (shape {x.shape}). Check the file and columns=."
            )
        return _pair_up(x) if iq else x, labels


def _as_matrix(x: np.ndarray, channels_as_rows: bool, suffix: str) -> np.ndarray:
    if x.dtype.kind not in "iufc" or x.ndim > 2:
        raise FormatError(
            f"it holds {x.dtype} of shape {x.shape}, but a recording is a numeric vector or "
            "matrix. Save it as (snapshots, channels)."
        )
    if x.ndim < 2 or (len(x) == 1 and suffix == ".mat"):  # MATLAB has no other kind of vector
        return x.reshape(-1, 1)
    return x.T if channels_as_rows else x


def _from_matrix(x: np.ndarray, label: Column | None, columns: Any) -> tuple[np.ndarray, Any]:
    names = [""] * x.shape[1]
    others = [] if label is None else [column_index(label, names)]
    if columns is None and not others:
        return x, None
    columns = [k for k in range(len(names)) if k not in others] if columns is None else columns
    places = [column_index(column, names) for column in columns]
    labels = np.asarray(x[:, others[0]]).real if others else None
    if places and places == list(range(places[0], places[-1] + 1)):
        return x[:, places[0] : places[-1] + 1], labels  # a slice keeps a memory map lazy
    return x[:, places], labels


def _from_table(
    table: Table, label: Column | None, columns: Any, channels_as_rows: bool
) -> tuple[np.ndarray, Any]:
    if channels_as_rows:
        stored = np.stack([table.numbers(k) for k in channel_columns(table, [])])
        if columns is None and label is None:
            warn_of_counters(stored, range(stored.shape[1]))
        return _from_matrix(stored, label, columns)
    others = [] if label is None else [column_index(label, table.names)]
    if columns is None:
        places = channel_columns(table, others)
    else:
        places = [column_index(column, table.names) for column in columns]
    x = np.stack([table.numbers(k) for k in places], 1) if places else np.empty((0, 0))
    if columns is None:
        warn_of_counters(x, places)
    return x, np.array(table.columns[others[0]]) if others else None


def _pair_up(x: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(x) or x.shape[1] % 2:
        raise FormatError(
            f"I and Q need an even number of real columns, but there are {x.shape[1]} of "
            f"{x.dtype}. Pick them with columns=, or leave iq off."
        )
    dtype = np.result_type(x, np.complex64)
    return np.ascontiguousarray(x, np.finfo(dtype).dtype).view(dtype)
