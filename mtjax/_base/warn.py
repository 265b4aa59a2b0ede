"""Warnings that point at the user's line."""

import inspect
import re
import warnings

# What a terminal would obey: control characters, and those that reorder text.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class FitWarning(UserWarning):
    """The rule works, but the data does not support all its promises, or an argument was unused."""


def printable(text: str) -> str:
    """The text, with any control character that a file has brought in spelled out."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("mtjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)
