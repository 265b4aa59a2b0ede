"""Numbers as people and spreadsheets spell them."""

import cmath
import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np

from mtjax._base.warn import muting_library

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}")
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


def as_values(cells: Sequence[str] | np.ndarray, decimal: str) -> np.ndarray:
    """A column that is no channel: its numbers, or its dates and times in seconds, or else NaN."""
    texts = np.char.strip(np.asarray(cells, str))
    if decimal == "," and len(texts):
        texts = np.char.replace(texts, ",", ".")
    with contextlib.suppress(ValueError):
        return np.where(texts == "", "nan", texts).astype(float)
    with contextlib.suppress(ValueError), muting_library(message=".*timezone"):
        if np.char.count(texts, "-").min() >= 2:
            return (texts.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    values = (parse(text, ".") if ":" not in text else _of_day(text) for text in texts.tolist())
    return np.array([np.nan if value is None else value.real for value in values])
