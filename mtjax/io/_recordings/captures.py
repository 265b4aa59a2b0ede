"""What SigMF's captures say of time and tuning."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mtjax._base.warn import warn
from mtjax._data.segments import Break

Capture = Mapping[str, Any]
# A computer's stamps are off by about this much.
_JITTER_SECONDS = 1e-4


def _row(capture: Capture) -> int:
    return capture.get("core:sample_start", 0)


def _index(capture: Capture) -> int:
    """The first sample's number in the stream that the receiver gave."""
    return capture.get("core:global_index", _row(capture))


def _text(capture: Capture) -> str:
    return str(capture.get("core:datetime")).removesuffix("Z").removesuffix("+00:00")


def _seconds_apart(first: Capture, second: Capture) -> tuple[float, float] | None:
    """By their stamps, and the resolution of those. None unless both have one."""
    texts = [_text(first), _text(second)]
    try:
        apart = np.datetime64(texts[1], "ns") - np.datetime64(texts[0], "ns")
    except ValueError:
        return None
    digits = max(len(text.partition(".")[2]) for text in texts)
    return float(apart / np.timedelta64(1, "s")), max(10.0**-digits, _JITTER_SECONDS)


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
    known: dict[str, Any] = {}  # all that was last said, moved on to the latest capture
    for capture in sorted(captures, key=_row):
        missing = _missing(known, capture, rate) if known else 0
        if missing or _is_retuned(known, capture):
            yield _row(capture), float(missing)
        stamp = {} if "core:datetime" in capture or missing else _stamp(known, capture, rate)
        index = _index(known) + _row(capture) - _row(known) + missing if known else _row(capture)
        tuning = {key: known[key] for key in known.keys() & {"core:frequency"}}
        known = tuning | stamp | {"core:global_index": index} | dict(capture)


def _stamp(earlier: Capture, capture: Capture, rate: float | None) -> dict[str, str]:
    """For a capture that has none and follows on."""
    if not rate or not _seconds_apart(earlier, earlier):
        return {}
    passed = np.timedelta64(round(1e9 * (_row(capture) - _row(earlier)) / rate), "ns")
    return {"core:datetime": str(np.datetime64(_text(earlier), "ns") + passed)}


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
