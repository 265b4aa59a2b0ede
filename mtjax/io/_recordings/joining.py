"""Several files as one recording: sensors side by side, and stretches of time one after another."""

import functools
import itertools
from collections.abc import Sequence
from difflib import SequenceMatcher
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


class _File(NamedTuple):
    """A file, the row at which it starts in the whole, and its channels' names there."""

    path: Path
    opened: Opened
    row: int
    names: Names = ()

    @property
    def end(self) -> int:
        return self.row + self.opened.samples.shape[0]

    def own_names(self) -> Names:
        """For a file that is a sensor of its own."""
        count, stem = self.opened.samples.shape[1], self.path.stem
        names = self.opened.names or range(count)
        return (stem,) if count == 1 else tuple(f"{stem}.{name}" for name in names)


def _simultaneous(files: Sequence[_File]) -> list[list[_File]]:
    """Groups in which most of each file lies within the first, as for sensors and not for days."""
    groups: list[list[_File]] = []
    for file in sorted(files, key=lambda file: file.row):
        first = groups[-1][0] if groups else None
        if first and 2 * (first.end - file.row) > min(first.end - first.row, file.end - file.row):
            groups[-1].append(file)
        else:
            groups.append([file])
    return groups


def _as_sensors(groups: Sequence[Sequence[_File]]) -> list[_File]:
    """The fullest group names the sensors. Each other file goes on from the one that its path is
    most like."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    sensors, found = max(groups, key=len), []
    names = [sensor.own_names() for sensor in sensors]
    if len({*names}) < len(names):
        names = [
            tuple(f"{file.path.parent.name}.{name}" for name in file.own_names())
            for file in sensors
        ]
    if len({*names}) < len(names):
        raise ValueError("The files' names do not tell their sensors apart. Rename them.")
    for group in groups:
        likeness = [
            [SequenceMatcher(None, str(a.path), str(b.path)).ratio() for b in sensors]
            for a in group
        ]
        places = linear_sum_assignment(likeness, maximize=True)[1]
        found += [file._replace(names=names[k]) for file, k in zip(group, places, strict=True)]
    return found


def _placed(files: list[_File], *, is_timed: bool) -> list[_File]:
    """Files with the same channels, as sensors or as stretches of time."""
    first, listing = files[0].opened, ", ".join(file.path.name for file in files[:6])
    groups = _simultaneous(files)
    if len(groups) < len(files) and (is_timed or not first.names):
        if is_timed and not first.is_dated:
            warn(
                f"{listing} have the same channels and the same times, with no date, so they are "
                "taken as sensors. If they follow each other, let their clocks run on."
            )
        return _as_sensors(groups)
    if not is_timed and len(files) > 1:
        warn(
            f"{listing} have the same channels and no times, so they are taken to follow each "
            "other in that order. If they are sensors, give their channels names of their own."
        )
        rows = itertools.accumulate((file.end for file in files[:-1]), initial=0)
        files = [file._replace(row=row) for file, row in zip(files, rows, strict=True)]
    for earlier, later in itertools.pairwise(sorted(files, key=lambda file: file.row)):
        if (shared := earlier.end - later.row) > 1:
            warn(
                f"{earlier.path.name} runs {shared:,} snapshots into {later.path.name}, whose own "
                "are used."
            )
    return [file._replace(names=file.opened.names or files[0].own_names()) for file in files]


def _warn_of_uncovered(pieces: Sequence[_Piece], names: Sequence[str], size: int) -> None:
    covered = np.zeros(len(names), int)
    for piece in pieces:
        covered[piece.columns] += piece.samples.shape[0]
    if short := [repr(names[k]) for k in np.flatnonzero(covered < size).tolist()]:
        warn(f"The files do not cover all the time for {', '.join(short)}. The rest is NaN.")


def joined(paths: Sequence[Path], parts: Sequence[Opened]) -> Opened:
    """Files with other channels, or with the same times, are sensors. Those with the same channels
    follow each other. Without names or times they are sensors, in the order given."""
    rate = _common_rate(paths, parts)
    is_timed = rate is not None and all(part.start is not None for part in parts)
    rows = _first_rows(paths, parts, cast(float, rate)) if is_timed else [0] * len(parts)
    kinds: dict[object, list[_File]] = {}
    for file in map(_File, paths, parts, rows):
        kind = frozenset(file.opened.names or ()) or file.opened.samples.shape[1]
        kinds.setdefault(kind, []).append(file)
    files = [file for own in kinds.values() for file in _placed(own, is_timed=is_timed)]
    files.sort(key=lambda file: next(k for k, part in enumerate(parts) if part is file.opened))
    names = list(dict.fromkeys(name for file in files for name in file.names))

    pieces, breaks = list[_Piece](), list[Break]()
    for file in files:
        columns = [names.index(name) for name in file.names]
        if is_timed:
            pieces += _in_pieces(file.opened, file.row, columns)
        else:
            pieces.append(_Piece(file.opened.samples, file.row, columns))
            breaks += [(file.row + row, count) for row, count in file.opened.breaks]
    pieces, gaps = _closed_up(pieces)
    samples = _assembled(pieces)
    _warn_of_uncovered(pieces, names, samples.shape[0])
    return Opened(
        samples,
        tuple(names),
        rate,
        breaks=tuple(sorted(dict(breaks + gaps).items())),
        start=min(cast(float, part.start) for part in parts) if is_timed else None,
        is_dated=is_timed and all(part.is_dated for part in parts),
    )
