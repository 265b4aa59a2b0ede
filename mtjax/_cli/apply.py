"""`mtjax apply`."""

import contextlib
import json
import math
import mmap
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import mtjax as mt
from mtjax._base.progress import progress
from mtjax._cli.figures import FigureFile
from mtjax._cli.inputs import check_output, read_recording
from mtjax.io._atomic import atomic_write

_FIELDS = ("start", "statistic", "pvalue", "reject", "ess", "valid")
_BLOCK_ELEMENTS, _MOST_BLOCK_WINDOWS = 2**21, 2**15
_MOST_PLOTTED = 20_000

Block = tuple[np.ndarray, mt.Decision]


def _release_pages(x: Any) -> None:
    """Drop what was read of a memory map, so that the process does not grow with the file."""
    while x is not None and not isinstance(x, mmap.mmap):
        x = getattr(x, "base", None)
    if x is not None and hasattr(mmap, "MADV_DONTNEED"):
        x.madvise(mmap.MADV_DONTNEED)


def _decide(rule: mt.Rule, x: np.ndarray, hop: int) -> Iterator[Block]:
    windows = sliding_window_view(x, rule.n, 0)[::hop].swapaxes(1, 2)
    size = np.clip(_BLOCK_ELEMENTS // (max(rule.n, hop) * rule.channels), 1, _MOST_BLOCK_WINDOWS)
    with progress("Deciding", len(windows), "windows") as show, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # invalid windows are counted at the end
        for first in range(0, len(windows), size):
            decision = jax.device_get(rule(windows[first : first + size]))
            yield (first + np.arange(len(decision.valid))) * hop, decision
            _release_pages(x)
            show(first + size)


def _rows(block: Block) -> Iterator[tuple[Any, ...]]:
    starts, decision = block
    # The shortest decimal that gives the same float32 back.
    columns = [
        (part.astype(str).astype(float) if part.dtype.kind == "f" else part).tolist()
        for part in (getattr(decision, name) for name in _FIELDS[1:])
    ]
    return zip(starts.tolist(), *columns, strict=True)


def _write_csv(file: IO[str], block: Block, is_first: bool) -> None:
    file.write((",".join(_FIELDS) + "\n") * is_first)
    for row in _rows(block):
        file.write(",".join(str(int(v) if isinstance(v, bool) else v) for v in row) + "\n")


def _write_json(file: IO[str], block: Block, is_first: bool) -> None:
    records = (
        json.dumps({k: v if math.isfinite(v) else None for k, v in zip(_FIELDS, row, strict=True)})
        for row in _rows(block)
    )
    file.write(("[\n" if is_first else ",\n") + ",\n".join(records))


def _peaks(block: Block, group: int) -> Block:
    """The highest window of each group, which keeps every alarm visible in a long plot."""
    values = np.nan_to_num(block[1].statistic, nan=-np.inf)
    kept = [i + np.argmax(values[i : i + group]) for i in range(0, len(values), group)]
    return jax.tree.map(lambda part: part[kept], block)


def _check_fits(x: np.ndarray, rule: mt.Rule, name: str) -> None:
    if x.shape[1] != rule.channels:
        remedy = "--channels-as-rows" if len(x) == rule.channels else "--columns or --iq"
        raise ValueError(
            f"The rule is for {rule.channels} channels, but {name} has {x.shape[1]} (shape "
            f"{x.shape}). Check the file, or use {remedy}."
        )
    if len(x) < rule.n:
        raise ValueError(f"{name} has {len(x)} snapshots, fewer than one window of {rule.n}.")


def run(options: Namespace) -> None:
    """Write a row for each window, and a summary on standard error."""
    inputs = [options.rule, options.recording]
    for output, other in ((options.output, options.plot), (options.plot, None)):
        if output:
            check_output(output, [*inputs, other])
    figure = FigureFile(options.plot, (10, 3.5)) if options.plot else None
    rule, x = mt.load(options.rule), read_recording(options.recording, options)[0]
    _check_fits(x, rule, options.recording)
    hop = options.hop or rule.n
    steps, remainder = divmod(len(x) - rule.n, hop)
    as_json = (options.format or Path(options.output or "").suffix[1:].lower()) == "json"

    alarms, invalid, plotted = 0, 0, []
    stdout = contextlib.nullcontext(sys.stdout)
    with atomic_write(options.output, "w") if options.output else stdout as file:
        for index, block in enumerate(_decide(rule, x, hop)):
            (_write_json if as_json else _write_csv)(file, block, index == 0)
            alarms += int(block[1].reject.sum())
            invalid += int((~block[1].valid).sum())
            if figure:
                plotted.append(_peaks(block, 1 + steps // _MOST_PLOTTED))
        file.write("\n]\n" * as_json)
    if figure:
        starts, decision = jax.tree.map(lambda *parts: np.concatenate(parts), *plotted)
        mt.plot.timeline(starts, decision, rule, ax=figure.axes())
        figure.save()
    summary = f"{steps + 1:,} windows of {rule.n} snapshots, {alarms:,} decided for H1"
    summary += f", {invalid:,} not valid (NaN in the data)" * bool(invalid)
    print(
        f"{summary}; a remainder of {remainder:,} snapshots was left at the end.", file=sys.stderr
    )
