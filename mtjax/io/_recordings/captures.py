"""What SigMF's captures say of time and tuning."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mtjax._base.breaks import Break
from mtjax._base.warn import warn

Capture = Mapping[str, Any]


def _row(capture: Capture) -> int:
    return capture.get("core:sample_start", 0)


def _index(capture: Capture) -> int:
    """The first sample's number in the stream that the receiver gave."""
    return capture.get("core:global_index", _row(capture))


def _seconds_apart(first: Capture, second: Capture) -> tuple[float, float] | None:
    """By their stamps, and the resolution of those. None unless both have one."""
    texts = [
        str(c.get("core:datetime")).removesuffix("Z").removesuffix("+00:00")
        for c in (first, second)
    ]
    try:
        apart = np.datetime64(texts[1], "ns") - np.datetime64(texts[0], "ns")
    except ValueError:
        return None
    digits = max(len(text.partition(".")[2]) for text in texts)
    return float(apart / np.timedelta64(1, "s")), 10.0**-digits


def _missing(first: Capture, second: Capture, rate: float | None) -> float:
    """The snapshots that passed between two captures, beyond those that are stored."""
    stored = _row(second) - _row(first)
    if "core:global_index" in second and (count := _index(second) - _index(first) - stored):
        return count
    if rate and (stamps := _seconds_apart(first, second)):
        excess = stamps[0] * rate - stored
        return round(excess, 2) if abs(excess) >= max(stamps[1] * rate, 1) * 0.999 else 0
    return 0


def _is_retuned(first: Capture, second: Capture) -> bool:
    return len({c["core:frequency"] for c in (first, second) if "core:frequency" in c}) > 1


def breaks_between(captures: Sequence[Capture], rate: float | None) -> Iterator[Break]:
    """Where a capture does not follow on from the one before, or is at another frequency."""
    for pair in itertools.pairwise(sorted(captures, key=_row)):
        if (missing := _missing(*pair, rate)) or _is_retuned(*pair):
            yield _row(pair[1]), float(missing)


def warn_of_unequal_starts(firsts: Mapping[str, Capture], rate: float | None) -> None:
    """Warn if the first captures of a Collection's recordings are not those of one array."""
    first, *others = firsts.values()
    differences = {
        "start": any(_missing(first, other, rate or 1) for other in others),
        "centre frequency": any(_is_retuned(first, other) for other in others),
    }
    if found := " and ".join(name for name, differs in differences.items() if differs):
        warn(
            f"The Collection's recordings differ in {found}, so they may not be the channels of "
            f"one array. To read one, use variable=NAME with one of {', '.join(map(repr, firsts))}."
        )
