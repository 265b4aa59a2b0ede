"""Where the sensors are, in metres east, north and up."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mtjax._base.warn import warn
from mtjax.io._arrays.stations import at_time, is_xml, station_xml
from mtjax.io._arrays.table import SmallTable, read_table, words_of
from mtjax.io._limits import FormatError, explained
from mtjax.io._text.layout import Row

_SPELLINGS = {
    "east": "east easting eastings eastward e de ew",
    "north": "north northing northings northward n dn ns",
    "x": "x dx",
    "y": "y dy",
    "up": "up u z dz height h elevation elev ele el altitude alt stel",
    "depth": "depth down stdp",
    "lat": "lat latitude lats stla",
    "lon": "lon long lng longitude lons stlo",
    # The other numbers of a seismic station list, which say nothing of a place.
    "": "azimuth dip scale sample date time comment comments note notes",
}
_AXES = {word: axis for axis, words in _SPELLINGS.items() for word in words.split()}
_FILLERS = {"pos", "position", "coord", "coordinate", "offset", "local", "rel", "relative", "utm"}
_FILLERS |= {"axis", "loc", "location", "point", "distance", "dist", "coordinates", "positions"}
_FILLERS |= {"wgs", "84", "decimal", "sensor", "station", "mic", "asl", "freq", "rate", "gps"}
_LENGTHS = {
    1.0: "m meter meters metre metres",
    1e3: "km kilometer kilometers kilometre kilometres",
    1e-2: "cm centimeter centimeters centimetre centimetres",
    1e-3: "mm millimeter millimeters millimetre millimetres",
    0.3048: "ft foot feet",
    0.0254: "in inch inches",
}
_METRES = {word: unit for unit, words in _LENGTHS.items() for word in words.split()}
_DEGREES = dict.fromkeys(("deg", "degree", "degrees", "dd"), 1.0)
_DEGREES |= dict.fromkeys(("rad", "radian", "radians"), 180 / np.pi)
_UNDERSTOOD = (
    "Name the columns east and north, easting and northing, x and y, or lat and lon; perhaps with "
    "up, z, elevation or depth; and with a unit such as m, km, cm, mm, ft or deg, as in east_km. A "
    "column such as name, station, channel or sensor says which sensor a row is for."
)
_ANGLE = re.compile(
    r"""(-?[\d.]+)(?:[°:]\s*(?:([\d.]+)['′:]?\s*(?:([\d.]+)["″']*)?)?)?\s*([NSEW]?)"""
)
# WGS 84: the equator's radius in metres, and the square of the eccentricity.
_RADIUS, _ECCENTRICITY = 6_378_137.0, 6.694_379_99e-3


class Column(NamedTuple):
    """A coordinate's place in the table, and its unit in metres or degrees, if it has one."""

    place: int
    unit: float | None


def _axis_of(title: str) -> tuple[str, float | None] | None:
    """The coordinate that a title names, and its unit, if all of its words are understood."""
    apart = re.sub(r"(?i)(pos(ition)?|coord(inate)?s?|loc|axis)(?![a-z]{2})", r" \1 ", title)
    apart = re.sub(r"(?i)\b(e)[-/]w\b|\b(n)[-/]s\b", r"\1\2", apart)
    apart = re.sub(r"^([XYZ])([kcm]?m)$", r"\1 \2", apart)
    words = [word for word in words_of(apart) if word not in _FILLERS | {"coords", "s"}]
    words = words[:-2] + words[-1:] if words[-2:-1] == ["in"] else words  # as in "x in metres"
    axes = [_AXES[word] for word in words if word in _AXES]
    units = [word for word in words if word not in _AXES]
    is_angle = bool({"lat", "lon"} & {*axes} or _DEGREES.keys() & {*units})
    if is_angle:  # as in degrees_north, and lat (°N)
        axes = [{"east": "lon", "x": "lon", "north": "lat", "y": "lat"}.get(a, a) for a in axes]
    known = _DEGREES if is_angle else _METRES
    axes = [axis for axis in axes if axis not in ("x", "y")] or axes  # as in x_north
    if len({*axes}) != 1 or len(units) > 1 or not {*units} <= known.keys():
        return None
    return axes[0], known[units[0]] if units else None


