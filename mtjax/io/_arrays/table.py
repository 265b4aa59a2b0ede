"""A small table in which every cell counts, and matching its names to a recording's channels.

Unlike a recording it has no clock, no trigger and no totals, so nothing is passed over for one.
"""

import collections
import re
from collections.abc import Container, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mtjax._base.warn import warn
from mtjax.io._limits import FormatError
from mtjax.io._read import open_stored
from mtjax.io._text.cells import (
    decimal_marks,
    find_delimiter,
    has_cells,
    is_comment,
    is_missing,
    is_number,
    parse,
    split,
)
from mtjax.io._text.layout import Row
from mtjax.io._text.lines import TextFile
from mtjax.io._text.sheets import filled_rows

# The words that head a column of names or numbers.
_NAMING = {
    *("name", "id", "label", "code", "index", "idx", "no", "nr", "num", "number", "unnamed"),
    *("network", "net", "station", "sta", "location", "loc", "channel", "chan", "cha", "ch"),
    *("sensor", "mic", "microphone", "hydrophone", "geophone", "element", "antenna", "electrode"),
    "receiver",
}
# What R, MATLAB, polars and spreadsheets call columns that have no names.
_DEFAULT_TITLE = re.compile(r"((v|var|col|column)[ _]?\d+)?", re.IGNORECASE)
_UNIT = r"[(\[].*[)\]]|[kcm]?m|ft|in|deg|rad|°|-?"
# The parts of a seismic channel's name, in their order.
_SEED_PARTS = ("net", "sta", "loc", "cha")


def words_of(title: str) -> list[str]:
    """The words and numbers in a column's title, in lower case."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title).replace("°", " deg ")
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


class SmallTable(NamedTuple):
    """Its columns' titles, which are empty without a header, and its rows. Without a header,
    `remarks` are the comments above it, which may be anything."""

    titles: list[str]
    rows: list[Row]
    decimal: str
    remarks: Sequence[str] = ()

    def cells(self, k: int) -> list[str]:
        """A column as it is written."""
        return [row.cell(k) for row in self.rows]

    def is_text(self, k: int) -> bool:
        """Whether most of a column's cells are no numbers."""
        return 2 * sum(map(is_number, self.cells(k))) < len(self.rows)

    def numbers(self, k: int) -> np.ndarray:
        """A column's values. Every cell must hold one."""
        values = [parse(cell, self.decimal) for cell in self.cells(k)]
        for row in (row for row, value in zip(self.rows, values, strict=True) if value is None):
            fault = f"{row.cell(k)!r} is no finite number" if row.cell(k) else "the cell is empty"
            raise FormatError(f"row {row.line}, column {k + 1}: {fault}. Repair it.")
        return np.array(values)

    def counts(self, k: int, firsts: Container[int] = (0, 1)) -> bool:
        """Whether a column numbers the rows, from one of these, in any order."""
        cells = sorted(int(cell) if cell.isdecimal() else -1 for cell in self.cells(k))
        return cells[0] in firsts and cells == list(range(cells[0], cells[0] + len(cells)))

    def is_naming(self, k: int) -> bool:
        """Whether a column says which sensor a row is for: by its title, or else by its cells."""
        if words := [word.removesuffix("s") for word in words_of(self.titles[k])]:
            return {*words} - {"0"} <= _NAMING and words[0] in _NAMING
        if len(self.titles) < 2 or (k and any(self.titles)):
            return False
        return any(self.titles) or all(
            re.search(r"[^\W\d]", c) and not is_number(c) for c in self.cells(k)
        )

    def seems_numbered(self) -> bool:
        """Without a header, whether the first column counts in whole numbers beside fractions."""
        rest = (cell for row in self.rows for cell in row.cells[1:])
        has_fractions = any(not cell.lstrip("-").isdecimal() for cell in rest)
        return not any(self.titles) and len(self.rows) > 2 and self.counts(0) and has_fractions

    def order_for(self, naming: Sequence[int], channels: Sequence[str] | None) -> list[int]:
        """The row for each channel, by the names or the numbers in these columns."""
        parts = [k for part in _SEED_PARTS for k in naming if self.titles[k].lower()[:3] == part]
        joined = [".".join(row.cell(k) for k in parts) for row in self.rows]
        candidates = [joined] * (len(parts) > 1) + [self.cells(k) for k in naming]
        if channels and naming and not any(cell for k in naming for cell in self.cells(k)):
            raise FormatError(f"its column {self.titles[naming[0]]!r} is empty. Fill it in.")
        for names in candidates if channels else ():
            if order := matched(names, channels or ()):
                return order
        words = [
            names for names in candidates if not all(map(is_number, names)) and len({*names}) > 1
        ]
        numbered = [k for k in naming if self._numbers_sensors(k)]
        for names in words if channels else ():
            if not numbered or any(_places(names, channel) for channel in channels or ()):
                check_unmatched(names, channels or ())
                return list(range(len(self.rows)))
        places = np.argsort(self.numbers(numbered[0]) if numbered else range(len(self.rows)))
        if (np.diff(places) < 0).any():
            warn("The table's rows are put in the order of their sensor numbers, as channels.")
        return places.tolist()

    def _numbers_sensors(self, k: int) -> bool:
        """Whether it holds consecutive numbers in any order, and is no data frame's old index."""
        is_index = any(self.titles) and not {*words_of(self.titles[k])} - {"index", "unnamed", "0"}
        if is_index or not all(map(is_number, self.cells(k))):
            return False
        return bool((np.diff(np.sort(self.numbers(k))) == 1).all())


