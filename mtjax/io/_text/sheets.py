"""Workbooks, whose cells have types."""

import contextlib
import datetime
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mtjax._base.imports import require
from mtjax._base.warn import muting_library, warn
from mtjax.io._limits import FormatError
from mtjax.io._recordings.samples import Opened, Request
from mtjax.io._text.body import Block, Body, empty_row
from mtjax.io._text.cells import Number, Word, is_comment, is_number
from mtjax.io._text.layout import Row, table_in
from mtjax.io._text.table import open_table

# The table must start in the first rows. Fewer show how wide it is, and which sheet it is on.
_HEAD_ROWS, _SURVEYED_ROWS, _TAIL_ROWS, _BLOCK_ROWS = 3000, 100, 100, 4096
# Columns that are read beyond those, so that a row that is too long is noticed.
_MARGIN = 16

Values = Sequence[object]


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(value)
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())


def _trimmed(values: Values) -> Values:
    """Without the empty end, which formatting can make 16384 cells long."""
    filled = len(values) - values.count(None)
    places = (k for k, value in enumerate(values) if value is not None)
    return values[: max(itertools.islice(places, filled), default=-1) + 1]


def _is_filled(values: Values) -> bool:
    return any(map(_cell, _trimmed(values)))


def _survey(sheet: Any) -> list[Values]:
    """The first rows that hold numbers."""
    if hasattr(sheet, "reset_dimensions"):
        sheet.reset_dimensions()  # some writers state them wrongly
    rows = map(_trimmed, sheet.iter_rows(max_row=_HEAD_ROWS, values_only=True))
    numeric = (row for row in rows if any(is_number(_cell(value)) for value in row))
    return list(itertools.islice(numeric, _SURVEYED_ROWS))


def _load(path: Path, **options: bool) -> contextlib.closing[Any]:
    with muting_library(module="openpyxl"):  # of styles and extensions that are not read
        return contextlib.closing(require("openpyxl", "io").load_workbook(path, **options))


def _check_formulas(
    path: Path, name: str, rows: Sequence[Values], width: int, request: Request
) -> None:
    """A formula that was never calculated reads as an empty cell."""
    with _load(path, read_only=True) as book:
        book[name].reset_dimensions()
        written = list(
            book[name].iter_rows(max_row=_SURVEYED_ROWS, max_col=width, values_only=True)
        )
    columns = {
        k
        for given, stored in zip(written, rows, strict=False)
        for k, value in enumerate(given)
        if value is not None and (k >= len(stored) or stored[k] is None)
    }
    for k in sorted(columns) if request.columns is None else ():
        warn(
            f"In {path.name}, column {k + 1} has formulas with no stored values, which read as "
            "empty cells. Save it from a spreadsheet."
        )


def _fill_down(rows: list[list[object]], merged: Sequence[Any], column: int) -> None:
    """A label that is merged down a column belongs to each of its rows."""
    for area in (area for area in merged if area.min_col <= column + 1 <= area.max_col):
        for row in rows[area.min_row : area.max_row]:
            row[column] = rows[area.min_row - 1][area.min_col - 1]


def _row(line: int, values: Values) -> Row:
    return Row(line, [_cell(value) for value in values])


def _with_text_header(rows: list[Row]) -> list[Row]:
    """Text cells just above the first numeric ones are names, even if they look like numbers."""
    first = next(
        (k for k, row in enumerate(rows) if any(isinstance(c, Number) for c in row.cells)), 0
    )
    above = [row for row in rows[:first] if any(map(is_number, row.cells))]
    if len(above) != 1 or above[0] is not rows[first - 1]:
        return rows
    line, cells = above[0]
    if first > 1 and sum(map(bool, rows[first - 2].cells)) >= sum(map(bool, cells)) > 1:
        return rows  # it has a header of its own
    if not all(cell.isdigit() for cell in cells if is_number(cell)):
        warn(f"Row {line} holds text above the numbers, and is taken for a header.")
    return [*rows[: first - 1], Row(line, list(map(Word, cells))), *rows[first:]]


def _chosen_sheet(book: Any, variable: str | None) -> tuple[str, int]:
    """The name of the sheet to read, and how many of its columns."""
    names = [sheet.title for sheet in book.worksheets]
    surveys = {name: _survey(book[name]) for name in names if variable in (None, name)}
    found = [name for name, rows in surveys.items() if len(rows) > 1]
    found = found or [name for name, rows in surveys.items() if rows or len(surveys) == 1]
    if len(found) != 1:
        count = "several sheets" if found else f"no sheet {variable or ''}".strip()
        raise FormatError(
            f"it has {count} of numbers. Choose with variable=NAME from: {', '.join(names)}."
        )
    width = max(map(len, surveys[found[0]]), default=0) + _MARGIN
    return found[0], width


def filled_rows(path: Path, variable: str | None) -> list[Row]:
    """The rows of the sheet that `open_xlsx` would read."""
    with _load(path, read_only=True, data_only=True) as book:
        name, width = _chosen_sheet(book, variable)
        rows = enumerate(book[name].iter_rows(max_col=width, values_only=True), 1)
        return [_row(k, _trimmed(row)) for k, row in rows if _is_filled(row)]


def open_xlsx(path: Path, request: Request) -> Opened:
    """The table on the named sheet, or on the only one with rows of numbers."""
    # Only a workbook that is loaded whole knows its merged cells, which matter for labels alone.
    with _load(path, read_only=request.label is None, data_only=True) as book:
        name, width = _chosen_sheet(book, request.variable)
        rows = list(map(list, book[name].iter_rows(max_col=width, values_only=True)))
        merged = [] if request.label is None else list(book[name].merged_cells.ranges)
    _check_formulas(path, name, rows, width, request)
    lines = [k for k, row in enumerate(rows, 1) if k > request.skip_rows and _is_filled(row)]
    notes = {k for k in lines if is_comment(_cell(rows[k - 1][0]))}
    comments = [
        Row(k, [cell.lstrip("#% ") for cell in _row(k, rows[k - 1]).cells]) for k in sorted(notes)
    ]
    lines = [
        k
        for k in lines
        if k not in notes or sum(isinstance(v, int | float) for v in rows[k - 1]) > 1
    ]
    head, tail = (
        [_row(k, rows[k - 1]) for k in part] for part in (lines[:_HEAD_ROWS], lines[-_TAIL_ROWS:])
    )
    table = table_in(_with_text_header(head), tail, comments, "\t")

    def blocks(body: Body) -> Iterator[Block]:
        used = [k for k in lines if table.rows[0].line <= k < table.end]
        if empty := [a + 1 for a, b in itertools.pairwise(used) if b > a + 1]:
            if len(table.span) == 1:
                raise empty_row(empty[0])
            warn(
                f"Passed over {len(empty)} stretch(es) of empty rows in the table, from row "
                f"{empty[0]}."
            )
        if merged:
            _fill_down(rows, merged, table.span[body.aside[-1]])
        for first in range(0, len(used), _BLOCK_ROWS):
            yield body.by_cell([_row(k, rows[k - 1]) for k in used[first : first + _BLOCK_ROWS]])

    return open_table(table, blocks, request)
