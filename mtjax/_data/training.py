"""From what the user gave to checked recordings on the host."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mtjax._base.arrays import as_array, to_host, working_dtype
from mtjax._base.backend import is_tracing
from mtjax._base.limits import FEWEST_WINDOWS, most_training_rows
from mtjax._base.pytree import is_traced
from mtjax._base.rows import excerpt_rows, thin, widened
from mtjax._base.types import AnyArray, HostRecording, RecordingLike
from mtjax._base.warn import FitWarning, warn
from mtjax._data.gaps import Gaps, finite_rows, recurring_zeros
from mtjax._data.recording import (
    breaks_of,
    by_name,
    has_names,
    names_of,
    rate_of,
    unwrapped,
    warn_of_rates,
)
from mtjax._data.segments import Segments

# Fewer give no median and spread, even in one channel.
FEWEST_ROWS = 4
# The step between neighbouring floats, over the noise, from which rounding costs power.
_COARSEST_STEP = 0.25


def _check_layout(name: str, x: np.ndarray, n: int | None) -> None:
    """Trials `(trials, N, p)` with more channels than snapshots are likely MNE's epochs."""
    _, size, channels = x.shape
    if channels <= size:
        return
    text = (
        f"{name} has shape {x.shape}, which is read as (trials, times, channels). It looks like "
        f"the (epochs, channels, times) of MNE and pyRiemann: if so, pass {name}.swapaxes(1, 2). "
        f"If it does have {channels} channels, pass list({name})."
    )
    if channels >= 4 * size or size < (n or 0):
        raise ValueError(text)
    warn(text, FitWarning)


def _are_recordings(x: Sequence[Any]) -> bool:
    """Whether a list holds recordings, and not the rows of one. Rows are all equally long."""
    if not x or np.isscalar(x[0]):
        return False
    if getattr(x[0], "ndim", None) != 1:
        return np.ndim(x[0]) in (2, 3)
    return len({np.shape(part) for part in x}) > 1


def _as_trials(name: str, x: RecordingLike, n: int | None) -> tuple[np.ndarray, list[int]]:
    """A recording or an array of trials, as `(N, p)`, and the lengths of its parts."""
    given = to_host(x)
    if given.ndim == 3:
        if not has_names(x):
            _check_layout(name, given, n)
        trials, size, channels = given.shape
        return given.reshape(trials * size, channels), [size] * trials
    if given.ndim not in (1, 2) or given.shape[1:] == (0,):
        raise ValueError(
            f"{name} must be a recording with snapshots as rows, (N, p), a list of recordings, or "
            f"(trials, N, p), but has shape {given.shape}."
        )
    lengths = Segments.at_breaks(len(given), breaks_of(x)).lengths.tolist()
    if n and len(lengths) > 1 and Segments.of(lengths).window_count(n) < FEWEST_WINDOWS:
        warn(
            f"Hardly a window of {n} fits between the breaks in the time of {name}, so they are "
            "ignored. Check its clock, or choose a smaller n.",
            FitWarning,
        )
        lengths = [len(given)]
    return given[:, None] if given.ndim == 1 else given, lengths


def _joined(name: str, x: RecordingLike, n: int | None) -> tuple[np.ndarray, Segments]:
    """A recording, an array of trials or a list of those, as `(N, p)` and its segments."""
    if isinstance(x := unwrapped(x), list | tuple) and len(x) == 1 and _are_recordings(x):
        x = x[0]
    if not (isinstance(x, list | tuple) and _are_recordings(x)):
        given, lengths = _as_trials(name, x, n)
        if (
            isinstance(x, list | tuple)
            and hasattr(x and x[0], "ndim")
            and len(given) < given.shape[1]
        ):
            raise ValueError(
                f"{name} is a list of {len(given)} vectors, which are read as too few samples of "
                f"{given.shape[1]} channels. If they are channels, pass np.stack({name}, 1). If "
                f"they are recordings of one channel, pass [part[:, None] for part in {name}]."
            )
        return given, Segments.of(lengths)
    parts, lengths = [], []
    for k, part in enumerate(by_name(x, names_of(x), name, f"{name}[0]")):
        warn_of_rates(rate_of(x[k]), rate_of(x), f"{name}[{k}]", f"{name}[0]")
        rows, own = _as_trials(f"{name}[{k}]", part, n)
        parts.append(rows)
        lengths += own
        if rows.shape[1] != parts[0].shape[1]:
            raise ValueError(
                f"{name}[{k}] has shape {np.shape(part)} and {name}[0] {np.shape(x[0])}. Each "
                "recording must have snapshots as rows, (N, p), and the same channels."
            )
    if parts[0].shape[1] >= 4 * max(lengths) and not has_names(x):
        warn(
            f"The recordings in {name} have {parts[0].shape[1]} channels and at most "
            f"{max(lengths)} "
            "snapshots. If their channels are rows, transpose each.",
            FitWarning,
        )
    return np.concatenate(parts), Segments.of(lengths)


