"""One entry point for every format."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from mtjax._base.options import check_count
from mtjax._data.clocks import is_time
from mtjax._data.recording import usable_names
from mtjax.io._limits import FormatError, explained
from mtjax.io._recordings.edf import open_edf
from mtjax.io._recordings.hdf5 import open_hdf5
from mtjax.io._recordings.joining import joined
from mtjax.io._recordings.matlab import open_classic_mat, open_hdf5_mat
from mtjax.io._recordings.miniseed import MINISEED_START, open_miniseed, open_miniseeds
from mtjax.io._recordings.numpy_files import open_npy, open_npz
from mtjax.io._recordings.raw import RAW_EXTENSIONS, open_raw
from mtjax.io._recordings.samples import Opened, Request, Samples, column_index
from mtjax.io._recordings.screen import screened, with_clock
from mtjax.io._recordings.sigmf import SIGMF_EXTENSIONS, open_sigmf, sigmf_files
from mtjax.io._recordings.sound import open_sound
from mtjax.io._text.declared import open_declared
from mtjax.io._text.layout import find_table
from mtjax.io._text.lines import TextFile, is_text
from mtjax.io._text.sheets import open_xlsx
from mtjax.io._text.table import open_table

FileName = str | os.PathLike[str]
Reader = Callable[[Path, Request], Opened]


def _open_text(path: Path, request: Request) -> Opened:
    file = TextFile(path)
    if declared := open_declared(file, request):
        return declared
    if request.variable is not None:
        raise FormatError(_NO_VARIABLES)
    table = find_table(file, request.skip_rows, request.decimal)
    return open_table(table, lambda body: body.in_text(file), request)


def _is_text_mat(path: Path) -> bool:
    with path.open("rb") as file:
        return not file.read(8).startswith((b"MATLAB", b"Octave-1")) and is_text(path)


def _open_mat(path: Path, request: Request) -> Opened:
    from scipy.io import matlab

    with path.open("rb") as file:
        start = file.read(8)
        if start.startswith(b"\x89HDF"):
            return open_hdf5(path, request)
        if start.startswith((b"Octave-1", b"\x1f\x8b")):
            raise FormatError("it is in Octave's own binary or zipped format. Save it with -v7.")
        if _is_text_mat(path):
            return _open_text(path, request)
        version = matlab.matfile_version(file)[0]
    return (
        open_hdf5_mat(path, request) if version == 2 else open_classic_mat(path, request, version)
    )


_READERS: dict[str, Reader] = {
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": _open_mat,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc", ".nwb"), open_hdf5),
    **dict.fromkeys((".wav", ".flac"), open_sound),
    **dict.fromkeys((".edf", ".bdf"), open_edf),
    **dict.fromkeys(SIGMF_EXTENSIONS, open_sigmf),
    **dict.fromkeys(RAW_EXTENSIONS, open_raw),
    **dict.fromkeys((".mseed", ".miniseed", ".msd", ".ms"), open_miniseed),
    ".xlsx": open_xlsx,
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".tab", ".asc", ".lvm", ""), _open_text),
}
_NO_VARIABLES = "it holds one recording, and takes no variable=. Pick channels with columns=."


def read(
    path: FileName | Sequence[FileName],
    *,
    variable: str | None = None,
    columns: Sequence[int | str] | None = None,
    channels_as_rows: bool = False,
    iq: bool = False,
    decimal: str | None = None,
    skip_rows: int = 0,
    raw: str | None = None,
    raw_channels: int | None = None,
    breaks: bool = True,
) -> np.ndarray:
    """Read a recording as a NumPy array `(N, p)`, with snapshots as rows.

    The extension names the format: NumPy, MATLAB, HDF5, NetCDF-4, NWB, WAV, FLAC, EDF, BDF, SigMF,
    miniSEED, raw IQ, .xlsx, or text. A lone vector is one channel. Nothing is ever unpickled.

    Args:
        path: the file, or a list of them. Those are sensors or stretches of time, as their
            names and their clocks say. Without either they are sensors, in the order given.
        variable: what to take from a file that holds several: an array such as "rec.data", a
            sheet, or a recording of an archive.
        columns: the channels to keep, by name or by position from 0. Without it, a column
            that is a time, index, label or trigger is left out, with a warning.
        channels_as_rows: the file has a row for each channel.
        iq: the columns are I₁, Q₁, I₂, Q₂, … of complex channels.
        decimal: "." or ",", for text that is ambiguous.
        skip_rows: lines at the top of a table to ignore.
        raw: the file, of any name, is bare samples of this type, such as "cf32", "cu8" or "i16_be".
        raw_channels: how many channels those samples interleave. By default one.
        breaks: with False the rows count as consecutive, whatever the file's clock shows.

    Returns:
        A `Recording` if the file gives channel names, a sample rate, a start or a break in time,
        and else a plain array.

    Raises:
        ValueError: if the file is damaged, ambiguous, or larger than half of the memory.
    """
    request = Request(
        variable, columns, channels_as_rows, iq, decimal, skip_rows, raw, raw_channels, breaks
    )
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    opened = open_recordings([(own, request) for own in paths])
    with explained(paths[0], "a recording"):
        return opened.array()


def _reader(path: Path, request: Request) -> Reader:
    reader = open_raw if request.raw else _READERS.get(path.suffix.lower())
    if reader is None or (reader is _open_text and not path.suffix):
        with path.open("rb") as file:  # archives name miniSEED by the day, or by nothing
            reader = open_miniseed if MINISEED_START.match(file.read(8)) else reader
    if reader is None:
        raise FormatError(
            f"the extension {path.suffix} is not known. For bare samples give their type, as in "
            f"raw='cf32'. Otherwise convert it to one of: {' '.join(_READERS)}"
        )
    if request.variable is not None and reader in (
        open_npy,
        open_sound,
        open_edf,
        open_raw,
        open_miniseed,
    ):
        raise FormatError(_NO_VARIABLES)
    if request.raw_channels is not None and reader is not open_raw:
        raise FormatError("raw_channels= is for bare samples. Give their type too, with raw=.")
    if request.skip_rows and reader not in (_open_text, _open_mat, open_xlsx):
        raise FormatError("skip_rows= is for text and spreadsheets. Slice the array instead.")
    return reader


def _checked(path: FileName, request: Request) -> tuple[Path, Request]:
    if request.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {request.decimal!r}.")
    if request.skip_rows:
        check_count("skip_rows", request.skip_rows)
    if request.raw_channels is not None:
        check_count("raw_channels", request.raw_channels)
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    if isinstance(request.columns, int | str):
        request = request._replace(columns=[request.columns])
    return Path(path), request


def _finished(opened: Opened, request: Request) -> Opened:
    opened = opened if opened.is_chosen else _chosen(opened, request)
    if 0 in opened.samples.shape:
        raise FormatError(
            f"it holds no samples (shape {opened.samples.shape}). Check the file and columns=."
        )
    opened = _paired(opened) if request.iq else opened
    return opened._replace(
        names=usable_names(opened.names), breaks=opened.breaks if request.breaks else ()
    )


def open_recording(path: FileName, request: Request) -> Opened:
    """What `read` gives, before its samples are read where the format allows that."""
    path, request = _checked(path, request)
    with explained(path, f"a {path.suffix.lower() or 'text'} file"):
        return _finished(_reader(path, request)(path, request), request)


def open_recordings(files: Sequence[tuple[FileName, Request]]) -> Opened:
    """`open_recording` for one file or several, whose requests differ at most in the variable."""
    if not files:
        raise ValueError("The list of files is empty. Check the pattern that made it.")
    if len(files) == 1:
        return open_recording(*files[0])
    paths, requests = zip(*(_checked(*file) for file in files), strict=True)
    if len(
        {(path.resolve(), own.variable) for path, own in zip(paths, requests, strict=True)}
    ) < len(paths):
        raise ValueError("A file is named twice. Name each once.")
    request, name = requests[0], f"{paths[0]} and {len(paths) - 1} more"
    with explained(name, "one recording"):
        if all(_reader(*file) is open_miniseed for file in zip(paths, requests, strict=True)):
            return _finished(open_miniseeds(paths, request), request)
    # Names choose among the channels of the whole, and positions among those of each file.
    wanted = [column for column in request.columns or () if isinstance(column, str)]
    requests = tuple(own._replace(columns=None) if wanted else own for own in requests)
    whole = joined(paths, list(map(open_recording, paths, requests)))
    if wanted:
        with explained(name, "one recording"):
            whole = _chosen(whole, Request(columns=request.columns))
    return whole if request.breaks else whole._replace(breaks=())


def open_stored(path: Path, variable: str | None) -> Opened | TextFile:
    """A file's array with all of its columns, or the file itself if it is plain text."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    request = Request(variable)
    reader = _reader(path, request)
    if reader is not _open_text and not (reader is _open_mat and _is_text_mat(path)):
        return reader(path, request)
    if (declared := open_declared(file := TextFile(path), request)) is None and variable:
        raise FormatError(_NO_VARIABLES)
    return declared or file


