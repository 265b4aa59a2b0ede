"""What every format's reader takes and gives."""

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, cast

import numpy as np

from mtjax._base.batches import release_pages
from mtjax._data.recording import LeftOut, Names, described, needs_left_out
from mtjax._data.segments import Break, Segments
from mtjax.io._limits import FormatError, check_size

Column = int | str
_BLOCK_ELEMENTS = 2**21


class Request(NamedTuple):
    """The options of `read`, and two that the command line adds.

    Attributes:
        label: a column to give apart, as it stands.
        trials: whether an array may have three axes.
    """

    variable: str | None = None
    columns: Sequence[Column] | None = None
    channels_as_rows: bool = False
    iq: bool = False
    decimal: str | None = None
    skip_rows: int = 0
    raw: str | None = None
    raw_channels: int | None = None
    breaks: bool = True
    label: Column | None = None
    trials: bool = False


class Samples(NamedTuple):
    """A matrix that is read on demand: `rows(first, end)` gives some of it.

    Attributes:
        view: all of it, if that costs no more memory.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]
    view: np.ndarray | None = None

    @classmethod
    def of(cls, x: np.ndarray) -> "Samples":
        """An array that is in memory, or mapped."""
        return cls((x.shape[0], x.shape[1]), x.dtype, lambda first, end: x[first:end], x)

    def mapped(self, convert: Callable[[np.ndarray], np.ndarray]) -> "Samples":
        """These samples, with each block of rows converted."""
        empty = convert(np.empty((0, self.shape[1]), self.dtype))

        def rows(first: int, end: int) -> np.ndarray:
            found = convert(self.rows(first, end))
            release_pages(self.view)
            return found

        return Samples((self.shape[0], empty.shape[1]), empty.dtype, rows)

    def columns(self, places: Sequence[int]) -> "Samples":
        """These columns."""
        if (
            self.view is not None
            and places
            and list(places) == list(range(places[0], places[-1] + 1))
        ):
            return Samples.of(self.view[:, places[0] : places[-1] + 1])
        return self.mapped(lambda x: x[:, list(places)])

    def blocks(self) -> Iterator[np.ndarray]:
        """All the rows, in order."""
        if self.view is not None:
            yield self.view
            return
        step = max(1, _BLOCK_ELEMENTS // max(1, self.shape[1]))
        for first in range(0, self.shape[0], step):
            yield self.rows(first, min(first + step, self.shape[0]))

    def whole(self) -> np.ndarray:
        """One array."""
        if self.view is not None:
            return self.view
        check_size(self.shape, self.dtype.itemsize)
        x, done = np.empty(self.shape, self.dtype), 0
        for block in self.blocks():
            x[done : done + len(block)] = block
            done += len(block)
        if done < len(x):
            raise FormatError("it is truncated: it ends before its samples do. Copy it again.")
        return x


class Opened(NamedTuple):
    """A recording, with what its file says of it.

    Attributes:
        is_chosen: whether the reader has applied `columns`, `label` and `channels_as_rows` itself.
        trial_length: the rows in each trial, if the request allowed three axes and they were there.
        unscreened: all the columns, their names, and the places of those that are no channels.
        start: the first snapshot's time in seconds, by the file's own clock.
        is_dated: whether that clock counts from 1970.
        clock_rate: the rate that a column of dates shows, though events are timed in snapshots.
    """

    samples: Samples
    names: Names | None = None
    sample_rate: float | None = None
    labels: np.ndarray | None = None
    is_chosen: bool = False
    trial_length: int | None = None
    breaks: tuple[Break, ...] = ()
    unscreened: tuple[Samples, Names, tuple[int, ...]] | None = None
    start: float | None = None
    is_dated: bool = False
    clock_rate: float | None = None

    def dated(self, text: str) -> "Opened":
        """With the start that this text gives in ISO 8601, if it does. Without a zone it is UTC."""
        try:
            time = datetime.fromisoformat(text.strip().removesuffix("UTC").strip())
        except ValueError:
            return self
        return self._replace(
            start=time.replace(tzinfo=time.tzinfo or UTC).timestamp(), is_dated=True
        )

    def start_time(self) -> np.datetime64 | None:
        """The first snapshot's date and time, if the file knows them."""
        if self.start is None or not self.is_dated:
            return None
        return np.datetime64(round(self.start * 1e6), "us")

    def as_fitted_on(self, names: Names | None, channels: int) -> "Opened":
        """With the columns that are no channels, if a rule for these channels needs them."""
        if self.unscreened:
            samples, given, out = self.unscreened
            if needs_left_out(tuple(given[k] for k in out), self.samples.shape[1], names, channels):
                return self._replace(samples=samples, names=given, unscreened=None)
        return self

    def trials(self) -> Segments:
        """Where one trial ends and the next begins."""
        size = self.samples.shape[0]
        return Segments(np.append(np.arange(0, size, self.trial_length or size), size))

    def array(self) -> np.ndarray:
        """What `read` gives."""
        left_out = None
        if self.unscreened:
            samples, names, out = self.unscreened
            left_out = LeftOut(
                np.array(samples.columns(out).whole()), tuple(names[k] for k in out), out
            )
        x = np.ascontiguousarray(self.samples.whole()) if left_out else self.samples.whole()
        return described(
            x, self.names, self.sample_rate, self.breaks, left_out, start_time=self.start_time()
        )


def as_rate(value: object) -> float | None:
    """A file's sample rate, if it is one."""
    values = np.ravel(cast(Any, value))
    is_rate = values.size == 1 and values.dtype.kind in "iuf" and 0 < values[0] < np.inf
    return float(values[0]) if is_rate else None


def column_index(column: Column, names: Sequence[str]) -> int:
    """The place of a column given by name, or by position from 0."""
    if isinstance(column, str):
        if names.count(column) == 1:
            return names.index(column)
        known = ", ".join(map(repr, names)) if any(names) else "unnamed, so give positions"
        count = "several columns" if column in names else "no column"
        raise FormatError(f"it has {count} named {column!r}. Its columns are {known}.")
    if not -len(names) <= column < len(names):
        raise FormatError(f"it has no column {column}: there are {len(names)}, counted from 0.")
    return int(column) % len(names)
