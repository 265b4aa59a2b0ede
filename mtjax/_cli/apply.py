"""`mtjax apply`: a saved rule along a recording."""

import contextlib
import itertools
import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from mtjax._cli.inputs import check_output, open_named
from mtjax._cli.outputs import (
    FigureFile,
    TableWriter,
    draw,
    event_fields,
    event_rows,
    shortest,
    wants_json,
)
from mtjax._data.recording import breaks_for_windows, places_of, warn_of_rates
from mtjax._data.segments import Segments
from mtjax._live.decision import Stretch
from mtjax._live.overview import Overview
from mtjax._live.run import Run
from mtjax._models.clutter.scanning import cell_count
from mtjax._rules.rule import Rule
from mtjax.io._atomic import atomic_write
from mtjax.io._recordings.samples import Opened, Samples
from mtjax.io._rules.rule_file import load

_WINDOW_FIELDS = ("start", "statistic", "pvalue", "reject", "ess", "valid")


def _window_rows(stretch: Stretch, is_across: np.ndarray) -> Iterator[tuple[float, ...]]:
    columns = (shortest(getattr(stretch.decision, name)) for name in _WINDOW_FIELDS[1:])
    return itertools.compress(zip(stretch.starts.tolist(), *columns, strict=True), ~is_across)


def _matched(recording: Opened, rule: Rule, name: str) -> Samples:
    """The recording's samples, in the rule's order of channels."""
    places = places_of(recording.names, rule.channel_names, name, "the rule")
    samples = recording.samples if places is None else recording.samples.columns(places)
    size, channels = samples.shape
    if channels != rule.channels:
        remedy = "--channels-as-rows" if size == rule.channels else "--columns or --iq"
        raise ValueError(
            f"The rule is for {rule.channels} channels, but {name} has {channels} (shape "
            f"{samples.shape}). Check the file, or use {remedy}."
        )
    return samples


def apply(options: Namespace) -> None:
    """Write a row for each window or event, and a summary on standard error."""
    for output, other in ((options.output, options.plot), (options.plot, None)):
        if output:
            check_output(output, [options.rule, options.recording, other])
    figure = FigureFile(options.plot, (10, 3.5)) if options.plot else None
    rule = load(options.rule, guess_gaps=None if options.guess_gaps else False)
    recording = open_named(options.recording, options, trials=True)
    recording = recording.as_fitted_on(rule.channel_names, rule.channels)
    samples, hop = _matched(recording, rule, options.recording), options.hop or rule.n
    rate = recording.sample_rate if options.sample_rate is None else options.sample_rate
    warn_of_rates(rate, rule.sample_rate, options.recording, "the training data")
    rate = rate or (rule.sample_rate if rule.test.traits().is_wideband else None)
    segments = recording.trials()
    if segments.lengths.max() < rule.n:
        raise ValueError(
            f"{options.recording} has {segments.lengths.max()} snapshots in a row, fewer than one "
            f"window of {rule.n}."
        )
    counts = np.maximum((segments.lengths - rule.n) // hop + 1, 0)
    remainder = int((segments.lengths - np.where(counts, (counts - 1) * hop + rule.n, 0)).sum())
    has_trials = segments.are_several
    if not has_trials:
        breaks = breaks_for_windows(recording.breaks, segments.size, rule.n)
        segments = Segments.at_breaks(segments.size, breaks)
    run = Run(rule.source, samples.blocks(), hop, segments, restarts=has_trials)
    overview = Overview(int(counts.sum()))
    merger = run.merger(rate if options.events else None, rule.axis())
    fields = event_fields(cell_count(rule.test), rule.axis()) if options.events else _WINDOW_FIELDS

    alarms = invalid = 0
    stdout = contextlib.nullcontext(sys.stdout)
    with atomic_write(options.output, "w") if options.output else stdout as file:
        table = TableWriter(file, fields, as_json=wants_json(options))
        for stretch in run:
            table.write(
                event_rows(merger.feed(stretch, segments))
                if options.events
                else _window_rows(stretch, segments.are_crossed(stretch.starts, rule.n))
            )
            alarms += int(stretch.decision.reject.sum())
            invalid += int((~stretch.decision.valid).sum())
            if figure:
                overview.feed(stretch)
        table.write(event_rows(merger.finish()))
        table.close()
    if figure:
        draw(figure, overview.kept(segments if rate else None), rule, rate)
    summary = f"{counts.sum():,} windows of {rule.n} snapshots, {alarms:,} decided for H1"
    summary += (
        f", in {table.count:,} event(s) timed in {'seconds' if rate else 'snapshots'}"
        * options.events
    )
    summary += f", {invalid:,} not valid (NaN, a filled gap or a break in time)" * bool(invalid)
    where = "the ends" if has_trials else "the end"
    print(
        f"{summary}; a remainder of {remainder:,} snapshots was left at {where}.", file=sys.stderr
    )