def _places(names: Sequence[str], channel: str) -> list[int]:
    """The names that are this channel's, or else parts of it, as BRP1 is of YJ.BRP1..EDF."""

    def is_part(name: str) -> bool:
        parts, own = iter(channel.lower().split(".")), list(filter(None, name.lower().split(".")))
        return bool(own) and all(part in parts for part in own)

    same = [k for k, name in enumerate(names) if name.lstrip("0") == channel.lstrip("0")]
    return same or [k for k, name in enumerate(names) if is_part(name)]


def matched(names: Sequence[str], channels: Sequence[str]) -> list[int] | None:
    """Each channel's place among these names, if it has exactly one."""
    found = [_places(names, channel) for channel in channels]
    return [places[0] for places in found] if all(len(places) == 1 for places in found) else None


def check_unmatched(names: Sequence[str], channels: Sequence[str]) -> None:
    """Names that do not all match are taken in their order, unless some show that to be wrong."""
    found = [_places(names, channel) for channel in channels]
    missing = [channel for channel, places in zip(channels, found, strict=True) if len(places) != 1]
    if len(names) != len(channels) or any(own and k not in own for k, own in enumerate(found)):
        raise FormatError(
            f"it has no entry, or several, for the channel {missing[0]!r}. It names "
            f"{', '.join(map(repr, names[:12]))}. Give each channel one."
        )
    warn(
        f"The table's names are not the recording's, so they are taken in their order: "
        f"{names[channels.index(missing[0])]!r} for {missing[0]!r}. Rename them if that is wrong."
    )


