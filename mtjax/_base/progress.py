"""A progress line for long runs, on a terminal only."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 1.0


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function that shows how many of `total` are done. The line is erased at the end."""
    started, shown = time.monotonic(), False

    def show(done: int) -> None:
        nonlocal shown
        if sys.stderr and sys.stderr.isatty() and time.monotonic() - started > _QUIET_SECONDS:
            print(f"\r{label}: {min(done, total):,} of {total:,}\033[K", end="", file=sys.stderr)
            sys.stderr.flush()
            shown = True

    try:
        yield show
    finally:
        if shown:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
