"""What a recording declares: its channels' names, its sample rate and its breaks."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np

from mtjax._base.arrays import to_host
from mtjax._base.containers import NO_TIMES, contents_of
from mtjax._base.limits import FEWEST_WINDOWS
from mtjax._base.warn import warn
from mtjax._data.clocks import Timing, timing_of
from mtjax._data.segments import Break, Segments

Names = tuple[str, ...]


class LeftOut(NamedTuple):
    """Columns that are no channels, `(N, k)`, and their places among all.

    Earlier releases read them, so a saved rule may need them.
    """

    values: np.ndarray
    names: Names
    places: tuple[int, ...]


class Recording(np.ndarray):
    """Snapshots, `(N, p)`, with what their file says of them. `io.read` makes one.

    A run of its rows, a copy and a pickle keep these facts. Arithmetic gives a plain array.

    Attributes:
        channel_names: a name for each column, or None.
        sample_rate: snapshots a second, or None.
        breaks: where its time jumps, as pairs of a row and the number of snapshots that are
            missing before it. No window is learned from or decided on across one.
        start_time: when its first snapshot was taken, as a `datetime64` in UTC, or None.
    """

    channel_names: Names | None = None
    sample_rate: float | None = None
    breaks: tuple[Break, ...] = ()
    start_time: np.datetime64 | None = None
    _left_out: LeftOut | None = None
    _bad: Names = ()
    _ends: tuple[float, float] = NO_TIMES

    def __getitem__(self, index: Any) -> Any:
        found = self.view(np.ndarray)[index]
        if not isinstance(index, slice):
            return found
        (first, end, step), left = index.indices(len(self)), self._left_out
        breaks = [(row - first, count) for row, count in self.breaks if first <= row < end]
        timing = (self.sample_rate, breaks) if step == 1 else (None, [])
        left = left and left._replace(values=left.values[index])
        ends = (np.nan if first else self._ends[0], self._ends[1] if end == len(self) else np.nan)
        start = self._time_of(first) if step > 0 else None
        return described(
            found, self.channel_names, *timing, left, self._bad, ends, start_time=start
        )

    def _time_of(self, row: int) -> np.datetime64 | None:
        if self.start_time is None or not (self.sample_rate and row):
            return None if row else self.start_time
        passed = row + sum(count for at, count in self.breaks if 0 < at <= row)
        return self.start_time + np.timedelta64(round(1e6 * passed / self.sample_rate), "us")

    def copy(self, order: Any = "C") -> Self:
        """The same snapshots and facts, in memory of their own."""
        found = super().copy(order)
        vars(found).update(vars(self))
        return found

    def __copy__(self) -> Self:
        return self.copy("K")

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy("K")

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.view(np.ndarray), vars(self))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


def _restored(x: np.ndarray, facts: dict[str, object]) -> Recording:
    recording = x.view(Recording)
    vars(recording).update(facts)
    return recording


def described(
    x: np.ndarray,
    names: Sequence[str] | None,
    sample_rate: float | None,
    breaks: Sequence[Break] = (),
    left_out: LeftOut | None = None,
    bad: Sequence[str] = (),
    ends: tuple[float, float] = NO_TIMES,
    *,
    start_time: np.datetime64 | None = None,
) -> np.ndarray:
    """x with these facts, or as it is if there are none."""
    names = usable_names(names)
    if names is None and sample_rate is None and not breaks and not left_out and start_time is None:
        return x
    recording = x.view(Recording)
    recording.channel_names, recording.sample_rate = names, sample_rate
    recording.breaks, recording._left_out, recording._bad = tuple(breaks), left_out, tuple(bad)
    recording._ends, recording.start_time = ends, start_time
    return recording


def _timing(x: object) -> Timing:
    if hasattr(type(x), "iloc"):
        return timing_of(cast(Any, x).index)
    return Timing(x.sample_rate, x.breaks, x._ends) if isinstance(x, Recording) else Timing()


def breaks_of(x: object) -> tuple[Break, ...]:
    """The breaks of a `Recording` or a pandas frame."""
    return _timing(x).breaks


def timing_after(before: Timing, block: object) -> Timing:
    """A block's timing, with a break at its start if it comes later than the one before it allows.

    A clock that goes back is no break here, since each block may count from zero.
    """
    rate, breaks, ends = _timing(block)
    if rate := rate or before.sample_rate:
        missing = (ends[0] - before.ends[1]) * rate - 1
        if missing > max(0.75, 1e-6 * rate):  # seconds since 1970 are rounded to 0.2 µs
            breaks = ((0, round(float(missing), 2)), *breaks)
    return Timing(rate, breaks, ends)


def bad_channels(x: object) -> set[str]:
    """The names of the channels that x, or any recording in a list, marks as bad."""
    if isinstance(x, list | tuple) and has_names(x):
        return set().union(*map(bad_channels, x))
    return set(x._bad) if isinstance(x, Recording) else set()


def warn_of_bad_channels(x: object, used: Names | None) -> None:
    """Warn if a rule for these channels, or for all of x's, uses one that x marks as bad."""
    if bad := sorted(bad_channels(x) & set(used or names_of(x) or ())):
        warn(f"The channels {bad} are marked as bad, but the rule uses them. Fit it without them.")


