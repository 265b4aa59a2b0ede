"""EDF and BDF recordings, through edfio. It is given a few data records at a time."""

import collections
import contextlib
import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtjax._base.imports import require
from mtjax._base.warn import warn
from mtjax._data.segments import Break
from mtjax.io._limits import FormatError, explained
from mtjax.io._recordings.raw import mapped_bytes
from mtjax.io._recordings.samples import Opened, Request, Samples, as_rate, column_index
from mtjax.io._recordings.screen import is_named_as_other, screened

_FIXED = 256  # the header's first part, and then the size of each signal's
_RECORDS, _DURATION, _SIGNALS = slice(236, 244), slice(244, 252), slice(252, 256)
_START = slice(168, 184)
# Where the fields of all the signals begin, in bytes for each signal.
_LIMITS, _FILTERS, _SAMPLES = 104, 136, 216


class _Records:
    """A file's header and its data records."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            fixed = file.read(_FIXED).replace(b"\0", b" ")
            count = int(fixed[_SIGNALS])
            rest = bytearray(file.read(_FIXED * count).replace(b"\0", b" "))
        limits = slice(_LIMITS * count, _FILTERS * count)
        rest[limits] = rest[limits].replace(b",", b".")
        self.path, self.header, self.is_bdf = path, bytearray(fixed + rest), fixed[0] == 255
        self.header[_DURATION] = fixed[_DURATION].replace(b",", b".")
        # The standard asks for ASCII. Writers use their own code page, or UTF-8.
        self.encoding = "latin-1" if "\ufffd" in rest.decode(errors="replace") else "utf-8"
        sizes = [int(rest[_SAMPLES * count + 8 * k :][:8]) for k in range(count)]
        self.edges = ((2 + self.is_bdf) * np.cumsum([0, *sizes])).tolist()  # within a record
        self.count, held = int(fixed[_RECORDS]), path.stat().st_size - len(self.header)
        if self.count < 0:
            self.count = held // self.edges[-1]
            warn(f"The header of {path.name} was never completed, so it is read to its end.")
        if (whole := held // self.edges[-1]) > self.count:
            warn(
                f"The header of {path.name} counts {self.count:,} of its {whole:,} records. All "
                f"are read."
            )
            self.count = whole
        if held < self.count * self.edges[-1]:
            raise FormatError(
                f"it is truncated: its header claims {self.count:,} records. Copy it again."
            )

    def data(self, first: int, end: int) -> np.ndarray:
        """These records, as rows of bytes."""
        size = self.edges[-1]
        found = mapped_bytes(self.path, len(self.header) + first * size, (end - first) * size)
        return found.reshape(-1, size)

    def signals(self, first: int, end: int) -> Sequence[Any]:
        """edfio's signals in these records."""
        edfio, header = require("edfio", "io"), self.header.copy()
        header[_RECORDS] = b"%-8d" % (end - first)
        read = edfio.read_bdf if self.is_bdf else edfio.read_edf
        return read(
            bytes(header) + self.data(first, end).tobytes(), header_encoding=self.encoding
        ).signals

    def start(self) -> str:
        """In ISO 8601, or empty if the date has been made anonymous."""
        found = re.fullmatch(rb"(\d\d)\D(\d\d)\D(\d\d)(\d\d)\D(\d\d)\D(\d\d)", self.header[_START])
        if not found or found.group(1, 2, 3) == (b"01", b"01", b"85"):
            return ""
        day, month, year, *clock = (part.decode() for part in found.groups())
        return f"{19 if year >= '85' else 20}{year}-{month}-{day}T{':'.join(clock)}"

    def onsets(self, count: int) -> list[float]:
        """In EDF+ each record's first annotation is its time. Those of the first so many."""
        labels = [self.header[_FIXED + 16 * k :][:15] for k in range(len(self.edges) - 1)]
        found = [k for k, label in enumerate(labels) if label[1:] == b"DF Annotations"]
        if not found:
            return []
        notes = self.data(0, count)[:, self.edges[found[0]] : self.edges[found[0] + 1]]
        return [float(row.tobytes().partition(b"\x14")[0]) for row in notes]

    def breaks(self, per_record: int) -> tuple[Break, ...]:
        """Those of a discontinuous file."""
        onsets = self.onsets(self.count) if self.header[195:197] == b"+D" else []
        missing = (np.diff(onsets) / float(self.header[_DURATION]) - 1) * per_record
        rows = np.flatnonzero(abs(missing) >= 0.5).tolist()
        return tuple(((k + 1) * per_record, round(float(missing[k]), 2)) for k in rows)