def files_of(path: Path) -> list[Path]:
    """Every file that reading this one may touch."""
    return [path, *(sigmf_files(path) if path.suffix.lower() in SIGMF_EXTENSIONS[1:] else ())]


def _chosen(opened: Opened, request: Request) -> Opened:
    samples = Samples.of(opened.samples.whole().T) if request.channels_as_rows else opened.samples
    names = (
        opened.names
        if opened.names and len(opened.names) == samples.shape[1]
        else ("",) * samples.shape[1]
    )
    label = None if request.label is None else column_index(request.label, names)
    places = [k for k in range(len(names)) if k != label]
    if request.columns is not None:
        places = [column_index(column, names) for column in request.columns]
    for k in [k for k, name in enumerate(names) if request.columns and is_time(name)][:1]:
        opened = with_clock(opened, samples.columns([k]).whole()[:, 0], [names[k]])
    labels = None if label is None else np.asarray(samples.columns([label]).whole())[:, 0].real
    if places != list(range(len(names))):
        samples, names = samples.columns(places), tuple(names[k] for k in places)
    opened = opened._replace(samples=samples, names=names, labels=labels)
    return (
        screened(opened, places)
        if request.columns is None and any(names) and samples.shape[0]
        else opened
    )


def _paired(opened: Opened) -> Opened:
    samples, names = opened.samples, opened.names
    if samples.dtype.kind == "c" or samples.shape[1] % 2:
        raise FormatError(
            f"I and Q need an even number of real columns, but there are {samples.shape[1]} of "
            f"{samples.dtype}. Pick them with columns=, or leave iq off."
        )
    dtype = np.result_type(samples.dtype, np.complex64)

    def pair(x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(x, np.finfo(dtype).dtype).view(dtype)

    view = samples.view
    is_free = view is not None and view.flags.c_contiguous and view.dtype == np.finfo(dtype).dtype
    samples = Samples.of(pair(cast(np.ndarray, view))) if is_free else samples.mapped(pair)
    names = (
        tuple(map("/".join, zip(names[::2], names[1::2], strict=True)))
        if names and all(names)
        else None
    )
    return opened._replace(samples=samples, names=names, unscreened=None)