def breaks_for_windows(breaks: Sequence[Break], size: int, n: int) -> Sequence[Break]:
    """The breaks of so many rows, unless they would leave no window of n in a long recording.

    That is far more often a clock that stamps samples in packets than a recording in bursts.
    """
    if size < FEWEST_WINDOWS * n or Segments.at_breaks(size, breaks).lengths.max() >= n:
        return breaks
    warn(
        f"No window of {n} fits between the breaks in the recording's time, so they are ignored. "
        "Check its clock, or choose a smaller n."
    )
    return ()


def needs_left_out(left_out: Names, kept: int, names: Names | None, channels: int) -> bool:
    """Whether a rule for these channels was fitted with columns that are now left out."""
    return bool({*left_out} & {*names}) if names else channels == kept + len(left_out)


def as_fitted_on(x: Any, names: Names | None, channels: int) -> Any:
    """x, or each in a list, with its left-out columns if a rule for these channels needs them."""
    if isinstance(x, list | tuple) and x and isinstance(x[0], Recording):
        return [as_fitted_on(part, names, channels) for part in x]
    left = x._left_out if isinstance(x, Recording) else None
    if not left or not needs_left_out(left.names, x.shape[1], names, channels):
        return x
    kept = np.delete(np.arange(x.shape[1] + len(left.places)), left.places)
    order, known = np.argsort([*kept, *left.places]), x.channel_names
    known = known and [(*known, *left.names)[k] for k in order]
    return described(np.hstack([x, left.values])[:, order], known, x.sample_rate, x.breaks)


def unwrapped(x: Any) -> Any:
    """Another library's container, or each in a list, as a `Recording`. Anything else as it is.

    A data frame stays one until its channels are chosen, since its other columns may be text.
    """
    if isinstance(x, list | tuple) and x and not np.isscalar(x[0]):
        first = unwrapped(x[0])
        return x if first is x[0] else [first, *map(unwrapped, x[1:])]
    if not (found := contents_of(x)):
        return x
    rate, breaks, ends = Timing(ends=found.ends) if found.clock is None else timing_of(found.clock)
    breaks = (*breaks, *((row, 0.0) for row in found.joins)) if found.values.ndim < 3 else ()
    rate = found.sample_rate or rate
    return described(to_host(found.values), found.names, rate, breaks, bad=found.bad, ends=ends)


def rate_of(x: object) -> float | None:
    """The sample rate of a `Recording` or a pandas frame, or of the first in a list."""
    return rate_of(x[0]) if isinstance(x, list | tuple) and x else _timing(x).sample_rate


def warn_of_rates(given: float | None, expected: float | None, what: str, owner: str) -> None:
    """Warn if two sample rates are known, and differ by more than clocks do."""
    if given and expected and abs(given / expected - 1) > 0.01:
        warn(
            f"{what} has {given:g} snapshots a second, and {owner} {expected:g}. A window then "
            "spans another time and band, so the error rates will not hold. Resample it to "
            f"{expected:g} Hz, or fit on data at its own rate."
        )


def usable_names(names: Iterable[object] | None) -> Names | None:
    """Names that tell the channels apart. A frame's default numbers are only positions."""
    given = () if names is None else tuple(names)
    texts = tuple(str(name).strip() for name in given if isinstance(name, str))
    return texts if given and len({*texts} - {""}) == len(given) else None


def names_of(x: object) -> Names | None:
    """The names of a `Recording`'s or a data frame's channels, or those of the first in a list."""
    if isinstance(x, list | tuple) and x:
        return names_of(x[0])
    return usable_names(getattr(x, "channel_names", getattr(x, "columns", None)))


def has_names(x: object) -> bool:
    """Whether x, or the first entry of a list, names its channels."""
    return names_of(x) is not None


def places_of(
    given: Names | None, expected: Names | None, what: str, owner: str
) -> list[int] | None:
    """Where the expected channels are among the given ones, or None to take them as they stand."""
    if given is None or expected is None or given == expected:
        return None
    if set(expected) <= set(given):
        return [given.index(name) for name in expected]
    if len(given) == len(expected):
        pairs = [f"{a!r} for {b!r}" for a, b in zip(given, expected, strict=True) if a != b]
        warn(
            f"The channels of {what} have other names than those of {owner}, so they are taken by "
            f"position: {', '.join(pairs[:4])}{', …' * (len(pairs) > 4)}. Rename them if that is "
            "right, and reorder them if it is not."
        )
    return None


def by_name(x: Any, expected: Names | None, what: str, owner: str) -> Any:
    """x, or each frame in a list, with its channels in the expected order."""
    if isinstance(x, list | tuple) and has_names(x):
        return [by_name(part, expected, what, owner) for part in x]
    places = places_of(names_of(x), expected, what, owner)
    return x if places is None else take_channels(x, places)


def take_channels(x: Any, places: list[int]) -> np.ndarray:
    """These columns of an array or a data frame."""
    is_frame = hasattr(type(x), "columns")  # its other columns may be text, so they go first
    values = to_host(getattr(x, "iloc", x)[:, places]) if is_frame else to_host(x)[..., places]
    names = names_of(x)
    return described(values, names and [names[k] for k in places], *_timing(x)[:2])
