"""Steering vectors in a table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mtjax._base.warn import warn
from mtjax.io._arrays.table import SmallTable, check_unmatched, matched, read_table, words_of
from mtjax.io._limits import FormatError, explained
from mtjax.io._recordings.screen import is_named_as_other
from mtjax.io._text.cells import is_number

_SPELLINGS = {
    "real": "re real i",
    "imaginary": "im imag imaginary q",
    "magnitude": "mag magnitude abs amp amplitude gain",
    "phase": "phase arg",
}
_PARTS = {word: part for part, words in _SPELLINGS.items() for word in words.split()}
_INDICES = ("n", "k", "m", "pulse", "tap", "lag", "bin")
_RADIANS = {"deg": np.pi / 180, "degrees": np.pi / 180, "rad": 1.0, "radians": 1.0}
_UNDERSTOOD = (
    "A complex number is one cell such as 1+2j, or two columns: re and im, or magnitude and "
    "phase_deg or phase_rad. Several pairs are told apart by the rest of their names, as in re1."
)


def _part_in(title: str) -> str:
    return next((_PARTS[word] for word in words_of(title) if word in _PARTS), "")


def _vectors(table: SmallTable, places: Sequence[int]) -> tuple[list[str], np.ndarray]:
    """The names and the values of these columns, with each pair of parts as one."""
    groups: dict[str, dict[str, int]] = {}
    has_sizes = any(_part_in(title) == "magnitude" for title in table.titles)
    for k in places:
        words = ["phase" if has_sizes and w == "angle" else w for w in words_of(table.titles[k])]
        part = _part_in(" ".join(words))
        rest = "".join(word for word in words if word not in (*_PARTS, *_RADIANS, "part"))
        if "db" in words and part == "magnitude":
            raise FormatError(f"its column {table.titles[k]!r} is in dB. Give amplitudes.")
        groups.setdefault(rest if part else f" {k}", {}).setdefault(part, k)
    if sum(map(len, groups.values())) < len(places):
        raise FormatError(f"its header, {table.titles}, names a part twice. {_UNDERSTOOD}")
    names, columns = [], []
    for name, parts in groups.items():
        values = {part: table.numbers(k) for part, k in parts.items()}
        unit = _RADIANS.keys() & words_of(table.titles[parts.get("phase", 0)])
        if parts.keys() == {"real", "imaginary"}:
            columns.append(values["real"] + 1j * values["imaginary"])
        elif parts.keys() == {"magnitude", "phase"} and unit:
            columns.append(
                values["magnitude"] * np.exp(1j * _RADIANS[unit.pop()] * values["phase"])
            )
        elif len(parts) == 1 and not (
            "phase" in parts
            or words_of(table.titles[min(parts.values())])[:1] in (["im"], ["imag"])
        ):
            name = table.titles[min(parts.values())]
            columns += values.values()
        else:
            raise FormatError(f"its header, {table.titles}, is not understood. {_UNDERSTOOD}")
        names.append(name)
    return names, np.stack(columns, 1)


def read_vectors(
    path: Path, variable: str | None, channels: Sequence[str] | None, sensors: int, *, in_rows: bool
) -> np.ndarray:
    """The vectors in a table, `(K, p)`, in the order of the channels if both have names.

    Where neither names nor a lone row or column show which way they lie, `in_rows` says.
    """
    with explained(path, "a table of steering vectors"):
        table = read_table(path, variable, None if in_rows else sensors)
        is_understood = any(map(_part_in, table.titles)) or matched(table.titles, channels or ())
        if table.remarks and not is_understood:
            table = table._replace(titles=[""] * len(table.titles))
        if sensors > 2 and list(map(_part_in, table.cells(0))) == ["real", "imaginary"]:
            raise FormatError(f"it has its parts in rows. {_UNDERSTOOD}")
        places = range(len(table.titles))
        by_title = matched(table.titles, channels) if channels else None
        if by_title:
            return np.stack([table.numbers(k) for k in by_title], 1)
        is_row = len(table.rows) == 1 or (in_rows and len(places) == sensors)
        naming = [k for k in places if table.is_naming(k) and (table.is_text(k) or not is_row)]
        texts = (k for k in places if not any(map(is_number, table.cells(k))))
        others = (k for k in texts if table.titles[k] and k not in naming)
        naming += [k for k in others if not _part_in(table.titles[k])]
        first = table.titles[0].lower()
        if len(places) > 1 and not is_row and (is_named_as_other(first) or first in _INDICES):
            naming = sorted({0, *naming})
        if in_rows and len(places) == sensors + 1 and not naming:
            steps = np.diff(table.numbers(0))
            naming = [0] * bool(len(steps) and np.isreal(steps).all() and (steps.real > 0).all())
            if naming:
                warn(f"The first column of {path.name} is taken to label its vectors.")
        elif not in_rows and table.seems_numbered():
            warn(
                f"The first column of {path.name} is taken to number its rows. Add a header to say."
            )
            naming = [0]
        if not (rest := [k for k in places if k not in naming]):
            raise FormatError(f"it has no column of values, only {table.titles}.")
        titles, values = _vectors(table, rest)
        is_by_name = bool(channels) and any(matched(table.cells(k), channels or ()) for k in naming)
        if is_by_name or values.shape[1] == 1 or not (in_rows or len(values) == 1):
            if any(titles) and len(titles) > 1 and not np.iscomplexobj(values) and not in_rows:
                warn(f"The columns {titles} of {path.name} are taken for a subspace. {_UNDERSTOOD}")
            return values[table.order_for(naming, channels)].T
        if channels and all(titles):
            if order := matched(titles, channels):
                return values[:, order]
            check_unmatched(titles, channels)
        return values
