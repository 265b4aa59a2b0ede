"""The sample rate that a table declares."""

import itertools
import re
from collections.abc import Sequence

from mtjax.io._recordings.clocks import SECONDS
from mtjax.io._recordings.variables import RATE_NAME
from mtjax.io._text.numbers import parse

INTERVAL_NAME = re.compile(
    r"(sampl(e|ing)[ _]?(interval|period)|delta[ _]?[xt]|x?increment|dt)\b", re.I
)
_SETTING = re.compile(
    r"\s*([^\d=:(\[]+?)\s*(?:[(\[](\w+)[)\]])?\s*[=:]*\s*([-+\d.,]+(?:e[-+]?\d+)?)\s*([\w/]*)", re.I
)
_HERTZ = {"": 1, "hz": 1, "sps": 1, "sa/s": 1, "s/s": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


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
        if INTERVAL_NAME.fullmatch(found[1]) and (unit in SECONDS or not unit or unit[0].isdigit()):
            return float(f"{1 / (value * SECONDS.get(unit, 1)):.9g}")
    return None
