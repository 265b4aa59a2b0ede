"""Several files as one recording: sensors side by side, and stretches of time one after another."""

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from mtjax._base.containers import LEAST_SKEW
from mtjax._base.warn import warn
from mtjax._data.recording import Names
from mtjax._data.segments import Break
from mtjax.io._recordings.samples import Opened, Samples

# Two clocks that differ by less have one rate.
SAME_RATE = 1e-5


class _Piece(NamedTuple):
    """Samples, and the row and the columns of the whole at which they stand."""

    samples: Samples
    row: int
    columns: list[int]

    @property
    def end(self) -> int:
        return self.row + self.samples.shape[0]


def _assembled(pieces: Sequence[_Piece]) -> Samples:
    """With NaN where no piece lies."""
    shape = max(piece.end for piece in pieces), 1 + max(max(piece.columns) for piece in pieces)
    dtype = np.result_type(*(piece.samples.dtype for piece in pieces), np.float32)

    def rows(first: int, end: int) -> np.ndarray:
        x = np.full((end - first, shape[1]), np.nan, dtype)
        for piece in pieces:
            if (low := max(first, piece.row)) < (high := min(end, piece.end)):
                own = piece.samples.rows(low - piece.row, high - piece.row)
                x[low - first : high - first, piece.columns] = own
        return x

    return Samples(shape, dtype, rows)


def _common_rate(paths: Sequence[Path], parts: Sequence[Opened]) -> float | None:
    pairs = zip(paths, parts, strict=True)
    rates = {
        path.name: rate for path, part in pairs if (rate := part.sample_rate or part.clock_rate)
    }
    if rates and max(rates.values()) > (1 + SAME_RATE) * min(rates.values()):
        listing = ", ".join(f"{name} {rate:g} Hz" for name, rate in rates.items())
        raise ValueError(
            f"The files differ in their sample rates: {listing}. Resample them to one."
        )
    return next(iter(rates.values()), None)


def _labels(path: Path, part: Opened) -> Names:
    """The channels' names, for a file that is a sensor of its own."""
    count = part.samples.shape[1]
    own = part.names or tuple(map(str, range(count)))
    return (path.stem,) if count == 1 else tuple(f"{path.stem}.{name}" for name in own)


def _first_rows(paths: Sequence[Path], parts: Sequence[Opened], rate: float) -> list[int]:
    """By the files' clocks."""
    starts = np.array([part.start for part in parts], float)
    lags = (starts - starts.min()) * rate
    if (skews := abs(lags - lags.round())).max() > max(LEAST_SKEW, 1e-6 * rate):
        warn(
            f"{paths[skews.argmax()].name} starts {skews.max():.2f} samples off the others' times, "
            "and is moved onto them, which can turn a bearing."
        )
    return lags.round().astype(int).tolist()


def _in_pieces(part: Opened, row: int, columns: list[int]) -> list[_Piece]:
    """A file, with room left for what its breaks say is missing."""
    edges = [0, *(first for first, _ in part.breaks), part.samples.shape[0]]
    shifts = np.cumsum([0, *(count for _, count in part.breaks)]).round().astype(int).tolist()

    def rows(offset: int, first: int, end: int) -> np.ndarray:
        return part.samples.rows(offset + first, offset + end)

    return [
        _Piece(
            Samples(
                (end - first, len(columns)), part.samples.dtype, functools.partial(rows, first)
            ),
            row + first + shift,
            columns,
        )
        for (first, end), shift in zip(itertools.pairwise(edges), shifts, strict=True)
    ]


def _closed_up(pieces: Sequence[_Piece]) -> tuple[list[_Piece], list[Break]]:
    """A time that no file covers becomes a break."""
    found, breaks, end, missing = [], list[Break](), 0, 0
    for piece in sorted(pieces, key=lambda piece: piece.row):
        if piece.row > end:
            breaks.append((end - missing, float(piece.row - end)))
            missing += piece.row - end
        found.append(piece._replace(row=piece.row - missing))
        end = max(end, piece.end)
    return found, breaks


def _overlap(spans: Sequence[tuple[int, int]]) -> bool:
    """Whether most of one lies within another, as it does for sensors and not for days."""
    pairs = itertools.pairwise(sorted(spans))
    return any(2 * (a[1] - b[0]) > min(a[1] - a[0], b[1] - b[0]) for a, b in pairs)


def joined(paths: Sequence[Path], parts: Sequence[Opened]) -> Opened:
    """Files with other channels, or with the same times, are sensors. Those with the same channels
    follow each other. Without names or times they are sensors, in the order given."""
    rate = _common_rate(paths, parts)
    is_timed = rate is not None and all(part.start is not None for part in parts)
    rows = _first_rows(paths, parts, cast(float, rate)) if is_timed else [0] * len(parts)
    sizes = [part.samples.shape[0] for part in parts]
    kinds: dict[object, list[int]] = {}
    for k, part in enumerate(parts):
        kinds.setdefault(frozenset(part.names) if part.names else part.samples.shape[1], []).append(
            k
        )
    labels, breaks = dict[int, Names](), list[Break]()
    for members in kinds.values():
        first = parts[members[0]]
        spans = [(rows[k], rows[k] + sizes[k]) for k in members]
        if _overlap(spans) if is_timed else not first.names:
            labels |= {k: _labels(paths[k], parts[k]) for k in members}
            continue
        labels |= {k: parts[k].names or _labels(paths[members[0]], first) for k in members}
        if not is_timed and len(members) > 1:
            warn(
                f"{', '.join(paths[k].name for k in members)} have the same channels and no times, "
                "so they are taken to follow each other in that order. If they are sensors, give "
                "their channels names of their own."
            )
            for earlier, k in itertools.pairwise(members):
                rows[k] = rows[earlier] + sizes[earlier]
    is_sensor = [labels[k] != part.names for k, part in enumerate(parts)]
    if len({paths[k].stem for k in range(len(parts)) if is_sensor[k]}) < sum(is_sensor):
        labels |= {
            k: tuple(f"{paths[k].parent.name}.{name}" for name in labels[k])
            for k in labels
            if is_sensor[k]
        }
    names = list(dict.fromkeys(name for k in range(len(parts)) for name in labels[k]))
    pieces = []
    for k, part in enumerate(parts):
        columns = [names.index(name) for name in labels[k]]
        if is_timed:
            pieces += _in_pieces(part, rows[k], columns)
        else:
            pieces.append(_Piece(part.samples, rows[k], columns))
            breaks += [(rows[k] + row, count) for row, count in part.breaks]
    pieces, gaps = _closed_up(pieces)
    samples = _assembled(pieces)
    covered = np.bincount(
        [c for piece in pieces for c in piece.columns],
        [p.samples.shape[0] for p in pieces for _ in p.columns],
    )
    if short := [
        repr(name) for name, count in zip(names, covered, strict=True) if count < samples.shape[0]
    ]:
        warn(
            f"The files do not cover all the time for {', '.join(short)}. The rest of each is NaN."
        )
    start = min(cast(float, part.start) for part in parts) if is_timed else None
    return Opened(
        samples,
        tuple(names),
        rate,
        breaks=tuple(sorted(dict(breaks + gaps).items())),
        start=start,
        is_dated=is_timed and all(part.is_dated for part in parts),
    )
