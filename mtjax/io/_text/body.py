"""The rows of a table as numbers. NumPy's parser does the work, a block of lines at a time.

A block that it refuses is read cell by cell, which knows more spellings and can name a fault.
"""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtjax._base.warn import warn
from mtjax.io._limits import FormatError, check_size
from mtjax.io._text.cells import (
    SPACED_COMPLEX,
    as_values,
    decimal_marks,
    has_cells,
    is_comment,
    is_missing,
    is_number,
    parse,
    split,
)
from mtjax.io._text.layout import OFTEN_EMPTY, Row, Table
from mtjax.io._text.lines import TextFile

_BLOCK_BYTES = 2**16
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


def empty_row(line: int) -> FormatError:
    """It may be a lost snapshot, so it is never passed over."""
    return FormatError(
        f"row {line}, column 1: the cell is empty, and so is the rest of the row. Fill the row in, "
        "or delete it."
    )


class Block(NamedTuple):
    """Some rows of a table: the channels, and the cells of each column that is read aside."""

    values: np.ndarray
    cells: Sequence[Sequence[str] | np.ndarray]


class Body(NamedTuple):
    """Reads the columns at `places` of a table's span, which must hold numbers, and those at
    `aside`, which may hold anything."""

    table: Table
    decimal: str
    places: list[int]
    aside: list[int]

    def in_text(self, file: TextFile) -> Iterator[Block]:
        """The blocks of a text file."""
        first, dtype = self.table.rows[0].line, self.by_cell(self.table.rows[:1]).values.dtype
        commented: list[int] = []
        for lines in file.blocks(first - 1, self.table.end - 1, _BLOCK_BYTES):
            block = self._compiled(lines, dtype) or self.by_cell(
                self._rows(lines, first, commented)
            )
            first, dtype = first + len(lines), np.result_type(dtype, block.values)
            yield block
        if commented:
            warn(
                f"Passed over {len(commented)} row(s) of numbers that start with # or %, from row "
                f"{commented[0]}."
            )

    def gathered(
        self, blocks: Iterable[Block], label: int | None
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The channels, and each column aside: as text for the label, and else `as_values`."""
        shape, done = (self.table.end - self.table.rows[0].line, len(self.places)), 0
        x = self._room(shape, np.dtype(float))
        aside = [np.empty(shape[0], object if k == label else float) for k in self.aside]
        for values, cells in blocks:
            if values.dtype.kind == "c" and x.dtype.kind != "c":
                x, real = self._room(shape, values.dtype), x
                x[:done] = real[:done]
            rows, done = slice(done, done + len(values)), done + len(values)
            x[rows] = values
            for column, own in zip(aside, cells, strict=True):
                is_text = column.dtype == object
                column[rows] = (
                    [sys.intern(str(c).strip()) for c in own]
                    if is_text
                    else as_values(own, self.decimal)
                )
        return x[:done], [column[:done] for column in aside]

    def _room(self, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
        check_size(shape, 2 * dtype.itemsize)  # leaving out a clock makes a copy
        return np.empty(shape, dtype)

    def _compiled(self, lines: list[str], dtype: np.dtype) -> Block | None:
        span, delimiter = self.table.span, self.table.delimiter
        used, count = [span[k] for k in self.places], len(self.table.rows[-1].cells)
        aside = [span[k] for k in self.aside]
        options: dict[str, Any] = {
            "delimiter": None if delimiter == " " else delimiter,
            "comments": None,
            "quotechar": '"',
        }
        plain = lines
        if self.decimal == "," or dtype.kind == "c":
            text = "\n".join(lines)
            text = (
                text.translate(_DECIMAL_COMMA) if self.decimal == "," and delimiter != "," else text
            )
            plain = (
                SPACED_COMPLEX.sub(r"\1", text).replace("i", "j") if dtype.kind == "c" else text
            ).split("\n")
        if (self.decimal, delimiter) == (",", ",") or max(used + aside, default=0) >= count:
            return None
        if not any(map(str.strip, lines)):  # of which NumPy would warn
            return None
        # A field for every cell makes the parser refuse a ragged row.
        fields = [(str(k), dtype if k in used else "U1") for k in range(count)]
        try:
            found = np.loadtxt(plain, fields, ndmin=1, **options)
            cells = np.loadtxt(lines, object, usecols=aside, ndmin=2, **options).T if aside else ()
        except ValueError:
            return None
        if used == list(range(count)):
            values = found.view(dtype).reshape(len(found), count)
        else:
            values = np.array([found[str(k)] for k in used], dtype).reshape(len(used), len(found)).T
        has_more = any(
            np.char.strip(found[str(k)]).astype(bool).any() for k in range(span.stop, count)
        )
        has_comment = 0 not in used and bool(np.isin(found["0"], ["#", "%"]).any())
        has_gap = len(span) == 1 and len(found) < len(lines)
        if has_more or has_comment or has_gap or not np.isfinite(values).all():
            return None
        return Block(values, list(cells))

    def _rows(self, lines: list[str], first: int, commented: list[int]) -> list[Row]:
        rows = []
        for number, line in enumerate(lines, first):
            line = line.rstrip("\r\n\x1a").lstrip("\ufeff")
            if has_cells(line):
                rows.append(Row(number, split(line, self.table.delimiter)))
            elif is_comment(line):
                row = Row(number, split(line.lstrip("#% "), self.table.delimiter))
                if all(is_number(row.cell(self.table.span[k])) for k in self.places):
                    commented.append(number)
            elif len(self.table.span) == 1 or line.strip(" "):
                raise empty_row(number)
        return rows

    def by_cell(self, rows: list[Row]) -> Block:
        """These rows, each checked."""
        span = self.table.span
        for row in rows:
            self._check(row)
        values = np.array([[self._number(row, k) for k in self.places] for row in rows])
        cells = [[row.cell(span[k]) for row in rows] for k in self.aside]
        return Block(values.reshape(len(rows), len(self.places)), cells)

    def _check(self, row: Row) -> None:
        (line, cells), width = row, self.table.span.stop
        for k in range(1, len(cells) if self.table.delimiter == " " else 0):
            if _DETACHED_IMAGINARY.fullmatch(cells[k]) and cells[k - 1][-1:] not in "ijIJ)":
                raise FormatError(
                    f"row {line}, column {k}: '{cells[k - 1]} {cells[k]}' is ambiguous: one "
                    "complex number or two. Separate the cells with commas or tabs."
                )
        # Words beside the table are remarks, and numbers may be their values.
        extra = next((cell for cell in cells[width:] if cell), "")
        header = self.table.headings[0] if self.table.headings else Row(0, [])
        is_extra = bool(extra) and (is_number(extra) or is_missing(extra))
        is_extra = is_extra and not OFTEN_EMPTY.fullmatch(header.cell(cells.index(extra, width)))
        if len(cells) < self.table.filled or is_extra:
            raise FormatError(
                f"row {line} is ragged: it has {len(cells)} columns where the others have {width}, "
                f"so column {min(len(cells), width) + 1} is missing or extra. Repair that row."
            )

    def _number(self, row: Row, k: int) -> float | complex:
        cell = row.cell(self.table.span[k])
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
