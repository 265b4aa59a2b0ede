"""`mtjax apply`."""

import contextlib
import itertools
import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from mtjax._cli.figures import FigureFile
from mtjax._cli.inputs import check_output, open_named
from mtjax._cli.results import draw, event_fields, event_rows, wants_json
from mtjax._cli.table import TableWriter, shortest
from mtjax._data.recording import breaks_for_windows, places_of, warn_of_rates
from mtjax._data.segments import Breaks
from mtjax._rules.decision import Stretch
from mtjax._rules.live.events import EventMerger
from mtjax._rules.live.monitor import stretches
from mtjax._rules.live.overview import Overview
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


def run(options: Namespace) -> None:
    """Write a row for each window or event, and a summary on standard error."""
    for output, other in ((options.output, options.plot), (options.plot, None)):
        if output:
            check_output(output, [options.rule, options.recording, other])
    figure = FigureFile(options.plot, (10, 3.5)) if options.plot else None
    rule = load(options.rule, guess_gaps=options.guess_gaps)
    recording = open_named(options.recording, options, trials=True)
    recording = recording.as_fitted_on(rule.channel_names, rule.channels)
    samples, hop = _matched(recording, rule, options.recording), options.hop or rule.n
    rate = recording.sample_rate if options.sample_rate is None else options.sample_rate
    warn_of_rates(rate, rule.sample_rate, options.recording, "the training data")
    rate = rate or (rule.sample_rate if rule.test.has_broad_signals() else None)
    joins = recording.joins()
    if joins.lengths.max() < rule.n:
        raise ValueError(
            f"{options.recording} has {joins.lengths.max()} snapshots in a row, fewer than one "
            f"window of {rule.n}."
        )
    counts = np.maximum((joins.lengths - rule.n) // hop + 1, 0)
    remainder = int((joins.lengths - np.where(counts, (counts - 1) * hop + rule.n, 0)).sum())
    breaks = Breaks(breaks_for_windows(recording.breaks, joins.size, rule.n))
    overview = Overview(int(counts.sum()))
    merger = EventMerger(rule.n, hop, rate, rule.axis(), breaks)
    fields = event_fields(rule.test.cell_count(), rule.axis()) if options.events else _WINDOW_FIELDS

    alarms = invalid = 0
    own = np.intp(0)  # the trial that is being decided, which no event may leave
    stdout = contextlib.nullcontext(sys.stdout)
    with atomic_write(options.output, "w") if options.output else stdout as file:
        table = TableWriter(file, fields, as_json=wants_json(options))
        for stretch in stretches(rule, samples.blocks(), hop, joins, breaks):
            own, last = np.searchsorted(joins.edges, stretch.starts[0], "right"), own
            table.write(event_rows(merger.finish() if own != last else []))
            table.write(
                event_rows(merger.feed(stretch))
                if options.events
                else _window_rows(stretch, breaks.are_crossed(stretch.starts, rule.n))
            )
            alarms += int(stretch.decision.reject.sum())
            invalid += int((~stretch.decision.valid).sum())
            if figure:
                overview.feed(stretch)
        table.write(event_rows(merger.finish()))
        table.close()
    if figure:
        draw(figure, overview.kept(breaks if rate else None), rule, rate)
    summary = f"{counts.sum():,} windows of {rule.n} snapshots, {alarms:,} decided for H1"
    summary += (
        f", in {table.count:,} event(s) timed in {'seconds' if rate else 'snapshots'}"
        * options.events
    )
    summary += f", {invalid:,} not valid (NaN, a filled gap or a break in time)" * bool(invalid)
    where = "the ends" if joins.are_several else "the end"
    print(
        f"{summary}; a remainder of {remainder:,} snapshots was left at {where}.", file=sys.stderr
    )
