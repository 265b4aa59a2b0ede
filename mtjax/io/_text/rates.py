"""The sample rate that a table declares, or that its clock shows."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from mtjax.io._recordings.variables import RATE_NAME
from mtjax.io._text.numbers import parse

INTERVAL_NAME = re.compile(
    r"(sampl(e|ing)[ _]?(interval|period)|delta[ _]?[xt]|x?increment|dt)\b", re.I
)
_SETTING = re.compile(
    r"\s*([^\d=:(\[]+?)\s*(?:[(\[](\w+)[)\]])?\s*[=:]*\s*([-+\d.,]+(?:e[-+]?\d+)?)\s*([\w/]*)", re.I
)
_SECONDS = {
    "s": 1,
    "sec": 1,
    "secs": 1,
    "second": 1,
    "seconds": 1,
    "ms": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "ns": 1e-9,
}
_HERTZ = {"": 1, "hz": 1, "sps": 1, "sa/s": 1, "s/s": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_EPOCH_SECONDS = (1e9, 4e9)


def declared_rate(notes: Sequence[Sequence[str]], decimal: str) -> float | None:
    """From a setting such as "Sample rate = 250 Hz", or an interval's name above its value."""
    texts = [" ".join(cells) for cells in notes]
    for upper, lower in itertools.pairwise(notes):
        texts += [
            f"{name} {value}"
            for name, value in zip(upper, lower, strict=False)
            if name.lower() == "increment"
        ]
    for found in filter(None, map(_SETTING.match, texts)):
        value, unit = parse(found[3], decimal), (found[2] or found[4]).lower()
        if not isinstance(value, float) or value <= 0:
            continue
        if RATE_NAME.fullmatch(found[1]) and unit in _HERTZ:
            return value * _HERTZ[unit]
        if INTERVAL_NAME.fullmatch(found[1]) and (
            unit in _SECONDS or not unit or unit[0].isdigit()
        ):
            return float(f"{1 / (value * _SECONDS.get(unit, 1)):.9g}")
    return None


def clock_rate(times: np.ndarray, names: Sequence[str]) -> float | None:
    """From a column that rises evenly, if its names give its unit or it counts Unix time."""
    words = [word for name in names for word in re.findall(r"[^\W\d_]+", name.lower())[-1:]]
    units = [_SECONDS[word] for word in words if word in _SECONDS]
    units += [1] * bool(_EPOCH_SECONDS[0] < times[0] < _EPOCH_SECONDS[1])
    if not units or len(times) < 2 or not times[-1] > times[0]:
        return None
    step = (times[-1] - times[0]) / (len(times) - 1)
    is_even = abs(times - times[0] - step * np.arange(len(times))).max() < 2 * step
    return float(f"{1 / (step * units[0]):.6g}") if is_even else None
