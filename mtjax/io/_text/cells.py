"""Cutting lines into cells, and the numbers and sample rates that people spell in them."""

import cmath
import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from mtjax._base.warn import muting_library
from mtjax._data.clocks import HERTZ, SECONDS
from mtjax.io._recordings.variables import RATE_NAME

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}")
_PLAIN = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]*)?(?:e[-+]?[0-9]{1,2})?")
_COMPLEX = re.compile(
    rf"(?:(?P<real>[-+]?{_UNSIGNED})\s*(?=[-+]))?(?P<signs>(?:[-+]\s*){{0,2}})"
    rf"(?P<imag>{_UNSIGNED})?\s*\*?\s*(?:im|[ij])"
)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"}
)
_TIME_OF_DAY = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?)")
_MISSING = re.compile(r"[-+]?(?:nan|inf|infinity)|n/?a|null|none|#.*[!?a]|[-?.]*", re.IGNORECASE)


class Number(str):
    """A workbook's numeric cell, which has no decimal mark to settle."""


class Word(str):
    """A workbook's text cell that is a name, even if it looks like a number."""


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or a spelling of "no value"."""
    return bool(_MISSING.fullmatch(cell))


def parse(cell: str, decimal: str) -> float | complex | None:
    """The finite number in a cell, or None."""
    if isinstance(cell, Number | Word):
        return float(cell) if isinstance(cell, Number) else None
    if _PLAIN.fullmatch(cell) and (decimal == "." or "." not in cell):  # most cells
        return float(cell)
    text = cell.translate(_TYPOGRAPHY).lower()
    if text[:1] == "(" and text[-1:] == ")" and ("j" in text or "i" in text):
        text = text[1:-1].strip()
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-+\d{decimal}]", "", text)
    if ("." if decimal == "," else ",") in text:
        return None
    text = text.replace(",", ".")
    value: float | complex
    if _REAL.fullmatch(text):
        value = float(text)
    elif (match := _COMPLEX.fullmatch(text)) and (match["imag"] or match["real"]):
        sign = (-1) ** match["signs"].count("-")
        value = complex(float(match["real"] or 0), sign * float(match["imag"] or 1))
    else:
        return None
    return value if cmath.isfinite(value) else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def decimal_marks(cells: Iterable[str]) -> list[str]:
    """The decimal marks that the cells allow, the likelier first; one if it does not matter."""
    votes, differ = {".": 0, ",": 0}, False
    for cell in cells:
        if _PLAIN.fullmatch(cell) and "." not in cell:  # a whole number has no vote
            continue
        point, comma = parse(cell, "."), parse(cell, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        differ |= point is not None and point != comma and "," in cell
    if any(votes.values()) or not differ:
        return [max(votes, key=votes.__getitem__)]
    return [",", "."]


def _of_day(cell: str) -> float:
    found = _TIME_OF_DAY.search(cell)
    if not found or not (found[1] or "." in found[3]):  # 10:30 may be hours or minutes
        return np.nan
    return 3600 * float(found[1] or 0) + 60 * float(found[2]) + float(found[3])


def _of_dates(texts: np.ndarray) -> np.ndarray:
    """ISO dates in seconds, and NaN for any cell that is none."""

    def in_seconds(texts: np.ndarray) -> np.ndarray:
        dates = np.where(np.char.count(texts, "-") >= 2, texts, "NaT").astype("M8[us]")
        return (dates - np.datetime64(0, "us")) / np.timedelta64(1, "s")

    with contextlib.suppress(ValueError):
        return in_seconds(texts)
    found = np.full(len(texts), np.nan)
    for k in range(len(texts)):
        with contextlib.suppress(ValueError):
            found[k] = in_seconds(texts[k : k + 1])[0]
    return found


def as_values(cells: Sequence[str] | np.ndarray, decimal: str) -> np.ndarray:
    """A column that is no channel: its numbers, or its dates and times in seconds, or else NaN."""
    texts = np.char.strip(np.asarray(cells, str))
    if decimal == "," and len(texts):
        texts = np.char.replace(texts, ",", ".")
    with contextlib.suppress(ValueError):
        return np.where(texts == "", "nan", texts).astype(float)
    with muting_library(message=".*timezone"):
        if (
            np.median(np.char.count(texts, "-")) >= 2
            and not np.isnan(dates := _of_dates(texts)).all()
        ):
            return dates
    values = (parse(text, ".") if ":" not in text else _of_day(text) for text in texts.tolist())
    return np.array([np.nan if value is None else value.real for value in values])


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
        return list(map(str.strip, line.split(delimiter)))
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


INTERVAL_NAME = re.compile(
    r"(sampl(e|ing)[ _]?(interval|period)|delta[ _]?[xt]|x?increment|dt)\b", re.I
)
_SETTING = re.compile(
    r"\s*([^\d=:(\[]+?)\s*(?:[(\[](\w+)[)\]])?\s*[=:]*\s*([-+\d.,]+(?:e[-+]?\d+)?)\s*([\w/]*)", re.I
)


def declared_rate(notes: Sequence[Sequence[str]], decimal: str) -> float | None:
    """From a setting such as "Sample rate = 250 Hz", or an interval's name above its value."""
    texts = [" ".join(cells) for cells in notes]
    for upper, lower in itertools.pairwise(notes):
        texts += [
            f"{name} {value}"
            for name, value in zip(upper, lower, strict=False)
            if name.lower() == "increment"
        ]
    for found in filter(None, map(_SETTING.match, texts)):
        value, unit = parse(found[3], decimal), (found[2] or found[4]).lower()
        if not isinstance(value, float) or value <= 0:
            continue
        if RATE_NAME.fullmatch(found[1]) and unit in HERTZ:
            return value * HERTZ[unit]
        if INTERVAL_NAME.fullmatch(found[1]) and (unit in SECONDS or not unit or unit[0].isdigit()):
            return float(f"{1 / (value * SECONDS.get(unit, 1)):.9g}")
    return None
