"""A long run of decisions, cut down to what a picture can show."""

from typing import TYPE_CHECKING, cast

import jax
import numpy as np

from mtjax._base.imports import require
from mtjax._base.pytree import replace
from mtjax._data.segments import Breaks
from mtjax._rules.decision import Stretch, joined
from mtjax._rules.rule import Rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WINDOWS = 2000
OVER_THRESHOLD = "statistic ÷ threshold"


class Overview:
    """Keeps the highest window of each group, so that every alarm stays visible."""

    def __init__(self, windows: int) -> None:
        self.group = 1 + windows // _MOST_WINDOWS
        self.parts: list[Stretch] = []
        self.count = 0

    def feed(self, stretch: Stretch) -> None:
        """Take the next windows."""
        values = np.nan_to_num(stretch.decision.statistic, nan=-np.inf)
        firsts = range(0, len(values), self.group)
        kept = [first + np.argmax(values[first : first + self.group]) for first in firsts]
        self.parts.append(jax.tree.map(lambda part: part[kept], stretch))
        self.count += len(kept)
        if self.count > 4 * _MOST_WINDOWS:  # a stream is longer than was thought, or comes in bits
            whole, group = self.kept(), self.group
            self.parts, self.count, self.group = [], 0, 2
            self.feed(whole)
            self.group = 2 * group

    def kept(self, breaks: Breaks | None = None) -> Stretch:
        """All that was kept. With `breaks`, the starts include the time that is missing."""
        whole = joined(self.parts)
        if breaks is None or (np.diff(breaks.missing) < 0).any():  # a clock that is set back
            return whole
        return whole._replace(starts=whole.starts + breaks.missing_before(whole.starts))


def over_threshold(stretch: Stretch, rule: Rule | None) -> Stretch:
    """With the statistic divided by this rule's threshold, since `Rolling`'s keeps changing."""
    threshold = float(rule.threshold) if rule else 1
    if not 0 < threshold < np.inf:  # dividing would turn the picture over, or blank it
        threshold = 1
    decision = replace(stretch.decision, statistic=stretch.decision.statistic / threshold)
    cells = None if stretch.cells is None else stretch.cells / threshold
    return Stretch(stretch.starts, decision, cells)


def cell_places(rule: Rule) -> tuple[np.ndarray, str]:
    """Each cell's place on an axis, and that axis's label."""
    if axis := rule.axis():
        return np.asarray(axis.coordinates), axis.unit or "coordinate"
    return np.arange(rule.test.cell_count()), "cell"


def draw_cells(
    ax: "Axes",
    seen: Stretch,
    rule: Rule,
    axis: tuple[np.ndarray, str],
    sample_rate: float | None,
    values: str | None = None,
) -> "Axes":
    """A scan's statistic against cell and time, with a dot at the cell of each alarm."""
    colors = require("matplotlib.colors", "plot")
    places, label = axis
    cells, order = cast(np.ndarray, seen.cells), np.argsort(places)
    times, alarms = (seen.starts + rule.n / 2) / (sample_rate or 1), seen.decision.reject
    level = float(np.clip(rule.threshold, 1, 100))
    # Linear up to the threshold and logarithmic above, so that a loud source hides no faint one.
    scale = colors.SymLogNorm(level, vmin=0, vmax=max(np.nanmax(cells, initial=0), 2 * level))
    mesh = ax.pcolormesh(
        times, places[order], cells.T[order], norm=scale, shading="nearest", rasterized=True
    )
    steps = (1, 2, 5) if scale.vmax < 100 * level else (1,)
    ticks = [
        0,
        level / 2,
        level,
        *(m * 10**k for k in range(9) for m in steps if 1.3 * level < m * 10**k <= scale.vmax),
    ]
    bar = ax.figure.colorbar(
        mesh, ax=ax, label=values or "statistic (σ of the noise)", ticks=ticks, format="%.3g"
    )
    bar.ax.axhline(float(rule.threshold), color="red")
    ax.plot(times[alarms], places[cells[alarms].argmax(1)], ".", color="red", markersize=2)
    ax.set(xlabel="seconds" if sample_rate else "snapshot", ylabel=label)
    ax.grid(False)
    return ax
