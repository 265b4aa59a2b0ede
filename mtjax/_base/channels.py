"""The names of channels: how arrays carry them, and matching by them."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np

from mtjax._base.arrays import to_host
from mtjax._base.containers import contents_of, rate_of_clock
from mtjax._base.warn import warn

Names = tuple[str, ...]


class Recording(np.ndarray):
    """Snapshots, `(N, p)`, with what their file says of them. `io.read` makes one.

    A run of its rows is a `Recording` too. Anything else that is made from it knows neither.

    Attributes:
        channel_names: a name for each column, or None.
        sample_rate: snapshots a second, or None.
    """

    channel_names: Names | None = None
    sample_rate: float | None = None

    def __getitem__(self, index: Any) -> Any:
        found = self.view(np.ndarray)[index]
        if isinstance(index, slice):
            rate = self.sample_rate if index.step in (None, 1) else None
            return described(found, self.channel_names, rate)
        return found

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


def described(x: np.ndarray, names: Sequence[str] | None, sample_rate: float | None) -> np.ndarray:
    """x with these facts, or as it is if there are none."""
    names = usable_names(names)
    if names is None and sample_rate is None:
        return x
    recording = x.view(Recording)
    recording.channel_names, recording.sample_rate = names, sample_rate
    return recording


def unwrapped(x: Any) -> Any:
    """Another library's container, or each in a list, as a `Recording`. Anything else as it is."""
    if isinstance(x, list | tuple) and x and not np.isscalar(x[0]):
        first = unwrapped(x[0])
        return x if first is x[0] else [first, *map(unwrapped, x[1:])]
    found = contents_of(x)
    return described(to_host(found.values), found.names, found.sample_rate) if found else x


def rate_of(x: object) -> float | None:
    """The sample rate of a `Recording` or a pandas frame, or of the first in a list."""
    if isinstance(x, list | tuple) and x:
        return rate_of(x[0])
    if hasattr(type(x), "iloc") and (index := cast(Any, x).index).dtype.kind in "mM":
        return rate_of_clock(index)
    return x.sample_rate if isinstance(x, Recording) else None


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
    if hasattr(type(x), "columns"):  # a frame's other columns may be text, so they go first
        return to_host(getattr(x, "iloc", x)[:, places])
    return to_host(x)[..., places]
