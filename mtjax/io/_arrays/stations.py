"""A data centre's list of stations: StationXML, and the epochs of FDSN's lists."""

import re
from pathlib import Path

import numpy as np

from mtjax.io._arrays.table import SmallTable
from mtjax.io._limits import FormatError
from mtjax.io._recordings.miniseed import obspy_module
from mtjax.io._text.layout import Row

_TITLES = "Network Station Location Channel Latitude Longitude Elevation Depth StartTime EndTime"
# What such a list says of a channel besides its name, its place and its time.
_UNNEEDED = (
    "azimuth",
    "dip",
    "sensordescription",
    "instrument",
    "sitename",
    "samplerate",
    "scale",
    "scalefreq",
    "scalefrequency",
    "scaleunits",
    "starttime",
    "endtime",
)


def is_xml(path: Path) -> bool:
    """Whether the file starts as XML does."""
    with path.open("rb") as file:
        return file.read(256).decode(errors="ignore").lstrip("\ufeff\0 \t\r\n").startswith("<")


def station_xml(path: Path) -> SmallTable:
    """As FDSN's list of channels, or of stations if it has none."""
    with path.open("rb") as file:  # given a name, ObsPy would take it for a pattern or an address
        inventory = obspy_module().read_inventory(file, "STATIONXML")
    rows: list[Row] = []
    for network in inventory:
        for station in network:
            for part in station.channels or [station]:
                channel = [part.location_code, part.code] if station.channels else ["", ""]
                place = [part.latitude, part.longitude, part.elevation, getattr(part, "depth", 0)]
                cells = [network.code, station.code, *channel, *(repr(float(v)) for v in place)]
                times = [str(time or "") for time in (part.start_date, part.end_date)]
                rows.append(Row(len(rows) + 1, cells + times))
    if not rows:
        raise FormatError("it lists no station. Ask for it with level=station or level=channel.")
    return SmallTable(_TITLES.split(), rows, ".")


def at_time(table: SmallTable, start: np.datetime64 | None) -> SmallTable:
    """Such a list with one row for each channel, that of this time, and only the columns that
    matter. Any other table is left as it is."""
    titles = [title.lower().replace(" ", "").replace("_", "") for title in table.titles]
    if not {"station", "starttime", "latitude"} <= {*titles}:
        return table
    kept = [k for k, title in enumerate(titles) if title not in _UNNEEDED]
    naming = [k for k in kept if table.is_naming(k)]

    def time(row: Row, title: str) -> np.datetime64:
        cell = row.cell(titles.index(title)) if title in titles else ""
        is_iso = re.match(r"\d{4}-\d\d-\d\d", cell)  # a spreadsheet may have rewritten it
        return np.datetime64(cell.removesuffix("Z") if is_iso else "NaT", "s")

    def holds(row: Row) -> bool:
        if start is None:
            return False
        return not (time(row, "starttime") > start or time(row, "endtime") <= start)

    epochs: dict[tuple[str, ...], list[Row]] = {}
    for row in table.rows:
        epochs.setdefault(tuple(row.cell(k) for k in naming), []).append(row)
    rows = []
    for own in epochs.values():
        # Epochs that put it in other places stay apart, and are refused if the channel is needed.
        places = {tuple(row.cell(k) for k in kept): row for row in list(filter(holds, own)) or own}
        rows += [
            Row(row.line, ["" if cell == "--" else cell for cell in cells])
            for cells, row in places.items()
        ]
    return SmallTable([table.titles[k] for k in kept], rows, table.decimal)
