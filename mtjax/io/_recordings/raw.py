"""Bare samples, interleaved by channel, with integers scaled to ±1."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mtjax.io._limits import FormatError
from mtjax.io._recordings.samples import Opened, Request, Samples

RAW_EXTENSIONS = {".cfile": "cf32", ".fc32": "cf32", ".sc16": "cs16"} | {
    f".{name}": name for name in ("cf32", "cf64", "cs8", "cs16", "cu8")
}
_TYPE = re.compile(r"([rc]?)(f32|f64|[isu](?:8|16|32))(?:_([lb]e))?")


class SampleType(NamedTuple):
    """One real number's dtype, and whether a sample is two of them."""

    part: np.dtype
    is_complex: bool

    @classmethod
    def named(cls, name: str) -> "SampleType":
        """From a name in SigMF's style, which is little-endian unless it says otherwise."""
        if not (found := _TYPE.fullmatch(str(name).lower())):
            raise FormatError(
                f"the sample type {name!r} is not known. Give c for complex or r for real, then "
                "f32, f64, i8, i16, i32, u8, u16 or u32, and _be if it is big-endian: cf32, "
                "ci16_be."
            )
        code = f"{found[2][0].replace('s', 'i')}{int(found[2][1:]) // 8}"
        return cls(np.dtype((">" if found[3] == "be" else "<") + code), found[1] == "c")

    def frame_bytes(self, channels: int) -> int:
        """The size of one snapshot."""
        return self.part.itemsize * (1 + self.is_complex) * channels

    def samples(self, data: np.ndarray, channels: int) -> Samples:
        """These bytes as snapshots. Floats are not copied."""
        if len(data) % self.frame_bytes(channels):
            raise FormatError(
                f"its {len(data):,} bytes of samples are no whole number of snapshots of "
                f"{self.frame_bytes(channels)} bytes. It is truncated, or has another sample type "
                "or number of channels."
            )
        parts = data.view(self.part).reshape(-1, channels * (1 + self.is_complex))
        if self.part.kind == "f" and self.part.isnative:
            return Samples.of(self._paired(parts))
        return Samples.of(parts).mapped(lambda x: self._paired(scaled(x)))

    def _paired(self, x: np.ndarray) -> np.ndarray:
        return x.view(np.result_type(x, 1j)) if self.is_complex else x


def scaled(x: np.ndarray) -> np.ndarray:
    """Floats in the machine's byte order, with integers brought to ±1."""
    found = x.astype(np.result_type(x, np.float32).newbyteorder("="), subok=False)
    if x.dtype.kind != "f":
        found /= 2.0 ** (8 * x.itemsize - 1)
        found -= x.dtype.kind == "u"
    return found


def mapped_bytes(path: Path, offset: int = 0, size: int | None = None) -> np.ndarray:
    """A file, or a part of it, as a read-only memory map."""
    size = path.stat().st_size - offset if size is None else size
    return np.memmap(path, np.uint8, "r", offset, (size,)) if size else np.empty(0, np.uint8)


def open_raw(path: Path, request: Request) -> Opened:
    """The samples, of the type that the request or the extension names."""
    kind = SampleType.named(request.raw or RAW_EXTENSIONS[path.suffix.lower()])
    return Opened(kind.samples(mapped_bytes(path), request.raw_channels or 1))
