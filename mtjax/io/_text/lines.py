"""A text file's lines, without holding them all."""

import codecs
import itertools
import re
from pathlib import Path
from typing import IO

import numpy as np

from mtjax.io._limits import FormatError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEAD_LINES, _SAMPLE_LINES, _BLOCK = 3000, 100, 2**20
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f\x7f]")


def _encoding(start: bytes) -> str | None:
    """A guess from the first bytes, or None if they are no text."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
        text = start.decode(encoding, "replace").encode("ascii", "replace")
        return None if len(_CONTROL.findall(text)) > len(text) / 50 else encoding
    is_binary = b"\0" in start or len(_CONTROL.findall(start)) > len(start) / 50
    is_foreign = start.decode("utf-8", "replace").count("\ufffd") > max(len(start) / 4, 20)
    return None if is_binary or is_foreign else "utf-8-sig"


def is_text(path: Path) -> bool:
    """Whether the file starts as text does."""
    with path.open("rb") as file:
        return _encoding(file.read(2000)) is not None


class TextFile:
    """A file's length in lines, with some from its start and its end."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            start = file.read(2000)
        if (encoding := _encoding(start)) is None:
            raise FormatError(
                "it is not text. If it is bare samples, give their type, as in raw='cu8', and "
                "raw_channels=. Otherwise give it the extension of its real format."
            )
        self.path, self.encoding, self.errors = path, encoding, "strict"
        self.newline = "\n" if b"\r\r\n" in start.replace(b"\0", b"") else None
        try:
            self._survey()
        except UnicodeDecodeError:
            # Digits are the same in every code page; only a column's name could come out wrong.
            self.encoding, self.errors = "cp1252" if "utf-8" in encoding else encoding, "replace"
            self._survey()

    def open(self) -> IO[str]:
        """The file, from its first line."""
        return self.path.open(encoding=self.encoding, errors=self.errors, newline=self.newline)

    def _survey(self) -> None:
        self.length, size, last = 0, self.path.stat().st_size, ["", ""]
        with self.open() as file:
            while block := file.read(_BLOCK):
                self.length, last = self.length + block.count("\n"), [last[1], block]
        self.length += not last[1].endswith("\n")
        self.tail = "".join(last).removesuffix("\n").rsplit("\n", _SAMPLE_LINES)[-_SAMPLE_LINES:]
        self.line_bytes = size / self.length

    def lines(self, first: int, count: int) -> list[str]:
        """So many lines, counted from 0."""
        with self.open() as file:
            return [
                line.rstrip("\r\n\x1a").lstrip("\ufeff")
                for line in itertools.islice(file, first, first + count)
            ]

    def head(self, first: int) -> list[str]:
        """The lines from this one on, among which the data must start."""
        return self.lines(first, int(np.clip(2**22 / max(self.line_bytes, 1), 20, _HEAD_LINES)))