def _warn_of_units(signals: Sequence[Any]) -> None:
    """Warn of channels in the same unit under different prefixes."""
    kinds: dict[str, dict[str, list[str]]] = collections.defaultdict(dict)
    for signal in signals:
        unit = re.sub("^[uμ](?=.)", "µ", signal.physical_dimension.strip())
        if found := re.fullmatch("([fpnµmk]?)(V|A|T|Pa|g)", re.sub("v$", "V", unit)):
            kinds[found[2]].setdefault(found[0], []).append(signal.label)
    for units in (units for units in kinds.values() if len(units) > 1):
        *rare, usual = sorted(units, key=lambda unit: len(units[unit]))
        listing = "; ".join(f"{', '.join(map(repr, units[unit]))} in {unit}" for unit in rare)
        warn(
            f"The channels keep their own units: {listing}, and the others in {usual}. Convert "
            "them if a steering vector assumes one unit."
        )


def open_edf(path: Path, request: Request) -> Opened:
    """The signals of one sample rate, in their physical units."""
    if request.channels_as_rows:
        raise FormatError("it says itself which are its channels. Leave channels_as_rows off.")
    records = _Records(path)
    if not records.count or not (signals := records.signals(0, 1)):
        raise FormatError("it holds no signals. Check that it is the right file.")
    names, rates = [s.label.strip() for s in signals], [s.sampling_frequency for s in signals]
    label = [] if request.label is None else [column_index(request.label, names)]
    if request.columns is None:
        of_channels = [rates[k] for k, name in enumerate(names) if not is_named_as_other(name)]
        usual = collections.Counter(of_channels or rates).most_common(1)[0][0]
        places = [k for k in range(len(names)) if rates[k] == usual and k not in label]
        if others := [repr(name) for k, name in enumerate(names) if k not in places + label]:
            warn(f"Left out {', '.join(others)}: of another sample rate. To choose, use columns=.")
    else:
        places = [column_index(column, names) for column in request.columns]
    if len({rates[k] for k in places + label}) != 1:
        listing = ", ".join(f"{names[k]!r} {rates[k]:g} Hz" for k in places + label)
        raise FormatError(f"columns= must name signals of one sample rate, not: {listing}.")
    for k in places:  # edfio would give the stored integers
        if not np.diff(signals[k].physical_range) * np.diff(signals[k].digital_range):
            raise FormatError(
                f"{names[k]!r} has no range, so no scale. Leave it out with columns=."
            )
    each = signals[places[0]].samples_per_data_record

    def rows(first: int, end: int, chosen: Sequence[int] = places) -> np.ndarray:
        with explained(path, "an EDF file"):
            found = records.signals(first // each, -(-end // each))
            return np.stack([found[k].data for k in chosen], 1)[first % each :][: end - first]

    shape = (records.count * each, len(places))
    labels = Samples((shape[0], 1), np.dtype(float), functools.partial(rows, chosen=label))
    opened = Opened(
        Samples(shape, np.dtype(float), rows),
        tuple(names[k] for k in places),
        as_rate(rates[places[0]]),
        labels.whole()[:, 0] if label else None,
        is_chosen=True,
        breaks=records.breaks(each),
    ).dated(records.start())
    with contextlib.suppress(ValueError):  # the header holds only whole seconds
        opened = opened._replace(start=opened.start and opened.start + sum(records.onsets(1)))
    opened = screened(opened, places) if request.columns is None else opened
    _warn_of_units([signals[k] for k in places if names[k] in (opened.names or ())])
    return opened
