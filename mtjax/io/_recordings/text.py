"""Delimited text, from bytes to a table of cells."""

import codecs
import collections
import csv
import dataclasses
import re
import warnings
from pathlib import Path

import numpy as np

from mtjax.io._limits import FormatError, check_size
from mtjax.io._recordings.numbers import decimal_marks, is_missing, is_number, parse

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPACED_COMPLEX = re.compile(r"(?<=[\d.])\s+([-+])\s+(?=[-+]?[\d.,]+(?:[eE][-+]?\d+)?\*?[ijIJ])")
_DETACHED_IMAGINARY = re.compile(r"[-+][\d.,]+(?:[eE][-+]?\d+)?[ijIJ]")
# A spreadsheet's #N/A or ##### is a cell, not a comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z]|##+\s*([,;\t]|$))|%)")
# Python's strings take about this many bytes for each byte of the file.
_BYTES_PER_BYTE = 16

Row = tuple[int, list[str]]  # the line in the file, counted from 1, and its cells


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns of cells, with their names ("" without a header) and their lines in the file."""

    names: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    decimal: str

    def numbers(self, index: int) -> np.ndarray:
        """One column as numbers."""
        cells = self.columns[index]
        if self.decimal == "." and not re.search(r"[^-+\d.eE]", "".join(cells)):
            try:
                values = np.array(cells, float)
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass  # the loop below finds the cell
        parsed = [parse(cell, self.decimal) for cell in cells]
        if None in parsed:
            row = parsed.index(None)
            name = f" ({self.names[index]})" if self.names[index] else ""
            raise FormatError(
                f"row {self.lines[row]}, column {index + 1}{name}: {self._fault(cells[row])}. "
                "Repair it, or leave the column out with columns=."
            )
        return np.array(parsed)

    def _fault(self, cell: str) -> str:
        if not cell:
            return "the cell is empty"
        if is_number(cell):
            return f"{cell!r} does not use this file's decimal mark, {self.decimal!r}"
        return f"{cell!r} is not a finite number"


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:1000]:
        little = data[1:1000:2].count(0) > data[:1000:2].count(0)
        if data[:1000].count(0) < len(data[:1000]) / 4:
            raise FormatError("it is not text. Give it the extension of its real format.")
        return data.decode("utf-16-le" if little else "utf-16-be")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Digits are the same in every code page; only a column's name could come out wrong.
        return data.decode("cp1252", errors="replace")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"[ \t]+", " ", _SPACED_COMPLEX.sub(r"\1", line).strip())
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that splits the most of these lines into nothing but numbers."""

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [[cell for cell in _split(line, delimiter) if cell] for line in lines]
        share = sum(sum(map(is_number, row)) / len(row) for row in rows if row)
        return round(share / len(lines), 1), any(len(row) > 1 for row in rows)

    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    common = [d for d in "\t;|," if 2 * sum(d in line for line in bare) >= len(lines)]
    for delimiter in common:
        if delimiter != "," and merit(delimiter)[0] > 0:
            return delimiter
    if "," in common and decimal != ",":
        spaced = [_split(line, " ") for line in lines]
        if any(cell[-1:] == "," for row in spaced for cell in row):
            return ","
        return max(", ", key=merit)
    return max(" \0", key=merit)  # the second splits nothing: one column


def _data_start(rows: list[Row], width: int) -> int:
    """The first row after any title, metadata and header."""
    first_is_numeric = is_number(rows[-1][1][0])
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        if all(map(is_missing, filled)) and len(filled) == width:
            return index
        ordinals = filled == [str(k) for k in range(len(filled))] and len(filled) > 1
        if ordinals and not cells[0]:
            continue  # pandas' header above an index
        named = first_is_numeric and not is_number(cells[0]) and not is_missing(cells[0])
        if any(map(is_number, filled)) and not (named and len(filled) != width):
            later = (cell for _, row in rows[index + 1 : index + 20] for cell in row)
            if (
                ordinals
                and index + 1 < len(rows)
                and not any(c.lstrip("-").isdigit() for c in later)
            ):
                warnings.warn(f"Row {rows[index][0]}, 0 1 …, is taken for a header.", stacklevel=5)
                return index + 1
            return index
    raise FormatError("it holds no row of numbers. Check that it is the right file.")


