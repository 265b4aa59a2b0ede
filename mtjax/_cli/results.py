"""Events as rows of a table, and decisions as a picture."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import mtjax as mt
from mtjax._base.axis import Axis
from mtjax._cli.figures import FigureFile
from mtjax._rules.decision import Stretch
from mtjax._rules.live.events import Event
from mtjax._rules.live.overview import cell_places, draw_cells
from mtjax._rules.rule import Rule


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
    """Their values in those columns."""
    for event in events:
        peak, pvalue = (float(f"{value:.7g}") for value in (event.peak, event.pvalue))
        cell = [value for value in (event.cell, event.coordinate) if value is not None]
        yield [event.start, event.end, peak, event.peak_start, pvalue, *cell]


def draw(
    figure: FigureFile,
    seen: Stretch,
    rule: Rule,
    sample_rate: float | None,
    label: str | None = None,
) -> None:
    """Save a scan's cells, or the statistic, against time. `label` says what the values are."""
    if seen.cells is not None:
        draw_cells(figure.axes(), seen, rule, cell_places(rule), sample_rate, label)
    else:
        ax = mt.plot.timeline(
            seen.starts / (sample_rate or 1), seen.decision, rule, ax=figure.axes()
        )
        ax.set_ylabel(label or "statistic")
        if sample_rate:
            ax.set_xlabel("start of the window, seconds")
    figure.save()
