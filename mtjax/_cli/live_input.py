"""Bare samples on standard input, until it ends or a signal says to stop."""

import contextlib
import io
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Self, cast

import numpy as np

from mtjax._base.warn import warn
from mtjax.io._recordings.raw import SampleType

# As much as a pipe holds. What has been read is judged before a signal takes effect.
_BLOCK_BYTES = 2**16


class _StopReading(BaseException):
    """Leaves a read that is waiting for more."""


class LiveInput:
    """Blocks of samples, as soon as they arrive.

    While it is entered, SIGINT, SIGTERM and SIGHUP end the input as its end would. A second SIGINT
    interrupts at once.
    """

    def __init__(self, kind: SampleType, channels: int) -> None:
        self.kind, self.channels = kind, channels
        self.is_stopped = self._is_waiting = False
        self._handlers = contextlib.ExitStack()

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

    def __iter__(self) -> Iterator[np.ndarray]:
        rest, frame = b"", self.kind.frame_bytes(self.channels)
        while data := self._read():
            data = rest + data
            whole = len(data) - len(data) % frame
            yield self.kind.samples(np.frombuffer(data, np.uint8, whole), self.channels).whole()
            rest = data[whole:]
        if rest and not self.is_stopped:
            warn(
                f"The input ended {len(rest)} bytes into a snapshot. Check --raw and "
                "--raw-channels."
            )
