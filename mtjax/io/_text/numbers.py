"""Numbers as people and spreadsheets spell them."""

import cmath
import re
from collections.abc import Iterable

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
_MISSING = re.compile(r"[-+]?(?:nan|inf|infinity)|n/?a|null|none|#.*[!?a]|[-?.]*", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or a spelling of "no value"."""
    return bool(_MISSING.fullmatch(cell))


def parse(cell: str, decimal: str) -> float | complex | None:
    """The finite number in a cell, or None."""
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
