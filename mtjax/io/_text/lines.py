"""A text file's lines, without holding them all."""

import codecs
import collections
import contextlib
import itertools
import re
from collections.abc import Iterator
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

_BLANK = ' \t;,|"\r\n\x1a'
_FILLED = re.compile(f"[^{_BLANK}]")
_CLOSED_QUOTES = re.compile(r'(^|[,;\t|]) *"(?:[^"]|"")*"(?!")')
_OPEN_QUOTE = re.compile(r'(^|[,;\t|]) *"')
# A quotation mark that is not closed within so many lines is a slip, and opens nothing.
_LONGEST_CELL = 50


def _is_open(line: str) -> bool:
    """Whether the line ends inside a quoted cell."""
    return line.count('"') % 2 == 1 and bool(_OPEN_QUOTE.search(_CLOSED_QUOTES.sub(r"\1", line)))


def _form(line: str) -> tuple[bool, int]:
    """Whether it starts as a number does, and its delimiters."""
    return line[0] in "0123456789+-.", sum(map(line.count, ",;\t|"))


def _with_whole_cells(lines: Iterator[str]) -> Iterator[str]:
    """Each row on one line. Comments stand in for its other lines, so that all keep their
    numbers."""
    ahead = collections.deque[str]()
    while line := (ahead.popleft() if ahead else next(lines, "")):
        if _is_open(line) and line[0] not in "#%":
            ahead.extend(itertools.islice(lines, _LONGEST_CELL - len(ahead)))
            count = next((k for k, more in enumerate(ahead, 1) if more.count('"') % 2), 0)
            if all(_form(line)) and all(
                _form(line) == _form(more) for more in itertools.islice(ahead, count)
            ):
                count = 0  # they are rows of their own, between two stray marks
            parts = [
                line if count else line.replace('"', "'"),
                *(ahead.popleft() for _ in range(count)),
            ]
            yield " ".join(part.rstrip("\r\n") for part in parts) + "\n"
            yield from ["#\n"] * count
        else:
            yield line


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

    @contextlib.contextmanager
    def open(self) -> Iterator[Iterator[str]]:
        """The file's lines, from the first."""
        with self._stream() as file:
            yield _with_whole_cells(file) if self.has_quotes else file

    def blocks(self, first: int, end: int, size: int) -> Iterator[list[str]]:
        """The lines from `first` to before `end`, counted from 0, about `size` bytes at a time."""
        with self._stream() as file:
            lines = _with_whole_cells(file) if self.has_quotes else file
            collections.deque(itertools.islice(lines, first), 0)
            while first < end:
                if self.has_quotes:
                    block = list(itertools.islice(lines, max(1, int(size / self.line_bytes))))
                else:  # twice as fast as line by line
                    block = (file.read(size) + file.readline()).split("\n")
                    block = block if block[-1] else block[:-1]
                if not block:
                    return
                yield block[: end - first]
                first += len(block)

    def _stream(self) -> IO[str]:
        return self.path.open(encoding=self.encoding, errors=self.errors, newline=self.newline)

    def _survey(self) -> None:
        """Count the lines, and keep the last that are not empty as `tail`, by their numbers."""
        count, before, previous, self.has_quotes = 0, 0, "", False
        # The last stretch with anything in it, and the line on which it starts.
        first, parts = 1, ("", "")
        with self._stream() as file:
            while block := file.read(_BLOCK):
                if _FILLED.search(block):
                    first, parts = before + 1, (previous, block)
                ends = np.frombuffer(block.encode(), np.uint8) == ord("\n")  # str.count is slower
                before, count, previous = count, count + int(np.count_nonzero(ends)), block
                self.has_quotes |= '"' in block
        self.length = count + (not previous.endswith("\n"))
        self.line_bytes = self.path.stat().st_size / self.length
        reach = _BLOCK // 16 + 2 * _SAMPLE_LINES * int(self.line_bytes)
        text = "".join(parts)
        start = text.rfind("\n", 0, max(len(text.rstrip(_BLANK)) - reach, 0)) + 1
        first, text = first + text.count("\n", 0, start), text[start:]
        with self.open() if self.has_quotes else contextlib.nullcontext(text.split("\n")) as lines:
            numbered = enumerate(lines, 1 if self.has_quotes else first)
            filled = (
                (number, line.rstrip("\r\n")) for number, line in numbered if line.strip(_BLANK)
            )
            self.tail = dict(collections.deque(filled, _SAMPLE_LINES))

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