class _Candidates(NamedTuple):
    """Recordings end to end in their working dtype, gaps and all, and the user's number of each
    row."""

    name: str
    x: np.ndarray
    segments: Segments
    rows: Sequence[int] | np.ndarray


def _candidates(name: str, x: RecordingLike, n: int | None, *, whole: bool) -> _Candidates:
    if is_traced(x):
        raise TypeError(
            f"{name} is traced, but its values are needed. Call this outside jit, vmap and grad."
        )
    given, segments = _joined(name, x, n)
    if (
        n
        and segments.are_several
        and segments.typical_length < n
        and segments.window_count(n) < FEWEST_WINDOWS
    ):
        raise ValueError(
            f"Hardly a recording in {name} holds a window of n = {n}: most have about "
            f"{segments.typical_length} snapshots of {given.shape[1]} channels. Choose a smaller "
            "n, or if the channels are rows, transpose each recording."
        )
    try:
        dtype = working_dtype(given.dtype)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    rows: Sequence[int] | np.ndarray = range(len(given))
    if n and not whole and len(given) > (most := most_training_rows(given.shape[1], n)):
        rows = excerpt_rows(len(given), most)
        given, segments = given[rows], segments.among(rows)
    for text in rounding_warning(name, given):
        warn(text, RuntimeWarning)
    with np.errstate(over="ignore"):
        recording = np.ascontiguousarray(given, dtype)
    if len(suspects := np.flatnonzero(~finite_rows(recording))):
        _refuse_infinities(name, given, recording, suspects, rows)
    return _Candidates(name, recording, segments, rows)


def _without_gaps(found: _Candidates, zero_is_data: np.ndarray | None) -> _Candidates:
    """Without the rows that hold a NaN, and without filled gaps unless `zero_is_data` is None."""
    name, x, segments, rows = found
    is_out = is_nan = ~finite_rows(x)
    if zero_is_data is not None:
        is_out = is_nan | Gaps.of([x], zero_is_data).rows(x, 0, len(x))
    if not is_out.any():
        return found
    count, starts = int(is_out.sum()), np.flatnonzero(is_out & ~np.append(False, is_out[:-1]))
    remedy = " If zeros and repeats are data, pass guess_gaps=False." * bool(count > is_nan.sum())
    if count == len(x):
        column = np.isnan(x[:1000]).sum(0).argmax()
        raise ValueError(
            f"Every row of {name} has a NaN or is in a gap. Column {column} (from 0) has the most "
            f"NaNs: drop it, or repair the recording.{remedy}"
        )
    warn(
        f"{name} has {len(starts):,} gap(s) of NaNs, zeros or one repeated snapshot, the first at "
        f"row {rows[int(starts[0])]:,}. Their {count:,} of {len(x):,} rows are left out.{remedy}",
        FitWarning,
    )
    kept = np.flatnonzero(~is_out)
    rows = rows[kept] if isinstance(rows, np.ndarray) else kept
    return _Candidates(name, x[kept], segments.among(kept), rows)