def _columns(table: SmallTable) -> tuple[dict[str, Column], list[int]]:
    """The coordinates, and the columns that name the sensors."""
    places = range(len(table.titles))
    naming = [k for k in places if table.is_naming(k)]
    if not any(table.titles):
        is_flat = len(places) < 3 or any(len({*table.cells(k)}) == 1 for k in places)
        is_numbered = table.seems_numbered() or (table.counts(0) and "0" not in table.cells(0))
        if (len(places) == 4 and table.counts(0)) or (is_numbered and not is_flat and not naming):
            warn("The first column of the positions is taken to number them. Add a header to say.")
            naming = [0]
        elif not is_flat and not naming and table.counts(0, range(2, 10**9)):
            warn("The positions' first column is taken as east. If it numbers them, add a header.")
        rest = [k for k in places if k not in naming]
        if len(rest) not in (2, 3):
            raise FormatError(
                f"it has {len(rest)} column(s) of numbers, where a sensor's row is east, north and "
                f"perhaps up. For a line, add a column of zeros. {_UNDERSTOOD}"
            )
        return {a: Column(k, None) for a, k in zip(("x", "y", "up"), rest, strict=False)}, naming
    found, unknown = dict[str, Column](), list[int]()
    for k in (k for k in places if k not in naming):
        axis = _axis_of(table.titles[k])
        if not any(table.cells(k)):
            warn(f"The column {table.titles[k]!r} of the positions is empty, and is left out.")
        elif table.titles[k].lower() == "n" and table.counts(k) and k == 0 < len(places) - 2:
            naming.append(k)
        elif axis and axis[0] not in found.keys() - {""}:
            found[axis[0]] = Column(k, axis[1])
        elif axis:
            raise FormatError(f"its column {table.titles[k]!r} is not understood. {_UNDERSTOOD}")
        else:
            (naming if table.is_text(k) else unknown).append(k)
    if titles := ", ".join(repr(table.titles[k]) for k in unknown):
        if not any(
            pair <= found.keys() for pair in ({"x", "y"}, {"east", "north"}, {"lat", "lon"})
        ):
            raise FormatError(
                f"its column {table.titles[unknown[0]]!r} is not understood. {_UNDERSTOOD}"
            )
        warn(
            f"Left out {titles} of the positions, as no coordinate. To use a height, name it z; to "
            "order the sensors by a number, name it channel."
        )
    return _with_units(table, found), naming


def _with_units(table: SmallTable, columns: dict[str, Column]) -> dict[str, Column]:
    """A unit of length that is written once, in a title or in a column of its own, is for all."""
    lengths = {a: own for a, own in columns.items() if a not in ("lat", "lon", "")}
    units = {own.unit for own in lengths.values() if own.unit}
    for k in (k for k, title in enumerate(table.titles) if title.lower() in ("unit", "units")):
        if len(own := {cell.lower() for cell in table.cells(k)}) > 1 or not own <= _METRES.keys():
            raise FormatError(f"its units, {sorted(own)}, must be one of length. {_UNDERSTOOD}")
        units.add(_METRES[own.pop()])
    bare = {
        a: own._replace(unit=min(units)) for a, own in lengths.items() if units and not own.unit
    }
    if bare and len(units) > 1:
        raise FormatError(f"its header, {table.titles}, has several units. Give each column one.")
    return columns | bare


def _in_degrees(table: SmallTable, k: int) -> SmallTable:
    """The table with decimal degrees in this column, in place of such as 48°06'31"N."""

    def plain(cell: str) -> str:
        if not (found := _ANGLE.fullmatch(cell)) or any(p.count(".") > 1 for p in found.groups("")):
            return cell
        size = sum(abs(float(part or 0)) / 60**j for j, part in enumerate(found.groups()[:3]))
        sign = "-" * (cell[0] == "-" or found[4] in ("S", "W"))
        return f"{sign}{size:.10f}".replace(".", table.decimal)

    rows = [
        Row(line, [plain(c) if j == k else c for j, c in enumerate(cells)])
        for line, cells in table.rows
    ]
    return table._replace(rows=rows)