def _check_rows(rows: list[Row], width: int, delimiter: str) -> None:
    for line, cells in rows:
        for k in range(1, len(cells) if delimiter == " " else 0):
            if _DETACHED_IMAGINARY.fullmatch(cells[k]) and cells[k - 1][-1:] not in "ijIJ)":
                raise FormatError(
                    f"row {line}, column {k}: '{cells[k - 1]} {cells[k]}' is ambiguous: one "
                    "complex number or two. Separate the cells with commas or tabs."
                )
        if len(cells) < width or any(cells[width:]):
            raise FormatError(
                f"row {line} is ragged: it has {len(cells)} columns where the others have {width}, "
                f"so column {min(len(cells), width) + 1} is missing or extra. Repair that row."
            )


def _decimal(rows: list[Row], delimiter: str, names: list[str]) -> str:
    line, cells = rows[0]
    unnamed_pair = delimiter == "," and len(cells) == 2 and not all(names)
    if unnamed_pair and all(re.fullmatch(r"-?\d+,\d+", ",".join(row)) for _, row in rows):
        raise FormatError(
            f"row {line}, column 1: {','.join(cells)!r} is ambiguous: two whole numbers, or "
            "one with a decimal comma. Say which with decimal='.' or decimal=','."
        )
    sample = rows[:: max(1, len(rows) // 200)]
    marks = decimal_marks(cell for _, row in sample for cell in row)
    if len(marks) > 1 and delimiter != ";":
        line, column, cell = next(
            (line, k, cell) for line, row in sample for k, cell in enumerate(row) if "," in cell
        )
        raise FormatError(
            f"row {line}, column {column + 1}: {cell!r} is ambiguous: its comma may mark decimals "
            "or thousands. Say which with decimal=',' or decimal='.'."
        )
    return marks[0]


def _commonest_width(rows: list[Row]) -> int:
    return collections.Counter(len(cells) for _, cells in rows).most_common(1)[0][0]


def _names(above: list[Row], width: int) -> list[str]:
    """The fullest row above the data that fits its columns. A title fills only one cell."""
    fitting = [
        cells[:width] for _, cells in above if len(cells) >= width and not any(cells[width:])
    ]
    fullest = max(fitting, key=lambda cells: sum(map(bool, cells)), default=[])
    filled = sum(map(bool, fullest))
    is_header = 2 * filled > width or (filled == width - 1 > 0 and not fullest[0])
    return fullest if is_header else [""] * width


def _check_gaps(rows: list[Row], blanks: dict[int, str], width: int) -> None:
    """A row of empty cells among the data may be a lost snapshot, so it is never passed over."""
    for number, line in blanks.items():
        if rows[0][0] < number < rows[-1][0] and (width == 1 or line.strip(" ")):
            raise FormatError(
                f"row {number}, column 1: the cell is empty, and so is the rest of the row. "
                "Fill the row in, or delete it."
            )


def read_table(path: Path, decimal: str | None) -> Table:
    """The cells of a text file, below its title and header."""
    check_size([path.stat().st_size], _BYTES_PER_BYTE)
    text = _decode(path.read_bytes()).lstrip("\ufeff").rstrip("\x1a")
    blanks: dict[int, str] = {}
    comments: dict[int, str] = {}
    lines: dict[int, str] = {}
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        kind = comments if _COMMENT.match(line) else lines if line.strip(' \t;,|"') else blanks
        kind[number] = line
    if not lines:
        raise FormatError("it holds no row of numbers. Check that it is the right file.")

    delimiter = _delimiter(list(lines.values())[len(lines) // 2 :][-50:], decimal)
    rows = [(number, _split(line, delimiter)) for number, line in lines.items()]
    start = _data_start(
        rows, max(sum(map(bool, cells)) for _, cells in rows[-2:][len(rows) == 2 :])
    )
    above, rows = rows[:start], rows[start:]
    width = _commonest_width(rows)
    _check_rows(rows, width, delimiter)
    _check_gaps(rows, blanks, width)

    above += [
        (n, _split(c.lstrip("#% "), delimiter)) for n, c in comments.items() if n < rows[0][0]
    ]
    names = _names(above, width)
    columns = list(zip(*(cells[:width] for _, cells in rows), strict=True))
    used = [k for k in range(width) if names[k] or any(columns[k])]
    kept = slice(used[0], used[-1] + 1)  # spreadsheets leave empty margins
    return Table(
        names=names[kept],
        columns=columns[kept],
        lines=[number for number, _ in rows],
        decimal=decimal or _decimal(rows, delimiter, names),
    )