class TrainingData(NamedTuple):
    """Checked recordings of the same channels, one for each hypothesis that has any.

    Attributes:
        recordings: finite arrays `(N, p)`, each joined from the user's and without its gaps.
        segments: where each was joined.
        rows: the user's number of each of their rows.
        zero_is_data: the channels whose zeros are no gap, or None if no gap was guessed at.
    """

    recordings: tuple[HostRecording, ...]
    segments: tuple[Segments, ...]
    rows: tuple[Sequence[int] | np.ndarray, ...]
    zero_is_data: np.ndarray | None

    def gaps(self) -> Gaps | None:
        """What a rule from these recordings is to take for a filled gap."""
        return None if self.zero_is_data is None else Gaps.of(self.recordings, self.zero_is_data)


def as_recordings(
    given: Mapping[str, RecordingLike],
    n: int | None = None,
    *,
    guess_gaps: bool,
    zero_is_data: np.ndarray | None = None,
    whole: bool = False,
) -> TrainingData:
    """Each hypothesis's recordings, by their name in messages, checked and without their gaps.

    Args:
        given: for each, one recording or several.
        n: snapshots in a decision. With it, very long data is cut to an excerpt, unless `whole`.
        guess_gaps: whether zeros and repeats can be a gap, as a NaN always is.
        zero_is_data: the channels whose zeros are known to be no gap. Those in which zeros recur
            under any of these hypotheses join them.
    """
    found = [_candidates(name, x, n, whole=whole) for name, x in given.items()]
    first, last = found[0], found[-1]
    if first.x.shape[1] != last.x.shape[1]:
        wide = [own.name for own in found if len(own.x) < own.x.shape[1]]
        raise ValueError(
            f"{first.name} has {first.x.shape[1]} channels and {last.name} has {last.x.shape[1]} "
            f"(shapes {first.x.shape} and {last.x.shape}); they must be the same channels."
            + "".join(f" {name} looks transposed: pass {name}.T." for name in wide)
        )
    channels = None
    if guess_gaps:
        channels = np.any([recurring_zeros(own.x) for own in found], 0)
        # Data of another number of channels is the caller's to refuse.
        if zero_is_data is not None and np.shape(zero_is_data) == channels.shape:
            channels |= zero_is_data
    _, recordings, segments, rows = zip(
        *(_without_gaps(own, channels) for own in found), strict=True
    )
    return TrainingData(recordings, segments, rows, channels)


def as_recording(name: str, x: RecordingLike, *, guess_gaps: bool) -> HostRecording:
    """The snapshots of `as_recordings`, where their order does not matter."""
    return as_recordings({name: x}, guess_gaps=guess_gaps).recordings[0]


