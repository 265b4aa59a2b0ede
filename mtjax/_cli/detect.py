"""`mtjax detect`: the events of one recording, without training."""

import contextlib
import functools
import itertools
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

import mtjax as mt
from mtjax._base.pytree import replace
from mtjax._base.rows import column_medians, widened
from mtjax._base.warn import warn
from mtjax._cli.choices import Layout, noise_only_model, plane_waves
from mtjax._cli.crowding import uncrowded_window
from mtjax._cli.inputs import check_output, listed, open_named
from mtjax._cli.live_input import LiveInput
from mtjax._cli.outputs import (
    FigureFile,
    TableWriter,
    draw,
    event_fields,
    event_rows,
    in_utc,
    wants_json,
)
from mtjax._data.recording import breaks_for_windows, described
from mtjax._data.segments import Break, Segments
from mtjax._data.training import rounding_warning
from mtjax._live.decision import Stretch
from mtjax._live.events import Event
from mtjax._live.overview import Overview, over_threshold
from mtjax._live.run import Run
from mtjax._models.clutter.model import NoiseOnlyModel
from mtjax._rules.rolling import WholeFile
from mtjax.io._atomic import atomic_write, growing_write
from mtjax.io._recordings.samples import Samples
from mtjax.plot import OVER_THRESHOLD

# The defaults: a window of snapshots, and a memory in windows.
_N, _WINDOWS = 32, 256
# With a steered band, a window is so many crossings of the array, or cycles of the band's width.
_CROSSINGS, _CYCLES = 8, 40
# With a band, a memory lasts for so many seconds, as far as its fewest and most windows allow.
_SHORTEST_MEMORY, _WIDEBAND_WINDOWS, _NOVELTY_WINDOWS = 32, (64, 256), (256, 1024)
# `Novelty` takes three frames of eight bins, and for sound an eighth of a second, or a syllable.
_NOVELTY_CYCLES, _SYLLABLE, _LONGEST_SYLLABLE = 16, 0.125, 2048
# Overlapping windows cross a threshold so many times as often as windows end to end would.
_OVERLAP_GAIN = 3


class _Source(NamedTuple):
    """A recording's blocks, and what is known of it. A stream has no `size`."""

    blocks: Iterable[np.ndarray]
    size: int | None
    layout: Layout
    breaks: Sequence[Break] = ()
    rows: Callable[[int, int], np.ndarray] | None = None
    ticks: float | None = None  # in a second, of the unit in which events are timed


