"""The rows of a table as numbers. NumPy's parser does the work, a block of lines at a time.

A block that it refuses is read cell by cell, which knows more spellings and can name a fault.
"""

import itertools
import re
import sys
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mtjax.io._limits import FormatError, check_size
from mtjax.io._text.cells import SPACED_COMPLEX, has_cells, is_comment, split
from mtjax.io._text.layout import Row, Table
from mtjax.io._text.lines import TextFile
from mtjax.io._text.numbers import decimal_marks, is_missing, is_number, parse

_BLOCK_BYTES = 2**19
_DETACHED_IMAGINARY = re.compile(r"[-+][\d.,]+(?:[eE][-+]?\d+)?[ijIJ]")
# A point in a file of decimal commas becomes something that no number holds.
_DECIMAL_COMMA = str.maketrans(",.", ".?")


def find_decimal(table: Table) -> str:
    """The decimal mark, unless the table is ambiguous."""
    rows, (line, cells) = table.rows, table.rows[0]
    unnamed_pair = table.delimiter == "," and len(cells) == 2 and not all(table.names())
    if unnamed_pair and all(re.fullmatch(r"-?\d+,\d+", ",".join(row.cells)) for row in rows):
        raise FormatError(
            f"row {line}, column 1: {','.join(cells)!r} is ambiguous: two whole numbers, or "
            "one with a decimal comma. Say which with decimal='.' or decimal=','."
        )
    sample = rows[:: max(1, len(rows) // 200)]
    marks = decimal_marks(row.cell(k) for row in sample for k in table.span)
    if len(marks) > 1 and table.delimiter != ";":
        line, column, cell = next(
            (line, k, cell) for line, row in sample for k, cell in enumerate(row) if "," in cell
        )
        raise FormatError(
            f"row {line}, column {column + 1}: {cell!r} is ambiguous: its comma may mark decimals "
            "or thousands. Say which with decimal=',' or decimal='.'."
        )
    return marks[0]


class Body(NamedTuple):
    """Reads the columns at `places` of a table's span, and the cells of the column `label`."""

    table: Table
    decimal: str
    places: list[int]
    label: int | None

    def read(self, file: TextFile) -> tuple[np.ndarray, np.ndarray | None]:
        """The numbers, and the labels."""
        first = self.table.rows[0].line
        shape, done = (self.table.end - first, len(self.places)), 0
        labels: list[str] = []
        x = self._room(shape, self._by_cell(self.table.rows[:1])[0].dtype)
        step = int(np.clip(_BLOCK_BYTES / file.line_bytes, 1, 2**14))
        with file.open() as text:
            remaining = itertools.islice(text, first - 1, self.table.end - 1)
            for line in range(first, self.table.end, step):
                lines = list(itertools.islice(remaining, step))
                values, cells = self._compiled(lines, x.dtype) or self._by_cell(
                    self._rows(lines, line)
                )
                if values.dtype.kind == "c" and x.dtype.kind != "c":
                    x, real = self._room(shape, values.dtype), x
                    x[:done] = real[:done]
                x[done : done + len(values)] = values
                done += len(values)
                labels += map(sys.intern, cells)
        return x[:done], None if self.label is None else np.array(labels, object)

    def _room(self, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
        check_size(shape, 2 * dtype.itemsize)  # leaving out a clock makes a copy
        return np.empty(shape, dtype)

    def _compiled(self, lines: list[str], dtype: np.dtype) -> tuple[np.ndarray, list[str]] | None:
        span, delimiter = self.table.span, self.table.delimiter
        used, count = [span[k] for k in self.places], len(self.table.rows[-1].cells)
        options: dict[str, Any] = {
            "delimiter": None if delimiter == " " else delimiter,
            "comments": None,
            "quotechar": '"',
        }
        plain = lines
        if self.decimal == "," or dtype.kind == "c":
            text = "".join(lines)
            text = (
                text.translate(_DECIMAL_COMMA) if self.decimal == "," and delimiter != "," else text
            )
            plain = (
                SPACED_COMPLEX.sub(r"\1", text).replace("i", "j") if dtype.kind == "c" else text
            ).split("\n")
        if (self.decimal, delimiter) == (",", ",") or max(used, default=0) >= count:
            return None
        # A field for every cell makes the parser refuse a ragged row.
        fields = [(str(k), dtype if k in used else "U1") for k in range(count)]
        try:
            with warnings.catch_warnings(action="error"):
                found = np.loadtxt(plain, fields, ndmin=1, **options)
                cells: Iterable[str] = (
                    []
                    if self.label is None
                    else np.loadtxt(lines, object, usecols=span[self.label], ndmin=1, **options)
                )
        except (ValueError, UserWarning):
            return None
        values = np.empty((len(found), len(used)), dtype)
        for k, place in enumerate(used):
            values[:, k] = found[str(place)]
        has_more = any(
            np.char.strip(found[str(k)]).astype(bool).any() for k in range(span.stop, count)
        )
        has_comment = 0 not in used and bool(np.isin(found["0"], ["#", "%"]).any())
        has_gap = len(span) == 1 and len(found) < len(lines)
        if has_more or has_comment or has_gap or not np.isfinite(values).all():
            return None
        return values, [cell.strip() for cell in cells]

    def _rows(self, lines: list[str], first: int) -> list[Row]:
        rows = []
        for number, line in enumerate(lines, first):
            line = line.rstrip("\r\n\x1a").lstrip("\ufeff")
            if has_cells(line):
                rows.append(Row(number, split(line, self.table.delimiter)))
            elif not is_comment(line) and (len(self.table.span) == 1 or line.strip(" ")):
                # It may be a lost snapshot, so it is never passed over.
                raise FormatError(
                    f"row {number}, column 1: the cell is empty, and so is the rest of the row. "
                    "Fill the row in, or delete it."
                )
        return rows

    def _by_cell(self, rows: list[Row]) -> tuple[np.ndarray, list[str]]:
        span = self.table.span
        for row in rows:
            self._check(row)
        values = np.array([[self._number(row, k) for k in self.places] for row in rows])
        cells = [] if self.label is None else [row.cells[span[self.label]] for row in rows]
        return values.reshape(len(rows), len(self.places)), cells

    def _check(self, row: Row) -> None:
        (line, cells), width = row, self.table.span.stop
        for k in range(1, len(cells) if self.table.delimiter == " " else 0):
            if _DETACHED_IMAGINARY.fullmatch(cells[k]) and cells[k - 1][-1:] not in "ijIJ)":
                raise FormatError(
                    f"row {line}, column {k}: '{cells[k - 1]} {cells[k]}' is ambiguous: one "
                    "complex number or two. Separate the cells with commas or tabs."
                )
        # Words beside the table are remarks, and numbers may be their values.
        extra = next((cell for cell in cells[width:] if cell), None)
        if len(cells) < width or (extra is not None and (is_number(extra) or is_missing(extra))):
            raise FormatError(
                f"row {line} is ragged: it has {len(cells)} columns where the others have {width}, "
                f"so column {min(len(cells), width) + 1} is missing or extra. Repair that row."
            )

    def _number(self, row: Row, k: int) -> float | complex:
        cell = row.cells[self.table.span[k]]
        if (value := parse(cell, self.decimal)) is not None:
            return value
        fault = f"{cell!r} is not a finite number" if cell else "the cell is empty"
        if is_number(cell):
            fault = f"{cell!r} does not use this file's decimal mark, {self.decimal!r}"
        name = self.table.names()[k]
        header = ", or skip_rows= if it is no data" * (row.line < self.table.rows[0].line + 20)
        raise FormatError(
            f"row {row.line}, column {k + 1}{f' ({name})' * bool(name)}: {fault}. Repair it, or "
            f"leave the column out with columns={header}."
        )