def _refuse_infinities(
    name: str,
    given: np.ndarray,
    x: np.ndarray,
    suspects: np.ndarray,
    rows: Sequence[int] | np.ndarray,
) -> None:
    """An infinite value is an overflow, and no mark of missing data."""
    for part in np.array_split(suspects, 1 + len(suspects) // 2**16):
        for row, column in np.argwhere(np.isinf(x[part]))[:1]:
            is_given = np.isinf(given[part[row], column])
            kind = "an infinite value" if is_given else f"a value too large for {x.dtype}"
            raise ValueError(
                f"{name} has {kind} in row {rows[part[row]]}, column {column} (counting from 0). "
                "Repair it, or set it to NaN to have its row left out."
            )


def check_length(name: str, x: HostRecording) -> None:
    """Refuse a recording with no more snapshots than channels."""
    size, channels = x.shape
    needed = max(channels + 1, FEWEST_ROWS)
    if size < needed:
        hint = f" It looks transposed: snapshots are rows, so pass {name}.T." * (channels > size)
        raise ValueError(
            f"{name} has too few samples: {size} snapshots of {channels} channels, where at "
            f"least {needed} are needed.{hint}"
        )


def as_training_data(
    x0: RecordingLike,
    x1: RecordingLike | None,
    n: int | None = None,
    *,
    guess_gaps: bool,
    is_squared: bool = True,
) -> TrainingData:
    """The recordings, checked against each other and in one dtype, in which they can be squared if
    that is to be done."""
    x0, x1 = unwrapped(x0), unwrapped(x1)
    warn_of_rates(rate_of(x1), rate_of(x0), "x1", "x0")
    given = {"x0": x0} if x1 is None else {"x0": x0, "x1": by_name(x1, names_of(x0), "x1", "x0")}
    data = as_recordings(given, n, guess_gaps=guess_gaps)
    for name, x in zip(given, data.recordings, strict=True):
        check_length(name, x)
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*data.recordings))
    recordings = tuple(x.astype(dtype, copy=False) for x in data.recordings)
    if is_squared:
        _check_units(np.concatenate([thin(x, 256 // len(recordings)) for x in recordings]))
    return data._replace(recordings=recordings)


def as_training_pair(
    x0: RecordingLike, x1: RecordingLike, *, guess_gaps: bool
) -> tuple[HostRecording, ...]:
    """The checked snapshots of both hypotheses, for a use in which their order does not matter."""
    if x1 is None:
        raise ValueError("This needs a recording of H1 as x1.")
    return as_training_data(x0, x1, guess_gaps=guess_gaps).recordings


def _check_units(x: HostRecording) -> None:
    """Squares of typical values must fit the dtype with room to spare."""
    limit = float(np.finfo(x.dtype).max) ** 0.42
    for size in (np.abs(column[column != 0]) for column in x.T):
        if len(size) and not 1 / limit < np.median(size) < limit:
            raise ValueError(
                f"The data's typical size, {np.median(size):.1e}, is outside what {x.dtype} can "
                f"square ({1 / limit:.0e} to {limit:.0e}). Rescale it, or enable jax_enable_x64."
            )


def as_traced_data(x0: RecordingLike, x1: RecordingLike | None) -> tuple[Array, Array | None]:
    """The recordings as JAX arrays of one dtype, with the checks that need only their shapes."""
    if any(isinstance(x, list | tuple) and _are_recordings(x) for x in (x0, x1)):
        raise ValueError("This takes one recording of each hypothesis, (N, p). Concatenate them.")
    given = [as_array(x) for x in (x0, x1) if x is not None]
    given = [x[:, None] if x.ndim == 1 else x for x in given]
    if any(x.ndim != 2 or x.shape[1] != given[0].shape[1] or not x.size for x in given):
        raise ValueError(
            "Expected two recordings of the same channels, (N, p), but got "
            f"{' and '.join(str(x.shape) for x in given)}. For a batch use jax.vmap."
        )
    first, *second = (x.astype(np.result_type(*(x.dtype for x in given))) for x in given)
    return first, second[0] if second else None


def checked_pair(x0: RecordingLike, x1: RecordingLike) -> tuple[AnyArray, ...]:
    """Both recordings, checked as far as their values are known. Only a NaN is a gap."""
    if is_tracing() or is_traced((x0, x1)):
        return tuple(x for x in as_traced_data(x0, x1) if x is not None)
    return as_training_pair(x0, x1, guess_gaps=False)


def rounding_warning(name: str, x: np.ndarray | jax.Array) -> list[str]:
    """A warning if x has an offset beside which its working precision loses the noise."""
    if isinstance(x, jax.Array) or x.dtype.kind not in "iufc" or not x.size or x.ndim < 2:
        return []
    precision = np.finfo(working_dtype(x.dtype))
    if x.dtype.itemsize < 4 or (x.dtype.kind in "fc" and np.finfo(x.dtype).bits <= precision.bits):
        return []
    count = math.prod(x.shape[:-1])
    rows = widened(x[np.unravel_index(np.arange(0, count, -(-count // 32)), x.shape[:-1])])
    with np.errstate(all="ignore"):
        sizes, steps = (np.sort(abs(part), 0) for part in (rows, rows - np.roll(rows, 1, 0)))
        ratios = np.nan_to_num(sizes[len(rows) // 2] / steps[len(rows) // 2], posinf=0)
    if ratios.max() * precision.eps < _COARSEST_STEP:
        return []
    return [
        f"Channel {ratios.argmax()} (from 0) of {name} has an offset {ratios.max():.0e} times its "
        f"noise, so rounding it to {precision.dtype} loses much of the signal. Subtract one fixed "
        "offset from all the data, in training and after, or enable jax_enable_x64."
    ]
