"""Warnings that point at the user's line."""

import inspect
import warnings


class FitWarning(UserWarning):
    """The rule works, but the data does not support all its promises, or an argument was unused."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("mtjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
