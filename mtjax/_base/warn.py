"""Warnings: values inside the library, which are raised at the user's line.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads in it can leave
each other's behind. Code that must mute or reword a warning uses `collected_warnings`.
"""

import contextlib
import contextvars
import inspect
import re
import threading
import warnings
from collections.abc import Iterator

# What a terminal would obey: control characters, and those that reorder text.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_collector = contextvars.ContextVar[list[Warning] | None]("collector", default=None)
_filters_lock = threading.RLock()


class FitWarning(UserWarning):
    """The rule works, but the data does not support all its promises, or an argument was unused."""


def printable(text: str) -> str:
    """The text, with any control character that a file has brought in spelled out."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Hand a warning to the code that collects them, or raise it at the first caller outside the
    package."""
    if (collected := _collector.get()) is not None:
        collected.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("mtjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """A list that takes this thread's calls of `warn`, of which none is raised."""
    found: list[Warning] = []
    token = _collector.set(found)
    try:
        yield found
    finally:
        _collector.reset(token)


@contextlib.contextmanager
def without_warnings(category: type[Warning], *, containing: str = "") -> Iterator[None]:
    """Drop these of the library's warnings, and pass the others on."""
    try:
        with collected_warnings() as found:
            yield
    finally:
        for warning in found:
            if not (isinstance(warning, category) and containing in str(warning)):
                warn(str(warning), type(warning))


@contextlib.contextmanager
def muting_library(*, module: str = "", message: str = "") -> Iterator[None]:
    """Ignore another library's warnings, which only a filter can. Threads take turns, so each
    restores what it found, and the filter is too narrow to hide a warning of another thread."""
    with _filters_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, module=module)
        yield
