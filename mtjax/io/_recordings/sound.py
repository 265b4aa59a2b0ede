"""Sound files, through libsndfile or SciPy."""

import importlib.util
import io
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mtjax._base.imports import require
from mtjax._base.warn import muting_library, warn
from mtjax.io._limits import FormatError, check_size, explained, warn_of_unread
from mtjax.io._recordings.raw import SampleType, scaled
from mtjax.io._recordings.samples import Opened, Request, Samples, as_rate

# What a program writes for a length that it does not know, when it cannot go back to the header.
_UNKNOWN_LENGTH = 0x7FFF0000
# Some writers count the header among the samples, and some lose their last buffer.
_SLACK_BYTES, _SLACK_SHARE = 64, 0.02
_CHUNK_NAME = re.compile(rb"[\w][\w ]{3}")
_SINGLE_PRECISION = ("PCM_S8", "PCM_U8", "PCM_16", "FLOAT", "ULAW", "ALAW")
# By a WAV header's code for integers or floats, and the bytes of a sample.
_WAV_TYPES = {
    (1, 1): "u8",
    (1, 2): "i16",
    (1, 3): "i32",
    (1, 4): "i32",
    (3, 4): "f32",
    (3, 8): "f64",
}


def _is_incomplete_wav(path: Path) -> bool:
    """Whether the header's length is wrong, which it says. A file that is cut short is refused."""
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
                is_known, lacking = claimed or length < _UNKNOWN_LENGTH, length - (size - start)
                if is_known and lacking > max(_SLACK_BYTES, _SLACK_SHARE * length):
                    raise FormatError(
                        f"it is truncated: its header claims {length:,} bytes of samples, but only "
                        f"{size - start:,} follow. Copy or export it again."
                    )
                if lacking > 0 and is_known:
                    warn(
                        f"{path.name} holds {lacking:,} bytes fewer than its header claims, and is "
                        "read to its end."
                    )
                elif lacking > 0 or not riff_length:
                    warn(
                        f"The header of {path.name} was never completed, so it is read to its end."
                    )
                return lacking > 0 or not riff_length
            file.seek(start + length + length % 2)
    return False


def _in_one_chunk(path: Path) -> io.BytesIO | None:
    """A WAV with all of its samples in one `data` chunk, if it has several.

    Libraries read only the first. Anything after them that is no chunk gets a warning.
    """
    size, spans, form, follows_samples = path.stat().st_size, [], b"", False
    with path.open("rb") as file:
        if file.read(12)[:4] != b"RIFF":
            return None
        while len(head := file.read(8)) == 8:
            name, length = struct.unpack("<4sI", head)
            is_cut = length > size - file.tell() and name != b"data"
            if not _CHUNK_NAME.fullmatch(name) or name == b"RIFF" or is_cut:
                unread, rest = size - file.tell() + 8, head + file.read(2**20)
                is_tag = not follows_samples or rest.startswith((b"ID3", b"TAG")) or not any(rest)
                if name == b"RIFF" or not is_tag:
                    remedy = "Its header may count too few: mend it with sox --ignore-length."
                    warn_of_unread(path, unread, size - unread, remedy)
                break
            start, follows_samples = file.tell(), name == b"data"
            form = head + file.read(length) if name == b"fmt " else form
            spans += [(start, length)] * (name == b"data")
            file.seek(start + length + length % 2)
        if len(spans) < 2:
            return None
        check_size([size], 10)
        parts = [(file.seek(start), file.read(length))[1] for start, length in spans]
    body = b"".join([b"WAVE", form, b"data", struct.pack("<I", sum(map(len, parts))), *parts])
    return io.BytesIO(b"RIFF" + struct.pack("<I", len(body)) + body)


def _plain_wav(path: Path, whole: io.BytesIO | None = None) -> Opened:
    from scipy.io import wavfile

    check_size([path.stat().st_size], 7)
    try:
        with muting_library(module=__name__):  # SciPy blames its caller for chunks that it skips
            rate, frames = wavfile.read(whole or path)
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
    is_complete = is_wav and not _is_incomplete_wav(path)
    whole = _in_one_chunk(path) if is_complete else None
    if is_complete and not importlib.util.find_spec("soundfile"):
        return _plain_wav(path, whole)
    soundfile = require("soundfile", "io")

    def source() -> Path | io.BytesIO:
        return path if whole is None else io.BytesIO(whole.getvalue())

    try:
        info = soundfile.info(source())
    except soundfile.SoundFileError:
        if not is_wav:
            raise
        return _plain_wav(path, whole)  # SciPy also reads samples of over 32 bits
    dtype = np.dtype(np.float32 if info.subtype in _SINGLE_PRECISION else np.float64)
    if info.frames > 2**60:
        raise FormatError("its header gives no length. Encode it again, to a file and not a pipe.")

    def rows(first: int, end: int) -> np.ndarray:
        with explained(path, "a sound file"):
            return soundfile.read(source(), end - first, first, dtype=dtype.name, always_2d=True)[0]

    return Opened(
        Samples((info.frames, info.channels), dtype, rows), None, as_rate(info.samplerate)
    )


class WavHeader(NamedTuple):
    """What the start of a WAV stream says.

    Attributes:
        kind: the samples' type, once those of three bytes are widened to four.
        width: the bytes of one.
        length: the bytes of all, or infinity if the writer did not know.
    """

    kind: SampleType
    width: int
    channels: int
    sample_rate: float | None
    length: float

    @classmethod
    def read(cls, take: Callable[[int], bytes]) -> "WavHeader":
        """From a function that gives a stream's next bytes. It stops at the first sample."""
        form = b""
        take(12)
        while len(chunk := take(8)) == 8 and chunk[:4] != b"data":
            if (length := int.from_bytes(chunk[4:], "little")) > 2**24:
                break
            body = take(length + length % 2)
            form = body if chunk[:4] == b"fmt " else form
        if chunk[:4] != b"data" or len(form) < 16:
            raise ValueError("The WAV header on standard input is cut short or damaged.")
        code, channels, rate, _, frame = struct.unpack("<HHIIH", form[:14])
        code = int.from_bytes(form[24:26], "little") if code == 0xFFFE else code
        width, length = frame // max(channels, 1), int.from_bytes(chunk[4:], "little")
        if (name := _WAV_TYPES.get((code, width))) is None:
            raise ValueError("The WAV on standard input is compressed. Convert it to PCM.")
        is_known = 0 < length < _UNKNOWN_LENGTH
        return cls(
            SampleType.named(name), width, channels, as_rate(rate), length if is_known else np.inf
        )
