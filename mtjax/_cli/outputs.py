"""What the commands write: tables of windows and events, and pictures."""

import json
import math
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

import mtjax as mt
from mtjax._base.imports import require
from mtjax._live.decision import Stretch
from mtjax._live.events import Event
from mtjax._models.clutter.scanning import Axis
from mtjax._rules.rule import Rule
from mtjax.io._atomic import atomic_write
from mtjax.plot import cell_places, draw_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FigureFile:
    """Made before the work, so that a missing library or an unknown format costs no time."""

    def __init__(self, path: str, size: tuple[float, float]) -> None:
        self.path, self.kind = path, Path(path).suffix[1:].lower() or "png"
        self.figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
        if self.kind not in self.figure.canvas.get_supported_filetypes():
            raise ValueError(f"Cannot draw a .{self.kind} file. Name a .png, .pdf or .svg.")

    def axes(self) -> "Axes":
        """What to draw on."""
        return self.figure.subplots()

    def save(self) -> None:
        """Write the file, whole or not at all."""
        with atomic_write(self.path) as image:
            self.figure.savefig(image, format=self.kind, dpi=120)


class TableWriter:
    """CSV, or a JSON list of records with null for a number that is not finite.

    The commas of a live JSON table begin its lines, so that a reader gets each row at once.
    """

    def __init__(
        self, file: IO[str], fields: Sequence[str], *, as_json: bool, is_live: bool = False
    ) -> None:
        self.file, self.fields, self.as_json, self.is_live = file, fields, as_json, is_live
        self.count, self._head = 0, "[" if as_json else ",".join(fields) + "\n"

    def write(self, rows: Iterable[Sequence[float | str]]) -> None:
        """Add these rows."""
        self.file.write(self._head)
        self._head = ""
        for row in rows:
            self.file.write(self._as_json(row) if self.as_json else _as_csv(row))
            self.count += 1

    def _as_json(self, row: Sequence[float | str]) -> str:
        values = (
            value if isinstance(value, str) or math.isfinite(value) else None for value in row
        )
        text = json.dumps(dict(zip(self.fields, values, strict=True)))
        if self.is_live:
            return ("," if self.count else "\n") + text + "\n"
        return (",\n" if self.count else "\n") + text

    def close(self) -> None:
        """End the table, which may be empty."""
        self.write([])
        if self.as_json:
            self.file.write("\n]\n" if self.count and not self.is_live else "]\n")


def _as_csv(row: Sequence[float | str]) -> str:
    return ",".join(str(int(v) if isinstance(v, bool) else v) for v in row) + "\n"


def shortest(values: np.ndarray) -> list[float]:
    """Each as the shortest decimal that gives the same number back."""
    return (values.astype(str).astype(float) if values.dtype.kind == "f" else values).tolist()


def wants_json(options: Namespace) -> bool:
    """By --format, or else by the output's extension."""
    return (options.format or Path(options.output or "").suffix[1:].lower()) == "json"


def event_fields(cells: int, axis: Axis | None) -> list[str]:
    """The columns of a table of events."""
    return (
        ["start", "end", "peak", "peak_start", "pvalue"]
        + ["cell"] * bool(cells)
        + ["coordinate"] * bool(axis)
    )


def event_rows(events: Sequence[Event]) -> Iterator[list[float]]:
    """Each event's values, in the order of `event_fields`."""
    for event in events:
        peak, pvalue = (float(f"{value:.7g}") for value in (event.peak, event.pvalue))
        is_lost = event.cell is None and event.coordinate is not None
        places = (
            math.nan if is_lost else event.cell,
            event.coordinate,
            getattr(event, "speed", None),
        )
        cell = [value for value in places if value is not None]
        yield [event.start, event.end, peak, event.peak_start, pvalue, *cell]


def in_utc(start: np.datetime64, seconds: float) -> str:
    """The time so long after the start, in ISO 8601."""
    return f"{start + np.timedelta64(round(seconds * 1e6), 'us')}Z"


def draw(
    figure: FigureFile,
    seen: Stretch,
    rule: Rule,
    sample_rate: float | None,
    label: str | None = None,
    events: Sequence[Event] = (),
) -> None:
    """Save a scan's cells, or the statistic with these events and their bearings, against time.
    `label` says what the values are."""
    if seen.cells is not None:
        draw_cells(figure.axes(), seen, rule, cell_places(rule), sample_rate, label)
    else:
        ax = mt.plot.timeline(
            seen.starts / (sample_rate or 1), seen.decision, rule, ax=figure.axes()
        )
        ax.set_ylabel(label or "statistic")
        labels: dict[float, list[str]] = {}
        start = -np.inf
        for event in events:
            ax.axvspan(event.start, event.end, color="tab:red", alpha=0.1, linewidth=0)
            if event.start > start + ax.get_xlim()[1] / 35:  # nearer ones would overlap
                start = event.start
            if event.cell is not None and event.coordinate is not None:
                labels.setdefault(start, []).append(f"{event.coordinate:.0f}°")
        for start, bearings in labels.items():
            place = (start, 1.01, "\n".join(bearings[:3]))
            ax.text(*place, transform=ax.get_xaxis_transform(), ha="center", va="bottom", size=8)
        if sample_rate:
            ax.set_xlabel("start of the window, seconds")
    figure.save()
