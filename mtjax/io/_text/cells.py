"""Cutting lines into cells."""

import csv
import re

from mtjax.io._text.numbers import is_number

SPACED_COMPLEX = re.compile(r"(?<=[\d.])\s+([-+])\s+(?=[-+]?[\d.,]+(?:[eE][-+]?\d+)?\*?[ijIJ])")
# A spreadsheet's #N/A or ##### is a cell, not a comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z]|##+\s*([,;\t]|$))|%)")


def is_comment(line: str) -> bool:
    """Whether the line starts with # or %."""
    return bool(_COMMENT.match(line))


def has_cells(line: str) -> bool:
    """Whether the line is neither a comment nor empty."""
    return bool(line.strip(' \t;,|"\r\n\x1a')) and not is_comment(line)


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, trimmed."""
    if delimiter == " ":
        line = re.sub(r"[ \t]+", " ", SPACED_COMPLEX.sub(r"\1", line).strip())
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that splits the most of these lines into nothing but numbers."""

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [[cell for cell in split(line, delimiter) if cell] for line in lines]
        share = sum(sum(map(is_number, row)) / len(row) for row in rows if row)
        return round(share / len(lines), 1), any(len(row) > 1 for row in rows)

    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    common = [d for d in "\t;|," if 2 * sum(d in line for line in bare) >= len(lines)]
    for delimiter in common:
        if delimiter != "," and merit(delimiter)[0] > 0:
            return delimiter
    if "," in common and decimal != ",":
        spaced = [split(line, " ") for line in lines]
        if any(cell[-1:] == "," for row in spaced for cell in row):
            return ","
        return max(", ", key=merit)
    return max(" \0", key=merit)  # the second splits nothing: one column
