"""Sound files and EDF recordings, through their own libraries."""

import collections
import importlib.util
import struct
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtjax._base.extras import require
from mtjax._base.warn import warn
from mtjax.io._limits import FormatError, check_size, explained
from mtjax.io._recordings.raw import scaled
from mtjax.io._recordings.samples import Opened, Request, Samples, as_rate, column_index

# What a program writes for a length that it does not know, when it cannot go back to the header.
_UNKNOWN_LENGTH = 0x7FFF0000
_SINGLE_PRECISION = ("PCM_S8", "PCM_U8", "PCM_16", "FLOAT", "ULAW", "ALAW")


def _is_streamed_wav(path: Path) -> bool:
    """Whether the header was never completed. A cut file, which readers would take, is refused."""
    size = path.stat().st_size
    with path.open("rb") as file:
        magic, riff_length = struct.unpack("<4sI4x", file.read(12))
        order, claimed = ">" if magic == b"RIFX" else "<", None
        while magic in (b"RIFF", b"RIFX", b"RF64"):
            name, length = struct.unpack(f"{order}4sI", file.read(8))
            start = file.tell()
            if name == b"ds64":
                claimed = struct.unpack("<QQ", file.read(16))[1]
            if name == b"data":
                length = claimed or length
                if not length and size > start:
                    raise FormatError(
                        f"its header gives no length, though {size - start:,} bytes follow: the "
                        "recorder stopped before completing it. Mend it with a sound editor, or "
                        "with sox --ignore-length."
                    )
                if size - start < length and (claimed or length < _UNKNOWN_LENGTH):
                    raise FormatError(
                        f"it is truncated: its header claims {length:,} bytes of samples, but only "
                        f"{size - start:,} follow. Copy or export it again."
                    )
                return size - start < length or not riff_length
            file.seek(start + length + length % 2)
    return False


def _plain_wav(path: Path) -> Opened:
    from scipy.io import wavfile

    check_size([path.stat().st_size], 7)
    try:
        with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
            rate, frames = wavfile.read(path)
    except ValueError:
        require("soundfile", "io")  # which reads more encodings
        raise
    return Opened(
        Samples.of(frames if frames.ndim > 1 else frames[:, None]).mapped(scaled),
        None,
        as_rate(rate),
    )


def open_sound(path: Path, request: Request) -> Opened:
    """The frames, with integers scaled to ±1. A plain WAV file needs no extra."""
    is_wav = path.suffix.lower() == ".wav"
    if is_wav and _is_streamed_wav(path):
        warn(f"The header of {path.name} was never completed, so it is read to its end.")
    elif is_wav and not importlib.util.find_spec("soundfile"):
        return _plain_wav(path)
    soundfile = require("soundfile", "io")
    try:
        info = soundfile.info(path)
    except soundfile.SoundFileError:
        if not is_wav:
            raise
        return _plain_wav(path)  # SciPy also reads samples of over 32 bits
    dtype = np.dtype(np.float32 if info.subtype in _SINGLE_PRECISION else np.float64)
    if info.frames > 2**60:
        raise FormatError("its header gives no length. Encode it again, to a file and not a pipe.")

    def rows(first: int, end: int) -> np.ndarray:
        with explained(path, "a sound file"):
            return soundfile.read(path, end - first, first, dtype=dtype.name, always_2d=True)[0]

    return Opened(
        Samples((info.frames, info.channels), dtype, rows), None, as_rate(info.samplerate)
    )


def _check_edf(path: Path) -> None:
    """The library prints its complaints, or does not tell them apart."""
    with path.open("rb") as file:
        fixed = file.read(256)
        records, count = int(fixed[236:244]), int(fixed[252:256])
        file.seek(256 + 216 * count)
        each = sum(int(file.read(8)) for _ in range(count)) * (3 if fixed[0] == 255 else 2)
    if fixed[195:197] == b"+D":
        raise FormatError("it is a discontinuous recording. Export it as continuous ones (EDF+C).")
    if records < 0:
        raise FormatError("its header gives no length: the recorder stopped before completing it.")
    if path.stat().st_size < 256 * (count + 1) + records * each:
        raise FormatError(f"it is truncated: its header claims {records:,} records. Copy it again.")


def open_edf(path: Path, request: Request) -> Opened:
    """The signals of one sample rate, in their physical units."""
    pyedflib = require("pyedflib", "io")
    _check_edf(path)
    if request.channels_as_rows:
        raise FormatError("it says itself which are its channels. Leave channels_as_rows off.")

    def reader() -> Any:
        return pyedflib.EdfReader(
            str(path), pyedflib.DO_NOT_READ_ANNOTATIONS, pyedflib.DO_NOT_CHECK_FILE_SIZE
        )

    with reader() as file:
        names, rates, sizes = (
            file.getSignalLabels(),
            file.getSampleFrequencies(),
            file.getNSamples(),
        )
    label = [] if request.label is None else [column_index(request.label, names)]
    if request.columns is None:
        usual = collections.Counter(rates.tolist()).most_common(1)[0][0]
        places = [
            k
            for k, name in enumerate(names)
            if rates[k] == usual and name != "Status" and k not in label
        ]
        if others := [name for k, name in enumerate(names) if k not in places + label]:
            warn(
                f"Left out {', '.join(map(repr, others))}: a trigger, or of another sample rate. "
                f"To choose, use columns=."
            )
    else:
        places = [column_index(column, names) for column in request.columns]
    if len({*rates[places + label]}) != 1:
        listing = ", ".join(f"{names[k]} {rates[k]:g} Hz" for k in places + label)
        raise FormatError(f"columns= must name signals of one sample rate, not: {listing}.")

    def rows(first: int, end: int, chosen: Sequence[int] = places) -> np.ndarray:
        with reader() as file:
            return np.stack([file.readSignal(k, first, end - first) for k in chosen], 1)

    samples = Samples((int(sizes[places[0]]), len(places)), np.dtype(float), rows)
    labels = rows(0, samples.shape[0], label)[:, 0] if label else None
    return Opened(samples, tuple(names[k] for k in places), as_rate(rates[places[0]]), labels, True)