def _text_rows(file: TextFile) -> tuple[list[Row], dict[int, str]]:
    """The rows, and the comments by their lines."""
    lines = dict(enumerate(file.lines(0, file.length), 1))
    filled = [k for k, line in lines.items() if has_cells(line)]
    if not filled:
        raise FormatError("it is empty. Check that it is the right file.")
    delimiter = find_delimiter([lines[k] for k in filled[len(filled) // 2 :][:50]], None)
    if delimiter == " " and re.fullmatch(r"\D+", top := lines[filled[0]]) and "," in top:
        # Commas in words mark no decimals, and a cell such as 40.5 N may hold a space.
        delimiter = "," if len({lines[k].count(",") for k in filled}) == 1 else delimiter
    for k in range(filled[0], filled[-1]):  # a row of empty cells is a sensor that has been lost
        is_between = (
            k + 1 in filled
            and k - 1 in filled
            and any(map(is_number, split(lines[k - 1], delimiter)[1:]))
        )
        if is_between and lines[k].strip() and not has_cells(lines[k]) and not is_comment(lines[k]):
            raise FormatError(f"row {k} is empty. Fill it in, or delete it.")
    comments = {k: line.strip()[1:].strip() for k, line in lines.items() if is_comment(line)}
    return [Row(k, split(lines[k], delimiter)) for k in filled], comments


def _titles_in(remark: str) -> list[str]:
    """A comment as titles. It need not use its table's delimiter, and a unit may follow a space."""
    if delimiter := next((mark for mark in "\t;|," if mark in remark), None):
        return split(remark, delimiter)
    return re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", remark)


def _is_units(row: Row) -> bool:
    return all(re.fullmatch(_UNIT, cell) for cell in row.cells) or len({*row.cells}) < len(
        row.cells
    )


def _stored_rows(path: Path, variable: str | None) -> tuple[list[Row], dict[int, str]]:
    if path.suffix.lower() == ".xlsx":
        return filled_rows(path, variable), {}
    if isinstance(stored := open_stored(path, variable), TextFile):
        return _text_rows(stored)

    values = (stored.samples.whole() + 0.0).tolist()
    rows = [Row(k, list(map(str, row))) for k, row in enumerate(values, 1)]
    return [Row(0, list(stored.names)), *rows] if stored.names else rows, {}


def read_table(path: Path, variable: str | None, sensors: int | None) -> SmallTable:
    """The table in a file of any format, under its header. It may be for so many sensors."""
    rows, comments = _stored_rows(path, variable)

    def has_digits(row: Row) -> bool:
        return any(re.fullmatch(r"[-+(−]*[\d.,]*\d.*", cell) for cell in row.cells)

    if not (numeric := list(filter(has_digits, rows))):
        raise FormatError("it holds no numbers. Check that it is the right file.")
    width = collections.Counter(row.width for row in reversed(numeric)).most_common(1)[0][0]
    # A header fills the table's width, and only titles and settings stand above it.
    first = next(
        (k for k, row in enumerate(rows) if is_number(row.cell(0))), rows.index(numeric[-1])
    )
    above = [
        k
        for k, row in enumerate(rows[:first])
        if not has_digits(row)
        and not all(map(is_missing, row.cells))
        and row.width >= min(width, max(2, width - 1))
    ]
    # Below a title such as "name", a row without digits is a spoilt one of the table.
    named = [j for j, k in enumerate(above) if rows[k].cell(0).lower() in _NAMING]
    if named and len({*rows[above[-1]].cells}) == len(rows[above[-1]].cells):
        above = above[: named[-1] + 1]
    start = above[-1] + 1 if above else 0
    while not above and rows[start].width < width and not has_digits(rows[start]):
        start += 1
    headers = [rows[k] for k in above[-1:]]
    if start - 2 in above and _is_units(headers[0]):
        headers.insert(0, rows[start - 2])
    rows = rows[start:]
    while rows[-1].width < width and not has_digits(rows[-1]):  # a closing note
        rows.pop()
    if not headers and _is_pandas_header(rows, sensors):
        rows = [Row(row.line, row.cells[not rows[0].cells[0] :]) for row in rows[1:]]
        width = rows[0].width
    remarks = [text for line, text in comments.items() if not headers and line < rows[0].line]
    for cells in map(_titles_in, remarks):
        # It may leave out the title of a first column of names.
        cells = [""] * (len(cells) == width - 1 and not is_number(rows[0].cell(0))) + cells
        headers = [Row(0, cells)] if Row(0, cells).width == width else headers
    width = max([width, *(row.width for row in headers[-1:])])
    for row in (row for row in rows if row.width > width):
        raise FormatError(
            f"row {row.line} has {row.width} cells, and the others {width}. Repair it."
        )
    titles = [" ".join(row.cell(k) for row in headers).strip() for k in range(width)]
    titles = [""] * width if all(map(_DEFAULT_TITLE.fullmatch, titles)) else titles
    marks = decimal_marks(cell for row in rows for cell in row.cells)
    return SmallTable(titles, rows, marks[0], remarks)


def _is_pandas_header(rows: Sequence[Row], sensors: int | None) -> bool:
    """Whether the first row only counts the columns. A sensor at (0, 1) looks the same."""
    cells = rows[0].cells[not rows[0].cells[0] :]
    if len(rows) < 2 or cells != [str(k) for k in range(len(cells))]:
        return False
    is_whole = any(cell.lstrip("-").isdecimal() for row in rows[1:] for cell in row.cells)
    return not rows[0].cells[0] or (
        len(rows) != sensors and (len(rows) - 1 == sensors or not is_whole)
    )