def east_and_north(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Metres from the first point, on the plane that touches the Earth at the points' middle."""
    if abs(latitude).max() > 90 or abs(longitude).max() > 360:
        raise FormatError("its latitudes or longitudes are no degrees. Check the header's order.")
    phi, lam = np.radians(latitude), np.radians(longitude)
    normals = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], 1)
    radii = _RADIUS / np.sqrt(1 - _ECCENTRICITY * np.sin(phi) ** 2)
    points = normals * radii[:, None] * np.array([[1, 1, 1 - _ECCENTRICITY]])
    up = normals.sum(0) / np.linalg.norm(normals.sum(0))
    east = np.cross([0, 0, 1], up) / np.hypot(*up[:2])
    return (points - points[:1]) @ np.stack([east, np.cross(up, east)], 1)


def _warn_of_remarks(remarks: Sequence[str]) -> None:
    """Warn of a comment that is no header, and yet seems to name another order or unit."""
    for remark in remarks:
        words = [word for word in words_of(remark) if word != "in"]
        axes = [_AXES[word] for word in words if _AXES.get(word) not in (None, "", "up", "depth")]
        is_other = len(axes) > 1 and axes[:2] not in (["east", "north"], ["x", "y"])
        if is_other or any(_METRES.get(word, 1) != 1 for word in words):
            warn(
                f"The comment {remark!r} has no title for each column, so the positions are taken "
                "for metres east, north and up. If they are not, give the table a header."
            )


def positions_in(
    path: Path,
    variable: str | None,
    channels: Sequence[str] | None,
    sensors: int | None,
    start: np.datetime64 | None = None,
) -> tuple[np.ndarray, float]:
    """`read_positions` for so many sensors, and the file's own unit of length in metres."""
    with explained(path, "a table of positions"):
        is_inventory = path.is_file() and is_xml(path)
        table = at_time(
            station_xml(path) if is_inventory else read_table(path, variable, sensors), start
        )
        if table.remarks and sum(bool(_axis_of(title)) for title in table.titles) < 2:
            table = table._replace(titles=[""] * len(table.titles))
            _warn_of_remarks(table.remarks)
        stated = re.fullmatch(r"(lat|lon)\w*?_?(lat|lon)\w*", variable or "")
        if stated and not any(table.titles) and len(table.titles) < 4:
            table = table._replace(titles=[*stated.groups(), "up"][: len(table.titles)])
        columns, naming = _columns(table)

        def values(axis: str) -> np.ndarray:
            k, unit = columns[axis]
            found = (_in_degrees(table, k) if axis in ("lat", "lon") else table).numbers(k)
            if np.iscomplexobj(found):
                raise FormatError("it holds complex numbers, which are no positions.")
            return (unit or 1) * found

        # Each is a pair, and x may also stand beside north.
        east, north = (
            ("east" if "east" in columns else "x"),
            ("north" if "north" in columns else "y"),
        )
        if {"lat", "lon"} <= columns.keys() and not {"east", "north"} <= columns.keys():
            found, unit = east_and_north(values("lat"), values("lon")), 1.0
        elif {east, north} <= columns.keys():
            found, unit = np.stack([values(east), values(north)], 1), columns[east].unit or 1.0
        else:
            raise FormatError(f"its header, {table.titles}, lacks a coordinate. {_UNDERSTOOD}")
        if heights := [s * values(a) for a, s in (("up", 1), ("depth", -1)) if a in columns]:
            found = np.column_stack([found, sum(heights)])
        return found[table.order_for(naming, channels)], unit


def read_positions(
    path: str | os.PathLike[str],
    *,
    channel_names: Sequence[str] | None = None,
    variable: str | None = None,
    start_time: np.datetime64 | None = None,
) -> np.ndarray:
    """Read the sensors' positions as metres east, north and perhaps up, from their middle.

    The header says what the columns are, in any order: east and north, x and y, or latitude and
    longitude, with their units. Without a header they are metres east, north and up.

    Args:
        path: a table with a row for each sensor, StationXML, FDSN's list of channels or stations,
            or an array in any format that `read` takes.
        channel_names: a recording's. If the table names its sensors, the result has a row for
            each of these.
        variable: as in `read`.
        start_time: a recording's. It chooses among the epochs of a station that has moved.

    Returns:
        `(p, 2)` or `(p, 3)`, for `sim.plane_wave_delays` and `sim.array_steering`.

    Raises:
        ValueError: for a cell that is no number, or a header that is not understood.
    """
    count = len(channel_names) if channel_names else None
    found = positions_in(Path(path), variable, channel_names, count, start_time)[0]
    return found - found.mean(0, keepdims=True)
