"""Spreadsheets, as the text that they would be saved as."""

import contextlib
import tempfile
import warnings
from pathlib import Path

from mtjax._base.extras import require
from mtjax.io._limits import FormatError
from mtjax.io._recordings.samples import Opened, Request
from mtjax.io._text.lines import TextFile
from mtjax.io._text.numbers import is_number
from mtjax.io._text.table import open_table


def _cell(value: object) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "'").split())


def open_xlsx(path: Path, request: Request) -> Opened:
    """The table on the named sheet, or on the only one with rows of numbers."""
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions that are not read
        book = require("openpyxl", "io").load_workbook(path, read_only=True, data_only=True)
    with contextlib.closing(book), tempfile.TemporaryDirectory() as folder:
        sheets = {sheet.title: sheet for sheet in book.worksheets}

        def has_numbers(name: str) -> bool:
            sheets[name].reset_dimensions()  # some writers state them wrongly
            rows = sheets[name].iter_rows(max_row=1000, values_only=True)
            return sum(any(is_number(_cell(value)) for value in row) for row in rows) > 1

        found = [name for name in sheets if has_numbers(name) and request.variable in (None, name)]
        if len(found) != 1:
            count = "several sheets" if found else f"no sheet {request.variable or ''}".strip()
            raise FormatError(
                f"it has {count} of numbers. Choose with variable=NAME from: {', '.join(sheets)}."
            )
        text = Path(folder, "sheet.tsv")
        with text.open("w", encoding="utf-8") as file:
            for row in sheets[found[0]].iter_rows(values_only=True):
                file.write("\t".join(map(_cell, row)) + "\n")
        return open_table(TextFile(text), request, "\t")
