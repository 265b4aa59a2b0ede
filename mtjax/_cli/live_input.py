"""Samples on standard input: bare, or after a WAV header."""

import contextlib
import io
import re
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from typing import Self, cast

import numpy as np

from mtjax._base.warn import warn
from mtjax.io._recordings.raw import SampleType
from mtjax.io._recordings.samples import column_index
from mtjax.io._recordings.sound import WavHeader

_WAV = re.compile(rb"(RIFF|RF64)....WAVE", re.DOTALL)
_NOTES = re.compile(rb"\0?(LIST|id3 |ID3 |cue |bext|iXML|JUNK|PEAK|smpl|afsp)")
_OTHER_FILES = re.compile(
    rb"RIFX....WAVE|FORM....AIF|fLaC|OggS|\.snd|\x93NUMPY|\x89HDF|MATLAB|[0-9]{6}[DRQM] ", re.DOTALL
)
# As much as a pipe holds. What has been read is judged before a signal takes effect.
_BLOCK_BYTES = 2**16


class _StopReading(BaseException):
    """Leaves a read that is waiting for more."""


class LiveInput:
    """Blocks of samples, as soon as they arrive.

    While it is entered, SIGINT, SIGTERM and SIGHUP end the input as its end would. A second SIGINT
    interrupts at once.
    """

    def __init__(self, options: Namespace) -> None:
        """Wait for the first bytes, which may be a header."""
        if options.iq or options.channels_as_rows:
            raise ValueError(
                "Standard input takes no --iq or --channels-as-rows. For IQ: --raw cs16."
            )
        kind = SampleType.named(options.raw) if options.raw else None
        self.is_stopped = self._is_waiting = False
        self._handlers, self._ahead = contextlib.ExitStack(), b""
        with self:
            self._ahead = (start := self._take(12)) + self._ahead
            if _WAV.match(start):
                self.header = WavHeader.read(self._take)
            elif kind and not _OTHER_FILES.match(start):
                width = kind.frame_bytes(1)
                self.header = WavHeader(kind, width, options.raw_channels or 1, None, np.inf)
            else:
                raise ValueError(
                    "Standard input takes a WAV stream, or bare samples with --raw and "
                    "--raw-channels. Give any other file by its name."
                )
        found, _, channels = self.header[:3]
        if (kind or found, options.raw_channels or channels) != (found, channels):
            warn(
                f"The WAV header gives {channels} channel(s) of {found.part}, and --raw is ignored."
            )
        chosen = options.columns or range(channels)
        self.places = [column_index(column, [""] * channels) for column in chosen]

    def __enter__(self) -> Self:
        numbers = [signal.SIGINT, signal.SIGTERM]
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            numbers.append(signal.SIGHUP)  # unless under nohup
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            self._handlers.callback(signal.signal, number, signal.signal(number, self._stop))
        return self

    def __exit__(self, *_: object) -> None:
        self._handlers.close()

    def _stop(self, number: int, _: object) -> None:
        if self.is_stopped and number == signal.SIGINT:
            raise KeyboardInterrupt
        is_waiting, self._is_waiting, self.is_stopped = self._is_waiting, False, True
        if is_waiting:
            raise _StopReading

    def _read(self) -> bytes:
        data = b""
        with contextlib.suppress(_StopReading):
            self._is_waiting = True
            try:
                if not self.is_stopped:
                    data = cast(io.BufferedReader, sys.stdin.buffer).read1(_BLOCK_BYTES)
            finally:
                self._is_waiting = False
        return data

    def _take(self, count: int) -> bytes:
        """So many bytes, unless the input ends first."""
        while len(self._ahead) < count and (data := self._read()):
            self._ahead += data
        taken, self._ahead = self._ahead[:count], self._ahead[count:]
        return taken

    def _pieces(self) -> Iterator[bytes]:
        """The samples' bytes as they come. After a known length, only a WAV's own notes end
        them."""
        left = self.header.length
        while left and (data := self._take(int(min(left, len(self._ahead)))) or self._read()):
            if len(data) > left:
                data, self._ahead = data[: int(left)], data[int(left) :]
            yield data
            if not (left := left - len(data)):
                self._ahead = (after := self._take(5)) + self._ahead
                left = 0 if len(after) < 5 or _NOTES.match(after) else np.inf

    def __iter__(self) -> Iterator[np.ndarray]:
        rest, (kind, width, channels) = b"", self.header[:3]
        for piece in self._pieces():
            data = rest + piece
            whole = len(data) - len(data) % (width * channels)
            values, rest = np.frombuffer(data, np.uint8, whole), data[whole:]
            if width == 3:
                values = np.pad(values.reshape(-1, 3), ((0, 0), (1, 0))).ravel()
            yield kind.samples(values, channels).columns(self.places).whole()
        if rest and not self.is_stopped:
            warn(
                f"The input ended {len(rest)} bytes into a snapshot. Check --raw and "
                "--raw-channels."
            )