def _within_reach(samples: Samples) -> Samples:
    """Without an offset beside which single precision would lose the noise. No model hears one."""
    size = samples.shape[0]
    parts = (samples.rows(k, min(k + 256, size)) for k in range(0, size, max(256, size // 16)))
    some = np.concatenate([samples.rows(0, 0), *parts])
    if not rounding_warning("", some := some[(np.isfinite(some) & (some != 0)).all(1)]):
        return samples
    # Whole numbers less one of their own would hold zeros, which can pass for gaps.
    offset = column_medians(widened(some))[None] + 0.25 * (some.dtype.kind in "iu")
    return samples.mapped(lambda x: np.where(x == 0, 0, x - offset))


def _source(options: Namespace) -> _Source:
    if "-" in options.recordings and len(options.recordings) > 1:
        raise ValueError("Standard input is a recording by itself. Give - or files, not both.")
    if options.recordings == ["-"]:
        live = LiveInput(options)
        rate = options.sample_rate or live.header.sample_rate
        return _Source(
            live, None, Layout(len(live.places), None, rate, live.header.kind.is_complex)
        )
    opened = open_named([name for own in options.recordings for name in listed(own)], options)
    rate = options.sample_rate or opened.sample_rate
    samples = _within_reach(opened.samples)
    blocks = (described(block, opened.names, rate) for block in samples.blocks())
    size, channels = samples.shape
    return _Source(
        blocks,
        size,
        Layout(channels, opened.names, rate, samples.dtype.kind == "c", opened.start_time()),
        opened.breaks,
        samples.rows,
        1 if rate else opened.clock_rate,
    )


def _window(model: NoiseOnlyModel) -> int:
    coverage = model.coverage()
    if coverage.band is None or coverage.sample_rate is None:
        return _N
    rate, width = coverage.sample_rate, coverage.band[1] - coverage.band[0]
    if isinstance(model, mt.Wideband):
        seconds = max(_CROSSINGS * np.ptp(model.delays, -1).max(), _CYCLES / width, 256 / rate)
    else:
        seconds = _NOVELTY_CYCLES / (width if coverage.band[0] else width / 4)
    return round(max(_N, rate * seconds, min(_SYLLABLE * rate, _LONGEST_SYLLABLE)))


def _alpha(options: Namespace, n: int, memory: int, rate: float | None) -> float:
    """For a window. By default it gives one false event an hour, if there are hours to count."""
    hourly = options.false_per_hour
    if hourly is not None and (options.alpha is not None or not rate or not 0 < hourly < np.inf):
        raise ValueError(
            "--false-per-hour takes a positive number, needs a sample rate, and replaces --alpha."
        )
    if options.alpha is not None or not rate:
        # Much under one in the windows of a memory would need a threshold far out in the unknown.
        return (
            options.alpha if options.alpha is not None else 1e-3 if memory >= _WINDOWS * n else 1e-2
        )
    hop = options.hop or n // 4
    alpha = (hourly or 1) * max(n / _OVERLAP_GAIN, hop) / rate / 3600
    return float(f"{min(alpha, 0.1 if hourly else 0.01):.3g}")


def _rolling(
    options: Namespace,
    size: int | None,
    layout: Layout,
    rows: Callable[[int, int], np.ndarray] | None,
) -> mt.Rolling:
    model = noise_only_model(options, layout)
    n = options.n or _window(model)
    if size and not options.n and model.coverage().band:  # a short file has shorter windows
        n = max(_N, min(n, size // 24))
    if size and rows and not options.n and isinstance(model, mt.Novelty) and model.band:
        n = uncrowded_window(model, rows, size, n)
    fewest, most = _WIDEBAND_WINDOWS if isinstance(model, mt.Wideband) else _NOVELTY_WINDOWS
    coverage, windows = model.coverage(), _WINDOWS
    if coverage.band and coverage.sample_rate:
        windows = int(np.clip(_SHORTEST_MEMORY * coverage.sample_rate / n, fewest, most))
    usual = max(windows * n, 64 * layout.channels)
    memory = options.memory or max(min(usual, size or usual), 16 * n)
    goal = mt.NeymanPearson(_alpha(options, n, memory, layout.sample_rate))
    return mt.Rolling(goal, n=n, model=model, memory=memory, guess_gaps=options.guess_gaps)


class _Unjudged:
    """Collects the stretches that no valid window covers."""

    def __init__(self, n: int, hop: int) -> None:
        self.n, self.slack, self.end = n, max(hop - n, 0), 0
        self.spans: list[tuple[int, int]] = []
        self.count = 0

    def feed(self, stretch: Stretch) -> None:
        """See the next windows."""
        starts = stretch.starts[stretch.decision.valid]
        ends = np.append(self.end, starts + self.n)
        for k in np.flatnonzero(starts > ends[:-1] + self.slack):
            self._add(int(ends[k]), int(starts[k]))
        self.end = int(ends[-1])

    def _add(self, first: int, end: int) -> None:
        self.count += 1
        self.spans += [(first, end)] * (self.count <= 20)

    def warn(self, run: Run) -> None:
        """Name them, once the run has ended."""
        if run.position - self.end >= run.hop:
            self._add(self.end, run.position)
        named = ", ".join(" to ".join(map(run.source.when, span)) for span in self.spans)
        if named:
            warn(
                f"Not judged, for a gap or for lack of noise to learn from: {named}"
                f"{f' and {self.count - 20:,} more' * (self.count > 20)}. An event there is missed."
            )


def detect(options: Namespace) -> None:
    """Write each event as it closes, and a summary on standard error."""
    inputs = [*options.recordings, options.steering, options.bank, options.positions]
    for output, other in ((options.output, options.plot), (options.plot, None)):
        if output:
            check_output(output, [*inputs, other])
    figure = FigureFile(options.plot, (10, 3.5)) if options.plot else None
    blocks, size, layout, known, rows, ticks = _source(options)
    if options.utc and (layout.start_time is None or not ticks):
        raise ValueError(
            "--utc needs a recording that says when it starts, and its sample rate, as miniSEED "
            "does. Drop it, and add the start to the events' times yourself."
        )
    rolling, rate = _rolling(options, size, layout, rows), layout.sample_rate
    n, axis = rolling.n, rolling.model.coverage().axis
    segments = (
        None if size is None else Segments.at_breaks(size, breaks_for_windows(known, size, n))
    )
    waves, whole = plane_waves(options, layout), rows and segments and WholeFile(rows, segments)
    is_hourly = options.alpha is None and bool(rate)
    source = functools.partial(rolling.source, file=whole or None, waves=waves, is_hourly=is_hourly)
    run = Run(source, iter(blocks), options.hop or max(1, n // 4), segments)
    merger, overview = run.merger(rate, axis), Overview((size or 0) // run.hop)
    unjudged, drawn = _Unjudged(n, run.hop), list[Event]()
    live = blocks if isinstance(blocks, LiveInput) else None
    counts = np.zeros(2, int)  # of the windows, and of those that were decided

    def events() -> Iterator[list[Event]]:
        """As they close, from the first rule on."""
        for stretches in run.by_block():
            for stretch in stretches:
                counts[:] += len(stretch.starts), stretch.decision.valid.sum()
                unjudged.feed(stretch)
                if figure:
                    threshold = float(rolling.rule.threshold) if rolling.rule else 1
                    overview.feed(over_threshold(stretch, threshold, run.source.usual))
                if (closed := merger.feed(stretch, run.segments)) or rolling.rule:
                    yield closed
            run.warn_of_invalid()
        if rolling.rule is None and not (live and live.is_stopped):
            raise ValueError(run.source.why_undecided(run.position))

    with live or contextlib.nullcontext(), contextlib.ExitStack() as stack:
        found = events()
        first = next(found, [])  # an old table stays until the input has given a rule
        write = growing_write if live else atomic_write
        file = stack.enter_context(write(options.output, "w")) if options.output else sys.stdout
        fields = event_fields(run.source.cells, axis) + ["cell", "coordinate", "speed"] * bool(
            waves
        )
        fields += ["utc"] * options.utc
        table = TableWriter(file, fields, as_json=wants_json(options), is_live=bool(live))

        def write_events(events: list[Event]) -> None:
            lines: Iterable[Sequence[float | str]] = event_rows(events)
            if options.utc and ticks and (start := layout.start_time) is not None:
                lines = ([*line, in_utc(start, line[0] / ticks)] for line in event_rows(events))
            table.write(lines)
            drawn.extend(events * bool(figure))

        try:
            for closed in itertools.chain([first], found):
                write_events(closed)
                file.flush()
        finally:  # a stream cannot be read again, so an error keeps what was found too
            write_events(merger.finish())
            table.close()
    if rolling.rule is None:
        warn(f"Nothing was decided. {run.source.why_undecided(run.position)}")
    else:
        unjudged.warn(run)
        if options.hop and not (live and live.is_stopped):  # the default leaves next to nothing
            run.warn_of_remainder()
    if figure and rolling.rule:
        rule = replace(rolling.rule, threshold=np.float32(1))
        draw(
            figure, overview.kept(run.segments if rate else None), rule, rate, OVER_THRESHOLD, drawn
        )
    alpha = cast(mt.NeymanPearson, rolling.criterion).alpha
    summary = (
        f"{table.count:,} event(s), timed in {'seconds' if rate else 'snapshots'}. Decided "
        f"{counts[1]:,} of {counts[0]:,} windows of {n} snapshots at alpha = {alpha:g}, with a "
        f"memory of {rolling.memory:,}."
    )
    print(summary, file=sys.stderr)
