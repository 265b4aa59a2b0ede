"""Plots. Each draws on the axes that it is given, or on new ones, and returns them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
import numpy.typing as npt
from jax import Array

from mtjax._base.arrays import as_array
from mtjax._base.imports import require
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import replace
from mtjax._base.types import RecordingLike, Scalar, SnapshotsLike
from mtjax._comparison.result import Comparison
from mtjax._data.recording import unwrapped
from mtjax._data.training import as_training_pair
from mtjax._live.decision import Decision, Stretch
from mtjax._live.overview import Overview, over_threshold
from mtjax._live.run import Run
from mtjax._method.criteria import Bayes, Criterion
from mtjax._method.families import Gaussian, MTFunction, Radial
from mtjax._models.clutter.scanning import cell_count
from mtjax._models.model import Model
from mtjax._models.paper import Learned
from mtjax._rules.rolling import Rolling
from mtjax._rules.rule import Rule
from mtjax._rules.tune import objective
from mtjax._tuning.start import width_range
from mtjax.sim import _rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["comparison", "distributions", "profile", "roc", "scan", "timeline", "width_curve"]

_NOTHING_KNOWN = Learned()


def _axes(ax: "Axes | None", **labels: Any) -> "Axes":
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(**labels)
    ax.grid(True, alpha=0.3)
    return ax


def _with_legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def width_curve(
    x0: RecordingLike,
    x1: RecordingLike,
    criterion: Criterion,
    *,
    n: int,
    model: Model = _NOTHING_KNOWN,
    family: Callable[..., MTFunction] = Gaussian,
    widths: npt.ArrayLike | None = None,
    guess_gaps: bool = True,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """The estimated power (27), or Bayes risk (29), against the width.

    The arguments are those of `fit`. `widths`, `(K,)`, are by default log-spaced at the data's
    scale, and `style` goes to `Axes.plot`.
    """
    x0, x1 = as_training_pair(x0, x1, guess_gaps=guess_gaps)
    distance = model.distance(x0, x1)
    if widths is None:
        widths = np.geomspace(*width_range(distance, (x0, x1))[::2], 60)

    def loss(width: Scalar) -> Scalar:
        return objective(family(width, distance), x0, x1, criterion, n=n, model=model)

    losses = jax.lax.map(loss, as_array(widths))
    is_bayes = isinstance(criterion, Bayes)
    ax = _axes(ax, xscale="log", xlabel="width ω", ylabel="Bayes risk" if is_bayes else "power")
    ax.plot(widths, np.exp(losses) if is_bayes else jax.scipy.special.ndtr(-losses), **style)
    return _with_legend(ax)


def roc(t0: npt.ArrayLike, t1: npt.ArrayLike, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The ROC curve of statistics under H0, `(m₀,)`, and H1, `(m₁,)`, with `sim.roc`'s 95% band."""
    curve = _rates.roc(t0, t1)
    ax = _axes(ax, xscale="log", xlabel="false-alarm rate", ylabel="power", ylim=(0, 1.02))
    (line,) = ax.plot(curve.size, curve.power.value, **style)
    low, high = curve.power.low, curve.power.high
    ax.fill_between(curve.size, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return _with_legend(ax)


def comparison(result: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """The ROC curve of each test that `compare` tried, with a dot at its own threshold."""
    ax = _axes(ax, xscale="log", xlabel="false-alarm rate", ylabel="power", ylim=(0, 1.02))
    earlier, curves = ax.get_legend_handles_labels()[0], []
    for name, row in result.rows.items():
        if row.roc is not None:
            (line,) = ax.plot(*row.roc, label=f"{name}, AUC {row.auc:.3f}")
            ax.plot(max(row.size, row.roc[0, 0]), row.power, "o", color=line.get_color())
            curves.append(line)
    # Matplotlib would hide a name that starts with _, and read $ as the start of a formula.
    handles = [*earlier, *curves]
    for handle, text in zip(
        handles, ax.legend(handles, ["-"] * len(handles)).get_texts(), strict=True
    ):
        text.set(text=handle.get_label(), parse_math=handle in earlier)
    return ax


def profile(u: MTFunction, x: SnapshotsLike, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """u over its peak against the distance of the snapshots x, `(N, p)`.

    The distance is the root of `u.distance(x)`, or ‖x‖ for a family without one. A radial u
    gives a curve, and any other a dot for each snapshot.
    """
    x = as_array(x)
    x = x.reshape(-1, x.shape[-1])[:5000]
    squares = u.distance(x) if hasattr(u, "distance") else (abs(x) ** 2).sum(-1)
    squares = np.asarray(squares)
    shown = (squares > 0) & np.isfinite(squares)
    if has_fast_form(u, Radial):
        squares = np.geomspace(squares[shown].min(), squares[shown].max(), 2000)
        log_weight = np.asarray(u.log_weight_at(as_array(squares)))
    else:
        squares, log_weight = squares[shown], np.asarray(u.log_weight(x))[shown]
        style = {"linestyle": "", "marker": ".", "markersize": 3} | style
    ax = _axes(ax, xscale="log", xlabel="distance", ylabel="weight, relative to the largest")
    ax.plot(np.sqrt(squares), np.exp(log_weight - np.nanmax(log_weight)), **style)
    return _with_legend(ax)


def distributions(
    t0: npt.ArrayLike,
    t1: npt.ArrayLike,
    *,
    threshold: float | Array | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Histograms of statistics under H0, `(m₀,)`, and H1, `(m₁,)`, with the threshold."""
    samples = [np.ravel(t)[np.isfinite(np.ravel(t))] for t in (t0, t1)]
    ends = np.array([np.quantile(t, [0.001, 0.999]) for t in samples])
    bins = np.linspace(ends.min(), ends.max(), 61).tolist()
    ax = _axes(ax, xlabel="statistic", ylabel="density")
    for k, values in enumerate(samples):
        ax.hist(values, bins, density=True, alpha=0.55, label=f"H{k}")
    if threshold is not None:
        ax.axvline(float(threshold), color="black", linestyle="--", label="threshold")
    return _with_legend(ax)


def timeline(
    starts: npt.ArrayLike, decision: Decision, rule: Rule, *, ax: "Axes | None" = None
) -> "Axes":
    """A rule's statistic on windows that begin at `starts`, `(m,)`, with its alarms."""
    starts, values = np.asarray(starts), np.asarray(decision.statistic)
    alarms = np.asarray(decision.reject)
    ax = _axes(ax, xlabel="first snapshot of the window", ylabel="statistic")
    ax.plot(starts, values, linewidth=0.8, label="statistic")
    ax.plot(starts[alarms], values[alarms], ".", color="tab:red", markersize=4, label="H1 decided")
    ax.axhline(float(rule.threshold), color="black", linestyle="--", linewidth=1, label="threshold")
    sizes = np.abs(values[np.isfinite(values)])
    if len(sizes) and sizes.max() > 50 * np.median(sizes) > 0:  # spikes would flatten the rest
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(np.median(sizes))))
        ax.autoscale(axis="y")
    return _with_legend(ax)


OVER_THRESHOLD = "statistic ÷ threshold"


def cell_places(rule: Rule) -> tuple[np.ndarray, str]:
    """Each cell's place on an axis, and that axis's label."""
    if axis := rule.axis():
        return np.asarray(axis.coordinates), axis.unit or "coordinate"
    return np.arange(cell_count(rule.test)), "cell"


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


def scan(
    rule: Rule | Rolling,
    x: RecordingLike,
    *,
    hop: int | None = None,
    cells: npt.ArrayLike | None = None,
    sample_rate: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A scan's statistic in each cell: a curve for one trial, `(n, p)`, or an image over time.

    Args:
        rule: a rule from `Scan` or `Wideband`, or a `Rolling`, which is run along x.
        x: the trial or the recording.
        hop: as in `rule.slide`.
        cells: the cells' places on their axis, such as angles, `(K,)`. By default the model's
            `coordinates`, or else their numbers.
        sample_rate: puts time in seconds. By default the recording's own, if it knows it.
        ax: where to draw.
    """
    count = rule.model.coverage().cells if isinstance(rule, Rolling) else cell_count(rule.test)
    if not count:
        raise ValueError("This rule has no cells to scan. Fit one with model=Scan(steerings).")
    if cells is not None and np.shape(cells) != (count,):
        raise ValueError(
            f"cells must give a place for each of {count} cells, not {np.shape(cells)}."
        )

    def axis(rule: Rule) -> tuple[np.ndarray, str]:
        return cell_places(rule) if cells is None else (np.asarray(cells), "cell")

    x = unwrapped(x)
    size = np.shape(x)[0]
    if size > rule.n or isinstance(rule, Rolling):
        run = Run(rule.source, x, hop)
        rate = run.sample_rate if sample_rate is None else sample_rate
        overview, values = Overview(max(size - rule.n, 0) // run.hop + 1), None
        for stretch in run:
            if isinstance(rule, Rolling) and rule.rule:
                stretch = over_threshold(stretch, float(rule.rule.threshold))
            overview.feed(stretch)
        if isinstance(rule, Rolling):
            rule, values = replace(cast(Rule, rule.rule), threshold=np.float32(1)), OVER_THRESHOLD
        seen = overview.kept(run.segments if rate else None)
        return draw_cells(_axes(ax), seen, rule, axis(rule), rate, values)
    places, label = axis(rule)
    ax = _axes(ax, xlabel=label, ylabel="statistic")
    order = np.argsort(places)
    ax.plot(
        places[order], np.asarray(rule.scan(x))[order], marker="." * (count < 50), label="statistic"
    )
    ax.axhline(float(rule.threshold), color="black", linestyle="--", linewidth=1, label="threshold")
    return _with_legend(ax)
